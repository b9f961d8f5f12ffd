"""Cell bounds: the least and the greatest value of each variable of a sparse linear system.

These are the feasibility intervals of disclosure control. Relaxations prove outer bounds, and
solutions attain inner ones, until the two meet. Start reading at `bounds_solver`.
"""
