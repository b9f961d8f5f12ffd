"""The transport problem as arrays, and as an n-fold program."""
