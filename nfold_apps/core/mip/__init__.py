"""Programs in which a few yes-or-no choices make a convex problem NP-hard.

Each search is a generator of proven lower bounds, in money. It hands the points that it finds to a
`Goal`, and its caller stops it once the goal is settled.
"""
