"""Bounds in a system of real amounts."""
