"""Transshipment nodes ("hubs"): names that receive as a consumer and send on as a supplier.

As in Orden's reduction to a transportation problem ("The Transhipment Problem", 1956), a hub is
both an origin and a destination. Here it gets a stock and an order for each commodity.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pandas as pd

from nfold_apps.core.arrays import Array
from nfold_apps.errors import InputError
from nfold_apps.limits import MOST_COST_PIECES, require_at_most
from nfold_apps.spelling import option
from nfold_apps.tables.labels import CodedLabels, KnownLabels
from nfold_apps.tables.wording import names_of, warn
from nfold_apps.transport.model.keys import marked, positions_of
from nfold_apps.transport.model.lists import Hubs, Orders, Stocks


def hub_codes(
    given: object, suppliers: KnownLabels, consumers: KnownLabels, lane_ends: tuple[Array, Array]
) -> Array:
    """An array of shape (2, hubs): each hub's code as a supplier, and as a consumer.

    `given` is the argument `hubs`. `lane_ends` has each lane's supplier, and each lane's consumer.
    """
    if given is None or isinstance(given, bool | np.bool_):
        if not given:
            return np.zeros((2, 0), np.intp)
        lane_supplier, lane_consumer = lane_ends
        senders = np.flatnonzero(marked(lane_supplier, len(suppliers.labels)))
        as_consumers = consumers.positions(
            CodedLabels(senders, suppliers.labels, suppliers.from_file)
        )
        # The extra entry is false, for the senders that are no consumer and have the code -1.
        is_hub = marked(lane_consumer, len(consumers.labels) + 1)[as_consumers]
        if not is_hub.any():
            warn("No name stands at both ends of lanes, so there are no hubs.")
        return np.array([senders[is_hub], as_consumers[is_hub]])
    if isinstance(given, pd.DataFrame):
        raise InputError(
            f"hubs must be True or a list of names. Their limits go in {option('sites')}."
        )
    names = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    labels = pd.Index(names, dtype=object, tupleize_cols=False).unique()
    coded = CodedLabels(
        np.arange(len(labels)), labels, all(isinstance(name, str) for name in names)
    )
    codes = np.array([suppliers.positions(coded), consumers.positions(coded)])
    if len(unknown := labels[(codes < 0).all(axis=0)]):
        hint = suppliers.hint(unknown[0]) or consumers.hint(unknown[0])
        raise InputError(f"hubs has {names_of(unknown)}, which no table knows{hint}")
    is_hub = np.asarray((codes >= 0).all(axis=0))
    if not is_hub.all():
        warn(f"Lanes do not lead both to and from {names_of(labels[~is_hub])}, so nothing passes.")
    return np.asarray(codes[:, is_hub])


def with_hub_rows(
    stocks: Stocks, orders: Orders, codes: Array, n_commodities: int
) -> tuple[Stocks, Orders, Hubs]:
    """Give each hub a stock and an order for every commodity that anyone orders.

    `codes` come from `hub_codes`. A row that is added has a quantity of 0.
    """
    if not codes.size:
        return stocks, orders, Hubs.none()
    as_supplier, as_consumer = codes
    ordered = np.unique(orders.commodity)
    require_at_most(
        len(as_supplier) * len(ordered), MOST_COST_PIECES, "Hubs x commodities", "Use fewer."
    )

    def add_rows(
        hubs: Array, site: Array, commodity: Array, *figures: Array
    ) -> tuple[list[Array], Array, Array]:
        """A list's columns with rows for the hubs, those rows' positions, and which existed."""
        listed_keys = site * n_commodities + commodity
        hub_keys = (hubs[:, None] * n_commodities + ordered).ravel()
        keys = np.union1d(listed_keys, hub_keys)
        # A new row has the old position -1, which picks the appended zero.
        old_row = positions_of(listed_keys, keys)
        filled = [np.append(column, column.dtype.type(0))[old_row] for column in figures]
        hub_rows = positions_of(keys, hub_keys)
        return [*np.divmod(keys, n_commodities), *filled], hub_rows, old_row[hub_rows] >= 0

    stock_columns, hub_stock, is_stock_listed = add_rows(
        as_supplier, stocks.supplier, stocks.commodity, stocks.quantity, stocks.unit_cost
    )
    order_columns, hub_order, is_order_listed = add_rows(
        as_consumer, orders.consumer, orders.commodity, orders.quantity, orders.shortfall_cost
    )
    consumer, commodity, quantity, shortfall_cost = order_columns
    shortfall_cost[hub_order[~is_order_listed]] = np.inf
    return (
        Stocks(*stock_columns),
        Orders(consumer, commodity, quantity, shortfall_cost),
        Hubs(hub_order, hub_stock, is_order_listed, is_stock_listed),
    )
