"""Text to and from the disk, with no knowledge of what it holds."""
