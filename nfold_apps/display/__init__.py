"""Pages, templates and drawing, for both modelers."""
