"""Readers of spreadsheets: the stored value of each cell, and whether the page shows it."""
