"""The tables of sites, lanes and commodities, which add to labels that other tables have.

Loads are read as the user states them. `steps.py` makes them whole.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from nfold_apps.core.arrays import Array
from nfold_apps.errors import InputError
from nfold_apps.tables.frames import Renames, to_frame
from nfold_apps.tables.labels import Known
from nfold_apps.tables.vocabulary import ORDINARY
from nfold_apps.tables.wording import names_of, warn
from nfold_apps.transport.model.keys import found, marked
from nfold_apps.transport.model.lists import Sites, Stocks, Terms
from nfold_apps.transport.reading.extra_rows import Keyed, without_units_row
from nfold_apps.transport.reading.sheet import ROLES, Sheet, squeezed

SITE_COLUMNS = {
    "capacity": ("cap", "capacities", "maxload", "maxoutput", "throughput"),
    "min_load": ("minimumload", "minimum", "min", "minoutput", "minimumoutput"),
    "unit_cost": ("productioncost", "variablecost", "handlingcost"),
    "fixed_cost": ("fixed", "openingcost", "opencost", "setupcost", "fixedcharge"),
}
LANE_COLUMNS = {
    "fixed_cost": ("fixed", "setupcost", "fixedcharge"),
    "min_lot": ("minimumlot", "minorder", "minimumorder", "moq"),
    "truck_size": ("truckcapacity",),
    "truck_cost": ("costpertruck",),
}
_KEYS = {"sites": ("supplier",), "lanes": ("supplier", "consumer"), "commodities": ("commodity",)}


def side_sheet(given: object, name: str, renames: Renames) -> Sheet | None:
    """One of the three tables, with its labels in columns."""
    if given is None:
        return None
    keys = _KEYS[name]
    if isinstance(given, Mapping):
        given = _from_dict(given)
    value = "size" if name == "commodities" else str(getattr(given, "name", ""))
    if isinstance(given, pd.Series) and name != "commodities" and given.name is None:
        raise InputError(
            f"{name} must say what its figures are, as in {{'fixed_cost': {{label: figure}}}}"
        )
    if name == "sites":
        aliases = (renames.get("site") or "site", renames.get("supplier") or "supplier", "hub")
        names = [own for alias in aliases for own in np.atleast_1d(np.array(alias, object))]
        renames = {**renames, "supplier": names}
    sheet = Sheet(to_frame(given, name, value), name, renames)
    index = sheet.frame.index
    is_numbered = isinstance(index, pd.RangeIndex) and not isinstance(given, pd.Series)
    if sheet.find(keys[0]) is None and not (sheet.source or is_numbered):
        if index.nlevels == len(keys):
            labels = {key: index.get_level_values(level) for level, key in enumerate(keys)}
            sheet = sheet.with_frame(sheet.frame.assign(**labels))
    elif name == "sites" and sheet.find("supplier") is None:
        sheet.require("site")
    return without_units_row(sheet)


def _from_dict(given: Mapping[Hashable, object]) -> pd.DataFrame | pd.Series:
    values = list(given.values())
    if not any(map(pd.api.types.is_list_like, values)):
        return pd.Series(given, dtype=None if given else float)
    has_columns = not set(map(squeezed, given)).isdisjoint(map(squeezed, ROLES))
    try:
        return pd.DataFrame.from_dict(given, "columns" if has_columns else "index")
    except (ValueError, TypeError, AttributeError) as error:
        raise InputError(f"This dict is no table: {error}") from None


def read_sites(
    sheet: Sheet, suppliers: Known, commodities: Known, stocks: Stocks, size: Array, whole: bool
) -> tuple[Sites, Stocks]:
    """The sites, and the stocks with what a unit of each costs there."""
    m, kinds = len(suppliers.labels), len(commodities.labels)
    table, (site,) = _located(sheet, {"supplier": suppliers}, "is in neither supply nor costs")
    sheet, good = table.sheet, np.full(len(site), -1)
    if (coded := table.optional_commodity()) is not None and sheet.find("unit_cost") is not None:
        good = commodities.places(coded)
        why = "is a commodity that no other table knows"
        sheet.refuse((good < 0) & (coded.codes >= 0), table.columns["commodity"], why)

    def by_site(role: str, blank: float, *, whole: bool) -> Array:
        return sheet.by_key(role, site, m, blank, ["supplier"], whole=whole)

    sites = Sites(
        by_site("capacity", np.inf, whole=whole),
        by_site("min_load", 0.0, whole=whole),
        by_site("fixed_cost", np.nan, whole=False),
    )
    # Each site has a last place, for the rate on its total.
    keys, places = np.unique(site * (kinds + 1) + good % (kinds + 1), return_inverse=True)
    named = ["supplier", "commodity"]
    rates = sheet.by_key("unit_cost", places, len(keys) + 1, 0.0, named, whole=False, negative=True)
    own, shared = (
        rates[found(keys, stocks.supplier * (kinds + 1) + k)] for k in (stocks.commodity, kinds)
    )
    return sites, replace(stocks, unit_cost=own + shared * size[stocks.commodity])


def read_terms(sheet: Sheet, suppliers: Known, consumers: Known, keys: Array, whole: bool) -> Terms:
    """`keys` are consumer x suppliers + supplier, for every lane that the costs name."""
    ends = {"supplier": suppliers, "consumer": consumers}
    table, (supplier, consumer) = _located(sheet, ends, "has no lane in costs")
    sheet, lane = table.sheet, found(keys, consumer * len(suppliers.labels) + supplier)
    if (lane < 0).any():
        row = int(np.argmax(lane < 0))
        named = sheet.describe(row, [table.columns[role] for role in ends])
        raise InputError(f"{sheet.name}, {sheet.row(row)}: costs has no lane with {named}")
    terms = Terms(
        *(
            sheet.by_key(role, lane, len(keys), 0.0, list(ends), whole=whole and "cost" not in role)
            for role in LANE_COLUMNS
        )
    )
    if (is_sizeless := ((terms.truck_cost > 0) & (terms.truck_size == 0))[lane]).any():
        why = "is not above 0. A lane with a truck_cost needs a truck_size."
        sheet.refuse(is_sizeless, sheet.require("truck_size"), why)
    return terms


def read_sizes(sheet: Sheet, commodities: Known, traded: Array) -> Array:
    """The load of a unit of each commodity. The table may list further ones."""
    table, column = Keyed(sheet, ["commodity"]), sheet.require("size")
    coded = table.require_labels("commodity")
    sizes = sheet.numbers(column, whole=False, negative=True, blank=np.nan)
    sheet.refuse(sizes <= 0, column, "is not positive")
    kinds, good = len(commodities.labels), commodities.places(coded)
    keys = np.where(good < 0, kinds + coded.codes, good)
    size = sheet.by_key("size", keys, kinds + len(coded.labels), np.nan, ["commodity"], whole=False)
    if (is_missing := np.isnan(size[:kinds]) & marked(traded, kinds)).any():
        raise InputError(f"{sheet.name} has no size for {names_of(commodities.labels[is_missing])}")
    return np.asarray(np.nan_to_num(size[:kinds], nan=1.0))


def check_columns(sheet: Sheet, columns: Mapping[str, Sequence[str]]) -> None:
    sheet.refuse_misspelt(columns, ROLES)
    if all(sheet.find(role) is None for role in columns):
        warn(f"{sheet.name} has none of the columns {names_of(list(columns))}, so it does nothing.")
    elif not len(sheet):
        warn(f"{sheet.name} has no rows, so it does nothing.")


def _located(sheet: Sheet, known: dict[str, Known], why: str) -> tuple[Keyed, list[Array]]:
    """The rows without their totals, and each row's place among the known labels of each role."""
    table = Keyed(sheet, list(known))
    is_total = np.zeros(len(sheet), bool)
    for role, labels in known.items():
        codes = table.coded[role].codes
        is_unknown = (labels.places(table.coded[role]) < 0) & (codes >= 0)
        is_total |= is_unknown & (
            table.likeness(role, np.unique(codes[is_unknown]))[codes] != ORDINARY
        )
    table = table.without(np.flatnonzero(is_total))
    places = [labels.places(table.require_labels(role)) for role, labels in known.items()]
    for (role, labels), own in zip(known.items(), places, strict=True):
        if (own < 0).any():
            row, column = int(np.argmax(own < 0)), table.columns[role]
            table.sheet.fail(column, row, why + labels.hint(table.sheet.frame[column].iloc[row]))
    return table, places
