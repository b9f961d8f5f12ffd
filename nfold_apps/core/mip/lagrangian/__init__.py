"""Dantzig-Wolfe decomposition, for programs whose decisions each lie within one brick."""
