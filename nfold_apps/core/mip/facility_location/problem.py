"""A program with sites that may close, laid out as knapsacks for `ascent.py`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nfold_apps.core.arrays import Array, Matrix
from nfold_apps.core.lp.block_detection import bricks_of
from nfold_apps.core.lp.ipm import predictor_corrector
from nfold_apps.core.mip.facility_location import knapsacks
from nfold_apps.core.mip.facility_location.knapsacks import Items
from nfold_apps.core.model.constraints import SparseConstraints
from nfold_apps.core.model.objectives import PiecewiseCosts
from nfold_apps.core.runtime.clock import Clock

# How closely the relaxation is solved that gives first prices.
_ROUGH = 1e-4


@dataclass(frozen=True)
class FacilityLocation:
    """A convex program with every site open, and what closing each would change.

    A closed site loses its variables and its rows. -1 marks those that belong to none.
    """

    region: SparseConstraints
    costs: PiecewiseCosts
    site_of_column: Array
    site_of_row: Array
    # The quantity that a unit of each variable stands for.
    quantities: Array
    # By site: in money; and OPEN, CLOSED or FREE.
    fixed_costs: Array
    states: Array
    # The open sites' capacities must reach `needed`, and at most `most_open` may open.
    capacities: Array
    needed: float
    most_open: int


class Layout(NamedTuple):
    """Rows that are no knapsack get a price. The other fields have an entry for each of those."""

    items: Items
    # 0 for a site's own row, whose side goes with the site.
    sides: Array
    # Prices move in proportion to these.
    scales: Array
    first_prices: Array


def laid_out(opening: FacilityLocation, clock: Clock) -> Layout:
    """An item is a piece of a variable. One more site, the last, has those that belong to none."""
    from scipy.sparse import diags_array, hstack

    region, sites = opening.region, len(opening.states) + 1
    ends = opening.costs.piece_bounds(region.lower, region.upper)
    column, piece = np.nonzero(ends[:, 1:] > ends[:, :-1])
    widths = ends[column, piece + 1] - ends[column, piece]
    rates = opening.costs.slopes[column, piece] * float(opening.costs.unit)
    matrix = region.matrix[:, column]
    row, weights = _knapsack_rows(matrix, opening.site_of_row)
    is_knapsack = np.isin(np.arange(region.row_count), row)
    priced, filled = np.flatnonzero(~is_knapsack), np.flatnonzero(is_knapsack)
    # An item with a negative weight is counted down from its end.
    base = region.lower + np.bincount(column, widths * (weights < 0), len(region.lower))
    base_costs, base_entries = _bases(opening, base)

    # A site's knapsacks are its rows, one for its other items, and one that holds just its base.
    loose, every = len(filled) + opening.site_of_column[column] % sites, np.arange(sites)
    sack = np.where(row < 0, loose, np.cumsum(is_knapsack)[row] - 1)
    owners = np.concatenate([opening.site_of_row[filled], every, every])
    left = (region.rhs - region.matrix @ base)[filled]
    room = np.concatenate([left, np.full(sites, np.inf), np.ones(sites)])
    sacks = np.argsort(owners, kind="stable")
    sack = np.argsort(sacks)[np.append(sack, len(filled) + sites + every)]
    order = np.argsort(sack, kind="stable")
    entries = hstack([matrix @ diags_array(1 / weights), base_entries], format="csc")
    entries = entries[:, order][priced]
    items = Items(
        first_sacks=np.searchsorted(owners[sacks], np.arange(sites + 1)),
        first_items=np.searchsorted(sack[order], np.arange(len(sacks) + 1)),
        room=room[sacks],
        costs=np.append(rates / weights, base_costs)[order],
        widths=np.append(widths * np.abs(weights), np.ones(sites))[order],
        starts=entries.indptr.astype(np.uint32),
        rows=entries.indices.astype(np.uint32),
        values=entries.data,
    )
    is_own, shared = opening.site_of_row[priced] >= 0, matrix[priced].tocsr()
    masses = shared.power(2) @ (widths / opening.quantities[column])
    # Prices of the sites' own rows rise slowly, so they need a good start.
    prices = (
        _with_all_open(opening, clock)[priced] if is_own.any() else _lowest_rates(shared, rates)
    )
    sides = (region.rhs[priced] * ~is_own).astype(np.float64)
    return Layout(items, sides, 1 / np.where(masses > 0, masses, 1.0), prices)


def _bases(opening: FacilityLocation, base: Array) -> tuple[Array, Matrix]:
    """For each site at the point `base`: its cost; and as a column, its rows less its own sides."""
    from scipy.sparse import csc_array

    region, sites = opening.region, len(opening.states) + 1
    site, own = opening.site_of_column % sites, np.flatnonzero(opening.site_of_row >= 0)
    spans = np.diff(opening.costs.piece_bounds(np.zeros(len(base)), base), axis=1)
    costs = np.bincount(site, (spans * opening.costs.slopes).sum(axis=1), sites)
    by_site = csc_array((base, (np.arange(len(base)), site)), (len(base), sites))
    sides = csc_array((region.rhs[own], (own, opening.site_of_row[own])), (region.row_count, sites))
    return costs * float(opening.costs.unit), region.matrix @ by_site - sides


def _knapsack_rows(matrix: Matrix, site_of_row: Array) -> tuple[Array, Array]:
    """Choose sites' own rows that share no column, the shortest first.

    Return each column's row and its entry there; or -1 and 1.
    """
    row, weights, by_row = np.full(matrix.shape[1], -1), np.ones(matrix.shape[1]), matrix.tocsr()
    own = np.flatnonzero(site_of_row >= 0)
    own = own[np.argsort(np.diff(by_row.indptr)[own], kind="stable")]
    starts, columns = (part.astype(np.int64) for part in (by_row.indptr, by_row.indices))
    knapsacks.claim(own, starts, columns, by_row.data, row, weights)
    return row, weights


def _lowest_rates(rows: Matrix, rates: Array) -> Array:
    """For each compressed row, the least that a unit of it costs."""
    prices, at = np.full(rows.shape[0], np.inf), np.flatnonzero(rows.data > 0)
    owners = np.repeat(np.arange(rows.shape[0]), np.diff(rows.indptr))
    np.minimum.at(prices, owners[at], rates[rows.indices[at]] / rows.data[at])
    return np.where(prices < np.inf, prices, 0.0)


def _with_all_open(opening: FacilityLocation, clock: Clock) -> Array:
    region, costs = opening.region, opening.costs
    for relaxed in predictor_corrector.solve(
        region,
        bricks_of(region, costs),
        costs,
        lambda value: _ROUGH * max(abs(value), 1),
        False,
        clock,
    ):
        if not relaxed.looks_infeasible and np.isfinite(relaxed.duals).all():
            return relaxed.duals * float(costs.unit)
    return np.zeros(region.row_count)
