"""A Network with its yes-or-no choices, as the convex `Formulation` plus columns and rows.

- An order that must come in full from one supplier is *whole*: its flows become flags.
- A lane with a fixed cost or a minimum lot gets a flag, a *gate*, without which it carries nothing.
- Trucks are counted, and a tariff with a discount gets a flag and a load for each tier.
- A site that may close gets a flag.

Each is written so that the relaxation of one lane is the convex envelope of its cost.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from nfold_apps.core import arrays
from nfold_apps.core.arrays import EXACT_IN_DOUBLE, Array, Matrix
from nfold_apps.core.mip.problem import DECISION, IMPLIED_INTEGER, PRIORITY_DECISION
from nfold_apps.transport.model.mip_builder import Extension, picking
from nfold_apps.transport.model.flow_bounds import covers, tight_reach
from nfold_apps.transport.model.formulation import Formulation
from nfold_apps.transport.model.keys import marked
from nfold_apps.transport.model.money import in_units
from nfold_apps.transport.model.network import Network
from nfold_apps.transport.model.single_sourcing import Wholes, whole_lanes
from nfold_apps.transport.model.tariff import Tariff


class Choices:
    """With `is_relaxed`, only whole orders are chosen, and every site is open."""

    def __init__(self, network: Network, *, is_relaxed: bool = False) -> None:
        network, unit, on_grid = in_units(network)
        self._network, lanes = network, network.lanes
        self._route_reach, self._reach, self._site_reach = tight_reach(network)
        self._is_whole = whole_lanes(network)
        self._is_discounted = lanes.tariff.falls_below(self._reach) & ~self._is_whole
        charged_reach = network.by_charge(self._route_reach)
        self._is_charge_discounted = network.charges.tariff.falls_below(charged_reach)
        self._is_gated = self._are_gated() & (not is_relaxed)
        self._is_stepped = self._is_gated & (lanes.tariff.breaks < self._reach[:, None]).any(axis=1)
        self._is_stepped &= ~self._is_discounted
        self._may_close = network.sites.may_close & (not is_relaxed)
        self.wholes = Wholes(
            network, Formulation(self._convex_part(), by_consumer=True), self._route_reach
        )
        self._model = Extension(
            self.wholes.region, self.wholes.breaks, self.wholes.slopes, self.wholes.kinds
        )
        self._flows = self.wholes.flows
        self._loads = (
            picking(network.routes.lane, len(lanes), network.route_sizes()).T @ self._flows
        )
        if not is_relaxed:
            gates = self._add_gates()
            self._add_gated_tiers(gates)
            self._add_sourcing_by_commodity()
            self._add_trucks()
            self._add_tiers(lanes.tariff, self._is_discounted, self._loads, self._reach)
            self._add_charged_tiers()
            self._add_sites(gates)
        self.has_only_wholes = self._model.width == len(self.wholes.kinds)
        self.program = self._model.program(unit, on_grid)
        self.program.costs.is_integral &= (
            arrays.max_abs(self.program.costs.slopes) < EXACT_IN_DOUBLE
        )

    def shipped(self, x: Array) -> Array:
        """The quantity on each of the network's routes, which may be a fraction."""
        return np.asarray(self._flows @ x[: self._flows.shape[1]].astype(np.float64))

    def _convex_part(self) -> Network:
        """The network without the costs and limits that the choices take over."""
        network, lanes, sites, stocks = (
            self._network,
            self._network.lanes,
            self._network.sites,
            self._network.stocks,
        )
        tariff = lanes.tariff.flat_where(
            self._is_whole | self._is_discounted | self._is_stepped, 0.0
        ).rising()
        tariff = replace(tariff, limit=np.where(self._is_whole, np.inf, tariff.limit))
        charges = network.charges.tariff.flat_where(self._is_charge_discounted, 0.0).rising()
        is_taken_over = self._may_close[stocks.supplier] & ~marked(network.hubs.stock, len(stocks))
        return replace(
            network,
            lanes=replace(lanes, tariff=tariff, min_load=lanes.min_load * ~self._is_whole),
            charges=replace(network.charges, tariff=charges),
            stocks=replace(
                stocks,
                quantity=np.where(is_taken_over & (stocks.quantity > 0), np.inf, stocks.quantity),
            ),
            sites=replace(
                sites,
                capacity=np.where(self._may_close & (sites.capacity > 0), np.inf, sites.capacity),
                min_load=sites.min_load * ~self._may_close,
            ),
        )

    def _gate_terms(self) -> tuple[Array, Array, Array]:
        """For each lane: what using it costs, its least lot, and whether it shuts out others."""
        network, terms = self._network, self._network.terms
        cost = least = np.zeros(len(network.lanes))
        if terms:
            is_one_truck = self._reach <= terms.truck_size
            cost, least = terms.fixed_cost + terms.truck_cost * is_one_truck, terms.min_lot
        is_sourced = (network.single_source == "consumer") & ~network.is_hub()
        return cost, least, is_sourced[network.lanes.consumer]

    def _are_gated(self) -> Array:
        cost, least, is_rival = self._gate_terms()
        return np.asarray(
            ((cost > 0) | (least > 1) | is_rival) & (self._reach > 0) & ~self._is_whole
        )

    def _add_gates(self) -> Array:
        """Return each lane's gate, or -1."""
        network, model, reach = self._network, self._model, self._reach
        (cost, least, is_rival), lanes, routes = self._gate_terms(), network.lanes, network.routes
        at, is_rival = np.flatnonzero(self._is_gated), is_rival & self._is_gated
        gates = np.full(len(lanes), -1)
        gates[at] = model.add(cost[at], 1.0 * (least[at] <= reach[at]), DECISION)
        own = np.flatnonzero((gates[routes.lane] >= 0) & (self._route_reach > 0))
        model.at_most(self._flows[own], (gates[routes.lane[own]], -self._route_reach[own]))
        tight = at[reach[at] < network.loads(self._route_reach)[at]]
        model.at_most(self._loads[tight], (gates[tight], -reach[tight]))
        # A free gate is shut when its lane is empty, so that each plan has one set of choices.
        lots = at[(least[at] > 1) | (cost[at] == 0)]
        model.at_most(-self._loads[lots], (gates[lots], np.maximum(least[lots], 1)))
        model.at_most_one(lanes.consumer[is_rival], gates[is_rival])
        return gates

    def _add_gated_tiers(self, gates: Array) -> None:
        """A gate that is half open lets through half of each tier."""
        at, model = np.flatnonzero(self._is_stepped), self._model
        tariff = self._network.lanes.tariff[at]
        starts, ends = tariff.spans(self._reach[at])
        owner, tier = np.nonzero(starts <= ends)
        widths = (ends - starts + 1)[owner, tier]
        parts = model.add(tariff.rates[owner, tier], widths, IMPLIED_INTEGER)
        model.at_most(model.picking(parts), (gates[at][owner], -widths))
        model.equal(
            model.widened(self._loads[at]) - picking(owner, len(at)).T @ model.picking(parts)
        )

    def _add_sourcing_by_commodity(self) -> None:
        """For the orders that are not whole, since they may go short."""
        network, model, order = self._network, self._model, self._network.routes.order
        if network.single_source == "commodity":
            is_rival = (self._route_reach > 0) & ~self.wholes.is_route_whole
            at = np.flatnonzero(is_rival & ~network.is_hub()[network.orders.consumer[order]])
            flags = model.add(np.zeros(len(at)), 1.0, DECISION)
            model.at_most(self._flows[at], (flags, -self._route_reach[at]))
            model.at_most(-self._flows[at], (flags, 1))
            model.at_most_one(order[at], flags)

    def _add_trucks(self) -> None:
        """For the lanes that may need several. One truck is just a fixed cost."""
        network, model, terms = self._network, self._model, self._network.terms
        if not terms:
            return
        at = np.flatnonzero(
            (terms.truck_cost > 0) & (self._reach > terms.truck_size) & ~self._is_whole
        )
        size, most = terms.truck_size[at], terms.trucks(self._reach)[at]
        trucks, loads = model.add(terms.truck_cost[at], most, DECISION), self._loads[at]
        model.at_most(loads, (trucks, -size))
        # The last truck can carry only the rest.
        rest = self._reach[at] - (most - 1) * size
        some = np.flatnonzero(rest < size)
        model.at_most(
            loads[some], (trucks[some], -rest[some]), most=((size - rest) * (most - 1))[some]
        )
        # A consumer's trucks must carry what it needs, but for what its other lanes bring.
        n, consumer, needed = network.shape[0], network.lanes.consumer, network.required_loads()
        largest = np.ones(n)
        np.maximum.at(largest, consumer[at], size)
        rest = needed % largest
        own = np.flatnonzero((rest > 0) & marked(consumer[at], n))
        others = picking(consumer, n, ~marked(at, len(consumer))).T[own] @ self._loads
        counted = picking(consumer[at], n, rest[consumer[at]]).T[own] @ model.picking(trucks)
        model.at_most(
            -model.widened(others) - counted, most=-(rest * np.ceil(needed / largest))[own]
        )

    def _add_charged_tiers(self) -> None:
        charge = self._network.routes.charge
        if self._is_charge_discounted.any():
            tariff = self._network.charges.tariff[charge]
            self._add_tiers(
                tariff, self._is_charge_discounted[charge], self._flows, self._route_reach
            )

    def _add_tiers(self, tariff: Tariff, is_chosen: Array, loads: Matrix, reach: Array) -> None:
        """A load lies in one tier, within which its cost is affine."""
        at, model = np.flatnonzero(is_chosen), self._model
        tariff = tariff[at]
        starts, ends = tariff.spans(reach[at])
        owner, tier = np.nonzero(starts <= ends)
        start, end, rate = (own[owner, tier] for own in (starts, ends, tariff.rates))
        flags = model.add(tariff[owner].cost(start), 1.0, DECISION)
        above = model.add(rate, end - start, IMPLIED_INTEGER)
        model.at_most(model.picking(above), (flags, start - end))
        model.at_most_one(owner, flags)
        parts = picking(owner, len(at)).T @ (model.picking(above) + model.picking(flags, start))
        model.equal(model.widened(loads[at]) - parts)

    def _add_sites(self, gates: Array) -> None:
        """`gates` has each lane's, or -1. A closed site shuts those, and every other flow."""
        network, model, sites = self._network, self._model, self._network.sites
        if not len(at := np.flatnonzero(self._may_close)):
            return
        stocks, lanes, routes, m = network.stocks, network.lanes, network.routes, network.shape[1]
        flags = np.full(m, -1)
        flags[at] = model.add(
            sites.fixed_cost[at], 1.0 * (sites.min_load <= self._site_reach)[at], PRIORITY_DECISION
        )
        of_lane = flags[lanes.supplier]
        gated = np.flatnonzero((gates >= 0) & (of_lane >= 0))
        model.at_most(model.picking(gates[gated]), (of_lane[gated], -1))
        own = self.wholes.leading_routes
        own = own[
            (of_lane >= 0)[routes.lane[own]]
            & (gates < 0)[routes.lane[own]]
            & (self._route_reach[own] > 0)
        ]
        is_whole, most = self.wholes.is_route_whole[own], self._route_reach[own]
        model.at_most(
            self._flows[own].astype(bool).astype(float),
            (of_lane[routes.lane[own]], -np.where(is_whole, 1, most)),
        )
        is_short = (stocks.quantity < network.sent(self._route_reach)) & self._may_close[
            stocks.supplier
        ]
        short = np.flatnonzero(is_short & ~marked(network.hubs.stock, len(stocks)))
        sent = picking(routes.stock, len(stocks)).T[short] @ self._flows
        model.at_most(sent, (flags[stocks.supplier[short]], -stocks.quantity[short]))
        loads = picking(lanes.supplier, m).T @ self._loads
        full, least = at[sites.capacity[at] < np.inf], at[sites.min_load[at] > 0]
        model.at_most(loads[full], (flags[full], -self._site_reach[full]))
        model.at_most(
            -loads[least], (flags[least], np.minimum(sites.min_load, self._site_reach + 1)[least])
        )
        if sites.max_open < len(at):
            model.at_most(picking(0 * at, 1).T @ model.picking(flags[at]), most=sites.max_open)
        capacities, needed = covers(network, self._route_reach, self._site_reach)
        needed -= capacities[~self._may_close].sum()
        if needed > 0:
            shares = np.minimum(capacities[at], needed)
            model.at_most(-picking(0 * at, 1, shares).T @ model.picking(flags[at]), most=-needed)
