"""Cell bounds for continuous variables, as in magnitude tables."""
