"""A transport problem as checked lists, which grow with the lanes and order lines that exist.

Quantities are in each commodity's own units. *Loads*, which add up commodities, are in whole steps.
"""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from nfold_apps.core.arrays import Array
from nfold_apps.limits import MOST_COST_PIECES, require_at_most
from nfold_apps.tables.wording import shown
from nfold_apps.transport.model.keys import found, marked, pairs, stable_order, sums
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


class Tally(NamedTuple):
    """All that a plan's cost depends on: by lane, charge, stock, supplier and order."""

    loads: Array
    by_charge: Array
    sent: Array
    site_loads: Array
    unmet: Array


@dataclass(frozen=True)
class Network:
    suppliers: pd.Index
    consumers: pd.Index
    commodities: pd.Index
    has_commodities: bool
    stocks: Stocks
    orders: Orders
    lanes: Lanes
    charges: Charges
    routes: Routes
    sites: Sites
    hubs: Hubs
    terms: Terms | None
    # The steps in a unit of each commodity, and in the user's unit of load.
    size: Array
    steps: int
    single_source: Literal["consumer", "commodity"] | None
    # Whether the call has any of the arguments for networks.
    is_extended: bool
    # Map positions of (suppliers, consumers), and whether they are degrees.
    places: tuple[Array, Array, bool] | None
    # Labels that are probably meant to be the same.
    lookalikes: tuple[str, ...]
    files: tuple[Path, ...]

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.consumers), len(self.suppliers), len(self.commodities)

    @property
    def has_sizes(self) -> bool:
        return bool((self.size != 1).any())

    @property
    def has_lane_choices(self) -> bool:
        """Whether anything but the opening of sites makes the problem non-convex."""
        terms = self.terms
        has_terms = terms and (terms.fixed_cost + terms.truck_cost + (terms.min_lot > 1)).any()
        has_discounts = self.is_extended and any(
            own.tariff.falls.any() for own in (self.lanes, self.charges)
        )
        return bool(self.single_source or has_terms or has_discounts)

    @property
    def is_convex(self) -> bool:
        return not (self.has_lane_choices or self.sites.may_close.any())

    def is_hub(self) -> Array:
        """For each consumer."""
        return marked(self.orders.consumer[self.hubs.order], len(self.consumers))

    def stated(self, loads: Array) -> Array:
        """Steps in the user's unit of load."""
        return loads if self.steps == 1 else loads / self.steps

    def required_loads(self) -> Array:
        """For each consumer."""
        loads = self.orders.required * self.size[self.orders.commodity]
        return sums(self.orders.consumer, loads, len(self.consumers))

    def route_sizes(self) -> Array:
        return np.asarray(self.size[self.orders.commodity[self.routes.order]])

    def route_limits(self) -> Array:
        """The most that each route may carry, by its lane's and its charge's limit."""
        limits: Array = self.lanes.tariff.limit[self.routes.lane]
        if self.has_sizes:
            limits = np.floor(limits / self.route_sizes())
        if len(self.charges):
            np.minimum(limits, self.charges.tariff.limit[self.routes.charge], out=limits)
        if self.routes.is_barred is not None:
            limits[self.routes.is_barred] = 0
        return limits

    def loads(self, shipped: Array) -> Array:
        weighed = shipped * self.route_sizes() if self.has_sizes else shipped
        return sums(self.routes.lane, weighed, len(self.lanes))

    def sent(self, shipped: Array) -> Array:
        return sums(self.routes.stock, shipped, len(self.stocks))

    def received(self, shipped: Array) -> Array:
        return sums(self.routes.order, shipped, len(self.orders))

    def passed(self, received: Array, sent: Array) -> Array:
        """What each hub passes on. It keeps for its own demand whatever its supply can replace."""
        order, stock = self.hubs.order, self.hubs.stock
        needed = np.clip(sent[stock] - self.stocks.quantity[stock], 0, received[order])
        return np.asarray(
            np.maximum(received[order] - self.orders.quantity[order], needed), np.int64
        )

    def delivered(self, shipped: Array) -> Array:
        """What each order receives and keeps."""
        delivered = self.received(shipped)
        if len(self.hubs):
            delivered[self.hubs.order] -= self.passed(delivered, self.sent(shipped))
        return delivered

    def drawn(self, shipped: Array) -> Array:
        """What each stock sends of its own."""
        drawn = self.sent(shipped)
        if len(self.hubs):
            drawn[self.hubs.stock] -= self.passed(self.received(shipped), drawn)
        return drawn

    def by_charge(self, shipped: Array) -> Array:
        """The quantity that pays each charge; and last, that which pays none."""
        rows = len(self.charges) + 1
        return sums(self.routes.charge % rows, shipped, rows)

    def tally(self, shipped: Array) -> Tally:
        loads, unmet = self.loads(shipped), self.orders.quantity - self.delivered(shipped)
        site_loads = sums(self.lanes.supplier, loads, len(self.suppliers))
        return Tally(loads, self.by_charge(shipped), self.sent(shipped), site_loads, unmet)

    def charged(self, shipped: Array) -> Array:
        """What each lane costs by its commodity charges."""
        costs = self.charges.tariff.cost(self.by_charge(shipped))[:-1]
        return sums(self.charges.lane, costs, len(self.lanes))

    def lane_costs(self, shipped: Array) -> Array:
        loads = self.loads(shipped)
        costs = self.lanes.tariff.cost(loads) + self.charged(shipped)
        return np.asarray(costs + self.terms.cost(loads) if self.terms else costs)

    def site_costs(self, shipped: Array) -> tuple[Array, Array]:
        """What each supplier costs: for production, and for being open."""
        supplier, sent, m = self.stocks.supplier, self.sent(shipped), len(self.suppliers)
        opening = np.nan_to_num(self.sites.fixed_cost) * (sums(supplier, sent, m) > 0)
        return sums(supplier, sent * self.stocks.unit_cost, m), opening

    def lane_name(self, lane: int) -> str:
        supplier, consumer = self.lanes.supplier[lane], self.lanes.consumer[lane]
        return f"{shown(self.suppliers[supplier])} -> {shown(self.consumers[consumer])}"

    def labelled(self, **codes: Array) -> dict[str, pd.Index]:
        """Columns of the user's labels, from supplier=, consumer= and commodity= codes."""
        labels = {
            "supplier": self.suppliers,
            "consumer": self.consumers,
            "commodity": self.commodities,
        }
        return {role: labels[role].take(at) for role, at in codes.items()}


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
