"""A transport problem as checked lists, which grow with the lanes and order lines that exist."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from nfold_apps.core.arrays import Array
from nfold_apps.limits import MOST_COST_PIECES, require_at_most
from nfold_apps.tables.wording import shown
from nfold_apps.transport.model.keys import found, pairs, stable_order, sums


@dataclass(frozen=True)
class Tariff:
    """Convex tiers, a row for each key. Unused tiers repeat the last rate and never begin."""

    breaks: Array
    rates: Array
    limit: Array

    @classmethod
    def free(cls, limit: Array) -> Tariff:
        return cls(np.empty((len(limit), 0)), np.zeros((len(limit), 1)), limit)

    def __getitem__(self, at: Array | int) -> Tariff:
        return Tariff(*(part.take(at, axis=0) for part in (self.breaks, self.rates, self.limit)))

    def by_tier(self, load: Array) -> Array:
        """What each tier charges for a load. Past the limit, the last rate goes on."""
        top = np.asarray(load, np.float64)[..., None]
        ends = np.concatenate([np.minimum(self.breaks, top), top], axis=-1)
        return np.asarray(np.diff(ends, axis=-1, prepend=0) * self.rates)

    def cost(self, load: Array) -> Array:
        return np.asarray(self.by_tier(load).sum(axis=-1))

    def rate_of(self, unit: Array) -> Array:
        """The rate that the given unit pays, counting from 1."""
        tier = (self.breaks < unit[..., None]).sum(axis=-1)
        return np.asarray(np.take_along_axis(self.rates, tier[..., None], axis=-1)[..., 0])


@dataclass(frozen=True)
class Stocks:
    """The rows of supply, by supplier and then commodity. A quantity may be infinite."""

    supplier: Array
    commodity: Array
    quantity: Array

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

    def __len__(self) -> int:
        return len(self.order)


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
    # Map positions of (suppliers, consumers), and whether they are degrees.
    places: tuple[Array, Array, bool] | None
    # Labels that are probably meant to be the same.
    lookalikes: tuple[str, ...]
    files: tuple[Path, ...]

    @property
    def sizes(self) -> tuple[int, int, int]:
        return len(self.consumers), len(self.suppliers), len(self.commodities)

    def route_limits(self) -> Array:
        """The most that each route may carry, by its lane's and its charge's limit."""
        limits: Array = self.lanes.tariff.limit[self.routes.lane]
        if len(self.charges):
            np.minimum(limits, self.charges.tariff.limit[self.routes.charge], out=limits)
        return limits

    def loads(self, shipped: Array) -> Array:
        return sums(self.routes.lane, shipped, len(self.lanes))

    def sent(self, shipped: Array) -> Array:
        return sums(self.routes.stock, shipped, len(self.stocks))

    def delivered(self, shipped: Array) -> Array:
        return sums(self.routes.order, shipped, len(self.orders))

    def by_charge(self, shipped: Array) -> Array:
        """The quantity that pays each charge; and last, that which pays none."""
        rows = len(self.charges) + 1
        return sums(self.routes.charge % rows, shipped, rows)

    def charged(self, shipped: Array) -> Array:
        """What each lane costs by its commodity charges."""
        costs = self.charges.tariff.cost(self.by_charge(shipped))[:-1]
        return sums(self.charges.lane, costs, len(self.lanes))

    def lane_costs(self, shipped: Array) -> Array:
        return np.asarray(self.lanes.tariff.cost(self.loads(shipped)) + self.charged(shipped))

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
    stocks: Stocks, orders: Orders, lanes: Lanes, charges: Charges, sizes: tuple[int, int, int]
) -> Routes:
    """Pair each order with its consumer's lanes, or with its commodity's stocks if fewer."""
    n, m, kinds = sizes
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
    return Routes(*(part[is_carried] for part in (order, lane, stock, charge)))
