"""What methods run on: the clock, threads, random numbers, and the compiling of kernels."""
