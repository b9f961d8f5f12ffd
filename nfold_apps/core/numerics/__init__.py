"""What keeps floating point exact: tolerances, safe dual bounds, lattices and propagation."""
