"""All tables to a checked Network."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from numbers import Real

import numpy as np
import pandas as pd

from nfold_apps.core.arrays import Array
from nfold_apps.errors import InputError
from nfold_apps.limits import LARGEST_NUMBER, require_at_most
from nfold_apps.tables.frames import Renames, check_renames
from nfold_apps.tables.labels import Coded, lookalikes, shared_codes
from nfold_apps.transport.model.keys import marked
from nfold_apps.transport.model.lists import Hubs, Orders, Routes, Sites, Stocks
from nfold_apps.transport.model.local_supply import with_local_lanes
from nfold_apps.transport.model.network import Network
from nfold_apps.transport.reading.extending import extended
from nfold_apps.transport.reading.extra_rows import Keyed, without_totals
from nfold_apps.transport.reading.forms import long_sheets
from nfold_apps.transport.reading.hubs import refuse_negative_cycles
from nfold_apps.transport.reading.ignored import (
    warn_of_dimensions,
    warn_of_ignored_columns,
    warn_of_strays,
    warn_of_unread_commodities,
)
from nfold_apps.transport.reading.lane_grids import grid_sheets, has_grids
from nfold_apps.transport.reading.options import NetworkOptions
from nfold_apps.transport.reading.places import axes_of, coordinates
from nfold_apps.transport.reading.sheet import ROLES, Sheet
from nfold_apps.transport.reading.side_tables import (
    LANE_COLUMNS,
    SITE_COLUMNS,
    SideSheets,
    check_columns,
    side_sheet,
)
from nfold_apps.transport.reading.tariffs import only_some, read_tariffs

_COMMODITY = {"commodity": ("commodities", "product", "products")}
_LANE_OPTIONS = {
    "up_to": (),
    "capacity": ("cap", "capacities", "maxload"),
    "min_load": ("minimumload", "minimum", "min"),
}
_ENDS = ("supplier", "consumer")


def read_network(
    tables: tuple[object, object, object],
    shortfall_cost: object,
    columns: Renames | None,
    options: NetworkOptions,
    flows: Sheet | None = None,
) -> tuple[Network, tuple[Array, Array, Array]]:
    """From (supply, demand, costs). For `flows`, also each row's consumer, supplier, commodity."""
    renames = dict(check_renames(columns, ROLES))
    if isinstance(shortfall_cost, str):
        renames["shortfall_cost"] = shortfall_cost
    long = long_sheets(*tables, renames)
    side = _side_sheets(options, long, renames)
    supply, demand, costs = _checked_sheets(long, side)
    others = [costs] if flows is None else [costs, Keyed(flows, _ENDS)]

    suppliers, by_supplier = shared_codes([t.require_labels("supplier") for t in (supply, *others)])
    consumers, by_consumer = shared_codes([t.require_labels("consumer") for t in (demand, *others)])
    commodities, by_commodity = _commodities(supply, demand, others)
    shape = n, m, kinds = len(consumers), len(suppliers), len(commodities)
    codes, whole = (by_consumer[1], by_supplier[1], by_commodity[2]), side.commodities is None
    lanes, charges, is_kept = read_tariffs(costs.sheet, codes, shape, options.discounts, whole)

    at, held = _quantities(supply, by_supplier[0] * kinds + by_commodity[0])
    stocks = Stocks(by_supplier[0][at], by_commodity[0][at], held, np.zeros(len(at)))
    at, wanted = _quantities(demand, by_consumer[0] * kinds + by_commodity[1])
    fines = _shortfall_prices(shortfall_cost, demand.sheet)[at]
    orders = Orders(by_consumer[0][at], by_commodity[1][at], wanted.astype(np.int64), fines)
    places = None
    if axes := axes_of(supply.sheet, demand.sheet):
        places = (
            coordinates(supply.sheet, axes, by_supplier[0], m),
            coordinates(demand.sheet, axes, by_consumer[0], n),
            axes != ("x", "y"),
        )
    alike = (
        *_lookalikes(suppliers, by_supplier),
        *_lookalikes(consumers, by_consumer),
        *_lookalikes(commodities, [codes for codes in by_commodity if codes.max(initial=-1) >= 0]),
    )
    sheets = [table.sheet for table in (supply, demand, *others)]
    files = tuple(sheet.source.path for sheet in (*sheets, *side.given) if sheet.source)
    network = Network(
        suppliers, consumers, commodities, "commodity" in supply.coded,
        stocks, orders, lanes, charges, Routes(*np.zeros((4, 0), np.intp)),
        Sites.unlimited(m), Hubs.none(), None, np.ones(kinds), 1,
        options.sourcing(kinds), options.any_given, places, alike, files,
    )  # fmt: skip
    if options.any_given:
        network = extended(network, options, side, any(own.source for own in sheets))
    network = _with_routes(network, is_kept)
    refuse_negative_cycles(network)
    warn_of_strays(network)
    warn_of_dimensions([*sheets, *side.given])
    warn_of_unread_commodities([*sheets, *side.given], network.has_commodities)
    return network, (by_consumer[-1], by_supplier[-1], by_commodity[-1])


def _with_routes(network: Network, is_kept: Array) -> Network:
    if not is_kept.all():
        lanes, charges = only_some(network.lanes, network.charges, is_kept)
        terms = network.terms and network.terms[is_kept]
        network = replace(network, lanes=lanes, charges=charges, terms=terms)
    return with_local_lanes(network).with_routes()


def _side_sheets(
    options: NetworkOptions, long: tuple[Sheet, Sheet, Sheet], renames: Renames
) -> SideSheets:
    supply, _, costs = long
    sites = side_sheet(options.sites, "sites", renames)
    if has_grids(options.lanes):
        lanes = grid_sheets(options.lanes, *long, renames)
    else:
        sheet = side_sheet(options.lanes, "lanes", renames)
        lanes = [] if sheet is None else [sheet]

    def repeats(side: Sheet | None, main: Sheet) -> bool:
        return side is not None and set(main.frame.columns) <= set(side.frame.columns)

    return SideSheets(
        sites,
        lanes,
        side_sheet(options.commodities, "commodities", renames),
        has_lane_grids=has_grids(options.lanes),
        sites_are_supply=repeats(sites, supply),
        lanes_are_costs=not has_grids(options.lanes)
        and any(repeats(sheet, costs) for sheet in lanes),
    )


def _checked_sheets(
    long: tuple[Sheet, Sheet, Sheet], side: SideSheets
) -> tuple[Keyed, Keyed, Keyed]:
    supply, demand, costs = long
    supply.refuse_misspelt(_COMMODITY, ROLES)
    demand.refuse_misspelt({**_COMMODITY, "shortfall_cost": ()}, ROLES)
    costs.refuse_misspelt({**_COMMODITY, **_LANE_OPTIONS}, ROLES)
    keyed = without_totals(Keyed(supply, _ENDS[:1]), Keyed(demand, _ENDS[1:]), Keyed(costs, _ENDS))
    for table in keyed[:2]:
        if not len(table.sheet):
            raise InputError(f"{table.sheet.name} has no rows")
    costs.require("unit_cost")
    lanes = [] if side.has_lane_grids else side.lanes
    if side.sites is not None:
        check_columns(side.sites, SITE_COLUMNS)
    for sheet in lanes:
        check_columns(sheet, LANE_COLUMNS)
    for group in (
        [(supply, ["quantity"]), (side.sites, list(SITE_COLUMNS))],
        [(demand, ["quantity", "shortfall_cost"])],
        [(costs, ["unit_cost", *_LANE_OPTIONS]), *((sheet, list(LANE_COLUMNS)) for sheet in lanes)],
    ):
        given = [(sheet, roles) for sheet, roles in group if sheet is not None]
        used = [(sheet, column) for sheet, roles in given for column in sheet.columns_for(roles)]
        for sheet, _ in given:
            warn_of_ignored_columns(sheet, used)
    return keyed


def _commodities(supply: Keyed, demand: Keyed, others: list[Keyed]) -> tuple[pd.Index, list[Array]]:
    """Codes for every table. In the costs, -1 marks a row that prices the lane's total load."""
    optional = [
        table.optional_commodity()
        or Coded(np.full(len(table.sheet), -1, np.int8), pd.Index([]), False)
        for table in others
    ]
    if "commodity" not in supply.coded and "commodity" not in demand.coded:
        for table, coded in zip(others, optional, strict=True):
            if len(coded.labels):
                why = "is a commodity, but supply and demand have no commodity column"
                table.sheet.refuse(coded.codes >= 0, table.columns["commodity"], why)
        codes = [np.zeros(len(table.sheet), np.intp) for table in (supply, demand, *others)]
        codes[2] = optional[0].codes
        return pd.Index([""]), codes
    named = [supply, demand, *others[1:]]
    for table in named:
        table.sheet.require("commodity")
    coded_ones = [table.require_labels("commodity") for table in named]
    return shared_codes([*coded_ones[:2], optional[0], *coded_ones[2:]])


def _lookalikes(labels: pd.Index, codes: Sequence[Array]) -> list[str]:
    """Only a label that some table lacks can be a slip of the pen."""
    everywhere = np.all([marked(own, len(labels) + 1) for own in codes], axis=0)
    return lookalikes(labels, np.flatnonzero(~everywhere[:-1]))


def _quantities(table: Keyed, keys: Array) -> tuple[Array, Array]:
    """The rows in the order of their keys, and their quantities."""
    sheet = table.sheet
    values = sheet.quantities(sheet.require("quantity"))
    sheet.refuse_repeats(keys, list(table.columns.values()))
    total, what = int(values.sum(where=values < np.inf)), f"The total quantity in {sheet.name}"
    require_at_most(total, LARGEST_NUMBER, what, "Count in larger units.")
    order = np.argsort(keys, kind="stable")
    return order, values[order]


def _shortfall_prices(given: object, demand: Sheet) -> Array:
    """For each row of demand; infinite where it must be met."""
    if isinstance(given, Real) and not isinstance(given, bool):
        if not (0 <= float(given) <= LARGEST_NUMBER or given == np.inf):
            raise InputError(f"shortfall_cost must be a price from 0 up, not {given!r}")
        return np.full(len(demand), float(given))
    if isinstance(given, pd.Series):
        rows, column = demand.frame.index, pd.DataFrame({"shortfall_cost": given})
        # A total that was passed over has a price in the column too.
        if column.index.is_unique and rows.is_unique and rows.isin(column.index).all():
            column = column.loc[rows]
        if column.index.equals(rows):
            demand, given = Sheet(column, demand.name, {}), "shortfall_cost"
    if given is None and demand.find("shortfall_cost") is None:
        return np.full(len(demand), np.inf)
    if given is not None and not isinstance(given, str):
        raise InputError("shortfall_cost must be a number, or a column of demand or its name")
    return demand.numbers(demand.require("shortfall_cost"), whole=False, blank=np.inf)
