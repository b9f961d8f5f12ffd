"""The algorithm of Hemmecke, Onn and Romanchuk. No LP or MILP solver is used in here."""
