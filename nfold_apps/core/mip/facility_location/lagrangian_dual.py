"""The Lagrangian dual of facility location, maximised by the volume algorithm.

At given duals the sites are independent. Each solves its continuous knapsacks, and is worth opening
if they save more than its fixed cost. Goertz and Klose bound the problem in this way ("A simple but
usually fast branch-and-bound algorithm for the capacitated facility location problem", 2012).

The duals follow Barahona and Anbil, "The volume algorithm: producing primal solutions with a
subgradient method", 2000. Ours scales the direction row by row, averages only the sites of the
primal solution, and lowers each bound by a margin for rounding.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nfold_apps.core import arrays
from nfold_apps.core.arrays import Array
from nfold_apps.core.mip.facility_location import knapsacks
from nfold_apps.core.mip.facility_location.decomposition import decompose
from nfold_apps.core.mip.facility_location.knapsacks import CLOSED, OPEN, KnapsackWorkspace
from nfold_apps.core.mip.facility_location.problem import FacilityLocation
from nfold_apps.core.runtime.clock import Clock

# Far above the relative rounding error of the sums that make a bound.
_ROUNDING_MARGIN = 1e-9


@dataclass
class VolumeSettings:
    """These affect how fast the bound rises, and never whether it is valid.

    The step factor is Barahona and Anbil's f: the share of the way to the target that a step would
    go if the dual function were linear.
    """

    initial_step: float = 0.1
    max_step: float = 2.0
    # The ascent stops when the factor has fallen below this.
    min_step: float = 1e-4
    # The factor grows after an improvement whose subgradient agrees with the direction.
    step_growth: float = 1.15
    # It decays after `patience` iterations in a row with no improvement.
    step_decay: float = 0.66
    patience: int = 3
    # The newest subgradient's weight in the running mean, their alpha, is from a tenth of this
    # up to this.
    max_weight: float = 0.3
    # The target lies at most this share above the bound, so a poor incumbent cannot inflate steps.
    max_target_distance: float = 0.05


SETTINGS = VolumeSettings()


class DualPoint(NamedTuple):
    """Duals, and their proof that no plan costs less than `constant` plus its sites' values."""

    duals: Array
    constant: float
    # For each site, with its fixed cost.
    site_values: Array
    # The least such sum over the allowed sets of sites.
    bound: float


class LagrangianDual:
    """`states`, wherever it occurs, holds OPEN, CLOSED or FREE for each site."""

    def __init__(self, problem: FacilityLocation, clock: Clock) -> None:
        self._problem = problem
        self._clock = clock
        self._items, self._rhs, self._step_scales, self.initial_duals = decompose(problem, clock)
        # The optimum's order of magnitude, for as long as neither a bound nor a plan gives it.
        dual_magnitude = np.abs(self.initial_duals) @ np.abs(self._rhs)
        self._typical_value = (
            float(dual_magnitude + problem.fixed_costs.mean())
            or float(arrays.max_abs(self._items.costs))
            or 1.0
        )
        item_count = len(self._items.costs)
        site_count = len(problem.states) + 1
        longest = int(np.diff(self._items.first_items).max(initial=0))
        self._work = KnapsackWorkspace(
            items=np.empty(item_count, np.int32),
            amounts=np.empty(item_count),
            firsts=np.zeros(site_count + 1, np.int64),
            reduced_costs=np.empty(longest),
            keys=np.empty(longest),
            candidates=np.empty(longest, np.int32),
        )
        self._table = np.empty((site_count + 1, knapsacks.CAPACITY_PARTS + 1))

    def choose_sites(self, site_values: Array, states: Array) -> tuple[float, Array]:
        """A lower bound on the value of any allowed set of sites, and the mask that gives it."""
        problem = self._problem
        is_open = np.empty(len(states), np.bool_)
        bound = knapsacks.choose_sites(
            site_values,
            states,
            problem.capacities,
            problem.required_capacity,
            problem.max_open,
            self._table,
            is_open,
        )
        return bound, is_open

    def _evaluate(self, duals: Array, states: Array) -> tuple[DualPoint, Array, Array]:
        """The dual function here, the sites that open, and the subgradient b - A x."""
        # The last entry is for the variables that belong to no site.
        values = np.zeros(len(states) + 1)
        may_open = np.append(states != CLOSED, True)
        magnitude = knapsacks.solve_knapsacks(self._items, duals, may_open, self._work, values)
        rhs_terms = duals * self._rhs
        margin = _ROUNDING_MARGIN * (magnitude + np.abs(rhs_terms).sum())
        constant = values[-1] + rhs_terms.sum() - margin
        site_values = values[:-1] + self._problem.fixed_costs * (1 - _ROUNDING_MARGIN)
        sites_bound, is_open = self.choose_sites(site_values, states)
        subgradient = self._rhs.copy()
        knapsacks.subtract_activity(self._items, self._work, np.append(is_open, True), subgradient)
        return DualPoint(duals, constant, site_values, constant + sites_bound), is_open, subgradient

    def maximise(
        self, duals: Array, states: Array, cutoff: float, primal_bound: float, iterations: int
    ) -> tuple[DualPoint, Array]:
        """Return the best dual point, and for each site the weighted share of times it was open.

        The ascent stops early once the bound reaches `cutoff`, or the steps have become too short.
        `primal_bound` is the incumbent's value, and may be infinite.
        """
        best_point, is_open, mean_subgradient = self._evaluate(duals, states)
        open_shares = is_open.astype(np.float64)
        step = SETTINGS.initial_step
        failures = 0
        for _ in range(iterations):
            self._clock.check()
            direction = self._step_scales * mean_subgradient
            squared_norm = float((direction * mean_subgradient).sum())
            if best_point.bound >= cutoff or not squared_norm or step < SETTINGS.min_step:
                break
            distance = self._distance_to_target(best_point.bound, primal_bound)
            trial = best_point.duals + step * distance / squared_norm * direction
            point, is_open, subgradient = self._evaluate(trial, states)

            # The weight minimises the scaled norm of the new mean, within its limits.
            change = subgradient - mean_subgradient
            slope = float((direction * change).sum())
            curvature = float((self._step_scales * change * change).sum())
            weight = -slope / (curvature or 1.0)
            weight = min(max(weight, SETTINGS.max_weight / 10), SETTINGS.max_weight)
            mean_subgradient = mean_subgradient + weight * change
            open_shares = open_shares + weight * (is_open - open_shares)

            if point.bound > best_point.bound:
                best_point = point
                failures = 0
                # This sum is the product of the direction and the new subgradient.
                if slope + squared_norm >= 0:
                    step = min(step * SETTINGS.step_growth, SETTINGS.max_step)
            else:
                failures += 1
                if failures == SETTINGS.patience:
                    step *= SETTINGS.step_decay
                    failures = 0
        return best_point, np.where(states == OPEN, 1.0, open_shares)

    def _distance_to_target(self, bound: float, primal_bound: float) -> float:
        """The target lies slightly above the incumbent, so that steps do not vanish near it."""
        least_scale = min(self._typical_value, abs(primal_bound)) or self._typical_value
        max_distance = SETTINGS.max_target_distance * max(abs(bound), least_scale)
        return min(primal_bound - bound + max_distance / 100, max_distance)
