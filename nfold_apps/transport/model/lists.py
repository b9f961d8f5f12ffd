"""The lists that a Network is made of. They grow with the lanes and order lines that exist.

Quantities are in each commodity's own units. *Loads*, which add up commodities, are in whole steps.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.limits import MOST_COST_PIECES, require_at_most
from nfold_apps.transport.model.keys import found, pairs, stable_order
from nfold_apps.transport.model.tariff import Tariff


@dataclass(frozen=True)
class Stocks:
    """The rows of supply, by supplier and then commodity. A quantity may be infinite."""

    supplier: Array
    commodity: Array
    quantity: Array
    # What the site charges for each unit that leaves.
    unit_cost: Array

    def __len__(self) -> int:
        return len(self.quantity)


@dataclass(frozen=True)
class Orders:
    """The rows of demand, by consumer and then commodity."""

    consumer: Array
    commodity: Array
    quantity: Array
    # The price of an unmet unit; infinite where the order must be met.
    shortfall_cost: Array

    def __len__(self) -> int:
        return len(self.quantity)

    @property
    def required(self) -> Array:
        return np.where(np.isinf(self.shortfall_cost), self.quantity, 0)


@dataclass(frozen=True)
class Lanes:
    """The open lanes, by consumer and then supplier."""

    consumer: Array
    supplier: Array
    # On the total load. Its limit takes in the capacity.
    tariff: Tariff
    min_load: Array
    # False for a lane that carries only the commodities that it has a charge for.
    carries_all: Array
    # True for the free lane from a hub to itself, which the user's costs do not list.
    is_local: Array

    def __len__(self) -> int:
        return len(self.consumer)


@dataclass(frozen=True)
class Charges:
    """Tariffs on one commodity of one lane, by lane and then commodity.

    The tariff has one more row, which is free and unlimited, so that -1 stands for no charge.
    """

    lane: Array
    commodity: Array
    tariff: Tariff
    # The least quantity that keeps each charge's discount, where a plan's choices are held.
    least: Array | None = None

    def __len__(self) -> int:
        return len(self.tariff.limit) - 1


@dataclass(frozen=True)
class Routes:
    """The ways in which a stock can serve an order, by order and then lane.

    A plan is a quantity for each route. Each field holds places in the list that it names.
    """

    order: Array
    lane: Array
    stock: Array
    charge: Array
    # The routes that single sourcing has ruled out, where a plan's choices are held.
    is_barred: Array | None = None

    def __len__(self) -> int:
        return len(self.order)


@dataclass(frozen=True)
class Sites:
    """What holds for each supplier's total outflow."""

    capacity: Array
    min_load: Array
    # NaN for a site that cannot close.
    fixed_cost: Array
    max_open: float = np.inf

    @classmethod
    def unlimited(cls, count: int) -> Sites:
        return cls(np.full(count, np.inf), np.zeros(count), np.full(count, np.nan))

    @property
    def may_close(self) -> Array:
        return np.asarray(~np.isnan(self.fixed_cost))

    def are_open(self, loads: Array) -> Array:
        return np.asarray((loads > 0) | ~self.may_close)


@dataclass(frozen=True)
class Hubs:
    """For each hub and commodity, the order that takes goods in and the stock that sends them on.

    Where the tables have no such row, there is one with a quantity of 0, which is not *listed*.
    """

    order: Array
    stock: Array
    is_order_listed: Array
    is_stock_listed: Array

    @classmethod
    def none(cls) -> Hubs:
        return cls(*np.zeros((2, 0), np.intp), *np.zeros((2, 0), bool))

    def __len__(self) -> int:
        return len(self.order)


@dataclass(frozen=True)
class Terms:
    """What each lane asks beyond its tariff. 0 stands for none."""

    fixed_cost: Array
    min_lot: Array
    truck_size: Array
    truck_cost: Array

    def __getitem__(self, at: Array) -> Terms:
        return Terms(*(part[at] for part in vars(self).values()))

    def trucks(self, loads: Array) -> Array:
        return np.where(self.truck_size > 0, -(-loads // np.maximum(self.truck_size, 1)), 0)

    def cost(self, loads: Array) -> Array:
        return np.asarray(self.fixed_cost * (loads > 0) + self.truck_cost * self.trucks(loads))


def routes_of(
    stocks: Stocks, orders: Orders, lanes: Lanes, charges: Charges, shape: tuple[int, int, int]
) -> Routes:
    """Pair each order with its consumer's lanes, or with its commodity's stocks if fewer."""
    n, m, kinds = shape
    by_lane = int(np.bincount(lanes.consumer, minlength=n)[orders.consumer].sum())
    by_stock = int(np.bincount(stocks.commodity, minlength=kinds)[orders.commodity].sum())
    require_at_most(
        min(by_lane, by_stock) * max(lanes.tariff.rates.shape[1], charges.tariff.rates.shape[1]),
        MOST_COST_PIECES,
        "Order lines x the lanes that may serve each x the most tiers of a lane",
        "Keep fewer lanes or tiers, or split the problem.",
    )
    if by_lane <= by_stock:
        order, lane = pairs(orders.consumer, lanes.consumer, n)
        keys = lanes.supplier[lane]
        keys = keys if kinds == 1 else keys * kinds + orders.commodity[order]
        stock = found(stocks.supplier * kinds + stocks.commodity, keys)
        exists = stock >= 0
    else:
        by_commodity = stable_order(stocks.commodity)
        order, place = pairs(orders.commodity, stocks.commodity[by_commodity], kinds)
        stock = by_commodity[place]
        keys = orders.consumer[order] * m + stocks.supplier[stock]
        lane = found(lanes.consumer * m + lanes.supplier, keys)
        exists = lane >= 0
    if not exists.all():
        order, lane, stock = order[exists], lane[exists], stock[exists]
    if not len(charges):
        return Routes(order, lane, stock, np.broadcast_to(-1, len(order)))
    charge = found(charges.lane * kinds + charges.commodity, lane * kinds + orders.commodity[order])
    is_carried = (charge >= 0) | lanes.carries_all[lane]
    return Routes(order[is_carried], lane[is_carried], stock[is_carried], charge[is_carried])
