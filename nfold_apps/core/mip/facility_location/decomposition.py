"""The Lagrangian relaxation of facility location, decomposed by site into continuous knapsacks.

The classical relaxation dualises the demand rows, which leaves one knapsack for each site. Here a
site may have many rows. Those that share no column stay as knapsacks, and all others are dualised.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from nfold_apps.core.arrays import Array, Matrix
from nfold_apps.core.lp.block_detection import bricks_of
from nfold_apps.core.lp.ipm import predictor_corrector
from nfold_apps.core.mip.facility_location import knapsacks
from nfold_apps.core.mip.facility_location.knapsacks import KnapsackItems
from nfold_apps.core.mip.facility_location.problem import FacilityLocation
from nfold_apps.core.runtime.clock import Clock

# The relative duality gap of the LP that gives the first duals. They are only a starting point.
_LP_RELATIVE_GAP = 1e-4


class SiteDecomposition(NamedTuple):
    """The knapsacks, and three arrays with an entry for each dualised row."""

    items: KnapsackItems
    # 0 for a row of a site, whose right-hand side counts only if the site opens.
    rhs: Array
    # A diagonal preconditioner: each dual moves in proportion to its entry.
    step_scales: Array
    initial_duals: Array


def decompose(problem: FacilityLocation, clock: Clock) -> SiteDecomposition:
    """Make an item of each linear piece of each variable.

    One extra site, the last, is always open and has the variables that belong to no site.
    """
    from scipy.sparse import diags_array, hstack

    constraints = problem.constraints
    site_count = len(problem.states) + 1
    all_sites = np.arange(site_count)

    # Each of these has an entry, or a column, for each piece.
    breakpoints = problem.costs.piece_bounds(constraints.lower, constraints.upper)
    variable, piece = np.nonzero(breakpoints[:, 1:] > breakpoints[:, :-1])
    widths = breakpoints[variable, piece + 1] - breakpoints[variable, piece]
    slopes = problem.costs.slopes[variable, piece] * float(problem.costs.unit)
    matrix = constraints.matrix[:, variable]
    row_of_piece, weights = _choose_knapsack_rows(matrix, problem.site_of_row)

    is_knapsack = np.isin(np.arange(constraints.row_count), row_of_piece)
    knapsack_rows = np.flatnonzero(is_knapsack)
    dualised_rows = np.flatnonzero(~is_knapsack)
    # Items count from a base point. A piece with a negative weight is complemented: it is full at
    # the base, and its item takes away from it.
    complemented = np.bincount(variable, widths * (weights < 0), len(constraints.lower))
    base = constraints.lower + complemented
    base_costs, base_entries = _base_items(problem, base)

    # The knapsacks are first numbered in three runs: the chosen rows; for each site, an unlimited
    # one for its other pieces; and for each site, one of size 1 that forces its base item in.
    site_of_knapsack = np.concatenate([problem.site_of_row[knapsack_rows], all_sites, all_sites])
    residual = (constraints.rhs - constraints.matrix @ base)[knapsack_rows]
    sizes = np.concatenate([residual, np.full(site_count, np.inf), np.ones(site_count)])
    unlimited = len(knapsack_rows) + problem.site_of_column[variable] % site_count
    of_piece = np.where(row_of_piece < 0, unlimited, np.cumsum(is_knapsack)[row_of_piece] - 1)
    of_base_item = len(knapsack_rows) + site_count + all_sites

    # Then the knapsacks are sorted by site, and the items by knapsack.
    knapsack_order = np.argsort(site_of_knapsack, kind="stable")
    knapsack_of_item = np.argsort(knapsack_order)[np.append(of_piece, of_base_item)]
    item_order = np.argsort(knapsack_of_item, kind="stable")
    entries = hstack([matrix @ diags_array(1 / weights), base_entries], format="csc")
    entries = entries[:, item_order][dualised_rows]
    items = KnapsackItems(
        first_knapsacks=np.searchsorted(
            site_of_knapsack[knapsack_order], np.arange(site_count + 1)
        ),
        first_items=np.searchsorted(knapsack_of_item[item_order], np.arange(len(sizes) + 1)),
        sizes=sizes[knapsack_order],
        costs=np.append(slopes / weights, base_costs)[item_order],
        widths=np.append(widths * np.abs(weights), np.ones(site_count))[item_order],
        starts=entries.indptr.astype(np.uint32),
        rows=entries.indices.astype(np.uint32),
        values=entries.data,
    )

    is_site_row = problem.site_of_row[dualised_rows] >= 0
    dualised = matrix[dualised_rows].tocsr()
    squared_norms = dualised.power(2) @ (widths / problem.quantities[variable])
    step_scales = 1 / np.where(squared_norms > 0, squared_norms, 1.0)
    if is_site_row.any():
        # The duals of sites' rows converge slowly, so they need a good start.
        initial_duals = _lp_duals(problem, clock)[dualised_rows]
    else:
        initial_duals = _cheapest_unit_costs(dualised, slopes)
    rhs = np.where(is_site_row, 0, constraints.rhs[dualised_rows]).astype(np.float64)
    return SiteDecomposition(items, rhs, step_scales, initial_duals)


def _base_items(problem: FacilityLocation, base: Array) -> tuple[Array, Matrix]:
    """For each site, one item that stands for all its variables at the point `base`.

    Return their costs in money, and a (rows, sites) matrix of each site's activity less the
    right-hand sides of its rows.
    """
    from scipy.sparse import csc_array

    constraints = problem.constraints
    site_count = len(problem.states) + 1
    # The remainder sends -1 to the extra site.
    site = problem.site_of_column % site_count
    lengths = np.diff(problem.costs.piece_bounds(np.zeros(len(base)), base), axis=1)
    costs = np.bincount(site, (lengths * problem.costs.slopes).sum(axis=1), site_count)
    base_by_site = csc_array((base, (np.arange(len(base)), site)), (len(base), site_count))
    rows = np.flatnonzero(problem.site_of_row >= 0)
    rhs_by_site = csc_array(
        (constraints.rhs[rows], (rows, problem.site_of_row[rows])),
        (constraints.row_count, site_count),
    )
    return costs * float(problem.costs.unit), constraints.matrix @ base_by_site - rhs_by_site


def _choose_knapsack_rows(matrix: Matrix, site_of_row: Array) -> tuple[Array, Array]:
    """Choose rows of sites that share no column, the shortest first.

    Return each column's chosen row and its entry there; or -1 and 1 if it has none.
    """
    row_of_column = np.full(matrix.shape[1], -1)
    weights = np.ones(matrix.shape[1])
    by_row = matrix.tocsr()
    rows = np.flatnonzero(site_of_row >= 0)
    rows = rows[np.argsort(np.diff(by_row.indptr)[rows], kind="stable")]
    starts, columns = by_row.indptr.astype(np.int64), by_row.indices.astype(np.int64)
    knapsacks.assign_disjoint_rows(rows, starts, columns, by_row.data, row_of_column, weights)
    return row_of_column, weights


def _cheapest_unit_costs(by_row: Matrix, slopes: Array) -> Array:
    """For each compressed row, the least cost of a unit of its activity; 0 if none raises it."""
    unit_costs = np.full(by_row.shape[0], np.inf)
    positive = np.flatnonzero(by_row.data > 0)
    row_of_entry = np.repeat(np.arange(by_row.shape[0]), np.diff(by_row.indptr))
    ratios = slopes[by_row.indices[positive]] / by_row.data[positive]
    np.minimum.at(unit_costs, row_of_entry[positive], ratios)
    return np.where(unit_costs < np.inf, unit_costs, 0.0)


def _lp_duals(problem: FacilityLocation, clock: Clock) -> Array:
    """Rough duals, in money, of the relaxation with all sites open. Zeros if that fails."""
    constraints, costs = problem.constraints, problem.costs

    def allowed_gap(value: float) -> float:
        return _LP_RELATIVE_GAP * max(abs(value), 1)

    bricks = bricks_of(constraints, costs)
    for relaxed in predictor_corrector.solve(constraints, bricks, costs, allowed_gap, False, clock):
        if not relaxed.looks_infeasible and np.isfinite(relaxed.duals).all():
            return relaxed.duals * float(costs.unit)
    return np.zeros(constraints.row_count)
