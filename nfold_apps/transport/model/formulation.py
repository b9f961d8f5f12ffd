"""A Network as a sparse n-fold program.

There is a variable for each route that can carry something, and a row for each order. Beyond
that, only what can bind is written down:

- A lane is *tied* if its tiers or limits act on several routes at once. It gets a row, and a
  variable for its load. Any other lane's tariff goes onto its routes.
- A stock gets a row, and a variable for what stays at home, if its routes could ask for more.

With no tied lane, the program is a network flow.
"""

from __future__ import annotations

from dataclasses import replace
from fractions import Fraction

import numpy as np

from nfold_apps.core import arrays
from nfold_apps.core.arrays import EXACT_IN_DOUBLE, Array, Matrix
from nfold_apps.core.objectives import Pieces, in_units
from nfold_apps.core.region import Sparse
from nfold_apps.transport.model.keys import marked, sums
from nfold_apps.transport.model.network import Network, Tariff

# The commodities become the bricks only if that is this much less work, as they round worse.
_CLEARLY_LESS = 8


class Formulation:
    """The variables are, in order: flows, tied lanes' loads, shortfalls, and stock left at home."""

    def __init__(self, network: Network) -> None:
        self._network, orders = network, network.orders
        upper = np.minimum(network.route_limits(), orders.quantity[network.routes.order])
        if not network.stocks.quantity.all():
            upper[network.stocks.quantity[network.routes.stock] == 0] = 0
        self._live: Array | slice = slice(None) if upper.all() else np.flatnonzero(upper)
        routes, upper = network.routes, upper[self._live]
        self._order, self._lane, self._stock, self._charge = (
            part[self._live] for part in (routes.order, routes.lane, routes.stock, routes.charge)
        )
        self._short = np.flatnonzero(np.isfinite(orders.shortfall_cost) & (orders.quantity > 0))
        asked = sums(self._stock, upper, len(network.stocks))
        self._binding = np.flatnonzero(asked > network.stocks.quantity)

        lane_tariff, charge_tariff, fines, unit, on_grid = _in_units(network, self._short)
        reach = sums(self._lane, upper, len(network.lanes))
        is_tied = self._are_tied(lane_tariff, charge_tariff, reach)
        self._tied = np.flatnonzero(is_tied)
        pieces = max(lane_tariff.rates.shape[1], charge_tariff.rates.shape[1])
        flows = self._flow_tariff(lane_tariff, charge_tariff, is_tied, pieces)
        loads = _padded(lane_tariff[self._tied], pieces)
        flat_rates = np.append(fines, np.zeros(len(self._binding)))
        breaks = [flows.breaks, loads.breaks, np.full((len(flat_rates), pieces - 1), np.inf)]
        slopes = [flows.rates, loads.rates, np.repeat(flat_rates[:, None], pieces, axis=1)]
        self.costs = Pieces(np.concatenate(breaks), np.concatenate(slopes), unit, on_grid)

        ends = [np.minimum(loads.limit, reach[self._tied]), orders.quantity[self._short]]
        upper = np.concatenate([upper, *ends, self._most_at_home(asked)])
        lower = np.zeros(len(upper))
        self._raise_lower_bounds(lower, upper, is_tied)
        matrix, sides, links = self._equations()
        self.region = Sparse(matrix, sides, links, lower, upper)

    @property
    def is_network(self) -> bool:
        return not len(self._tied)

    def _are_tied(self, lanes: Tariff, charges: Tariff, reach: Array) -> Array:
        """`reach` is the most that each lane's routes can carry."""
        least = self._network.lanes.min_load
        is_curved = (lanes.limit < reach) | (least > 0)
        if lanes.breaks.size:
            is_curved |= lanes.breaks[:, 0] < reach
        is_tied: Array = is_curved
        if is_curved.any():
            is_tied = is_curved & (np.bincount(self._lane, minlength=len(reach)) != 1)
        if charges.breaks.size:
            has_tiers = np.isfinite(charges.breaks[self._charge, 0])
            is_tied |= is_curved & marked(self._lane[has_tiers], len(reach))
        # Such a rate and a charge could not be added without rounding.
        if charges.rates.any() and sum(map(arrays.largest, (lanes.rates, charges.rates))) >= (
            EXACT_IN_DOUBLE
        ):
            is_tied |= marked(self._lane[self._charge >= 0], len(reach))
        return is_tied

    def _flow_tariff(self, lanes: Tariff, charges: Tariff, is_tied: Array, pieces: int) -> Tariff:
        """Each route's charge plus, unless its lane is tied, the lane's tariff."""
        own = _padded(lanes, pieces)
        if is_tied.any():
            breaks = np.where(is_tied[:, None], np.inf, own.breaks)
            own = Tariff(breaks, np.where(is_tied[:, None], 0.0, own.rates), own.limit)
        own = own[self._lane]
        if len(self._network.charges):
            charged = _padded(charges, pieces)[self._charge]
            # At most one of the two has tiers within reach.
            if charges.breaks.size:
                has_tiers = np.isfinite(charged.breaks[:, 0])
                own.breaks[has_tiers] = charged.breaks[has_tiers]
                own.rates[has_tiers] = own.rates[has_tiers, :1]
            own.rates[:] += charged.rates
        return own

    def _raise_lower_bounds(self, lower: Array, upper: Array, is_tied: Array) -> None:
        """By minimum loads; and an order that must be met by its only route is no choice at all."""
        orders, least, count = self._network.orders, self._network.lanes.min_load, len(self._order)
        if least.any():
            lower[:count] = np.where(is_tied, 0, least)[self._lane]
        is_forced = np.diff(np.searchsorted(self._order, np.arange(len(orders) + 1))) == 1
        if is_forced.any():
            forced = np.where(is_forced, orders.required, 0)[self._order]
            np.maximum(lower[:count], forced, out=lower[:count])
            least = np.maximum(least, sums(self._lane, forced, len(least)))
        lower[count : count + len(self._tied)] = least[self._tied]

    def _most_at_home(self, asked: Array) -> Array:
        """A bound that never binds, so that the rows keep the prices; or 0 if nothing is spare."""
        stocks, orders, kinds = self._network.stocks, self._network.orders, self._network.sizes[2]
        usable = sums(stocks.commodity, np.minimum(stocks.quantity, asked), kinds)
        spare = usable - sums(orders.commodity, orders.required, kinds)
        has_room = (spare > 0) | marked(orders.commodity[self._short], kinds)
        commodity = stocks.commodity[self._binding]
        most = np.minimum(stocks.quantity[self._binding], np.maximum(spare, 0)[commodity]) + 1
        return np.where(has_room[commodity] | (usable[commodity] >= EXACT_IN_DOUBLE), most, 0.0)

    def _equations(self) -> tuple[Matrix, Array, int]:
        """(matrix, right-hand sides, how many rows are linking ones)"""
        from scipy.sparse import csc_array

        network, binding, tied = self._network, self._binding, self._tied
        by_commodity = self._commodities_are_bricks()
        first_stock, first_lane = (len(tied), 0) if by_commodity else (0, len(binding))
        first_order = len(binding) + len(tied)
        self._stock_rows = first_stock + np.arange(len(binding))
        lane_rows = first_lane + np.arange(len(tied))
        sides = np.append(np.zeros(first_order, np.int64), network.orders.quantity)
        sides[self._stock_rows] = network.stocks.quantity[binding]

        entries = np.empty((len(self._order), 3 if len(tied) else 2), np.int32)
        row_of = np.full(len(network.stocks), -1, np.int32)
        row_of[binding] = self._stock_rows
        entries[:, int(by_commodity)] = row_of[self._stock]
        if len(tied):
            row_of = np.full(len(network.lanes), -1, np.int32)
            row_of[tied] = lane_rows
            entries[:, int(not by_commodity)] = row_of[self._lane]
        entries[:, -1] = first_order + self._order
        singles = np.concatenate([lane_rows, first_order + self._short, self._stock_rows])
        rows = np.concatenate([entries.ravel(), singles], dtype=np.int32)
        values = np.ones(len(rows))
        values[entries.size : entries.size + len(tied)] = -1
        starts = np.append(
            np.arange(0, entries.size, entries.shape[1], dtype=np.int32),
            np.arange(entries.size, len(rows) + 1, dtype=np.int32),
        )
        if len(absent := np.flatnonzero(rows < 0)):
            values[absent], rows[absent] = 0, 0
        matrix = csc_array((values, rows, starts), (len(sides), len(starts) - 1))
        if len(absent):
            matrix.eliminate_zeros()
        return matrix, sides, len(tied) if by_commodity else len(binding)

    def _commodities_are_bricks(self) -> bool:
        """Whether tied lanes make fewer linking rows than stocks do, by the work of one step."""
        if self.is_network or len(self._tied) >= len(self._binding):
            return False
        network = self._network
        n, _, kinds = network.sizes

        def work(links: int, owners: Array, count: int, dense_rows: Array) -> float:
            routes = np.bincount(owners[self._order], minlength=count).astype(float)
            lines = np.bincount(owners, minlength=count)
            return float(links**3 / 3 + 4 * routes**2 @ np.minimum(dense_rows, lines))

        lanes = np.bincount(network.lanes.consumer[self._tied], minlength=n)
        stocks = np.bincount(network.stocks.commodity[self._binding], minlength=kinds)
        by_consumer = work(len(self._binding), network.orders.consumer, n, lanes)
        by_commodity = work(len(self._tied), network.orders.commodity, kinds, stocks)
        return _CLEARLY_LESS * by_commodity < by_consumer

    def shipped(self, x: Array) -> Array:
        """The quantity on each of the network's routes."""
        shipped = np.zeros(len(self._network.routes), np.int64)
        shipped[self._live] = x[: len(self._order)]
        return shipped

    def point(self, shipped: Array, unmet: Array | None = None) -> Array:
        """The inverse of `shipped`. By default, each order's shortfall is what is not delivered."""
        network = self._network
        if unmet is None:
            unmet = network.orders.quantity - network.delivered(shipped)
        parts = [
            shipped[self._live],
            network.loads(shipped)[self._tied],
            unmet[self._short],
            (network.stocks.quantity - network.sent(shipped))[self._binding],
        ]
        return np.concatenate(parts).astype(np.int64)

    def stock_prices(self, row_prices: Array) -> Array:
        """What the rows' prices make of a unit of each stock."""
        prices = np.zeros(len(self._network.stocks))
        prices[self._binding] = -row_prices[self._stock_rows]
        return prices


def exact_cost(network: Network, loads: Array, charged: Array, unmet: Array) -> float:
    """The cost of any quantities, for each lane, charge and order, within the limits or not."""
    short = np.flatnonzero(np.isfinite(network.orders.shortfall_cost))
    lanes, charges, fines, unit, on_grid = _in_units(network, short)
    unmet_tariff = replace(Tariff.free(fines), rates=fines[:, None])
    total = Fraction(0)
    for tariff, x in (
        (lanes, loads),
        (charges, np.append(charged, 0)),
        (unmet_tariff, unmet[short]),
    ):
        costs = Pieces(tariff.breaks, tariff.rates, unit, on_grid)
        total += costs.value(x)[0]
    return costs.in_money(total)


def _in_units(network: Network, short: Array) -> tuple[Tariff, Tariff, Array, Fraction, bool]:
    """The lanes' and the charges' tariffs and some orders' fines, all in one unit of money."""
    lanes, charges = network.lanes.tariff, network.charges.tariff
    rates = [lanes.rates.ravel(), charges.rates.ravel(), network.orders.shortfall_cost[short]]
    units, unit, on_grid = in_units(np.concatenate(rates))
    by_lane, by_charge, fines = np.split(units, np.cumsum([len(rates[0]), len(rates[1])]))
    lanes = replace(lanes, rates=by_lane.reshape(lanes.rates.shape))
    charges = replace(charges, rates=by_charge.reshape(charges.rates.shape))
    return lanes, charges, fines, unit, on_grid


def _padded(tariff: Tariff, pieces: int) -> Tariff:
    if not (more := pieces - tariff.rates.shape[1]):
        return tariff
    breaks = np.pad(tariff.breaks, ((0, 0), (0, more)), constant_values=np.inf)
    return Tariff(breaks, np.pad(tariff.rates, ((0, 0), (0, more)), mode="edge"), tariff.limit)
