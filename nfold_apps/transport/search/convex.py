"""A convex network: multicommodity minimum-cost flow in integers, solved by the n-fold engine.

This module formulates the network, and reads the engine's answer as a quantity for each route.
Under a short time limit it first finds a plan by resource-directive decomposition: each lane's
capacity is shared out among the commodities. Unlike in that method, the shares are never revised.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from nfold_apps.core import arrays
from nfold_apps.core.arrays import Array
from nfold_apps.core.model.solution import Solution
from nfold_apps.core.runtime.clock import Clock
from nfold_apps.core.solver.engine import SolveOptions, run
from nfold_apps.transport.model.formulation import ConvexFormulation
from nfold_apps.transport.model.network import Network
from nfold_apps.transport.model.nfold_form import NFoldForm
from nfold_apps.transport.model.tariff import Tariff


@dataclass
class FirstPlanSettings:
    """When and how a first plan is made. It costs time, and is of use only if time runs out."""

    # With no more linking rows than this, the LP relaxation gives a plan as soon.
    few_linking_rows: int = 400
    # With this many seconds left for each free variable, the full solve should end in time.
    ample_seconds_per_variable: float = 1e-3
    # The surcharge on flow beyond a route's share of a capacity, in multiples of the largest rate.
    overflow_penalty: float = 4


SETTINGS = FirstPlanSettings()


@dataclass(frozen=True)
class NetworkSolution:
    """The status, cost and bound of a search, with its plan as a quantity for each route."""

    solution: Solution
    shipped: Array | None = None
    # Whether the search got as far as solving the LP relaxation.
    has_duals: bool = False


def solve_convex(
    network: Network, settings: SolveOptions, clock: Clock, start: Array | None = None
) -> NetworkSolution:
    """`start` is a plan to improve on, as a quantity for each route."""
    with clock.stage("build"):
        model = NFoldForm(network) if settings.method == "graver" else ConvexFormulation(network)
    may_use_first_plan = start is None and settings.method == "auto" and not network.is_extended
    if (
        may_use_first_plan
        and isinstance(model, ConvexFormulation)
        and _may_run_out_of_time(model, clock)
    ):
        with clock.stage("first plan"):
            start = _first_plan(network, clock)
    point = None if start is None else model.point(start)
    solution = run(model.constraints, model.costs, settings, clock, point)
    if solution.x is None:
        return NetworkSolution(solution)
    return NetworkSolution(
        replace(solution, x=None, prices=None),
        model.shipped(solution.x),
        has_duals=solution.prices is not None,
    )


def _may_run_out_of_time(model: ConvexFormulation, clock: Clock) -> bool:
    constraints = model.constraints
    return (
        model.has_bundles
        and constraints.links > SETTINGS.few_linking_rows
        and clock.seconds_left < SETTINGS.ample_seconds_per_variable * constraints.free_count
    )


def _first_plan(network: Network, clock: Clock) -> Array | None:
    """A good plan, quickly. It may be infeasible where lanes are tightly limited.

    Each route gets a share of its lane's tiers and limit, in proportion to its order. That leaves a
    network flow with no bundle constraints. A route may exceed its share of the limit at a penalty.
    """
    lanes, routes = network.lanes, network.routes
    demand = network.orders.quantity[routes.order]
    share = np.maximum(demand, 1) / np.maximum(network.loads(demand), 1)[routes.lane]
    tariff = lanes.tariff[routes.lane]
    charges = network.charges.tariff[routes.charge]
    breaks = np.rint(tariff.breaks * share[:, None])
    rates = tariff.rates + charges.rates[:, :1]
    if np.isfinite(tariff.limit).any():
        quota = np.floor(tariff.limit * share)[:, None]
        penalty = SETTINGS.overflow_penalty * (arrays.max_abs(rates) or 1.0)
        breaks = np.hstack([np.minimum(breaks, quota), quota])
        rates = np.hstack([rates, rates[:, -1:] + penalty])
    # Each route gets a charge. The charges' tariff must end with a spare row, so the first repeats.
    by_route = Tariff(breaks, rates, network.route_limits())[np.arange(-len(routes), 1)]
    free = Tariff.free(np.full(len(lanes), np.inf))
    decomposed = replace(
        network,
        lanes=replace(lanes, tariff=free, min_load=np.zeros(len(lanes))),
        charges=replace(network.charges, tariff=by_route),
        routes=replace(routes, charge=np.arange(len(routes))),
    )
    return solve_convex(decomposed, SolveOptions(), clock).shipped
