"""The strong LP relaxation of facility location, with its columns sorted by site.

In the strong formulation each flow x has a variable upper bound ``x <= width * z`` on its site's
opening z. Here those are not rows. Every column is scaled to a width of 1, and the solvers keep
``0 <= x <= z <= 1`` site by site. A site's own rows are multiplied by z, so they hold when it is
closed. Rows on the number of sites are added: the user's limit, and for each total capacity
constraint the fewest sites that meet it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from nfold_apps.core.arrays import Array, Matrix
from nfold_apps.core.mip.facility_location.problem import FREE, FacilityLocation

# A row that counts sites weighs this share of all demand in the preconditioner.
_COUNT_ROW_WEIGHT = 0.1


class SiteColumns(NamedTuple):
    """Compressed columns. Each site's first is its z, and the others are its linear pieces.

    One extra site, the last, is always open and has the variables that belong to no site.
    """

    # (sites + 2,): where each site's columns start.
    firsts: Array
    costs: Array
    # The quantity of goods that each column moves, summed over its rows.
    masses: Array
    starts: Array
    rows: Array
    values: Array


class SiteRows(NamedTuple):
    rhs: Array
    # 0 for a row that says "at most", and inf for an equation.
    max_duals: Array
    # The quantity of goods that a unit of each row stands for.
    weights: Array


def site_lp(problem: FacilityLocation) -> tuple[SiteColumns, SiteRows]:
    from scipy.sparse import block_array, diags_array

    constraints, site_count = problem.constraints, len(problem.states) + 1
    breakpoints = problem.costs.piece_bounds(constraints.lower, constraints.upper)
    variable, piece = np.nonzero((np.diff(breakpoints) > 0) & ~problem.is_slack[:, None])
    widths = breakpoints[variable, piece + 1] - breakpoints[variable, piece]
    slopes = problem.costs.slopes[variable, piece] * float(problem.costs.unit)
    pieces = constraints.matrix[:, variable] @ diags_array(widths)

    weights = _row_weights(pieces, widths * problem.quantities[variable])
    is_inequality = constraints.matrix @ (1.0 * problem.is_slack) != 0
    rhs = np.where(problem.site_of_row >= 0, 0.0, constraints.rhs)
    counted, counts = _count_rows(problem)
    count_weights = (
        _COUNT_ROW_WEIGHT
        * max(weights @ (np.abs(rhs) * ~is_inequality), 1)
        / np.abs(counts).clip(1)
    )
    rows = SiteRows(
        rhs=np.append(rhs, counts),
        max_duals=np.append(np.where(is_inequality, 0.0, np.inf), np.zeros(len(counts))),
        weights=np.append(weights, count_weights),
    )

    opening_costs, openings = _opening_columns(problem)
    # The remainder sends -1 to the extra site.
    site = np.append(np.arange(site_count), problem.site_of_column[variable] % site_count)
    order = np.argsort(site, kind="stable")
    matrix = block_array([[openings, pieces], [counted, None]], format="csc")[:, order]
    firsts = np.searchsorted(site[order], np.arange(site_count + 1))
    masses = abs(matrix).T @ rows.weights
    # A z that is in no row still needs a finite step.
    masses[firsts[:-1]] += masses.mean()
    columns = SiteColumns(
        firsts=firsts.astype(np.int64),
        costs=np.append(opening_costs, slopes * widths)[order],
        masses=np.where(masses > 0, masses, 1.0),
        starts=matrix.indptr.astype(np.uint32),
        rows=matrix.indices.astype(np.uint32),
        values=matrix.data.astype(np.float64),
    )
    return columns, rows


def _row_weights(pieces: Matrix, goods: Array) -> Array:
    """The goods that a unit of each row stands for. `goods` has those of each column, or 0."""
    sizes = abs(pieces)

    def weights_by(goods: Array) -> Array:
        totals = sizes @ (1.0 * (goods > 0))
        return np.asarray((sizes != 0) @ goods / np.where(totals > 0, totals, np.inf))

    weights = weights_by(goods)
    if not weights.all():
        # A decision stands for the goods that it lets through, and so weighs rows with no flow.
        weights = np.where(weights > 0, weights, weights_by(sizes.T @ weights))
    return np.where(weights > 0, weights, 1.0)


def _opening_columns(problem: FacilityLocation) -> tuple[Array, Matrix]:
    """The costs and the entries of each z.

    It stands for the site's fixed cost, its variables at their lower bounds, and the right-hand
    sides of its rows.
    """
    from scipy.sparse import csc_array

    constraints, site_count = problem.constraints, len(problem.states) + 1
    at = np.flatnonzero(constraints.lower)
    lower, site = constraints.lower[at].astype(np.float64), problem.site_of_column[at] % site_count
    costs = problem.costs.of_variables(at)
    lengths = np.diff(costs.piece_bounds(np.zeros(len(at)), lower), axis=1)
    base_costs = np.bincount(site, (lengths * costs.slopes).sum(axis=1), site_count)
    base = csc_array((lower, (at, site)), (len(constraints.lower), site_count))
    rows = np.flatnonzero(problem.site_of_row >= 0)
    rhs = csc_array(
        (constraints.rhs[rows], (rows, problem.site_of_row[rows])),
        (constraints.row_count, site_count),
    )
    opening_costs = base_costs * float(costs.unit) + np.append(problem.fixed_costs, 0)
    return opening_costs, constraints.matrix @ base - rhs


def _count_rows(problem: FacilityLocation) -> tuple[Matrix, Array]:
    """The rows ``matrix @ z <= rhs`` that count sites."""
    from scipy.sparse import csc_array

    is_free = problem.states == FREE
    rows, rhs = [], []
    if problem.max_open < len(is_free):
        rows.append(np.ones(len(is_free)))
        rhs.append(float(problem.max_open))
    for cover in problem.covers:
        if 1 < (count := cover.fewest_sites(problem.states)) < np.inf:
            rows.append(-1.0 * (is_free & (cover.capacities > 0)))
            rhs.append(-count)
    matrix = np.pad(np.reshape(rows, (len(rows), len(is_free))), ((0, 0), (0, 1)))
    return csc_array(matrix), np.array(rhs, np.float64)
