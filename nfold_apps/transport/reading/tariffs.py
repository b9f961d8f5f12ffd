"""Rows of the costs table to tiers and bounds on lanes."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.errors import InputError
from nfold_apps.limits import MOST_COST_PIECES, require_at_most
from nfold_apps.tables.frames import Table
from nfold_apps.tables.wording import figure
from nfold_apps.transport.model.network import Tariff


def read_tariffs(
    costs: Table, lane: Array, commodity: Array, sizes: tuple[int, int, int]
) -> tuple[Tariff, Tariff | None, Array]:
    """(lane tariff, commodity tariff, minimum loads). `commodity` is -1 where a row has none."""
    n, m, kinds = sizes
    rates = costs.numbers(costs.require("unit_cost"), whole=False, negative=True)
    ends = np.full(len(costs), np.inf)
    if (column := costs.find("up_to")) is not None:
        ends = costs.numbers(column, whole=True, blank=np.inf)
    own = np.flatnonzero(commodity >= 0)
    shared = np.flatnonzero(commodity < 0) if len(own) else np.arange(len(costs))
    lanes = _tiers(costs, shared, lane[shared] if len(own) else lane, rates, ends, (n, m), kinds)
    listed, charges = lanes.listed, None
    if len(own):
        charges = _tiers(costs, own, lane[own] * kinds + commodity[own], rates, ends, sizes, 0)
        charges.limit[~(charges.listed | lanes.listed[..., None])] = 0.0
        listed = listed | charges.listed.any(axis=2)
    capacity = _lane_bound(costs, "capacity", lane, n * m, np.inf).reshape(n, m)
    limit = np.where(listed, np.minimum(lanes.limit, capacity), 0.0)
    min_load = _lane_bound(costs, "min_load", lane, n * m, 0.0).reshape(n, m)
    return Tariff(lanes.breaks, lanes.rates, limit, listed), charges, min_load


def _key_columns(costs: Table, *roles: str) -> list[Hashable]:
    found = (costs.find(role) for role in ("supplier", "consumer", *roles))
    return [column for column in found if column is not None]


def _tiers(
    costs: Table,
    rows: Array,
    keys: Array,
    all_rates: Array,
    all_ends: Array,
    shape: tuple[int, ...],
    variables_beside: int,
) -> Tariff:
    size = int(np.prod(shape))
    counts = np.bincount(keys, minlength=size)
    listed = counts > 0
    ends = all_ends if len(rows) == len(all_ends) else all_ends[rows]
    follows = keys[1:] == keys[:-1]
    # Tiers mostly come together and in order, which saves the sort.
    if len(keys) - follows.sum() != listed.sum() or (follows & (ends[1:] < ends[:-1])).any():
        order = np.lexsort((ends, keys))
        rows, keys, ends = rows[order], keys[order], ends[order]
        follows = keys[1:] == keys[:-1]
    rates = all_rates[rows]
    if (repeats := follows & (ends[1:] == ends[:-1])).any():
        at = int(np.argmax(repeats))
        costs.fail_repeat(rows[at], rows[at + 1], _key_columns(costs, "commodity", "up_to"))
    if (falls := follows & (rates[1:] < rates[:-1])).any():
        at = int(np.argmax(falls))
        lane = costs.describe(rows[at], _key_columns(costs, "commodity"))
        raise InputError(
            f"{costs.name}: the lane with {lane} is not convex. "
            f"Its unit_cost falls from {figure(rates[at])} ({costs.row(rows[at])}) "
            f"to {figure(rates[at + 1])} ({costs.row(rows[at + 1])})."
        )
    tiers = max(int(counts.max(initial=1)), 1)
    require_at_most(
        size * (1 + variables_beside) * tiers,
        MOST_COST_PIECES,
        "Consumers x suppliers x commodities x the most tiers of a lane",
        "Use fewer tiers, or split the problem.",
    )
    tariff = Tariff(
        np.full((size, tiers - 1), np.inf), np.zeros((size, tiers)), np.full(size, np.inf), listed
    )
    firsts = np.flatnonzero(np.append(True, ~follows))[: len(keys)]
    owners = keys[firsts]
    lasts = firsts + counts[owners] - 1
    tariff.limit[owners] = ends[lasts]
    for tier in range(tiers):
        row = np.minimum(firsts + tier, lasts)
        tariff.rates[owners, tier] = rates[row]
        if tier < tiers - 1:
            tariff.breaks[owners, tier] = np.where(row < lasts, ends[row], np.inf)
    return Tariff(
        tariff.breaks.reshape(*shape, tiers - 1),
        tariff.rates.reshape(*shape, tiers),
        tariff.limit.reshape(shape),
        listed.reshape(shape),
    )


def _lane_bound(costs: Table, role: str, lane: Array, size: int, default: float) -> Array:
    bounds, column = np.full(size, default), costs.find(role)
    if column is None:
        return bounds
    values, other = costs.lenient_numbers(column, whole=True)
    costs.refuse(other, column, "is not a number")
    rows = np.flatnonzero(~np.isnan(values))
    values = costs.checked(values, column, whole=True, negative=False, blank=default)[rows]
    bounds[lane[rows]] = values
    if (differs := bounds[lane[rows]] != values).any():
        row = rows[np.argmax(differs)]
        other_row = rows[lane[rows] == lane[row]][-1]
        raise InputError(
            f"{costs.name}, column {column!r}: the rows of the lane with "
            f"{costs.describe(row, _key_columns(costs))} disagree. They give "
            f"{figure(values[np.argmax(differs)])} ({costs.row(row)}) and "
            f"{figure(bounds[lane[row]])} ({costs.row(other_row)})."
        )
    return bounds
