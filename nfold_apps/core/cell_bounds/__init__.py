"""The range of every variable of a sparse system, squeezed from outside and inside."""
