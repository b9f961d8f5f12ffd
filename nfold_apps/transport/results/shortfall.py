"""Where no plan exists: the cheapest plan of least shortfall, and the error that carries it."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from nfold_apps.core import arrays
from nfold_apps.core.arrays import Array
from nfold_apps.core.clock import Clock
from nfold_apps.core.engine import Settings, run
from nfold_apps.core.solution import Solution
from nfold_apps.errors import InfeasibleError, LimitError
from nfold_apps.limits import LARGEST_NUMBER
from nfold_apps.tables.wording import figure, pairs_listed
from nfold_apps.transport.model.bricks import Bricks
from nfold_apps.transport.model.network import Network, Tariff
from nfold_apps.transport.results import causes
from nfold_apps.transport.results.plan import Plan

_MOST_CAUSES = 8


def why_no_plan(
    network: Network, evident: list[str], settings: Settings, clock: Clock
) -> InfeasibleError:
    reasons = list(evident)
    with clock.stage("least shortfall"):
        try:
            shipped, solution = _least_shortfall(network, settings, clock)
        except LimitError as error:  # It must not hide that no plan exists.
            shipped, solution = None, Solution("unknown", proof=str(error))
    if shipped is not None:
        unmet = int(_unmet(network, shipped).sum())
        if solution.status == "optimal" and unmet > causes.evident_shortfall(network):
            reasons += causes.from_best_plan(network, shipped, has_others=bool(evident))
        ending = f"The least shortfall is {figure(unmet)}; this error's .plan is the cheapest such."
        if solution.status != "optimal":
            ending = f"A limit came first; this error's .plan is short by {figure(unmet)}."
    elif solution.status == "infeasible":
        if not causes.impossible_minimum_loads(network):
            reasons += _missed_minimum_loads(network, settings, clock)
        ending = "Leaving demand unmet would not help, so this error's .plan is None."
    else:
        ending = f"No plan of least shortfall was found ({solution.proof})."
    if len(reasons) > _MOST_CAUSES:
        reasons[_MOST_CAUSES:] = [f"There are {len(reasons) - _MOST_CAUSES:,} more causes."]
    if network.lookalikes:
        pairs = pairs_listed(network.lookalikes)
        reasons.append(f"These labels differ only by case, spaces or type: {pairs}.")
    opening = "No plan meets all demand within the limits."
    plan = None if shipped is None else Plan(network, shipped, solution, reasons or [opening])
    lines = [opening, *(f"- {reason}" for reason in reasons), ending]
    return InfeasibleError("\n".join(lines), plan)


def _unmet(network: Network, shipped: Array) -> Array:
    return np.asarray(np.maximum(network.required() - shipped.sum(axis=1), 0))


def _solved(
    network: Network, settings: Settings, clock: Clock, start: Array | None = None
) -> tuple[Array | None, Solution]:
    bricks = Bricks(network)
    point = None if start is None else bricks.point(start)
    solution = run(bricks.constraints, bricks.costs, settings, clock, point)
    return None if solution.x is None else bricks.shipped(solution.x), solution


def _without_costs(network: Network, shortfall_cost: Array) -> Network:
    lanes, charges = network.lanes, network.charges
    return replace(
        network,
        lanes=Tariff.free(lanes.limit, lanes.listed),
        charges=charges and Tariff.free(charges.limit, charges.listed),
        shortfall_cost=shortfall_cost,
    )


def _least_shortfall(
    network: Network, settings: Settings, clock: Clock
) -> tuple[Array | None, Solution]:
    """Put a high price on shortfall, then prove that no plan has less of it.

    An optimum that also has the least shortfall is the cheapest plan of that shortfall.
    """
    own = network.shortfall_cost
    own = np.full(network.demand.shape, np.inf) if own is None else own
    required, exact = np.isinf(own), replace(settings, gap=0.0)
    optional = np.where(required, 0.0, own)
    rates = [network.lanes.rates, optional, *([network.charges.rates] if network.charges else [])]
    dearest = max(sum(map(arrays.largest, rates)), 1e-9)
    penalty = 2.0 ** math.ceil(math.log2(2 * dearest * (len(network.suppliers) + 1)))
    penalty, least, shipped = max(penalty, min(1.0, penalty * 2**10)), None, None
    while True:
        priced = replace(network, shortfall_cost=np.where(required, penalty, own))
        shipped, solution = _solved(priced, exact, clock, shipped)
        if shipped is None:
            return None, solution
        unmet = int(_unmet(network, shipped).sum())
        if least is None and unmet > causes.evident_shortfall(network):
            counting = _without_costs(network, required.astype(np.float64))
            least = _solved(counting, exact, clock, shipped)[1]
        is_least = least is None or unmet <= least.bound
        stuck = solution.status != "optimal" or (least is not None and least.status != "optimal")
        if is_least or stuck or penalty * 64 > LARGEST_NUMBER:
            break
        penalty *= 64
    cost = Bricks(replace(network, shortfall_cost=optional)).cost(shipped)
    if is_least and solution.status == "optimal":
        return shipped, replace(solution, value=cost, bound=cost, prices=None)
    return shipped, replace(solution, status="feasible", value=cost, bound=-math.inf, prices=None)


def _missed_minimum_loads(network: Network, settings: Settings, clock: Clock) -> list[str]:
    """Reward each unit up to a lane's minimum, and see which minimums are still missed."""
    free = _without_costs(network, np.zeros(network.demand.shape))
    rates = np.broadcast_to(np.array([-1.0, 0.0]), (*network.min_load.shape, 2))
    lanes = replace(free.lanes, breaks=network.min_load[..., None], rates=rates)
    relaxed = replace(free, lanes=lanes, min_load=np.zeros_like(network.min_load))
    shipped, _ = _solved(relaxed, settings, clock)
    return [] if shipped is None else [causes.competing_minimum_loads(network, shipped)]
