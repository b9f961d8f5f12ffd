"""Hand a convex Network to the engine, and read its answer as a quantity for each route."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from nfold_apps.core import arrays
from nfold_apps.core.arrays import Array
from nfold_apps.core.model.solution import Solution
from nfold_apps.core.runtime.clock import Clock
from nfold_apps.core.solver.engine import Settings, run
from nfold_apps.transport.model.formulation import Formulation
from nfold_apps.transport.model.network import Network
from nfold_apps.transport.model.nfold_form import Cubes
from nfold_apps.transport.model.tariff import Tariff

# With no more linking rows than this, the relaxation gives a plan as soon.
_FEW_LINKS = 400
# In multiples of the dearest rate.
_PENALTY = 4
# A first plan is worth its time only if there are fewer seconds than this for each variable.
_AMPLE_SECONDS = 1e-3


@dataclass(frozen=True)
class Found:
    solution: Solution
    shipped: Array | None = None
    # Whether the search got as far as solving the LP relaxation.
    has_duals: bool = False


def cheapest(
    network: Network, settings: Settings, clock: Clock, start: Array | None = None
) -> Found:
    """`start` is a plan to improve on, as a quantity for each route."""
    with clock.stage("build"):
        model = Cubes(network) if settings.method == "graver" else Formulation(network)
    is_slow = isinstance(model, Formulation) and not model.is_untied
    is_slow &= (
        settings.method == "auto" and not network.is_extended and model.region.links > _FEW_LINKS
    )
    if start is None and is_slow and clock.seconds_left < _AMPLE_SECONDS * model.region.free_count:
        with clock.stage("first plan"):
            start = _first_plan(network, clock)
    point = None if start is None else model.point(start)
    solution = run(model.region, model.costs, settings, clock, point)
    if solution.x is None:
        return Found(solution)
    has_duals = solution.prices is not None
    return Found(replace(solution, x=None, prices=None), model.shipped(solution.x), has_duals)


def _first_plan(network: Network, clock: Clock) -> Array | None:
    """A good plan, quickly, in case time runs out. It can fail where lanes are tightly limited.

    Each route gets a share of its lane's tiers and limit, which leaves a network flow. A route may
    pass its share of the limit, at a high price.
    """
    lanes, routes = network.lanes, network.routes
    wanted = network.orders.quantity[routes.order]
    share = np.maximum(wanted, 1) / np.maximum(network.loads(wanted), 1)[routes.lane]
    tariff, charges = lanes.tariff[routes.lane], network.charges.tariff[routes.charge]
    breaks, rates = np.rint(tariff.breaks * share[:, None]), tariff.rates + charges.rates[:, :1]
    if np.isfinite(tariff.limit).any():
        quota = np.floor(tariff.limit * share)[:, None]
        breaks = np.hstack([np.minimum(breaks, quota), quota])
        rates = np.hstack([rates, rates[:, -1:] + _PENALTY * (arrays.max_abs(rates) or 1.0)])
    # Charges end with a row that no route uses.
    shared = Tariff(breaks, rates, network.route_limits())[np.arange(-len(routes), 1)]
    free = Tariff.free(np.full(len(lanes), np.inf))
    untied = replace(
        network,
        lanes=replace(lanes, tariff=free, min_load=np.zeros(len(lanes))),
        charges=replace(network.charges, tariff=shared),
        routes=replace(routes, charge=np.arange(len(routes))),
    )
    return cheapest(untied, Settings(), clock).shipped
