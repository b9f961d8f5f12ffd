"""Functions on arrays that numba compiles, how they get compiled, and the threads that run them.

numba's cache watches only a kernel's own file. After an edit to a kernel that other files call,
delete the __pycache__ folders.
"""
