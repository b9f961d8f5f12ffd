"""The choice of which figures to hide, so that each sensitive one can still move far enough."""
