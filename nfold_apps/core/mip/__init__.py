"""Mixed integer programs in which some discrete decisions make a convex problem NP-hard.

Each search is a generator of proven dual bounds, in money. It submits the points that it finds to
an `IncumbentView`, and its caller stops it once a bound closes the gap.
"""
