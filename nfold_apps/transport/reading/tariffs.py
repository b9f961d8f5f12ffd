"""Rows of the costs table to lanes and charges, with their tiers and bounds."""

from __future__ import annotations

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.errors import InputError
from nfold_apps.limits import MOST_COST_PIECES, require_at_most
from nfold_apps.tables.wording import figure
from nfold_apps.transport.model.keys import marked, numbered
from nfold_apps.transport.model.lists import Charges, Lanes
from nfold_apps.transport.model.tariff import Tariff
from nfold_apps.transport.reading.sheet import Sheet

_ENDS = ("supplier", "consumer")
_DISCOUNTS = (
    'For a discount on the further units, pass discounts="incremental"; for one on the whole '
    'load, discounts="all_units".'
)
_NO_GAPS = "For nothing or at least some load, give the lane a min_lot in lanes=."


def read_tariffs(
    costs: Sheet,
    codes: tuple[Array, Array, Array],
    shape: tuple[int, int, int],
    discounts: object,
    whole: bool,
) -> tuple[Lanes, Charges, Array]:
    """The lanes that the costs name, their charges, and which of them to keep.

    `codes` are each row's consumer, supplier and commodity, which is -1 where a row prices the
    lane's total load. `whole` says whether loads must be whole numbers.
    """
    (n, m, kinds), (consumer, supplier, commodity) = shape, codes
    keys, lane = numbered(consumer * m + supplier, n * m)
    rates, ends = costs.rates(costs.require("unit_cost")), None
    if (column := costs.find("up_to")) is not None:
        ends = costs.numbers(column, whole=whole, blank=np.inf)
        if not whole:
            units = costs.whole(np.where(commodity < 0, 0.0, ends), column, "is not a whole number")
            ends = np.where(commodity < 0, ends, units)
    own = np.flatnonzero(commodity >= 0)
    shared = np.flatnonzero(commodity < 0) if len(own) else None
    lane_of_shared = lane if shared is None else lane[shared]
    tariff = _tiers(costs, shared, lane_of_shared, len(keys), rates, ends, discounts)
    charge_keys, charge = numbered(lane[own] * kinds + commodity[own], len(keys) * kinds)
    charged = _tiers(costs, own, charge, len(charge_keys) + 1, rates, ends, discounts)
    if costs.find("capacity") is not None:
        capacity = costs.by_key("capacity", lane, len(keys), np.inf, _ENDS, whole=whole)
        np.minimum(tariff.limit, capacity, out=tariff.limit)
    min_load = costs.by_key("min_load", lane, len(keys), 0.0, _ENDS, whole=whole)
    consumers = keys // m
    carries_all = np.ones(len(keys), bool) if shared is None else marked(lane_of_shared, len(keys))
    lanes = Lanes(
        consumers, keys - consumers * m, tariff, min_load, carries_all, np.zeros(len(keys), bool)
    )
    charges = Charges(*np.divmod(charge_keys, kinds), charged)
    if rates.max(initial=0) < np.inf:
        return lanes, charges, np.ones(len(keys), bool)
    is_priced = np.isfinite(rates)
    is_open = marked(lane[is_priced & ((commodity < 0) | ~carries_all[lane])], len(keys))
    tariff.limit[~is_open] = 0
    # A closed lane with a minimum load stays, as the cause that no plan exists.
    return lanes, charges, is_open | (min_load > 0)


def only_some(lanes: Lanes, charges: Charges, is_kept: Array) -> tuple[Lanes, Charges]:
    at, own = np.flatnonzero(is_kept), np.flatnonzero(is_kept[charges.lane])
    renumbered = (np.cumsum(is_kept) - 1)[charges.lane[own]]
    return (
        Lanes(*(part[at] for part in vars(lanes).values())),
        Charges(renumbered, charges.commodity[own], charges.tariff[np.append(own, -1)]),
    )


def _tiers(
    costs: Sheet,
    rows: Array | None,
    keys: Array,
    size: int,
    rates: Array,
    ends: Array | None,
    discounts: object,
) -> Tariff:
    """The tariff of `size` keys, from some rows (None is all), which have the given keys.

    A key with no row is free and unlimited. A tier at an infinite rate is a limit.
    """
    counts = np.bincount(keys, minlength=size)
    tiers = int(counts.max(initial=1)) or 1
    what = "Lanes x the most tiers of a lane"
    require_at_most(size * tiers, MOST_COST_PIECES, what, "Use fewer tiers, or split the problem.")
    if rows is not None:
        rates, ends = rates[rows], None if ends is None else ends[rows]
    tariff = Tariff(
        np.full((size, tiers - 1), np.inf),
        np.zeros((size, tiers)),
        np.full(size, np.inf),
        discounts == "all_units",
    )
    if tiers == 1:
        tariff.rates[keys, 0] = rates
        if ends is not None:
            tariff.limit[keys] = ends
    else:
        ends = np.full(len(keys), np.inf) if ends is None else ends
        rates, ends = _in_order(costs, rows, keys, rates, ends, may_fall=bool(discounts))
        owners = np.flatnonzero(counts)
        lasts = np.cumsum(counts[owners]) - 1
        firsts = lasts + 1 - counts[owners]
        at = slice(None) if len(owners) == size else owners
        tariff.limit[at] = ends[lasts]
        for tier in range(tiers):
            row = np.minimum(firsts + tier, lasts)
            tariff.rates[at, tier] = rates[row]
            if tier < tiers - 1:
                tariff.breaks[at, tier] = np.where(row < lasts, ends[row], np.inf)
    if rates.max(initial=0) == np.inf:
        _close_infinite_tiers(tariff)
    return tariff


def _in_order(
    costs: Sheet, rows: Array | None, keys: Array, rates: Array, ends: Array, *, may_fall: bool
) -> tuple[Array, Array]:
    """The rates and ends by key and then by end."""
    order = np.argsort(keys, kind="stable")
    rising, own_ends = keys[order], ends[order]
    follows = rising[1:] == rising[:-1]
    # Tiers mostly come in order, which saves the slower sort.
    if (follows & (own_ends[1:] < own_ends[:-1])).any():
        order = np.lexsort((ends, keys))
        own_ends = ends[order]
    rates, rows = rates[order], order if rows is None else rows[order]
    if (repeats := follows & (own_ends[1:] == own_ends[:-1])).any():
        at = int(np.argmax(repeats))
        costs.fail_repeat(rows[at], rows[at + 1], costs.columns_for([*_ENDS, "commodity", "up_to"]))
    # No load can get past a closed tier, whatever the discounts.
    falls = follows & (rates[1:] < rates[:-1]) & (np.isinf(rates[:-1]) | (not may_fall))
    if falls.any():
        at = int(np.argmax(falls))
        lane = costs.describe(rows[at], costs.columns_for([*_ENDS, "commodity"]))
        raise InputError(
            f"{costs.name}: the lane with {lane} is not convex. "
            f"Its unit_cost falls from {figure(rates[at])} ({costs.row(rows[at])}) "
            f"to {figure(rates[at + 1])} ({costs.row(rows[at + 1])}). "
            + (_NO_GAPS if np.isinf(rates[at]) else _DISCOUNTS)
        )
    return rates, own_ends


def _close_infinite_tiers(tariff: Tariff) -> None:
    is_closed = np.isinf(tariff.rates)
    starts = np.column_stack([np.zeros(len(is_closed)), tariff.breaks])
    np.minimum(tariff.limit, np.where(is_closed, starts, np.inf).min(axis=1), out=tariff.limit)
    tariff.breaks[is_closed[:, 1:]] = np.inf
    last = np.take_along_axis(tariff.rates, (~is_closed).sum(axis=1, keepdims=True) - 1, axis=1)
    np.copyto(tariff.rates, np.where(np.isinf(last), 0.0, last), where=is_closed)
