"""Multicommodity transportation as an n-fold program whose bricks all share their blocks.

The source is Corollary 5.1 of Hemmecke, Onn and Romanchuk, "N-fold integer programming in cubic
time", 2013. The Graver method needs this form; all others use the sparse `ConvexFormulation`.

A consumer's brick holds, for each supplier, the flow of each commodity and then their sum, the
lane's load. With one commodity and one tariff, the load alone serves. Unlike in the paper, demand
may go unmet, for which a brick ends with a shortfall for each commodity; and supply may be left
over, which goes to one more brick, a dummy consumer, at no cost.
"""

from __future__ import annotations

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.core.model.nfold_constraints import NFoldConstraints
from nfold_apps.core.model.objectives import PiecewiseCosts
from nfold_apps.limits import MOST_COST_PIECES, require_at_most
from nfold_apps.spelling import option
from nfold_apps.transport.model.network import Network
from nfold_apps.transport.model.tariff import Tariff


class NFoldForm:
    """The program is `constraints` and `costs`. A point is a (bricks, variables) array."""

    def __init__(self, network: Network) -> None:
        self._network = network
        consumer_count, supplier_count, commodity_count = network.shape
        stocks, orders = network.stocks, network.orders
        lanes, routes = network.lanes, network.routes
        is_optional = np.isfinite(orders.shortfall_cost)

        # Positions within a brick: by (supplier, commodity), by supplier, and by commodity.
        stride = 1 if commodity_count == 1 and not len(network.charges) else commodity_count + 1
        lane_width = supplier_count * stride
        self._flows = np.arange(lane_width).reshape(supplier_count, stride)[:, :commodity_count]
        self._loads = np.arange(stride - 1, lane_width, stride)
        self._unmet = lane_width + np.arange(commodity_count if is_optional.any() else 0)
        width = lane_width + len(self._unmet)
        # The (brick, position) of each route's flow.
        self._route_index = (
            orders.consumer[routes.order],
            self._flows[stocks.supplier, stocks.commodity][routes.stock],
        )
        pieces = max(lanes.tariff.rates.shape[1], network.charges.tariff.rates.shape[1])
        require_at_most(
            max(consumer_count * pieces, supplier_count * commodity_count) * width,
            MOST_COST_PIECES,
            f"With {option('method', 'graver')}, the entries of all bricks or of one block",
            f"Use {option('method', 'auto')}.",
        )

        supply, demand = _supply_and_demand(network)
        dummy = slice(consumer_count, None)  # This is empty if no supply is left over.
        lower, upper = np.zeros((2, len(demand), width))
        breaks = np.full((len(demand), width, pieces - 1), np.inf)
        slopes = np.zeros((len(demand), width, pieces))
        upper[self._route_index] = np.minimum(
            network.route_limits(),
            orders.quantity[routes.order] * (stocks.quantity > 0)[routes.stock],
        )
        upper[dummy, self._flows] = demand[dummy, None] * (supply > 0)
        upper[:, self._loads] = upper[:, self._flows].sum(axis=2)
        lane_index = lanes.consumer, self._loads[lanes.supplier]
        lower[lane_index] = lanes.min_load
        upper[lane_index] = np.minimum(upper[lane_index], lanes.tariff.limit)
        _write(network.charges.tariff[routes.charge], self._route_index, breaks, slopes)
        _write(lanes.tariff, lane_index, breaks, slopes)
        if is_optional.any():
            index = orders.consumer[is_optional], self._unmet[orders.commodity[is_optional]]
            upper[index] = orders.quantity[is_optional]
            upper[dummy, self._unmet] = demand[dummy]
            slopes[index] = orders.shortfall_cost[is_optional, None]

        link_block, brick_block = self._blocks(width, has_lane_rows=stride > 1)
        b_brick = np.zeros((len(demand), len(brick_block)), np.int64)
        b_brick[:, -commodity_count:] = demand
        self.constraints = NFoldConstraints(
            link_block[None], brick_block[None], supply.ravel(), b_brick, lower, upper
        )
        self.costs = PiecewiseCosts.scaled(breaks, slopes)

    def _blocks(self, width: int, *, has_lane_rows: bool) -> tuple[Array, Array]:
        """The linking block, with a row for each supplier and commodity; and a brick's block.

        That has a row for each lane, which defines its load, and then one for each demand.
        """
        supplier_count, commodity_count = self._flows.shape
        link = np.zeros((self._flows.size, width), np.int64)
        link[np.arange(self._flows.size), self._flows.ravel()] = 1
        lanes = np.arange(supplier_count if has_lane_rows else 0)
        brick = np.zeros((len(lanes) + commodity_count, width), np.int64)
        brick[lanes[:, None], self._flows[lanes]] = 1
        brick[lanes, self._loads[lanes]] = -1
        brick[len(lanes) + np.arange(commodity_count), self._flows] = 1
        brick[len(lanes) + np.arange(len(self._unmet)), self._unmet] = 1
        return link, brick

    def shipped(self, x: Array) -> Array:
        """The quantity on each of the network's routes."""
        return np.asarray(x[self._route_index])

    def point(self, shipped: Array) -> Array:
        """The inverse of `shipped`."""
        consumer_count, _, commodity_count = self._network.shape
        x = np.zeros(self.constraints.lower.shape, np.int64)
        x[self._route_index] = shipped
        supply = self.constraints.b_link.reshape(self._flows.shape)
        x[consumer_count:, self._flows] = supply - x[:consumer_count, self._flows].sum(axis=0)
        x[:, self._loads] = x[:, self._flows].sum(axis=2)
        if len(self._unmet):
            demand = self.constraints.b_brick[:, -commodity_count:]
            x[:, self._unmet] = demand - x[:, self._flows].sum(axis=1)
        return x


def _supply_and_demand(network: Network) -> tuple[Array, Array]:
    """Dense (suppliers, commodities) and (bricks, commodities) tables, with any dummy consumer."""
    stocks, orders = network.stocks, network.orders
    consumer_count, supplier_count, commodity_count = network.shape
    demand = np.zeros((consumer_count, commodity_count), np.int64)
    demand[orders.consumer, orders.commodity] = orders.quantity
    # Supply beyond all demand never binds, and would only dwarf the other numbers.
    enough = demand.sum(axis=0)[stocks.commodity] + 1
    supply = np.zeros((supplier_count, commodity_count), np.int64)
    supply[stocks.supplier, stocks.commodity] = np.minimum(stocks.quantity, enough)
    may_go_short = np.isfinite(orders.shortfall_cost).any()
    surplus = supply.sum(axis=0) - (0 if may_go_short else demand.sum(axis=0))
    if (surplus > 0).any():
        demand = np.vstack([demand, np.maximum(surplus, 0)])
    return supply, demand


def _write(tariff: Tariff, index: tuple[Array, Array], breaks: Array, slopes: Array) -> None:
    """Copy a tariff's rows to these (bricks, variables) of the program's costs."""
    tiers = tariff.rates.shape[1]
    breaks[..., : tiers - 1][index] = tariff.breaks
    slopes[..., :tiers][index] = tariff.rates
    slopes[..., tiers:][index] = tariff.rates[:, -1:]
