"""Frames and files, in and out, for both modelers."""
