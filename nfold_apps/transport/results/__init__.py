"""A plan, its prices and pictures, and the causes where there is none."""
