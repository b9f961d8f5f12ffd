"""Branch and bound on a pure integer program: by HiGHS, or in exact arithmetic."""
