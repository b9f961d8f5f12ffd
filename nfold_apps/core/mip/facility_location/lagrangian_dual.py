"""The Lagrangian dual of facility location, maximised by a first-order primal-dual method.

With the rows of `site_lp.py` dualised the sites are independent, and one is worth opening if its
columns save more than its fixed cost. That gives a bound at any duals, so they need not converge.
They come from `pdhg.py`, which also gives a fractional opening for each site, and which recovers
from a branching far sooner than a subgradient method does. The balance of its primal and dual
steps is adapted as in Applegate et al., "Practical large-scale linear programming using primal-dual
hybrid gradient", 2021.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nfold_apps.core import arrays
from nfold_apps.core.arrays import Array
from nfold_apps.core.mip.facility_location import pdhg
from nfold_apps.core.mip.facility_location.cover_knapsack import cost_of_covering
from nfold_apps.core.mip.facility_location.problem import FREE, OPEN, FacilityLocation
from nfold_apps.core.mip.facility_location.site_lp import SiteColumns, site_lp
from nfold_apps.core.runtime.clock import Clock

# What an iteration spends on a column, in the unit of `Clock.effort`.
_EFFORT_OF_COLUMN = 2


@dataclass
class AscentSettings:
    """These affect how fast the bound rises, and never whether it is valid."""

    # A restart takes the columns whose reduced cost per unit is below this times the primal weight.
    threshold: float = 0.2
    # The step of a column at 0, as a share of that of one at its upper bound.
    least_scale: float = 0.1
    # The exponent with which a restart's estimate enters the primal weight.
    weight_smoothing: float = 0.3
    # The estimate is multiplied by this, since only the duals give bounds, and should settle first.
    weight_bias: float = 0.7
    # The primal weight stays within these multiples of the first.
    weight_range: tuple[float, float] = (3e-2, 1e4)
    # An ascent ends once its error is below this share of what the bound lacks to prune.
    relative_error: float = 0.25
    # That lack counts as at most this share of the bound.
    max_lack: float = 0.01


SETTINGS = AscentSettings()


class Iterate(NamedTuple):
    """A primal and dual point, from which an ascent can go on."""

    # The columns in use, and their values.
    support: Array
    x: Array
    duals: Array
    # The ratio of dual to primal steps, in money for a unit of goods.
    primal_weight: float


class DualBound(NamedTuple):
    """No plan costs less than `constant` plus the values of its open sites.

    That holds for the sites that were not closed, and so is a Benders cut on those.
    """

    constant: float
    site_values: Array

    def least(self, states: Array) -> float:
        values = self.site_values
        return float(self.constant + values[states == OPEN].sum()) + float(
            values[states == FREE].clip(max=0).sum()
        )


class Ascent(NamedTuple):
    bound: float
    # The best duals' cut. The bound is at least its least value.
    cut: DualBound
    iterate: Iterate
    # The fractional z of each site.
    openings: Array
    has_converged: bool


class LagrangianDual:
    """`states`, wherever it occurs, holds OPEN, CLOSED or FREE for each site."""

    def __init__(self, problem: FacilityLocation, clock: Clock) -> None:
        self.problem = problem
        self._clock = clock
        self._columns, self._rows = site_lp(problem)
        self._kept = SiteColumns(*map(np.empty_like, self._columns))
        self._indices = np.empty(len(self._columns.costs), np.int64)
        # Those of the duals that were last priced.
        self._reduced_costs = np.zeros(len(self._columns.costs))
        # No point costs as much as this, so a higher bound proves that there is none.
        self._too_dear = 2 * float(self._columns.costs.clip(min=0).sum()) + 1
        self.start = self._first_iterate()
        # The columns that all iterations so far have passed over.
        self.work = 0

    def _first_iterate(self) -> Iterate:
        """Price each demand at its cheapest column, and then raise all alike while that pays."""
        columns, rows, problem = self._columns, self._rows, self.problem
        is_demand = (rows.rhs > 0) & (rows.max_duals > 0)
        is_flow = np.ones(len(columns.costs), bool)
        is_flow[columns.firsts[:-1]] = False
        column = np.repeat(np.arange(len(is_flow)), np.diff(columns.starts))
        at = np.flatnonzero(is_demand[columns.rows] & (columns.values > 0) & is_flow[column])
        duals = np.full(len(is_demand), np.inf)
        np.minimum.at(duals, columns.rows[at], columns.costs[column[at]] / columns.values[at])
        duals[duals == np.inf] = 0
        direction = rows.weights * is_demand
        total_cost = np.abs(duals) @ np.abs(rows.rhs) + problem.fixed_costs.mean()
        unit_cost = total_cost / max(direction @ rows.rhs, 1)
        unit_cost = unit_cost or arrays.max_abs(columns.costs / columns.masses) or 1.0

        def value(rise: float) -> float:
            cut = self.price(duals + rise * direction, problem.states)
            return cut.constant + float(
                np.sort(cut.site_values)[: problem.max_open].clip(max=0).sum()
            )

        rise, best = unit_cost / 8, value(unit_cost / 8)
        while rise < SETTINGS.weight_range[1] * unit_cost and (further := value(2 * rise)) > best:
            rise, best = 2 * rise, further
        weight = float(max(rise, unit_cost))
        return Iterate(np.zeros(0, np.int32), np.zeros(0), duals + rise * direction, weight)

    def price(self, duals: Array, states: Array) -> DualBound:
        values = np.empty(len(states) + 1)
        pdhg.price(self._columns, duals, _with_extra_site(states), self._reduced_costs, values)
        terms = duals * self._rows.rhs
        constant = values[-1] + terms.sum() - pdhg.ROUNDING_MARGIN * np.abs(terms).sum()
        return DualBound(float(constant), values[:-1])

    def bound(self, cut: DualBound, states: Array) -> float:
        """The least value of a cut over the sets of sites that have enough capacity."""
        covering = (cost_of_covering(c, cut.site_values, states) for c in self.problem.covers)
        bound = cut.least(states) + max(covering, default=0.0) * (1 - pdhg.ROUNDING_MARGIN)
        return math.inf if bound > self._too_dear else bound

    def maximise(
        self, iterate: Iterate, states: Array, cutoff: float, restarts: Iterable[int]
    ) -> Ascent:
        """Restart with these numbers of iterations, until the bound reaches `cutoff` or settles."""
        best_cut = self.price(iterate.duals, states)
        best = self.bound(best_cut, states) if self.problem.may_be_feasible(states) else math.inf
        x = np.zeros(len(self._reduced_costs))
        x[iterate.support] = iterate.x
        openings = self._columns.firsts[:-1]
        is_decided = _with_extra_site(states) != FREE
        x[openings[is_decided]] = _with_extra_site(states)[is_decided]
        cut, has_converged = best_cut, False
        for iterations in restarts:
            if has_converged or best >= cutoff:
                break
            self._clock.check()
            weight, previous = iterate.primal_weight, cut.least(states)
            iterate = self._restart(x, iterate, states, iterations)
            x = np.zeros(len(x))
            x[iterate.support] = iterate.x
            cut = self.price(iterate.duals, states)
            if cut.least(states) < previous and iterate.primal_weight > weight:
                # The duals moved far because they swing, and longer steps would make that worse.
                iterate = iterate._replace(primal_weight=weight)
            if (bound := self.bound(cut, states)) > best:
                best, best_cut = bound, cut
            lack = min(cutoff - best, SETTINGS.max_lack * abs(best))
            has_converged = self._error(iterate, cut, states) <= SETTINGS.relative_error * lack
        return Ascent(best, best_cut, iterate, x[openings[:-1]], has_converged)

    def _error(self, iterate: Iterate, cut: DualBound, states: Array) -> float:
        """An estimate, in money, of the distance to the LP's optimum at the duals last priced."""
        cost = self._columns.costs[iterate.support] @ iterate.x
        lagrangian = self._reduced_costs[iterate.support] @ iterate.x
        lagrangian += iterate.duals @ self._rows.rhs
        return float(lagrangian - cut.least(states) + abs(cost - lagrangian))

    def _restart(self, x: Array, iterate: Iterate, states: Array, iterations: int) -> Iterate:
        """Iterate from x and the duals last priced."""
        rows, kept, weight = self._rows, self._kept, iterate.primal_weight
        states = _with_extra_site(states)
        norms = np.zeros(len(rows.rhs))
        count = pdhg.restrict(
            self._columns,
            states,
            x,
            self._reduced_costs,
            SETTINGS.threshold * weight,
            SETTINGS.least_scale,
            kept,
            self._indices,
            norms,
        )
        self.work += count * iterations + len(x)
        self._clock.effort += _EFFORT_OF_COLUMN * count * iterations
        indices, masses = self._indices[:count], kept.masses[:count]
        norms = np.maximum(norms, np.abs(rows.rhs))
        row_masses = np.where(norms > 0, norms, 1.0) / rows.weights
        x_start, y_start = x[indices], iterate.duals
        x, y = x_start.copy(), y_start.copy()
        steps = 1 / (weight * masses), weight / row_masses
        scratch = np.empty(count), np.empty(len(y))
        pdhg.iterate(kept, rows, states, *steps, x_start, y_start, iterations, x, y, *scratch)

        primal_move, dual_move = masses @ (x - x_start) ** 2, row_masses @ (y - y_start) ** 2
        if primal_move > 0 and dual_move > 0:
            weight *= (
                SETTINGS.weight_bias * math.sqrt(dual_move / primal_move) / weight
            ) ** SETTINGS.weight_smoothing
        least, most = (share * self.start.primal_weight for share in SETTINGS.weight_range)
        is_used = x > 0
        return Iterate(
            indices[is_used].astype(np.int32), x[is_used], y, min(max(weight, least), most)
        )


def _with_extra_site(states: Array) -> Array:
    return np.append(states, OPEN).astype(np.int8)
