"""Dantzig-Wolfe decomposition, for programs whose decisions lie within bricks or open sites."""
