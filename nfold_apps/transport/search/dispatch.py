"""The cheapest plan of any network: which search suits it, and how their results become plans.

A small one goes to HiGHS whole. In a large one, a tree chooses the sites, and for each set of them
the lanes' choices are made a few consumers at a time.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import partial

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.core.heuristics import sequential_decomposition
from nfold_apps.core.mip import tree_search
from nfold_apps.core.model.incumbent import IncumbentView, Value
from nfold_apps.core.model.solution import TOO_WIDE, distance_to_bound
from nfold_apps.core.runtime import compile_pool
from nfold_apps.core.runtime.clock import Clock, OutOfTime
from nfold_apps.core.solver.engine import Settings
from nfold_apps.errors import InputError
from nfold_apps.transport.model import money
from nfold_apps.transport.model.mip_formulation import Choices
from nfold_apps.transport.model.convex_forms import as_chosen, envelope, with_open_sites
from nfold_apps.transport.model.flow_bounds import covers, route_reach, tight_reach
from nfold_apps.transport.model.keys import marked
from nfold_apps.transport.model.network import Network
from nfold_apps.transport.model.single_sourcing import whole_lanes
from nfold_apps.transport.search import convex
from nfold_apps.transport.search.convex import Found
from nfold_apps.transport.search.incumbent import PlanIncumbent

# Up to so many routes that can carry something, HiGHS is as quick.
SMALL_ROUTES = 6_500
# A first solve of a convex part leaves its last cents open, which can take hours.
_FIRST_GAP = 1e-6
# Time to turn a solver's last point into a plan, even when the limit has come.
_GRACE_SECONDS = 0.5
# A solver's flows count as whole within this.
_NEARLY_WHOLE = 1e-3


def cheapest(
    network: Network, settings: Settings, clock: Clock, start: Array | None = None
) -> Found:
    """`start` is a plan to improve on, as a quantity for each route."""
    if not network.is_extended:
        return convex.cheapest(network, settings, clock, start)
    if settings.method == "graver":
        raise InputError(
            'method="graver" takes none of the arguments for networks. Use method="auto".'
        )
    best = PlanIncumbent(network, settings.gap)
    if network.is_convex:
        found = convex.cheapest(network, settings, clock, start)
        if found.shipped is not None and not best.submit(found.shipped):
            raise AssertionError("The model allowed a plan that the checker does not.")
        return found
    if start is not None:
        best.submit(start)

    def run(own: Settings) -> PlanIncumbent:
        search = _Search(network, best, own, clock, Fraction(0), is_outermost=True)
        for bound in search.bounds():
            best.update_dual_bound(bound, search.route)
            if best.is_finished:
                break
        return best

    by_highs = partial(run, replace(settings, method="milp"))

    def while_compiling() -> PlanIncumbent | None:
        if best.x is None:
            _Search(network, best, settings, clock, Fraction(0)).by_portions()
        with compile_pool.fallback_time_limit(clock):
            by_highs()
        return best if best.is_finished else None

    with clock.showing(best.relative_gap), suppress(OutOfTime):
        compile_pool.with_fallback(
            partial(run, settings), while_compiling, clock, without_numba=by_highs
        )
    return Found(replace(best.solution(clock.stop_reason or TOO_WIDE), x=None), best.x)


@dataclass
class _Search:
    """For a network, or for what is left of it once `paid` has opened some sites."""

    network: Network
    best: PlanIncumbent
    settings: Settings
    clock: Clock
    offset: Fraction
    is_outermost: bool = False
    route: str = "branch and bound on the whole model"

    def bounds(self) -> Iterator[Value]:
        """Ever better lower bounds, without what is paid."""
        network = self.network
        if network.is_convex:
            yield from self._convex_bounds()
            return
        is_large = (
            self.settings.method == "auto"
            and np.count_nonzero(route_reach(network)[0]) > SMALL_ROUTES
        )
        if is_large and network.sites.may_close.any():
            self.route = "branch and bound on the sites, with bounds from prices"
            with self.clock.stage("sites"):
                yield from self._site_bounds()
            return
        if is_large and not network.single_source:
            with self.clock.stage("first plan"):
                relaxed = envelope(network, np.zeros(len(network.lanes), bool))
                yield self._solved(relaxed, max(self.settings.gap / 2, _FIRST_GAP))
        with self.clock.stage("build"):
            self._model = Choices(network)
        program = self._model.program
        if is_large and (program.constraints.lower <= program.constraints.upper).all():
            from nfold_apps.core.mip import relax_and_fix

            self.route = (
                "the relaxation's bound, then branching on the consumers that it leaves open"
            )
            yield from relax_and_fix.dual_bounds(
                program, self._view, self.clock, by_exchanges=self._model.has_only_wholes
            )
        else:
            with self.clock.stage("branch and bound"):
                yield from tree_search.dual_bounds(program, self._view, self.clock)

    def by_portions(self) -> None:
        """Try for a plan with no kernels, and with every site open."""
        self._model = Choices(with_open_sites(self.network, np.ones(self.network.shape[1], bool)))
        region, costs = self._model.program.constraints, self._model.program.costs
        if sequential_decomposition.should_run(region, self.clock):
            with self.clock.stage("first plan"):
                if (
                    x := sequential_decomposition.find_point(region, costs, self.clock)
                ) is not None:
                    self.submit(x)

    def _solved(self, network: Network, gap: float) -> Value:
        """Offer a convex network's plan, and return its bound."""
        found = convex.cheapest(network, replace(self.settings, gap=gap), self.clock)
        solution, shipped = found.solution, found.shipped
        if shipped is None:
            return math.inf if solution.status == "infeasible" else -math.inf
        self.best.submit(shipped)
        if math.isinf(solution.bound):
            return -math.inf
        cost = money.exact_cost(money.in_units(network), network.tally(shipped))
        return cost - Fraction(distance_to_bound(solution))

    def _convex_bounds(self) -> Iterator[Value]:
        for gap in (max(self.settings.gap / 2, _FIRST_GAP), 0.0):
            yield self._solved(self.network, gap)
            self.clock.check()

    def _site_bounds(self) -> Iterator[Value]:
        from nfold_apps.core.mip.facility_location import site_tree
        from nfold_apps.core.mip.facility_location.knapsacks import CLOSED, FREE, OPEN
        from nfold_apps.core.mip.facility_location.problem import FacilityLocation

        network, own = self.network, self.network.sites
        reach, _, site_reach = tight_reach(network)
        must_open = ~own.may_close | marked(
            network.lanes.supplier[network.lanes.min_load > 0], network.shape[1]
        )
        is_useless = (own.min_load > site_reach) | (site_reach == 0)
        states = np.where(must_open, OPEN, np.where(is_useless, CLOSED, FREE)).astype(np.int8)
        relaxed = with_open_sites(envelope(network, whole_lanes(network)), states != CLOSED)
        model, fixed_costs = Choices(relaxed, is_relaxed=True), np.nan_to_num(own.fixed_cost)
        program, priced = model.program, money.in_units(network)
        most_open = int(min(own.max_open + (~own.may_close).sum(), len(states)))
        opening = FacilityLocation(
            program.constraints, program.costs, *model.wholes.owners(),
            fixed_costs, states, *covers(network, reach, site_reach), most_open,
        )  # fmt: skip

        def leaf(is_open: Array) -> Iterator[Value]:
            if is_open.sum() > most_open:
                return iter([math.inf])
            charged = np.nan_to_num(priced.network.sites.fixed_cost[is_open])
            paid = sum(map(Fraction, charged), Fraction(0)) * priced.unit
            search = _Search(
                with_open_sites(network, is_open), self.best, self.settings, self.clock, paid
            )
            return (paid + bound for bound in search.bounds())

        if (
            not self.best.is_finished
            and math.isfinite(self.clock.seconds_left)
            and most_open == len(states)
        ):
            next(leaf(states != CLOSED))  # A plan, in case time runs out.
        yield from site_tree.dual_bounds(opening, leaf, self._view, self.clock)

    @property
    def _view(self) -> IncumbentView:
        return IncumbentView(self.best, self.submit, self.offset, self.is_outermost)

    def submit(self, x: Array) -> None:
        shipped = self._model.shipped(x)
        nearest = np.rint(shipped).astype(np.int64)
        if not (self.best.submit(nearest) and np.allclose(shipped, nearest, 0, _NEARLY_WHOLE)):
            with self.clock.at_least(_GRACE_SECONDS), suppress(OutOfTime):
                self._solved(
                    as_chosen(self.network, shipped), max(self.settings.gap / 4, _FIRST_GAP)
                )
