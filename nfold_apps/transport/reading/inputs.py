"""The three tables to a checked Network."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Real

import numpy as np
import pandas as pd

from nfold_apps.core.arrays import Array
from nfold_apps.errors import InputError
from nfold_apps.limits import LARGEST_NUMBER, require_at_most
from nfold_apps.tables.frames import Renames, check_renames
from nfold_apps.tables.labels import Coded, lookalikes, shared_codes
from nfold_apps.transport.model.keys import marked
from nfold_apps.transport.model.network import Network, Orders, Stocks, routes_of
from nfold_apps.transport.reading.extra_rows import Keyed, without_totals
from nfold_apps.transport.reading.forms import long_sheets
from nfold_apps.transport.reading.ignored import warn_of_ignored_columns, warn_of_strays
from nfold_apps.transport.reading.places import axes_of, coordinates
from nfold_apps.transport.reading.sheet import ROLES, Sheet
from nfold_apps.transport.reading.tariffs import read_tariffs

_COMMODITY = {"commodity": ("commodities", "product", "products")}
_LANE_OPTIONS = {
    "up_to": (),
    "capacity": ("cap", "capacities", "maxload"),
    "min_load": ("minimumload", "minimum", "min"),
}
_ENDS = ("supplier", "consumer")


def read_network(
    df_supply: object,
    df_demand: object,
    df_costs: object,
    shortfall_cost: object,
    columns: Renames | None,
    flows: Sheet | None = None,
) -> tuple[Network, tuple[Array, ...]]:
    """The network; and for `flows`, its rows' (consumer, supplier, commodity) codes."""
    renames = dict(check_renames(columns, ROLES))
    if isinstance(shortfall_cost, str):
        renames["shortfall_cost"] = shortfall_cost
    supply, demand, costs = _checked_sheets(df_supply, df_demand, df_costs, renames)
    others = [costs] if flows is None else [costs, Keyed(flows, _ENDS)]

    suppliers, by_supplier = shared_codes([t.require_labels("supplier") for t in (supply, *others)])
    consumers, by_consumer = shared_codes([t.require_labels("consumer") for t in (demand, *others)])
    commodities, by_commodity = _commodities(supply, demand, others)
    sizes = n, m, kinds = len(consumers), len(suppliers), len(commodities)
    lanes, charges = read_tariffs(
        costs.sheet, by_consumer[1], by_supplier[1], by_commodity[2], sizes
    )

    at, held = _quantities(supply, by_supplier[0] * kinds + by_commodity[0])
    stocks = Stocks(by_supplier[0][at], by_commodity[0][at], held)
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
    sources = (table.sheet.source for table in (supply, demand, *others))
    routes = routes_of(stocks, orders, lanes, charges, sizes)
    files = tuple(s.path for s in sources if s)
    network = Network(
        suppliers, consumers, commodities, "commodity" in supply.coded,
        stocks, orders, lanes, charges, routes, places, alike, files,
    )  # fmt: skip
    warn_of_strays(network)
    return network, (by_consumer[-1], by_supplier[-1], by_commodity[-1])


def _checked_sheets(
    df_supply: object, df_demand: object, df_costs: object, renames: Renames
) -> tuple[Keyed, Keyed, Keyed]:
    supply, demand, costs = long_sheets(df_supply, df_demand, df_costs, renames)
    supply.refuse_misspelt(_COMMODITY, ROLES)
    demand.refuse_misspelt({**_COMMODITY, "shortfall_cost": ()}, ROLES)
    costs.refuse_misspelt({**_COMMODITY, **_LANE_OPTIONS}, ROLES)
    keyed = without_totals(Keyed(supply, _ENDS[:1]), Keyed(demand, _ENDS[1:]), Keyed(costs, _ENDS))
    for table in keyed[:2]:
        if not len(table.sheet):
            raise InputError(f"{table.sheet.name} has no rows")
    warn_of_ignored_columns(supply, ["quantity"])
    warn_of_ignored_columns(demand, ["quantity", "shortfall_cost"])
    costs.require("unit_cost")
    warn_of_ignored_columns(costs, ["unit_cost", *_LANE_OPTIONS])
    return keyed


def _commodities(supply: Keyed, demand: Keyed, others: list[Keyed]) -> tuple[pd.Index, list[Array]]:
    """Codes for every table. In the costs, -1 marks a row that prices the lane's total load."""
    optional = [_optional_commodity(table) for table in others]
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


def _optional_commodity(table: Keyed) -> Coded:
    if (coded := table.coded.get("commodity")) is None:
        return Coded(np.full(len(table.sheet), -1, np.int8), pd.Index([]), False)
    filled = np.array([not isinstance(v, str) or bool(v.strip()) for v in coded.labels], bool)
    if filled.all():
        return coded
    renumbered = np.append(np.where(filled, filled.cumsum() - 1, -1), -1)
    return Coded(renumbered[coded.codes], coded.labels[filled], coded.from_file)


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
