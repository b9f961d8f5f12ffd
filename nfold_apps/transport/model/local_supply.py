"""A hub that has both supply and demand serves itself, over a free lane that no table lists."""

from __future__ import annotations

from dataclasses import replace
from fractions import Fraction

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.transport.model import money
from nfold_apps.transport.model.checking import FeasibilityCheck, FlowRows
from nfold_apps.transport.model.keys import positions_of, sums
from nfold_apps.transport.model.lists import Lanes, LaneTerms
from nfold_apps.transport.model.network import Network
from nfold_apps.transport.model.tariff import Tariff


def lane_to_itself(network: Network) -> Array:
    """For each hub and commodity, the lane from the hub to itself, or -1."""
    lanes = network.lanes
    return positions_of(
        lanes.consumer * len(network.suppliers) + lanes.supplier, _lane_keys(network)
    )


def _lane_keys(network: Network) -> Array:
    hubs, supplier_count = network.hubs, len(network.suppliers)
    consumer, supplier = network.orders.consumer[hubs.order], network.stocks.supplier[hubs.stock]
    return np.asarray(consumer * supplier_count + supplier)


def with_local_lanes(network: Network, *, even_if_idle: bool = False) -> Network:
    """Add the lanes, each limited to what its hub both holds and needs. The routes go stale.

    A hub keeps a lane to itself that the costs list. With `even_if_idle`, a hub with a row of
    supply and a row of demand gets its lane also where the limit is 0.
    """
    hubs, lanes, charges = network.hubs, network.lanes, network.charges
    local = np.minimum(network.stocks.quantity[hubs.stock], network.orders.quantity[hubs.order])
    is_wanted = hubs.is_stock_listed & hubs.is_order_listed if even_if_idle else local > 0
    if not is_wanted.any():
        return network
    is_new = is_wanted & (lane_to_itself(network) < 0)
    supplier_count = len(network.suppliers)
    new_keys, new_lane = np.unique(_lane_keys(network)[is_new], return_inverse=True)
    loads = local * network.size[network.orders.commodity[hubs.order]]
    places = np.searchsorted(lanes.consumer * supplier_count + lanes.supplier, new_keys)

    def inserted(column: Array, values: Array | float) -> Array:
        return np.insert(column, places, values, axis=0)

    tariff = Tariff(
        inserted(lanes.tariff.breaks, np.inf),
        inserted(lanes.tariff.rates, 0.0),
        inserted(lanes.tariff.limit, sums(new_lane, loads[is_new], len(new_keys))),
        lanes.tariff.all_units,
    )
    lanes = Lanes(
        consumer=inserted(lanes.consumer, new_keys // supplier_count),
        supplier=inserted(lanes.supplier, new_keys % supplier_count),
        tariff=tariff,
        min_load=inserted(lanes.min_load, 0.0),
        carries_all=inserted(lanes.carries_all, True),
        is_local=inserted(lanes.is_local, True),
    )
    terms = network.terms and LaneTerms(
        *(inserted(term, 0.0) for term in vars(network.terms).values())
    )
    moved = charges.lane + np.searchsorted(places, charges.lane, side="right")
    return replace(network, lanes=lanes, charges=replace(charges, lane=moved), terms=terms)


def with_local_flows(network: Network, flows: FlowRows) -> FlowRows:
    """Complete flows that leave out what hubs take from their supply.

    A hub takes from there what it must have and does not receive. Demand that may go unmet is
    taken too, unless that costs more than the shortfall or violates a limit, as a plan would not.
    """
    hubs, stocks, orders = network.hubs, network.stocks, network.orders
    if not len(hubs):
        return flows
    _, supplier_count, commodity_count = network.shape
    order = positions_of(
        orders.consumer * commodity_count + orders.commodity,
        flows.consumer * commodity_count + flows.commodity,
    )
    # Flows that match no order are added up in one more place.
    received = sums(order % (len(orders) + 1), flows.quantity, len(orders) + 1)[hubs.order]
    missing = np.minimum(orders.quantity[hubs.order] - received, stocks.quantity[hubs.stock])
    is_free = ~np.append(network.lanes.tariff.rates.any(axis=1), True)[lane_to_itself(network)]
    is_stated = np.isin(_lane_keys(network), flows.consumer * supplier_count + flows.supplier)
    can_take = (missing > 0) & is_free & ~is_stated
    local = FlowRows(
        orders.consumer[hubs.order],
        stocks.supplier[hubs.stock],
        orders.commodity[hubs.order],
        missing,
    )

    def completed(is_taken: Array) -> FlowRows:
        columns = zip(flows, local, strict=True)
        return FlowRows(*(np.append(given, added[is_taken]) for given, added in columns))

    is_taken = can_take & np.isinf(orders.shortfall_cost[hubs.order])
    if not len(optional := np.flatnonzero(can_take & ~is_taken)):
        return completed(is_taken)
    scaled = money.in_units(network)

    def violations_and_cost() -> tuple[int, Fraction]:
        check = FeasibilityCheck(network, completed(is_taken))
        violations = sum(len(group.actual) for group in check.violations)
        return violations, money.exact_cost(scaled, check.tally)

    lowest = violations_and_cost()
    for at in optional:
        is_taken[at] = True
        trial = violations_and_cost()
        is_taken[at] = trial < lowest
        lowest = min(trial, lowest)
    return completed(is_taken)
