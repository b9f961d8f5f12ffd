"""Where no plan exists: the cheapest plan of least shortfall, and the error that carries it."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import numpy as np

from nfold_apps.core import arrays
from nfold_apps.core.arrays import Array
from nfold_apps.core.model.solution import Solution
from nfold_apps.core.runtime.clock import Clock
from nfold_apps.core.solver.engine import Settings
from nfold_apps.errors import InfeasibleError, LimitError
from nfold_apps.tables.wording import figure, pairs_listed
from nfold_apps.transport.model import money
from nfold_apps.transport.model.network import Network
from nfold_apps.transport.model.tariff import Tariff
from nfold_apps.transport.results import infeasibility, network_infeasibility
from nfold_apps.transport.results.plan import Plan
from nfold_apps.transport.search.convex import Found
from nfold_apps.transport.search.dispatch import SMALL_ROUTES, cheapest

_MOST_CAUSES = 8
# The price on shortfall grows by this factor, so many times, until it outweighs every detour.
_GROWTH, _MOST_PENALTIES = 64, 8
# Where a proof of the least shortfall could take hours, the error does not wait for it.
_HARD_GAP, _HARD_SECONDS = 1e-3, 10
# Where everything is free, shortfall still needs a price.
_LEAST_RATE = 1e-9


def why_no_plan(
    network: Network, evident: list[str], settings: Settings, clock: Clock
) -> InfeasibleError:
    reasons = list(evident)
    seconds = _HARD_SECONDS if network.has_sizes or not network.is_convex else math.inf
    with clock.stage("least shortfall"), clock.at_most(seconds):
        try:
            found = _least_shortfall(network, settings, clock)
        except LimitError as error:  # It must not hide that no plan exists.
            found = Found(Solution("unknown", proof=str(error)))
    shipped, solution = found.shipped, found.solution
    if network.is_extended and not evident:
        with clock.stage("causes"), clock.at_most(seconds):
            reasons += network_infeasibility.rules_to_blame(
                network, partial(_has_plan, settings, clock)
            )
    is_explained = network.is_extended and bool(reasons)
    if shipped is not None:
        unmet = int(_unmet(network, shipped).sum())
        is_traceable = solution.status == "optimal" and not is_explained
        if is_traceable and unmet > infeasibility.evident_shortfall(network):
            reasons += infeasibility.from_best_plan(network, shipped, has_others=bool(evident))
        ending = f"The least shortfall is {figure(unmet)}; this error's .plan is the cheapest such."
        if solution.status != "optimal":
            why = "A limit came first" if clock.stop_reason else "A smaller shortfall may exist"
            ending = f"{why}; this error's .plan is short by {figure(unmet)}."
        if (network.orders.required < network.orders.quantity).any():
            ending += " These figures leave out demand that has a shortfall cost."
    elif solution.status == "infeasible":
        if not (is_explained or infeasibility.impossible_minimum_loads(network)):
            reasons += _missed_minimum_loads(network, settings, clock)
        ending = "Leaving demand unmet would not help, so this error's .plan is None."
    else:
        ending = f"No plan of least shortfall was found ({solution.proof})."
    if len(reasons) > _MOST_CAUSES + 1:
        reasons[_MOST_CAUSES:] = [f"There are {len(reasons) - _MOST_CAUSES:,} more causes."]
    if network.lookalikes:
        pairs = pairs_listed(network.lookalikes)
        reasons.append(f"These labels differ only by case, spaces or type: {pairs}.")
    opening = "No plan meets all demand within the limits."
    plan = None if shipped is None else Plan(network, found, reasons or [opening])
    lines = [opening, *(f"- {reason}" for reason in reasons), ending]
    return InfeasibleError("\n".join(lines), plan)


def _has_plan(settings: Settings, clock: Clock, network: Network) -> bool | None:
    free = _without_costs(network, np.where(np.isinf(network.orders.shortfall_cost), np.inf, 0.0))
    found = cheapest(free, settings, clock)
    if found.shipped is not None:
        return True
    return False if found.solution.status == "infeasible" else None


def _unmet(network: Network, shipped: Array) -> Array:
    return np.asarray(np.maximum(network.orders.required - network.delivered(shipped), 0))


def _with_fines(network: Network, shortfall_cost: Array) -> Network:
    return replace(network, orders=replace(network.orders, shortfall_cost=shortfall_cost))


def _without_costs(network: Network, shortfall_cost: Array) -> Network:
    lanes = replace(network.lanes, tariff=Tariff.free(network.lanes.tariff.limit))
    charges = replace(network.charges, tariff=Tariff.free(network.charges.tariff.limit))
    stocks, sites, terms = network.stocks, network.sites, network.terms
    return replace(
        _with_fines(network, shortfall_cost),
        lanes=lanes,
        charges=charges,
        stocks=replace(stocks, unit_cost=0 * stocks.unit_cost),
        sites=replace(sites, fixed_cost=0 * sites.fixed_cost),
        terms=terms
        and replace(terms, fixed_cost=0 * terms.fixed_cost, truck_cost=0 * terms.truck_cost),
    )


def _least_shortfall(network: Network, settings: Settings, clock: Clock) -> Found:
    """Put a high price on shortfall, then prove that no plan has less of it.

    An optimum that also has the least shortfall is the cheapest plan of that shortfall.
    """
    is_hard = (network.has_sizes or not network.is_convex) and len(network.routes) > SMALL_ROUTES
    own, exact = (
        network.orders.shortfall_cost,
        replace(settings, gap=max(settings.gap, _HARD_GAP) * is_hard),
    )
    required = np.isinf(own)
    optional = np.where(required, 0.0, own)
    rates = [
        network.lanes.tariff.rates * network.size.max(),
        network.charges.tariff.rates,
        optional,
    ]
    rates += [network.stocks.unit_cost, np.nan_to_num(network.sites.fixed_cost)]
    rates += [network.terms.fixed_cost, network.terms.truck_cost] if network.terms else []
    dearest = max(sum(map(arrays.max_abs, rates)), _LEAST_RATE)
    penalty = 2.0 ** math.ceil(math.log2(2 * dearest * min(len(network.suppliers) + 1, _GROWTH)))
    penalty, least, shipped = max(penalty, min(1.0, penalty * 2**10)), None, None
    for _ in range(_MOST_PENALTIES):
        found = cheapest(
            _with_fines(network, np.where(required, penalty, own)), exact, clock, shipped
        )
        if (shipped := found.shipped) is None:
            return found
        unmet = int(_unmet(network, shipped).sum())
        if least is None and unmet > infeasibility.evident_shortfall(network):
            counting = _without_costs(network, required.astype(np.float64))
            least = cheapest(counting, exact, clock, shipped).solution
        is_least = least is None or unmet <= least.bound
        is_proven = found.solution.status == "optimal"
        if is_least or not is_proven or (least is not None and least.status != "optimal"):
            break
        penalty *= _GROWTH
    assert shipped is not None
    priced = money.in_units(network)
    cost = money.as_number(priced, money.exact_cost(priced, network.tally(shipped)))
    if is_least and is_proven:
        return Found(replace(found.solution, value=cost, bound=cost), shipped)
    return Found(replace(found.solution, status="feasible", value=cost, bound=-math.inf), shipped)


def _missed_minimum_loads(network: Network, settings: Settings, clock: Clock) -> list[str]:
    """Reward each unit up to a lane's minimum, and see which minimums are still missed."""
    free, least = _without_costs(network, np.zeros(len(network.orders))), network.lanes.min_load
    rewards = Tariff(least[:, None], np.tile([-1.0, 0.0], (len(least), 1)), free.lanes.tariff.limit)
    lanes = replace(free.lanes, tariff=rewards, min_load=np.zeros_like(least))
    found = cheapest(replace(free, lanes=lanes), replace(settings, gap=0.0), clock)
    # A plan that is not the best may miss minimums that are not to blame.
    shipped = found.shipped if found.solution.status == "optimal" else None
    return [] if shipped is None else [infeasibility.competing_minimum_loads(network, shipped)]
