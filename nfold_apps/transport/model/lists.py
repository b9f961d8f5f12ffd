"""The lists that a Network is made of, each a set of parallel arrays with an entry for each item.

They are sparse: they grow with the lanes and order lines that exist. Fields such as `supplier` and
`lane` hold positions in the list of that name. Quantities are in each commodity's units. *Loads*
add up commodities by their sizes, and are integers, counted in *steps* of a fraction of a unit.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.limits import MOST_COST_PIECES, require_at_most
from nfold_apps.transport.model.keys import inner_join, positions_of, stable_order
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
        """The quantity that must be delivered: 0 for an order that may go short."""
        return np.where(np.isinf(self.shortfall_cost), self.quantity, 0)


@dataclass(frozen=True)
class Lanes:
    """The open lanes, by consumer and then supplier."""

    consumer: Array
    supplier: Array
    # The cost of the total load. Its limit includes the lane's capacity.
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
    # The least quantity that keeps each charge's discount. Set by `with_decisions_fixed`.
    min_quantity: Array | None = None

    def __len__(self) -> int:
        return len(self.tariff.limit) - 1


@dataclass(frozen=True)
class Routes:
    """The arcs of the flow problem: each lane on which a stock can serve an order.

    They are sorted by order and then lane. A plan, called `shipped`, is a quantity for each route.
    """

    order: Array
    lane: Array
    stock: Array
    charge: Array
    # A mask of the routes that single sourcing rules out. Set by `with_decisions_fixed`.
    is_barred: Array | None = None

    def __len__(self) -> int:
        return len(self.order)


@dataclass(frozen=True)
class Sites:
    """The facilities: the limits on each supplier's total load, and the cost of opening it."""

    capacity: Array
    min_load: Array
    # NaN for a site that cannot close.
    fixed_cost: Array
    # The most sites that may be open, of those that may close.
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
    """The transshipment nodes, with an entry for each hub and commodity.

    Each is split into an order that takes goods in, and a stock that sends them on.
    Where the tables have no such row, there is one with a quantity of 0, which is not *listed*.
    """

    order: Array
    stock: Array
    is_order_listed: Array
    is_stock_listed: Array

    @classmethod
    def none(cls) -> Hubs:
        positions, mask = np.zeros(0, np.intp), np.zeros(0, bool)
        return cls(order=positions, stock=positions, is_order_listed=mask, is_stock_listed=mask)

    def __len__(self) -> int:
        return len(self.order)


@dataclass(frozen=True)
class LaneTerms:
    """Each lane's fixed charge, minimum lot and trucks. 0 stands for none."""

    fixed_cost: Array
    min_lot: Array
    truck_size: Array
    truck_cost: Array

    def __getitem__(self, at: Array) -> LaneTerms:
        return LaneTerms(*(part[at] for part in vars(self).values()))

    def trucks(self, loads: Array) -> Array:
        """The number of trucks that each lane's load needs."""
        return np.where(self.truck_size > 0, -(-loads // np.maximum(self.truck_size, 1)), 0)

    def cost(self, loads: Array) -> Array:
        return np.asarray(self.fixed_cost * (loads > 0) + self.truck_cost * self.trucks(loads))


def routes_of(
    stocks: Stocks, orders: Orders, lanes: Lanes, charges: Charges, shape: tuple[int, int, int]
) -> Routes:
    """Join orders, lanes and stocks. `shape` is that of the Network.

    Each order is paired with its consumer's lanes, or with its commodity's stocks if that makes
    fewer pairs. The third list is then looked up.
    """
    consumer_count, supplier_count, commodity_count = shape
    lanes_of_consumer = np.bincount(lanes.consumer, minlength=consumer_count)
    stocks_of_commodity = np.bincount(stocks.commodity, minlength=commodity_count)
    by_lane = int(lanes_of_consumer[orders.consumer].sum())
    by_stock = int(stocks_of_commodity[orders.commodity].sum())
    require_at_most(
        min(by_lane, by_stock) * max(lanes.tariff.rates.shape[1], charges.tariff.rates.shape[1]),
        MOST_COST_PIECES,
        "Order lines x the lanes that may serve each x the most tiers of a lane",
        "Keep fewer lanes or tiers, or split the problem.",
    )
    if by_lane <= by_stock:
        order, lane = inner_join(orders.consumer, lanes.consumer, consumer_count)
        keys = lanes.supplier[lane]
        keys = keys if commodity_count == 1 else keys * commodity_count + orders.commodity[order]
        stock = positions_of(stocks.supplier * commodity_count + stocks.commodity, keys)
        exists = stock >= 0
    else:
        by_commodity = stable_order(stocks.commodity)
        order, position = inner_join(
            orders.commodity, stocks.commodity[by_commodity], commodity_count
        )
        stock = by_commodity[position]
        keys = orders.consumer[order] * supplier_count + stocks.supplier[stock]
        lane = positions_of(lanes.consumer * supplier_count + lanes.supplier, keys)
        exists = lane >= 0
    if not exists.all():
        order, lane, stock = order[exists], lane[exists], stock[exists]
    if not len(charges):
        return Routes(order, lane, stock, np.broadcast_to(-1, len(order)))
    charge = positions_of(
        charges.lane * commodity_count + charges.commodity,
        lane * commodity_count + orders.commodity[order],
    )
    is_carried = (charge >= 0) | lanes.carries_all[lane]
    return Routes(order[is_carried], lane[is_carried], stock[is_carried], charge[is_carried])
