"""A convex Network as a sparse n-fold program.

There is a variable for each route that can carry something, and a row for each order. Beyond
that, only what can bind is written down:

- A lane is *tied* if its tiers or limits act on several routes at once. It gets a row, and a
  variable for its load. Any other lane's tariff goes onto its routes.
- A stock gets a row, and a variable for what stays at home, if its routes could ask for more.
- What a hub passes on is a variable that leaves its order and joins its stock.
- A site whose limits act on several stocks gets a row, and a variable for its load.

With no tied lane and one commodity at each limited site, the program is a network flow.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nfold_apps.core import arrays
from nfold_apps.core.arrays import EXACT_IN_DOUBLE, Array, Matrix
from nfold_apps.core.model.constraints import SparseConstraints
from nfold_apps.core.model.objectives import PiecewiseCosts
from nfold_apps.transport.model.flow_bounds import route_reach
from nfold_apps.transport.model.keys import marked, sums
from nfold_apps.transport.model.money import in_units
from nfold_apps.transport.model.network import Network
from nfold_apps.transport.model.tariff import Tariff

# The commodities become the bricks only if that is this much less work, as they round worse.
_CLEARLY_LESS = 8

_Entries = list[tuple[Array, Array | int]]


class _Columns(NamedTuple):
    """Variables of one kind. Each of `entries` is (rows, values); a row of -1 is no entry."""

    lower: Array | float
    upper: Array
    entries: _Entries
    # The supplier whose closing would take each away, or -1.
    site: Array


class Formulation:
    """The variables are, in order: flows, tied lanes' loads, shortfalls, stock left at home, what
    hubs pass on, and sites' loads.

    `live` are the routes that have a flow. The bricks are the consumers, unless the commodities
    are far less work and `by_consumer` is false.
    """

    def __init__(self, network: Network, *, by_consumer: bool = False) -> None:
        network, unit, on_grid = in_units(network)
        self._network, routes, orders = network, network.routes, network.orders
        upper, most_passed = route_reach(network)
        self.live: Array | slice = slice(None) if upper.all() else np.flatnonzero(upper)
        upper = upper[self.live]
        self._order, self._lane, self._stock, self._charge = (
            part[self.live] for part in (routes.order, routes.lane, routes.stock, routes.charge)
        )
        self._size = network.size[orders.commodity[self._order]] if network.has_sizes else 1
        self._short = np.flatnonzero(np.isfinite(orders.shortfall_cost) & (orders.quantity > 0))
        self._asked = sums(self._stock, upper, len(network.stocks))
        self._held = np.minimum(network.stocks.quantity, self._asked)
        self._choose_stocks_and_sites()
        reach = sums(self._lane, upper * self._size, len(network.lanes))
        self._is_tied = self._are_tied(reach)
        self._tied = np.flatnonzero(self._is_tied)
        links = self._number_rows(not by_consumer and self._commodities_are_bricks())
        groups = [*self._on_lanes(upper, reach), *self._at_sites(most_passed)]
        lower = np.concatenate([np.broadcast_to(own.lower, own.upper.shape) for own in groups])
        upper, sides = np.concatenate([own.upper for own in groups]), self._sides()
        self.region = SparseConstraints(_matrix(groups, len(sides)), sides, links, lower, upper)
        self._sites_of_others = np.concatenate([own.site for own in groups])
        breaks, slopes = self._tariffs(len(upper))
        # A rate times a size, or plus a cost of production, may have been rounded.
        on_grid &= not network.is_extended or arrays.max_abs(slopes) < EXACT_IN_DOUBLE
        self.costs = PiecewiseCosts(breaks, slopes, unit, on_grid)

    @property
    def is_untied(self) -> bool:
        return not len(self._tied)

    def _choose_stocks_and_sites(self) -> None:
        """A site with one stock puts its limits on that stock's variables, and needs no row."""
        stocks, sites, m = self._network.stocks, self._network.sites, self._network.shape[1]
        is_asked, is_hub = self._asked > 0, marked(self._network.hubs.stock, len(stocks))
        self._site_reach = sums(
            stocks.supplier, self._asked * self._network.size[stocks.commodity], m
        )
        is_limited = (sites.capacity < self._site_reach) | (sites.min_load > 0)
        is_simple = sums(stocks.supplier, is_asked, m) == 1
        is_simple &= ~marked(stocks.supplier[is_hub & (self._held > 0)], m)
        self._limited = np.flatnonzero(is_limited & ~is_simple)
        self._bears_limits = is_asked & (is_limited & is_simple)[stocks.supplier]
        self._binding = np.flatnonzero((self._asked > self._held) | is_hub | self._bears_limits)

    def _are_tied(self, reach: Array) -> Array:
        """`reach` is the most that each lane's routes can carry."""
        lanes, charges = self._network.lanes.tariff, self._network.charges.tariff
        is_curved = (lanes.limit < reach) | (self._network.lanes.min_load > 0)
        has_tiers = lanes.breaks[:, 0] < reach if lanes.breaks.size else np.zeros(len(reach), bool)
        is_curved |= has_tiers
        is_tied: Array = is_curved
        if is_curved.any():
            is_tied = is_curved & (np.bincount(self._lane, minlength=len(reach)) != 1)
        if self._network.has_sizes:  # A tier could end within a unit.
            is_tied |= has_tiers & marked(self._lane[self._size != 1], len(reach))
        if charges.breaks.size:
            is_charged_in_tiers = np.isfinite(charges.breaks[self._charge, 0])
            is_tied |= is_curved & marked(self._lane[is_charged_in_tiers], len(reach))
        # Such a rate and a charge could not be added without rounding.
        if charges.rates.any() and sum(map(arrays.max_abs, (lanes.rates, charges.rates))) >= (
            EXACT_IN_DOUBLE
        ):
            is_tied |= marked(self._lane[self._charge >= 0], len(reach))
        return is_tied

    def _commodities_are_bricks(self) -> bool:
        """Whether tied lanes make fewer linking rows than stocks do, by the work of one step."""
        if self.is_untied or len(self._tied) >= len(self._binding):
            return False
        network = self._network
        n, _, kinds = network.shape

        def work(links: int, owners: Array, count: int, dense_rows: Array) -> float:
            routes = np.bincount(owners[self._order], minlength=count).astype(float)
            lines = np.bincount(owners, minlength=count)
            return float(links**3 / 3 + 4 * routes**2 @ np.minimum(dense_rows, lines))

        lanes = np.bincount(network.lanes.consumer[self._tied], minlength=n)
        stocks = np.bincount(network.stocks.commodity[self._binding], minlength=kinds)
        by_consumer = work(len(self._binding), network.orders.consumer, n, lanes)
        by_commodity = work(len(self._tied), network.orders.commodity, kinds, stocks)
        return _CLEARLY_LESS * by_commodity < by_consumer

    def _number_rows(self, by_commodity: bool) -> int:
        """Give each site, stock and lane its row or -1. Return how many rows are linking ones."""
        network, count = self._network, 0
        self._site_row, self._stock_row, self._lane_row = (
            np.full(len(own), -1, np.int32)
            for own in (network.suppliers, network.stocks, network.lanes)
        )
        middle = [(self._stock_row, self._binding), (self._lane_row, self._tied)]
        for row_of, chosen in (
            (self._site_row, self._limited),
            *middle[:: -1 if by_commodity else 1],
        ):
            row_of[chosen], count = count + np.arange(len(chosen)), count + len(chosen)
        self.first_order_row, self._by_commodity = count, by_commodity
        return len(self._limited) + len(self._tied if by_commodity else self._binding)

    def _sides(self) -> Array:
        network, binding = self._network, self._binding
        sides = np.append(np.zeros(self.first_order_row, np.int64), network.orders.quantity)
        sides[self._stock_row[binding]] = self._held[binding]
        held = self._held[binding] * network.size[network.stocks.commodity[binding]]
        by_site = sums(network.stocks.supplier[binding], held, network.shape[1])
        sides[self._site_row[self._limited]] = -by_site[self._limited]
        return sides

    def _on_lanes(self, upper: Array, reach: Array) -> list[_Columns]:
        """Flows, loads and shortfalls."""
        network, tied, short = self._network, self._tied, self._short
        stocks, orders, lanes = network.stocks, network.orders, network.lanes
        lower, least = np.zeros(len(upper)), lanes.min_load
        if least.any():
            lower = np.ceil(np.where(self._is_tied, 0, least)[self._lane] / self._size)
        if network.charges.least is not None:
            lower = np.maximum(lower, network.charges.least[self._charge])
        # An order that must be met by its only route is no choice at all.
        is_forced = np.diff(np.searchsorted(self._order, np.arange(len(orders) + 1))) == 1
        if is_forced.any():
            forced = np.where(is_forced, orders.required, 0)[self._order]
            np.maximum(lower, forced, out=lower)
            least = np.maximum(least, sums(self._lane, forced * self._size, len(least)))
        # A stock with no row counts toward its site's load directly.
        has_row = self._stock_row >= 0
        source = np.where(has_row, self._stock_row, self._site_row[stocks.supplier])[self._stock]
        weight = np.where(has_row[self._stock], 1, self._size) if network.has_sizes else 1
        entries: _Entries = [(source, weight)]
        if len(tied):
            entries.insert(not self._by_commodity, (self._lane_row[self._lane], self._size))
        entries.append((self.first_order_row + self._order, 1))
        most = np.minimum(lanes.tariff.limit[tied], reach[tied])
        nobody = np.full(len(short), -1)
        return [
            _Columns(lower, upper, entries, nobody[:0]),
            _Columns(least[tied], most, [(self._lane_row[tied], -1)], lanes.supplier[tied]),
            _Columns(0.0, orders.quantity[short], [(self.first_order_row + short, 1)], nobody),
        ]

    def _at_sites(self, most_passed: Array) -> list[_Columns]:
        """Stock left at home, what hubs pass on, and sites' loads."""
        stocks, sites, hubs = self._network.stocks, self._network.sites, self._network.hubs
        size, site, held = self._network.size[stocks.commodity], stocks.supplier, self._held
        least = np.where(self._bears_limits, np.ceil(sites.min_load[site] / size), 0)
        most = np.where(self._bears_limits, np.floor(sites.capacity[site] / size), np.inf)
        is_hub = marked(hubs.stock, len(stocks))
        most_at_home = np.minimum(self._most_at_home(), np.where(least > 0, held - least, np.inf))
        most_at_home[is_hub] = held[is_hub]
        own, through, limited = self._binding, hubs.stock, self._limited
        at_home: _Entries = [(self._site_row[site[own]], -size[own]), (self._stock_row[own], 1)]
        passing: _Entries = [
            (self._site_row[site[through]], size[through]),
            (self._stock_row[through], -1),
            (self.first_order_row + hubs.order, -1),
        ]
        capacity = np.minimum(sites.capacity, self._site_reach)[limited]
        return [
            _Columns(np.maximum(held - most, 0)[own], most_at_home[own], at_home, site[own]),
            _Columns(
                least[through], np.minimum(most_passed, most[through]), passing, site[through]
            ),
            _Columns(sites.min_load[limited], capacity, [(self._site_row[limited], -1)], limited),
        ]

    def _most_at_home(self) -> Array:
        """A bound that never binds, so that the rows keep the prices; or 0 if nothing is spare."""
        stocks, orders, kinds = self._network.stocks, self._network.orders, self._network.shape[2]
        usable = sums(stocks.commodity, self._held, kinds)
        spare = usable - sums(orders.commodity, orders.required, kinds)
        has_room = (spare > 0) | marked(orders.commodity[self._short], kinds)
        most = np.minimum(self._held, np.maximum(spare, 0)[stocks.commodity]) + 1
        return np.where((has_room | (usable >= EXACT_IN_DOUBLE))[stocks.commodity], most, 0.0)

    def _tariffs(self, count: int) -> tuple[Array, Array]:
        """The breaks and slopes of all `count` variables."""
        network = self._network
        pieces = max(own.tariff.rates.shape[1] for own in (network.lanes, network.charges))
        flows, loads = self._flow_tariff(pieces), network.lanes.tariff[self._tied].padded(pieces)
        flat = np.zeros(count - len(self._order) - len(self._tied))
        flat[: len(self._short)] = network.orders.shortfall_cost[self._short]
        breaks = [flows.breaks, loads.breaks, np.full((len(flat), pieces - 1), np.inf)]
        slopes = [flows.rates, loads.rates, np.repeat(flat[:, None], pieces, axis=1)]
        return np.concatenate(breaks), np.concatenate(slopes)

    def _flow_tariff(self, pieces: int) -> Tariff:
        """Each route's production and charge plus, unless its lane is tied, the lane's tariff."""
        network = self._network
        own = network.lanes.tariff.padded(pieces)
        own = (own.flat_where(self._is_tied, 0.0) if len(self._tied) else own)[self._lane]
        if network.has_sizes:
            own = own.flat_where(np.asarray(self._size != 1), own.rates[:, 0] * self._size)
        if len(network.charges):
            charged = network.charges.tariff.padded(pieces)[self._charge]
            # At most one of the two has tiers within reach.
            if network.charges.tariff.breaks.size:
                has_tiers = np.isfinite(charged.breaks[:, 0])
                own.breaks[has_tiers] = charged.breaks[has_tiers]
                own.rates[has_tiers] = own.rates[has_tiers, :1]
            own.rates[:] += charged.rates
        if network.stocks.unit_cost.any():
            own = replace(own, rates=own.rates + network.stocks.unit_cost[self._stock, None])
        return own

    def sites_of_columns(self) -> Array:
        """The supplier whose closing would take each variable away, or -1."""
        return np.append(self._network.stocks.supplier[self._stock], self._sites_of_others)

    def sites_of_rows(self) -> Array:
        network, sites = self._network, np.full(self.region.row_count + 1, -1)
        sites[self._site_row] = np.arange(len(self._site_row))
        sites[self._stock_row] = network.stocks.supplier
        sites[self._lane_row] = network.lanes.supplier
        return sites[:-1]

    def shipped(self, x: Array) -> Array:
        """The quantity on each of the network's routes."""
        shipped = np.zeros(len(self._network.routes), np.int64)
        shipped[self.live] = x[: len(self._order)]
        return shipped

    def point(self, shipped: Array, unmet: Array | None = None) -> Array:
        """The inverse of `shipped`. By default, each order's shortfall is what is not delivered."""
        network, tally = self._network, self._network.tally(shipped)
        passed = network.passed(network.received(shipped), tally.sent)
        parts = [
            shipped[self.live],
            tally.loads[self._tied],
            (tally.unmet if unmet is None else unmet)[self._short],
            (self._held - network.drawn(shipped))[self._binding],
            passed,
            tally.site_loads[self._limited],
        ]
        return np.concatenate(parts).astype(np.int64)


def _matrix(groups: list[_Columns], height: int) -> Matrix:
    from scipy.sparse import csc_array

    lengths = np.repeat([len(own.entries) for own in groups], [len(own.upper) for own in groups])
    starts = np.zeros(len(lengths) + 1, np.int32)
    np.cumsum(lengths, out=starts[1:])
    rows, values, first = np.empty(starts[-1], np.int32), np.empty(starts[-1]), 0
    for own in groups:
        width = len(own.entries)
        end = first + width * len(own.upper)
        for k, entry in enumerate(own.entries):
            rows[first + k : end : width], values[first + k : end : width] = entry
        first = end
    absent = np.flatnonzero(rows < 0)
    values[absent], rows[absent] = 0, 0
    matrix = csc_array((values, rows, starts), (height, len(lengths)))
    if len(absent):
        matrix.eliminate_zeros()
    return matrix
