"""The three tables to a checked Network."""

from __future__ import annotations

import warnings
from collections.abc import Hashable, Sequence
from numbers import Real

import numpy as np
import pandas as pd

from nfold_apps.core.arrays import Array
from nfold_apps.errors import InputError
from nfold_apps.limits import LARGEST_NUMBER, MOST_COST_PIECES, require_at_most
from nfold_apps.tables.frames import Renames, Table, check_renames
from nfold_apps.tables.labels import Coded, lookalikes, shared_codes, warn_of_lookalikes
from nfold_apps.tables.wording import names_of
from nfold_apps.transport.model.network import Network
from nfold_apps.transport.reading.shapes import DEGREES, as_table, melted, wide_columns
from nfold_apps.transport.reading.tariffs import read_tariffs

ROLES = (
    *("supplier", "consumer", "commodity", "quantity", "unit_cost", "up_to", "capacity"),
    *("min_load", "shortfall_cost", "lon", "lat", "x", "y"),
)
_COMMODITY = {"commodity": ("commodities", "product", "products")}
_LANE_OPTIONS = {
    "up_to": (),
    "capacity": ("cap", "capacities", "maxload"),
    "min_load": ("minimumload", "minimum", "min"),
}


def read_network(
    df_supply: object,
    df_demand: object,
    df_costs: object,
    shortfall_cost: object,
    columns: Renames | None,
    flows: Table | None = None,
) -> tuple[Network, tuple[Array, ...]]:
    """The network; and for `flows`, its rows' (consumer, supplier, commodity) codes."""
    renames = dict(check_renames(columns, ROLES))
    if isinstance(shortfall_cost, str):
        renames["shortfall_cost"] = shortfall_cost
    supply, demand, costs = _long_tables(df_supply, df_demand, df_costs, renames)
    supply.refuse_misspelt(_COMMODITY, ROLES)
    demand.refuse_misspelt({**_COMMODITY, "shortfall_cost": ()}, ROLES)
    costs.refuse_misspelt({**_COMMODITY, **_LANE_OPTIONS}, ROLES)
    others = [costs] if flows is None else [costs, flows]

    suppliers, by_supplier = _labels("supplier", [supply, *others])
    consumers, by_consumer = _labels("consumer", [demand, *others])
    commodities, by_commodity = _commodities(supply, demand, others)
    sizes = n, m, kinds = len(consumers), len(suppliers), len(commodities)
    for table in (supply, demand):
        if not len(table):
            raise InputError(f"{table.name} has no rows")
    size = max(n, m * kinds) * m * (kinds + 1)
    what = "Consumers x suppliers x (commodities + 1)" if n >= m * kinds else "Entries of one brick"
    require_at_most(size, MOST_COST_PIECES, what, "The model is for few suppliers; split it.")

    supply_keys = by_supplier[0] * kinds + by_commodity[0]
    demand_keys = by_consumer[0] * kinds + by_commodity[1]
    lane = by_consumer[1] * m + by_supplier[1]
    lanes, charges, min_load = read_tariffs(costs, lane, by_commodity[2], sizes)
    alike = (
        *_lookalikes(suppliers, by_supplier),
        *_lookalikes(consumers, by_consumer),
        *_lookalikes(commodities, [codes for codes in by_commodity if codes.max(initial=-1) >= 0]),
    )
    network = Network(
        suppliers,
        consumers,
        commodities,
        supply.find("commodity") is not None,
        _quantities(supply, "supplier", supply_keys, (m, kinds)),
        np.bincount(supply_keys, minlength=m * kinds).reshape(m, kinds) > 0,
        _quantities(demand, "consumer", demand_keys, (n, kinds)),
        _shortfall_prices(shortfall_cost, demand, demand_keys, (n, kinds)),
        lanes,
        charges,
        min_load,
        _places(supply, by_supplier[0], m, demand, by_consumer[0], n),
        alike,
        tuple(table.source.path for table in (supply, demand, *others) if table.source),
    )
    return network, (by_consumer[-1], by_supplier[-1], by_commodity[-1])


def warn_of_strays(network: Network) -> None:
    """Labels that are allowed, but more likely a slip that leaves some costs unused."""
    stocked = network.supply_listed
    is_traded = stocked.any(axis=0) | network.demand.any(axis=0)
    is_priced = False if network.charges is None else network.charges.listed.any(axis=(0, 1))
    for role, strays in (
        ("supplier", network.suppliers[~stocked.any(axis=1)]),
        ("commodity", network.commodities[is_priced & ~is_traded]),
    ):
        if len(strays):
            warnings.warn(f"The supply has no row for the {role} {names_of(strays)}", stacklevel=3)
    warn_of_lookalikes(network.lookalikes)


def _long_tables(
    df_supply: object, df_demand: object, df_costs: object, renames: Renames
) -> tuple[Table, Table, Table]:
    sides = ("supplier", "consumer")
    tables = [
        as_table(given, name, (side, "commodity"), "quantity", renames)
        for given, name, side in zip(
            (df_supply, df_demand), ("supply", "demand"), sides, strict=True
        )
    ]
    across = [
        wide_columns(t, side, "commodity", "quantity")
        for t, side in zip(tables, sides, strict=True)
    ]
    # Headers count as labels only if another table has them too. Else a column is just misnamed.
    for own, other in ((0, 1), (1, 0)):
        if across[own]:
            known = _texts(tables[other], "commodity") or set(map(str, across[other]))
            is_shared = known & set(map(str, across[own]))
            if is_shared and (len(across[own] + across[other]) > 2 or not across[other]):
                tables[own] = melted(
                    tables[own], across[own], sides[own], "commodity", "quantity", whole=True
                )
    costs = as_table(df_costs, "costs", sides, "unit_cost", renames)
    headers = wide_columns(costs, "supplier", "consumer", "unit_cost")
    if headers and _texts(tables[1], "consumer") & set(map(str, headers)):
        costs = melted(costs, headers, "supplier", "consumer", "unit_cost", whole=False)
    for table in tables:
        table.require("quantity")
    return tables[0], tables[1], costs


def _texts(table: Table, role: str) -> set[str]:
    column = table.find(role)
    return set() if column is None else set(map(str, table.frame[column].unique()))


def _labels(role: str, tables: Sequence[Table]) -> tuple[pd.Index, list[Array]]:
    return shared_codes([table.coded(table.require(role)) for table in tables])


def _commodities(supply: Table, demand: Table, others: list[Table]) -> tuple[pd.Index, list[Array]]:
    """Codes for every table. In the costs, -1 marks a row that prices the lane's total load."""
    optional = [_optional_commodity(table) for table in others]
    if supply.find("commodity") is None and demand.find("commodity") is None:
        for table, coded in zip(others, optional, strict=True):
            if (coded.codes >= 0).any():
                why = "is a commodity, but supply and demand have no commodity column"
                table.refuse(coded.codes >= 0, table.require("commodity"), why)
        codes = [np.zeros(len(table), np.intp) for table in (supply, demand, *others)]
        codes[2] = optional[0].codes
        return pd.Index([""]), codes
    named = [table.coded(table.require("commodity")) for table in (supply, demand, *others[1:])]
    labels, codes = shared_codes([*named[:2], optional[0], *named[2:]])
    return labels if len(labels) else pd.Index([""]), codes


def _optional_commodity(table: Table) -> Coded:
    column = table.find("commodity")
    if column is None:
        return Coded(np.full(len(table), -1), pd.Index([]), False)
    coded = table.coded(column, blanks=True)
    filled = np.array([not isinstance(v, str) or bool(v.strip()) for v in coded.labels], bool)
    if filled.all():
        return coded
    renumbered = np.append(np.where(filled, filled.cumsum() - 1, -1), -1)
    return Coded(renumbered[coded.codes], coded.labels[filled], coded.from_file)


def _lookalikes(labels: pd.Index, codes: Sequence[Array]) -> list[str]:
    """Only a label that some table lacks can be a slip of the pen."""
    everywhere = np.ones(len(labels) + 1, bool)
    for own in codes:
        seen = np.zeros_like(everywhere)
        seen[own] = True
        everywhere &= seen
    return lookalikes(labels, np.flatnonzero(~everywhere[:-1]))


def _quantities(table: Table, role: str, keys: Array, shape: tuple[int, int]) -> Array:
    values = table.numbers(table.require("quantity"), whole=True)
    columns: list[Hashable] = [
        c for c in (table.find(role), table.find("commodity")) if c is not None
    ]
    table.refuse_repeats(keys, columns)
    what = f"The total quantity in {table.name}"
    require_at_most(int(values.sum()), LARGEST_NUMBER, what, "Count in larger units.")
    quantities = np.zeros(shape, np.int64)
    quantities.ravel()[keys] = values
    return quantities


def _shortfall_prices(
    given: object, demand: Table, keys: Array, shape: tuple[int, int]
) -> Array | None:
    if isinstance(given, Real) and not isinstance(given, bool):
        if given == np.inf:
            return None
        if not 0 <= float(given) <= LARGEST_NUMBER:
            raise InputError(f"shortfall_cost must be a price from 0 up, not {given!r}")
        return np.full(shape, float(given))
    if isinstance(given, pd.Series) and given.index.equals(demand.frame.index):
        demand = Table(given.to_frame("shortfall_cost"), demand.name, {})
    elif given is None and demand.find("shortfall_cost") is None:
        return None
    elif given is not None and not isinstance(given, str):
        raise InputError("shortfall_cost must be a number, or a column of demand or its name")
    prices = np.full(shape, np.inf)
    prices.ravel()[keys] = demand.numbers(
        demand.require("shortfall_cost"), whole=False, blank=np.inf
    )
    return prices


def _places(
    supply: Table, suppliers: Array, m: int, demand: Table, consumers: Array, n: int
) -> tuple[Array, Array, bool] | None:
    for axes in (*DEGREES, ("x", "y")):
        if all(table.find(axis) is not None for table in (supply, demand) for axis in axes):
            places = np.full((m, 2), np.nan), np.full((n, 2), np.nan)
            for table, codes, place in zip(
                (supply, demand), (suppliers, consumers), places, strict=True
            ):
                for k, axis in enumerate(axes):
                    values = table.numbers(
                        table.require(axis), whole=False, negative=True, blank=np.nan
                    )
                    place[codes[~np.isnan(values)], k] = values[~np.isnan(values)]
            return (*places, axes in DEGREES)
    return None
