"""A plan with its tables, shadow prices and pictures; or the causes of infeasibility."""
