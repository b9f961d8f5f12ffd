"""Primal heuristics. They find points, which the incumbent checks."""
