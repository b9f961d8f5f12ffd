"""The LP relaxation: an interior point method, the network simplex method, and sensitivity."""
