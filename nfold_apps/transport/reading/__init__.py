"""From the tables that planners bring to a checked Network. Start at `inputs.read_network`."""
