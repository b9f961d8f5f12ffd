"""Programs, their constraints and objectives, and the incumbent of a search."""
