"""The tables of sites, lanes and commodities, which add to labels that other tables have.

Loads are read as the user states them. `steps.py` makes them whole.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace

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
from nfold_apps.transport.model.network import Network
from nfold_apps.transport.reading.extra_rows import Keyed, without_units_row
from nfold_apps.transport.reading.ignored import warn_of_terms_by_commodity
from nfold_apps.transport.reading.indexes import with_index_as_keys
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


@dataclass(frozen=True)
class SideSheets:
    """The tables beside supply, demand and costs. None, or no sheet, is a table not given."""

    sites: Sheet | None
    # One long table, or one for each term that came as a grid.
    lanes: list[Sheet]
    commodities: Sheet | None
    has_lane_grids: bool
    # The supply as `sites`, or the costs as `lanes`, repeats a figure for each commodity.
    sites_are_supply: bool
    lanes_are_costs: bool

    @property
    def given(self) -> list[Sheet]:
        return [sheet for sheet in (self.sites, *self.lanes, self.commodities) if sheet is not None]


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
    given = with_index_as_keys(given, name, list(dict.fromkeys([*keys, "commodity"])), renames)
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
    side: SideSheets, suppliers: Known, commodities: Known, stocks: Stocks, size: Array
) -> tuple[Sites, Stocks]:
    """The sites, and the stocks with what a unit of each costs there."""
    assert side.sites is not None
    m, kinds, whole = len(suppliers.labels), len(commodities.labels), side.commodities is None
    table, (site,) = _located(side.sites, {"supplier": suppliers}, "is in neither supply nor costs")
    sheet, good = table.sheet, np.full(len(site), -1)
    if (coded := table.optional_commodity()) is not None and sheet.find("unit_cost") is not None:
        good = commodities.places(coded)
        why = "is a commodity that no other table knows"
        sheet.refuse((good < 0) & (coded.codes >= 0), table.columns["commodity"], why)
    if not side.sites_are_supply:
        warn_of_terms_by_commodity(
            table,
            ("capacity", "min_load", "fixed_cost"),
            site,
            np.bincount(stocks.supplier, minlength=m),
            "One commodity is limited by its supply, or by up_to in its rows of costs.",
        )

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


def read_terms(side: SideSheets, suppliers: Known, consumers: Known, network: Network) -> Terms:
    """For every lane that the costs name."""
    lanes, whole = network.lanes, side.commodities is None
    keys, ends = lanes.consumer * len(suppliers.labels) + lanes.supplier, list(_KEYS["lanes"])
    figures, located = np.zeros((len(LANE_COLUMNS), len(keys))), []
    for given in side.lanes:
        known = {"supplier": suppliers, "consumer": consumers}
        table, (supplier, consumer) = _located(given, known, "has no lane in costs")
        sheet, lane = table.sheet, found(keys, consumer * len(suppliers.labels) + supplier)
        if not side.lanes_are_costs:
            carried = np.bincount(network.orders.consumer, minlength=len(consumers.labels))
            advice = "One commodity is charged in its rows of costs."
            warn_of_terms_by_commodity(table, LANE_COLUMNS, consumer, carried, advice)
        if side.has_lane_grids:  # A grid has a cell for each closed lane too.
            sheet, lane = sheet.with_frame(sheet.frame[lane >= 0]), lane[lane >= 0]
        elif (lane < 0).any():
            row = int(np.argmax(lane < 0))
            named = sheet.describe(row, [table.columns[role] for role in ends])
            raise InputError(f"{sheet.name}, {sheet.row(row)}: costs has no lane with {named}")
        for term, role in zip(figures, LANE_COLUMNS, strict=True):
            is_whole = whole and "cost" not in role
            np.maximum(
                term, sheet.by_key(role, lane, len(keys), 0.0, ends, whole=is_whole), out=term
            )
        located.append((sheet, lane))
    terms = Terms(*figures)
    is_sizeless = (terms.truck_cost > 0) & (terms.truck_size == 0)
    for sheet, lane in located if is_sizeless.any() else ():
        if side.has_lane_grids and (column := sheet.find("truck_cost")) is not None:
            sheet.refuse(is_sizeless[lane], column, "is for a lane that has no truck_size")
        elif not side.has_lane_grids:
            why = "is not above 0. A lane with a truck_cost needs a truck_size."
            sheet.refuse(is_sizeless[lane], sheet.require("truck_size"), why)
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
