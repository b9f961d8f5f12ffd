"""A sub-MIP: fix most variables, solve for the rest by branch and bound, and lift the result."""

from __future__ import annotations

from fractions import Fraction

from nfold_apps.core.arrays import Array, Matrix
from nfold_apps.core.branch_and_bound import recentring
from nfold_apps.core.model.constraints import Constraints, SparseConstraints
from nfold_apps.core.model.incumbent import ProgramIncumbent
from nfold_apps.core.model.objectives import PiecewiseCosts
from nfold_apps.core.runtime.clock import Clock


class SubMip:
    """Some variables and rows of a program. Its points are changes to a flat *origin*.

    Parameters
    ----------
    variables, columns
        The free variables, and their columns of the full matrix.
    rows
        The rows that are kept. Any other is relaxed.
    residual
        That of the origin, in all rows.
    lower, upper
        Bounds on the change of each free variable.
    """

    def __init__(
        self,
        variables: Array,
        columns: Matrix,
        rows: Array,
        residual: Array,
        lower: Array,
        upper: Array,
    ) -> None:
        self.variables = variables
        self.constraints = SparseConstraints(columns[rows], residual[rows], 0, lower, upper)

    def solve(
        self,
        costs: PiecewiseCosts,
        near: Array | float,
        clock: Clock,
        nodes: int,
        *,
        relative_gap: float = 0.0,
        absolute_gap: float = 0.0,
        within: Constraints | None = None,
    ) -> tuple[Fraction | float, Array | None]:
        """Return a dual bound, and the best point found. `within` has tighter bounds, if given."""
        constraints = within or self.constraints
        incumbent = ProgramIncumbent(constraints, costs, relative_gap)
        incumbent.absolute_gap = absolute_gap
        start = constraints.nearest_point(near)
        bound = recentring.branch(incumbent, constraints, start, clock, nodes)
        return bound, incumbent.x

    def lift(self, point: Array, origin: Array) -> None:
        """Add a point of the sub-MIP to the origin, in place."""
        origin[self.variables] += point
