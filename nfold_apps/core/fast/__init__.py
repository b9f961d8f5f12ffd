"""The default method: relax, round, repair, prove."""
