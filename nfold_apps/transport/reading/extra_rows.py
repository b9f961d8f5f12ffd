"""Rows that sheets hold beside their data: units under the header, and totals."""

from __future__ import annotations

import re
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from nfold_apps.core.arrays import Array
from nfold_apps.tables.labels import Coded
from nfold_apps.tables.vocabulary import NAMES_TOTAL, ORDINARY, total_likeness
from nfold_apps.tables.wording import figure, listing, shown, warn
from nfold_apps.transport.reading.sheet import DASHES, Sheet, texts_of

# What stands under the header of a column of labels, in a row of units.
_NO_LABEL = re.compile(
    r"(?i)|[(\[].*[)\]]|[-\u2013\u2014]+|units?( of measure)?:?|uom|text|string|name|label|id|code"
)
# "t", "$/case" or "per 100 kg", but not a mistyped number or a closed lane.
_UNIT = re.compile(r"(?i)(?!(inf|infinity|na|nan)$)(?!\W*\d)(.*[^\W\d].*|[(\[]?[$€£¥#%][)\]]?)")
# Sums of rates that a sheet rounded for show are still sums.
_SUM_NOISE = 1e-6
# A sum of whole quantities is exact but for floating point.
_QUANTITY_NOISE = 1e-12


def without_units_row(sheet: Sheet) -> Sheet:
    frame = sheet.frame
    if len(frame) < 2 or not any(dtype.kind == "O" for dtype in frame.dtypes.unique()):
        return sheet
    cells = ["" if pd.isna(cell) is True else str(cell).strip() for cell in frame.iloc[0].tolist()]
    keys = set(sheet.columns_for(("supplier", "consumer", "commodity")))
    is_key = [column in (keys or {frame.columns[0]}) for column in frame.columns]
    if not keys and frame.index.dtype.kind != "i":  # The labels are in the index.
        return sheet
    labels = [cell for cell, key in zip(cells, is_key, strict=True) if key]
    units = [c for c, key in zip(cells, is_key, strict=True) if not key and c]
    are_units = all(_UNIT.fullmatch(unit) or unit in DASHES for unit in units)
    if not (units and are_units and all(map(_NO_LABEL.fullmatch, labels))):
        return sheet
    named = listing(map(shown, units), len(units))
    warn(f"{sheet.name}: {sheet.row(0)} was read as units of measure ({named}), and passed over.")
    return sheet.with_frame(frame.iloc[1:])


class Keyed:
    """A long sheet, with its columns of labels as codes. A blank has the code -1."""

    def __init__(self, sheet: Sheet, roles: Sequence[str]) -> None:
        self.sheet = sheet
        self.columns = {role: sheet.require(role) for role in roles}
        if (commodity := sheet.find("commodity")) is not None:
            self.columns["commodity"] = commodity
        self.coded = {role: sheet.coded(c, blanks=True) for role, c in self.columns.items()}

    def without(self, rows: Sequence[int] | Array) -> Keyed:
        if not len(rows):
            return self
        sheet = self.sheet
        named = (sheet.row(row) for row in rows)
        if len(rows) < 4:
            keys = list(self.columns.values())
            named = (
                f"{sheet.row(row)} ({sheet.describe(row, keys) or 'no label'})" for row in rows
            )
        warn(f"{sheet.name}: read as totals, and passed over: {listing(named, len(rows))}.")
        kept = sheet.frame.iloc[np.delete(np.arange(len(sheet)), rows)]
        return Keyed(sheet.with_frame(kept), [role for role in self.columns if role != "commodity"])

    def likeness(self, role: str, codes: Array | None = None) -> Array:
        """How much each label reads like a total; and last, a blank. Only `codes` are looked at."""
        labels = self.coded[role].labels
        codes = np.arange(len(labels)) if codes is None else codes
        likeness = np.append(np.full(len(labels), ORDINARY), NAMES_TOTAL)
        if len(codes):
            likeness[codes] = total_likeness(labels[codes])
        return likeness

    def require_labels(self, role: str) -> Coded:
        self.sheet.refuse(self.coded[role].codes < 0, self.columns[role], "")
        return self.coded[role]

    def optional_commodity(self) -> Coded | None:
        """The column, if there is one, with empty text as a blank."""
        if (coded := self.coded.get("commodity")) is None:
            return None
        filled = np.array([not isinstance(v, str) or bool(v.strip()) for v in coded.labels], bool)
        if filled.all():
            return coded
        renumbered = np.append(np.where(filled, filled.cumsum() - 1, -1), -1)
        return Coded(renumbered[coded.codes], coded.labels[filled], coded.from_file)


def without_totals(supply: Keyed, demand: Keyed, costs: Keyed) -> tuple[Keyed, Keyed, Keyed]:
    """A row is a total if it reads like one and its figure is a sum.

    A name with lanes of its own is none, for Total is also an oil company.
    """
    suspects = {role: _suspects(costs, role) for role in ("supplier", "consumer")}
    if any(own is not None for own in suspects.values()):
        costs = costs.without(_cost_totals(costs, suspects))
    supply, demand = (
        own.without(_quantity_totals(own, role, costs))
        for role, own in (("supplier", supply), ("consumer", demand))
    )
    return supply, demand, costs


def _suspects(costs: Keyed, role: str) -> Array | None:
    """Which rows of costs have a label in this role that is blank or names a total."""
    coded = costs.coded[role]
    count = len(coded.labels)
    # A total stands first or last.
    is_named = costs.likeness(role, np.unique([0, count - 1])[:count]) == NAMES_TOTAL
    has_any = is_named[:-1].any() or coded.codes.min(initial=0) < 0
    return np.asarray(is_named[coded.codes]) if has_any else None


def _cost_totals(costs: Keyed, suspects: dict[str, Array | None]) -> Array:
    sheet = costs.sheet
    is_total = {r: np.zeros(len(sheet), bool) if s is None else s for r, s in suspects.items()}
    rates = sheet.lenient_numbers(sheet.require("unit_cost"), whole=False)[0]
    is_plain = ~(is_total["supplier"] | is_total["consumer"])
    plain_rates = np.where(is_plain & np.isfinite(rates), rates, 0.0)
    blanks = [costs.coded[role].codes < 0 for role in is_total]
    found = is_total["supplier"] & is_total["consumer"] & (blanks[0] | blanks[1])
    found &= (blanks[0] != blanks[1]) | np.isclose(rates, plain_rates.sum(), _SUM_NOISE, 0)
    for role, other in (("supplier", "consumer"), ("consumer", "supplier")):
        codes = costs.coded[other].codes + 1
        totals, terms = np.bincount(codes, plain_rates)[codes], np.bincount(codes, is_plain)[codes]
        own = is_total[role] & ~is_total[other]
        if (terms[own] > 1).any() and np.allclose(rates[own], totals[own], _SUM_NOISE, 0):
            found |= is_total[role]
    return np.flatnonzero(found)


def _quantity_totals(table: Keyed, role: str, costs: Keyed) -> list[int]:
    sheet, coded = table.sheet, table.coded[role]
    with_lanes = costs.coded[role].labels
    is_same = coded.labels.dtype == with_lanes.dtype and coded.labels.equals(with_lanes)
    likeness = table.likeness(role, np.flatnonzero(not is_same and ~coded.labels.isin(with_lanes)))
    if likeness[:-1].any():
        served = texts_of(with_lanes)
        for code in np.flatnonzero(likeness[:-1]):
            likeness[code] *= str(coded.labels[code]).strip() not in served
    goods = table.coded.get("commodity")
    codes = [coded.codes, np.zeros(len(sheet), int) if goods is None else goods.codes]
    by_good = np.array([ORDINARY]) if goods is None else table.likeness("commodity")
    is_summed = np.array([likeness[codes[0]] != ORDINARY, by_good[codes[1]] == NAMES_TOTAL])
    if not is_summed.any():
        return []
    values = sheet.lenient_numbers(sheet.require("quantity"), whole=True)[0]
    rows = pd.DataFrame({"site": codes[0], "good": codes[1]})
    is_plain = ~is_summed.any(axis=0)
    rows["value"] = np.where(is_plain, np.nan_to_num(values, posinf=np.inf), 0.0)
    # A subtotal sums the run of rows that ends with it.
    rows["run"] = np.cumsum(np.append(False, is_summed[0, :-1] & ~is_summed[0, 1:]))
    rows["all"] = 0

    def matches(*keys: Hashable) -> Array:
        sums = rows.groupby(list(keys))["value"].transform("sum").to_numpy()
        return np.asarray(np.isclose(values, sums, rtol=_QUANTITY_NOISE, atol=0))

    by_site = is_summed[1] & ~is_summed[0]
    is_total = is_summed[0] & np.where(
        is_summed[1], matches("all") | matches("run"), matches("good") | matches("good", "run")
    )
    is_total |= by_site & matches("site")[by_site].all()
    is_total |= (likeness[codes[0]] == NAMES_TOTAL) & (codes[0] >= 0) & np.isnan(values)
    if len(doubtful := np.flatnonzero((likeness[codes[0]] == NAMES_TOTAL) & ~is_total)):
        row = int(doubtful[0])
        if codes[0][row] >= 0:
            warn(
                f"{sheet.name}, {sheet.row(row)}: {shown(coded.labels[codes[0][row]])} reads like "
                f"a total, but {figure(values[row])} is not the sum of the other rows. It is kept "
                f"as a {role} with no lanes."
            )
    return list(np.flatnonzero(is_total).tolist())
