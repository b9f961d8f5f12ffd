"""From a Release to the range of each cell, and the verdict on it."""
