"""A Network in the paper's form (Corollary 5.1), whose bricks all share their blocks.

The Graver method needs that. A consumer's brick holds, for each supplier, its commodities and then
their sum, the lane's load; and last, where demand may go unmet, the shortfalls. With one commodity
and one tariff, the load alone serves. Supply that stays at home goes to one more brick, at no cost.
"""

from __future__ import annotations

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.core.model.objectives import PiecewiseCosts
from nfold_apps.core.model.program import NFoldConstraints
from nfold_apps.limits import MOST_COST_PIECES, require_at_most
from nfold_apps.transport.model.network import Network
from nfold_apps.transport.model.tariff import Tariff


class Cubes:
    def __init__(self, network: Network) -> None:
        self._network, (n, m, kinds) = network, network.shape
        stocks = network.stocks
        orders = network.orders
        lanes = network.lanes
        routes = network.routes
        is_optional = np.isfinite(orders.shortfall_cost)
        stride = 1 if kinds == 1 and not len(network.charges) else kinds + 1
        self._flows = np.arange(m * stride).reshape(m, stride)[:, :kinds]
        self._loads = np.arange(stride - 1, m * stride, stride)
        self._unmet = m * stride + np.arange(kinds * is_optional.any())
        self._route_places = (
            orders.consumer[routes.order],
            self._flows[stocks.supplier, stocks.commodity][routes.stock],
        )
        t = m * stride + len(self._unmet)
        pieces = max(lanes.tariff.rates.shape[1], network.charges.tariff.rates.shape[1])
        require_at_most(
            max(n * pieces, m * kinds) * t,
            MOST_COST_PIECES,
            'With method="graver", the entries of all bricks or of one block',
            'Use method="auto".',
        )

        demand, supply = np.zeros((n, kinds), np.int64), np.zeros((m, kinds), np.int64)
        demand[orders.consumer, orders.commodity] = orders.quantity
        # Supply beyond all demand never binds, and would only dwarf the other numbers.
        enough = demand.sum(axis=0)[stocks.commodity] + 1
        supply[stocks.supplier, stocks.commodity] = np.minimum(stocks.quantity, enough)
        spare = supply.sum(axis=0) - (0 if is_optional.any() else demand.sum(axis=0))
        sides = np.vstack([demand, np.maximum(spare, 0)]) if (spare > 0).any() else demand

        lower, upper = np.zeros((2, len(sides), t))
        breaks = np.full((len(sides), t, pieces - 1), np.inf)
        slopes = np.zeros((len(sides), t, pieces))
        upper[self._route_places] = np.minimum(
            network.route_limits(),
            orders.quantity[routes.order] * (stocks.quantity > 0)[routes.stock],
        )
        upper[n:, self._flows] = sides[n:, None] * (supply > 0)
        upper[:, self._loads] = upper[:, self._flows].sum(axis=2)
        lane_places = lanes.consumer, self._loads[lanes.supplier]
        lower[lane_places] = lanes.min_load
        upper[lane_places] = np.minimum(upper[lane_places], lanes.tariff.limit)
        _write(network.charges.tariff[routes.charge], self._route_places, breaks, slopes)
        _write(lanes.tariff, lane_places, breaks, slopes)
        if is_optional.any():
            places = orders.consumer[is_optional], self._unmet[orders.commodity[is_optional]]
            upper[places], upper[n:, self._unmet] = orders.quantity[is_optional], sides[n:]
            slopes[places] = orders.shortfall_cost[is_optional, None]

        link_block, brick_block = self._blocks(t, has_lane_rows=stride > 1)
        b_brick = np.zeros((len(sides), len(brick_block)), np.int64)
        b_brick[:, -kinds:] = sides
        self.region = NFoldConstraints(
            link_block[None], brick_block[None], supply.ravel(), b_brick, lower, upper
        )
        self.costs = PiecewiseCosts.scaled(breaks, slopes)

    def _blocks(self, t: int, *, has_lane_rows: bool) -> tuple[Array, Array]:
        m, kinds = self._flows.shape
        link = np.zeros((m * kinds, t), np.int64)
        link[np.arange(m * kinds), self._flows.ravel()] = 1
        lanes = np.arange(m * has_lane_rows)
        own = np.zeros((len(lanes) + kinds, t), np.int64)
        own[lanes[:, None], self._flows[lanes]] = 1
        own[lanes, self._loads[lanes]] = -1
        own[len(lanes) + np.arange(kinds), self._flows] = 1
        own[len(lanes) + np.arange(len(self._unmet)), self._unmet] = 1
        return link, own

    def shipped(self, x: Array) -> Array:
        """The quantity on each of the network's routes."""
        return np.asarray(x[self._route_places])

    def point(self, shipped: Array) -> Array:
        """The inverse of `shipped`."""
        x, (n, m, kinds) = np.zeros(self.region.lower.shape, np.int64), self._network.shape
        x[self._route_places] = shipped
        x[n:, self._flows] = self.region.b_link.reshape(m, kinds) - x[:n, self._flows].sum(axis=0)
        x[:, self._loads] = x[:, self._flows].sum(axis=2)
        if len(self._unmet):
            x[:, self._unmet] = self.region.b_brick[:, -kinds:] - x[:, self._flows].sum(axis=1)
        return x


def _write(tariff: Tariff, places: tuple[Array, Array], breaks: Array, slopes: Array) -> None:
    """Copy a tariff's rows to these (bricks, variables) of the program's costs."""
    tiers = tariff.rates.shape[1]
    breaks[..., : tiers - 1][places] = tariff.breaks
    slopes[..., :tiers][places] = tariff.rates
    slopes[..., tiers:][places] = tariff.rates[:, -1:]
