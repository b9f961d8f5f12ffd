"""From the tables that planners bring to a checked Network."""
