"""Where a table lies in a grid of text, and which of its rows and columns are no data."""
