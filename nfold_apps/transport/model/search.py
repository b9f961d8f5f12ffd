"""Hand a Network to the engine, and read its answer as a quantity for each route."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.core.clock import Clock
from nfold_apps.core.engine import Settings, run
from nfold_apps.core.routes import TINY_VARIABLES
from nfold_apps.core.solution import Solution
from nfold_apps.transport.model.cubes import Cubes
from nfold_apps.transport.model.formulation import Formulation
from nfold_apps.transport.model.keys import sums
from nfold_apps.transport.model.network import Network, Tariff

_MOST_TRIMS = 12


@dataclass(frozen=True)
class Found:
    solution: Solution
    shipped: Array | None = None
    # The relaxation's price for a unit of each stock, where one was solved.
    stock_prices: Array | None = None


def cheapest(
    network: Network, settings: Settings, clock: Clock, start: Array | None = None
) -> Found:
    with clock.stage("build"):
        model = Cubes(network) if settings.method == "graver" else Formulation(network)
    is_slow = isinstance(model, Formulation) and not model.is_network
    is_slow &= settings.method == "auto" and model.region.free_count > TINY_VARIABLES
    if start is None and is_slow and math.isfinite(clock.left):
        with clock.stage("first plan"):
            start = _first_plan(network, clock)
    point = None if start is None else model.point(start)
    solution = run(model.region, model.costs, settings, clock, point)
    if solution.x is None:
        return Found(solution)
    prices = None
    if isinstance(model, Formulation) and solution.prices is not None:
        prices = model.stock_prices(solution.prices)
    return Found(replace(solution, x=None, prices=None), model.shipped(solution.x), prices)


def _first_plan(network: Network, clock: Clock) -> Array | None:
    """A good plan, quickly, in case time runs out.

    Each order gets its share of its consumer's tiers, which leaves a network flow. Where that
    overloads a lane, the flows on it are cut back to fit, and it is solved again.
    """
    orders, lanes, routes = network.orders, network.lanes, network.routes
    wanted = sums(orders.consumer, orders.quantity, len(network.consumers))
    share = (orders.quantity / np.maximum(wanted, 1)[orders.consumer])[routes.order]
    tariff, charges = lanes.tariff[routes.lane], network.charges.tariff[routes.charge]
    breaks = np.rint(tariff.breaks * np.where(share > 0, share, 1.0)[:, None])
    shared = Tariff(breaks, tariff.rates + charges.rates[:, :1], network.route_limits())
    free = Tariff.free(np.full(len(lanes), np.inf))
    untied = replace(
        network,
        lanes=replace(lanes, tariff=free, min_load=np.zeros(len(lanes))),
        charges=replace(network.charges, tariff=_with_spare_row(shared)),
        routes=replace(routes, charge=np.arange(len(routes))),
    )
    limits = untied.charges.tariff.limit[:-1]
    for _ in range(_MOST_TRIMS):
        if (shipped := cheapest(untied, Settings(), clock).shipped) is None:
            return None
        loads = network.loads(shipped)
        if not len(over := np.flatnonzero((loads > lanes.tariff.limit)[routes.lane])):
            return shipped
        over = over[np.argsort(routes.lane[over], kind="stable")]
        limits[over] = _cut_to_fit(shipped[over], routes.lane[over], loads, lanes.tariff.limit)
    return None


def _with_spare_row(tariff: Tariff) -> Tariff:
    return tariff[np.append(np.arange(len(tariff.limit)), 0)]


def _cut_to_fit(flows: Array, lane: Array, loads: Array, limits: Array) -> Array:
    """Whole quantities in proportion to flows, sorted by lane, that add up to each lane's limit."""
    ends = np.cumsum(flows)
    before = (ends - flows)[np.searchsorted(lane, lane)]
    scale = limits[lane] / loads[lane]
    return np.asarray(np.rint((ends - before) * scale) - np.rint((ends - flows - before) * scale))
