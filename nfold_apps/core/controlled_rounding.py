"""Controlled rounding: each figure goes to a multiple of a base, and all sums still hold.

The problem is that of Cox and Ernst, "Controlled rounding", 1982. In a two-way table it is a
network flow. In any other it is an integer program, which we hand to the engine: a binary variable
for each figure says whether it goes up, and the objective is the total absolute change. Where no
such zero-restricted rounding exists, figures may go one multiple further, at a high penalty.
"""

from __future__ import annotations

import contextlib
import math
from dataclasses import dataclass, replace

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.core.branch_and_bound import highs_mip, root_node
from nfold_apps.core.cell_bounds.local_search import TACTICS, LocalSearch, repair
from nfold_apps.core.cell_bounds.system import System
from nfold_apps.core.model.constraints import SparseConstraints
from nfold_apps.core.model.incumbent import ProgramIncumbent
from nfold_apps.core.model.objectives import PiecewiseCosts
from nfold_apps.core.runtime import jit_fallback
from nfold_apps.core.runtime.clock import Clock, OutOfTime
from nfold_apps.core.solver import dispatch


@dataclass
class RoundingSettings:
    """The effort where the caller gives no gap. It is not counted in seconds, so results repeat."""

    # The nodes of branch and bound that follow a heuristic, and those where it stands alone.
    nodes_after_heuristic: int = 100
    nodes_alone: int = 2_000
    # A table with more figures than this is solved to the following gap.
    many_figures: int = 25_000
    gap_for_many_figures: float = 0.005
    # With more sums than this for each figure, branching seldom finds a point in a large table.
    dense_sums_per_figure: float = 3.5
    # The rounds of local search, and the steps of a long round for each entry of the matrix.
    search_rounds: int = 400
    search_steps_per_entry: int = 30


SETTINGS = RoundingSettings()

# Remainders that are not integers are counted in so many parts of the base.
_PARTS_OF_BASE = 1e6
# The relative error within which a value is a multiple: 0.3 is one of 0.1, though not in doubles.
_MULTIPLE_TOLERANCE = 2.0**-50
# One round of local search in so many is long. The others have a tenth of its steps.
_LONG_ROUND_EVERY = 4


@dataclass(frozen=True)
class ControlledRounding:
    """Each figure as a multiple of the base, or None if no rounding was found.

    `bound` is a lower bound on the total change, among the roundings in which no more figures go
    past a neighbouring multiple. It is infinite if no rounding exists.
    """

    multiples: Array | None
    bound: float
    is_optimal: bool


def round_table(
    system: System, values: Array, is_published: Array, base: float, gap: float | None, clock: Clock
) -> ControlledRounding:
    """Round `values`, which solve a system whose right-hand sides are 0.

    Only the figures that the mask `counts` marks must go to a neighbouring multiple, and only their
    change is minimised. With no `gap`, the effort is that of `SETTINGS`.
    """
    floors, remainders, unit = _divide(values, base)
    fractions = remainders / unit
    remainders = np.rint(remainders) * is_published
    # Variables count multiples of the base from the floors. A figure from 0 up stays so.
    least = np.where(values < 0, -np.inf, 0.0) - floors
    lower = np.where(is_published, 0.0, least)
    upper = np.where(is_published, fractions > 0, np.inf)
    restricted = _shifted(system, floors, lower, upper)
    # Going up changes a figure by `unit - remainder` in place of `remainder`.
    costs = (unit - 2 * remainders) * is_published
    incumbent = ProgramIncumbent(
        _constraints_of(restricted), PiecewiseCosts.linear(costs), _gap_limit(restricted, gap)
    )

    def by_local_search() -> Array | None:
        return jit_fallback.or_else(lambda: _search(restricted, fractions, clock), lambda: None)

    is_dense = gap is None and _is_large_and_dense(restricted)
    start, penalty = None, 0.0
    with contextlib.suppress(OutOfTime):
        if is_dense:
            start = by_local_search()
        _solve(incumbent, start, is_dense, gap, clock)
        if incumbent.x is None and start is None and incumbent.dual_bound < math.inf:
            start = by_local_search()
            if start is not None:
                incumbent.submit(start)
        if incumbent.x is None:
            # One figure that goes further outweighs any change of all the others.
            penalty = 2 * unit * is_published.sum() + 1
            widened = restricted.with_bounds(
                np.maximum(lower - is_published, least), upper + is_published
            )
            breaks = np.column_stack([0 * costs, np.where(is_published, upper, 1)])
            outer_slope = (penalty + unit) * is_published
            slopes = np.column_stack([-outer_slope, costs, outer_slope])
            incumbent = ProgramIncumbent(
                _constraints_of(widened), PiecewiseCosts.scaled(breaks, slopes), gap or 0.0
            )
            _solve(incumbent, start, is_dense, gap, clock)

    if incumbent.x is None:
        is_infeasible = incumbent.dual_bound == math.inf and penalty
        return ControlledRounding(None, math.inf if is_infeasible else 0.0, False)
    further = np.maximum(lower - incumbent.x, incumbent.x - upper).clip(0).sum()
    bound = (
        float(incumbent.dual_bound * incumbent.costs.unit) - penalty * further + remainders.sum()
    )
    bound = max(bound, np.minimum(remainders, unit - remainders).sum())
    is_optimal = incumbent.value <= incumbent.dual_bound
    return ControlledRounding(incumbent.x + floors, bound * base / unit, is_optimal)


def _divide(values: Array, base: float) -> tuple[Array, Array, float]:
    """Each value's quotient and remainder, and the base in the units of the remainders."""
    if base % 1 == 0 and (values % 1 == 0).all():
        return values // base, values % base, base
    quotients = values / base
    nearest = np.rint(quotients)
    is_multiple = np.abs(quotients - nearest) <= _MULTIPLE_TOLERANCE * np.abs(quotients)
    quotients = np.where(is_multiple, nearest, quotients)
    return np.floor(quotients), quotients % 1 * _PARTS_OF_BASE, _PARTS_OF_BASE


def _shifted(system: System, floors: Array, lower: Array, upper: Array) -> System:
    """The system in integer variables that count from `floors`."""
    shifted = replace(system, rhs=-(system.matrix @ floors), lower=lower, upper=upper, integer=True)
    if system.plain_rows is None:
        return shifted
    return replace(shifted, plain_rows=lambda: (plain := system.plain().matrix, -(plain @ floors)))


def _gap_limit(system: System, gap: float | None) -> float:
    if gap is not None:
        return gap
    return SETTINGS.gap_for_many_figures if len(system.lower) > SETTINGS.many_figures else 0.0


def _is_large_and_dense(system: System) -> bool:
    figures = len(system.lower)
    is_dense = system.matrix.nnz > SETTINGS.dense_sums_per_figure * figures
    return figures > dispatch.SETTINGS.tiny_variables and is_dense


def _constraints_of(system: System) -> SparseConstraints:
    """Without the rows that others imply, and with the linking rows first."""
    rows = np.arange(len(system.rhs))
    if system.is_implied is not None:
        rows = rows[~system.is_implied]
    is_linking = np.ones(len(rows), bool)
    if system.layout is not None:
        is_linking = system.layout.row_bricks[rows] < 0
    rows = rows[np.argsort(~is_linking, kind="stable")]
    rhs = system.rhs[rows].astype(np.int64)
    return SparseConstraints(
        system.matrix[rows].tocsc(), rhs, int(is_linking.sum()), system.lower, system.upper
    )


def _solve(
    incumbent: ProgramIncumbent,
    start: Array | None,
    is_dense: bool,
    gap: float | None,
    clock: Clock,
) -> None:
    """In a dense table the point comes from local search, and the LP gives only the bound."""
    if start is not None:
        incumbent.submit(start)
    clock.gap = incumbent.relative_gap
    if gap is not None:
        dispatch.solve_program(incumbent, True, clock)
        return
    nodes = SETTINGS.nodes_after_heuristic
    if incumbent.constraints.free_count > dispatch.SETTINGS.tiny_variables and not is_dense:
        from nfold_apps.core.solver import relax_and_round

        jit_fallback.or_else(
            lambda: relax_and_round.solve(incumbent, clock, nodes, at_vertex=False), lambda: None
        )
        if incumbent.x is not None:
            return
    if not incumbent.is_finished:
        near = root_node.solve_relaxation(incumbent, clock)
        if not (incumbent.is_finished or (is_dense and start is not None)):
            nodes = nodes if is_dense else SETTINGS.nodes_alone
            highs_mip.solve_full_mip(incumbent, near, clock, nodes)


def _search(system: System, near: Array, clock: Clock) -> Array | None:
    """A solution by local search from `near`, with few figures one step outside their bounds."""
    search = LocalSearch(system)
    state = search.new_state(np.rint(near))
    best, fewest = None, math.inf
    for round_number in range(SETTINGS.search_rounds):
        clock.check(round_number / SETTINGS.search_rounds)
        steps = SETTINGS.search_steps_per_entry * len(search.rows.values)
        if round_number % _LONG_ROUND_EVERY:
            steps //= 10
        repair(search.rows, state, TACTICS[0], steps)
        x = search.with_slacks(state.x)
        outside = np.maximum(system.lower - x, x - system.upper).clip(0)
        is_better = outside.max() <= 1 and outside.sum() < fewest
        if is_better and (system.matrix @ x == system.rhs).all():
            best, fewest = x.astype(np.int64), outside.sum()
        if not fewest:
            break
    return best
