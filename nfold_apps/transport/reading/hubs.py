"""Hubs: names that are a consumer and a supplier at once, and pass on what they receive."""

from __future__ import annotations

from collections.abc import Iterable
from fractions import Fraction

import numpy as np
import pandas as pd

from nfold_apps.core.arrays import Array
from nfold_apps.errors import InputError
from nfold_apps.limits import MOST_COST_PIECES, require_at_most
from nfold_apps.tables.labels import Coded, Known
from nfold_apps.tables.wording import figure, names_of, shown, warn
from nfold_apps.transport.model.flow_bounds import on_cycles
from nfold_apps.transport.model.keys import found, marked
from nfold_apps.transport.model.lists import Hubs, Orders, Stocks
from nfold_apps.transport.model.money import in_units
from nfold_apps.transport.model.network import Network


def hub_codes(
    given: object, suppliers: Known, consumers: Known, ends: tuple[Array, Array]
) -> Array:
    """Two rows: each hub as a supplier, and as a consumer. `ends` are the lanes' codes for both."""
    if given is None or isinstance(given, bool | np.bool_):
        if not given:
            return np.zeros((2, 0), np.intp)
        senders = np.flatnonzero(marked(ends[0], len(suppliers.labels)))
        twins = consumers.places(Coded(senders, suppliers.labels, suppliers.from_file))
        is_hub = marked(ends[1], len(consumers.labels) + 1)[twins]
        if not is_hub.any():
            warn("No name stands at both ends of lanes, so there are no hubs.")
        return np.array([senders[is_hub], twins[is_hub]])
    if isinstance(given, pd.DataFrame):
        raise InputError("hubs must be True or a list of names. Their limits go in sites=.")
    names = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    labels = pd.Index(names, dtype=object, tupleize_cols=False).unique()
    coded = Coded(np.arange(len(labels)), labels, all(isinstance(own, str) for own in names))
    codes = np.array([suppliers.places(coded), consumers.places(coded)])
    if len(unknown := labels[(codes < 0).all(axis=0)]):
        hint = suppliers.hint(unknown[0]) or consumers.hint(unknown[0])
        raise InputError(f"hubs has {names_of(unknown)}, which no table knows{hint}")
    is_hub = np.asarray((codes >= 0).all(axis=0))
    if not is_hub.all():
        warn(f"Lanes do not lead both to and from {names_of(labels[~is_hub])}, so nothing passes.")
    return np.asarray(codes[:, is_hub])


def with_hub_rows(
    stocks: Stocks, orders: Orders, codes: Array, kinds: int
) -> tuple[Stocks, Orders, Hubs]:
    """Give each hub a stock and an order for every commodity that anyone orders."""
    if not codes.size:
        return stocks, orders, Hubs.none()
    goods = np.unique(orders.commodity)
    require_at_most(
        codes.shape[1] * len(goods), MOST_COST_PIECES, "Hubs x commodities", "Use fewer."
    )

    def merged(owners: Array, listed: Array, *columns: Array) -> tuple[list[Array], Array, Array]:
        """The list's columns with zeros in the new rows, the hubs' places, and which are old."""
        wanted = (owners[:, None] * kinds + goods).ravel()
        keys = np.union1d(listed, wanted)
        old = found(listed, keys)
        filled = [np.append(column, column.dtype.type(0))[old] for column in columns]
        places = found(keys, wanted)
        return [*np.divmod(keys, kinds), *filled], places, old[places] >= 0

    keys = stocks.supplier * kinds + stocks.commodity
    by_stock, stock, is_stocked = merged(codes[0], keys, stocks.quantity, stocks.unit_cost)
    keys = orders.consumer * kinds + orders.commodity
    by_order, order, is_ordered = merged(codes[1], keys, orders.quantity, orders.shortfall_cost)
    by_order[-1][order[~is_ordered]] = np.inf
    return Stocks(*by_stock), Orders(*by_order), Hubs(order, stock, is_ordered, is_stocked)


def refuse_negative_cycles(network: Network) -> None:
    """At the lowest rates, since goods would then earn by going round."""
    rates = (network.lanes.tariff.rates, network.charges.tariff.rates, network.stocks.unit_cost)
    if not len(network.hubs) or all(own.min(initial=0) >= 0 for own in rates):
        return
    import networkx

    priced, unit, _ = in_units(network)
    routes, hubs = network.routes, network.hubs
    onward = np.full(len(network.orders), -1)
    onward[hubs.order] = hubs.stock
    at = np.flatnonzero(
        np.isin(routes.lane, on_cycles(network))
        & (onward[routes.order] >= 0)
        & (network.route_limits() > 0)
    )
    parts = (
        priced.lanes.tariff.rates.min(axis=1)[routes.lane[at]] * network.route_sizes()[at],
        priced.charges.tariff.rates.min(axis=1)[routes.charge[at]],
        priced.stocks.unit_cost[routes.stock[at]],
    )
    weights = [sum(map(Fraction, own)) for own in zip(*parts, strict=True)]
    graph = networkx.DiGraph()
    graph.add_weighted_edges_from(
        zip(routes.stock[at], onward[routes.order[at]], weights, strict=True)
    )
    graph.add_weighted_edges_from([(-1, stock, 0) for stock in graph])
    if len(graph) and networkx.negative_edge_cycle(graph):
        cycle = networkx.find_negative_cycle(graph, -1)
        names = " -> ".join(map(shown, network.suppliers[network.stocks.supplier[cycle]]))
        cost = float(networkx.path_weight(graph, cycle, "weight") * unit)
        of = network.commodities[network.stocks.commodity[cycle[0]]]
        raise InputError(
            f"The hubs form a cycle with a negative cost: {names} costs {figure(cost)} a unit"
            f"{f' of {shown(of)}' * network.has_commodities}, so goods would earn by going round. "
            "Raise a rate, or close one of these lanes."
        )
