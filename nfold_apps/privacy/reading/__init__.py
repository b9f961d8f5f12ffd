"""From the files and frames that agencies publish to a checked Release."""
