"""Functions on arrays that numba compiles, how they get compiled, and the threads that run them."""
