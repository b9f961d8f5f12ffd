"""Branch and bound on a pure integer program, by HiGHS or exactly, and the shared node queue."""
