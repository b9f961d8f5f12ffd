"""The choice of method for an integer program with piecewise linear costs.

Methods are tried from the cheapest to the most expensive, each only if the search is not finished.
All report to one incumbent, so each starts from the points and bounds of those before it.
docs/architecture.md has the same sequence as a table.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from nfold_apps.core import arrays
from nfold_apps.core.arrays import Array
from nfold_apps.core.branch_and_bound import exact, highs_mip, root_node
from nfold_apps.core.graver import method as graver
from nfold_apps.core.heuristics import sequential_decomposition
from nfold_apps.core.model.incumbent import ProgramIncumbent
from nfold_apps.core.numerics import tolerances
from nfold_apps.core.runtime import compile_pool, jit_fallback
from nfold_apps.core.runtime.clock import Clock
from nfold_apps.core.solver import iterative_refinement


@dataclass
class DispatchSettings:
    # Up to so many free variables, the simplex method is done before the kernels would have loaded.
    tiny_variables: int = 600
    # While kernels compile, HiGHS solves an LP of up to so many variables. That takes it seconds.
    largest_highs_lp: int = 100_000
    # The same for a network flow, on which the simplex method is about ten times faster.
    largest_highs_flow: int = 1_000_000
    # HiGHS branches on so many nodes before a method that may suit the program better gets a try.
    first_nodes: int = 2_000
    # With a cost of more steps than this, an LP in doubles is too coarse to be worth its time.
    largest_direct_cost: float = 2.0**36


SETTINGS = DispatchSettings()


def solve_program(incumbent: ProgramIncumbent, auto: bool, clock: Clock) -> None:
    """Search until the incumbent is finished, or every method that applies has been tried.

    Without `auto`, HiGHS takes the place of our own LP solvers and heuristics.
    """
    methods = _Methods(incumbent, auto, clock)
    for method in (
        methods.cap_prohibitive_costs,
        methods.relax_and_round,
        methods.try_exact_search_if_numbers_are_hard,
        methods.search_exactly_if_coefficients_are_large,
        methods.branch_or_refine,
        methods.search_exactly_as_last_resort,
    ):
        if not incumbent.is_finished:
            method()


class _Methods:
    """The steps of `solve_program`. Each does nothing where it does not apply."""

    def __init__(self, incumbent: ProgramIncumbent, auto: bool, clock: Clock) -> None:
        self._incumbent, self._auto, self._clock = incumbent, auto, clock
        self._largest_coefficient = incumbent.constraints.largest_coefficient
        self._has_large_coefficients = (
            self._largest_coefficient > tolerances.EASY_COEFFICIENT
            and exact.fits(incumbent.constraints)
        )
        # Where HiGHS can prove nothing, it has also been seen to search without end.
        self._is_beyond_highs = (
            self._has_large_coefficients
            and self._largest_coefficient > tolerances.LARGEST_COEFFICIENT
        )
        # An integer point near the LP optimum, once the relaxation has left one to branch from.
        self._near_optimum: Array | None = None

    def cap_prohibitive_costs(self) -> None:
        solve_capped = partial(solve_program, auto=self._auto, clock=self._clock)
        iterative_refinement.solve_with_capped_costs(self._incumbent, solve_capped)

    def relax_and_round(self) -> None:
        if arrays.max_abs(self._incumbent.costs.slopes) < SETTINGS.largest_direct_cost:
            self._near_optimum = _relax(self._incumbent, self._auto, self._clock)

    def try_exact_search_if_numbers_are_hard(self) -> None:
        if not _suits_highs(self._incumbent):
            exact.solve(self._incumbent, self._clock, exact.SETTINGS.brief_effort)

    def search_exactly_if_coefficients_are_large(self) -> None:
        incumbent, near = self._incumbent, self._near_optimum
        if not self._has_large_coefficients:
            return
        if near is not None and not self._is_beyond_highs:
            highs_mip.solve_full_mip(incumbent, near, self._clock, SETTINGS.first_nodes)
        if not incumbent.is_finished:
            exact.solve(incumbent, self._clock)

    def branch_or_refine(self) -> None:
        """Branch on the costs as they are if HiGHS can prove an optimum with them."""
        incumbent, near = self._incumbent, self._near_optimum
        if self._is_beyond_highs:
            return
        if near is not None and (
            incumbent.is_unbounded or highs_mip.can_prove_optimality(incumbent)
        ):
            _branch(incumbent, near, self._auto, self._clock)
        else:
            iterative_refinement.refine(incumbent, self._solve_refined_model, self._clock)

    def search_exactly_as_last_resort(self) -> None:
        if not self._has_large_coefficients:
            exact.solve(self._incumbent, self._clock)

    def _solve_refined_model(self, model: ProgramIncumbent, by_simplex: bool) -> None:
        near = _relax(model, self._auto, self._clock, at_vertex=by_simplex)
        if near is not None:
            _branch(model, near, self._auto, self._clock)


def _relax(
    incumbent: ProgramIncumbent, auto: bool, clock: Clock, *, at_vertex: bool = False
) -> Array | None:
    """Solve the LP relaxation and round it. Return a point to branch from, if that comes next.

    With `at_vertex`, the duals must be those of a basis.
    """
    if (
        auto
        and not incumbent.is_finished
        and incumbent.constraints.free_count > SETTINGS.tiny_variables
    ):
        compile_pool.with_fallback(
            partial(_relax_with_kernels, incumbent, at_vertex, clock),
            partial(_relax_while_compiling, incumbent, clock),
            clock,
            without_numba=partial(_find_first_point, incumbent, clock),
        )
        is_rounded = incumbent.x is not None and not jit_fallback.is_active()
        if is_rounded and not (at_vertex or highs_mip.can_prove_optimality(incumbent)):
            return None
    if incumbent.is_finished:
        return None
    near = root_node.solve_relaxation(incumbent, clock)
    if not incumbent.is_finished:
        root_node.rule_out_by_lattice(incumbent, near, clock)
    return near


def _relax_with_kernels(
    incumbent: ProgramIncumbent, at_vertex: bool, clock: Clock
) -> ProgramIncumbent:
    from nfold_apps.core.solver import relax_and_round  # Small programs are spared this import.

    nodes = SETTINGS.first_nodes if graver.may_be_cheap(incumbent.constraints) else None
    relax_and_round.solve(incumbent, clock, nodes, at_vertex=at_vertex)
    return incumbent


def _relax_while_compiling(incumbent: ProgramIncumbent, clock: Clock) -> ProgramIncumbent | None:
    """Do what HiGHS can in a few seconds. Return the incumbent if that finishes the search."""
    _find_first_point(incumbent, clock)
    constraints = incumbent.constraints
    is_flow = constraints.sparse().longest_column <= 2
    largest = SETTINGS.largest_highs_flow if is_flow else SETTINGS.largest_highs_lp
    if not incumbent.is_finished and constraints.free_count <= largest:
        with compile_pool.fallback_time_limit(clock):
            near = root_node.solve_relaxation(incumbent, clock)
            if not incumbent.is_finished and math.isfinite(incumbent.dual_bound):
                highs_mip.solve_with_reduced_cost_fixing(incumbent, near, clock)
    return incumbent if incumbent.is_finished else None


def _find_first_point(incumbent: ProgramIncumbent, clock: Clock) -> ProgramIncumbent:
    """A point that needs no kernels, in case time runs out."""
    constraints = incumbent.constraints
    if incumbent.x is None and sequential_decomposition.should_run(constraints, clock):
        with clock.stage("first plan"):
            x = sequential_decomposition.find_point(constraints, incumbent.costs, clock)
            if x is not None:
                incumbent.submit(x)
    return incumbent


def _branch(incumbent: ProgramIncumbent, near: Array, auto: bool, clock: Clock) -> None:
    """Branch and bound by HiGHS. With small blocks, Graver augmentation gets a try on the way."""
    if auto and not incumbent.is_finished and graver.may_be_cheap(incumbent.constraints):
        highs_mip.solve_full_mip(incumbent, near, clock, SETTINGS.first_nodes)
        if not incumbent.is_finished:
            jit_fallback.or_else(partial(graver.close_gap, incumbent, clock), lambda: None)
    if not incumbent.is_finished:
        highs_mip.solve_full_mip(incumbent, near, clock)


def _suits_highs(incumbent: ProgramIncumbent) -> bool:
    """Whether costs, coefficients, bounds and right-hand sides are such as it branches well on."""
    constraints = incumbent.constraints
    rhs = constraints.residual(constraints.nearest_point(0.0)).astype(np.float64)
    numbers = np.append(rhs, [constraints.lower, constraints.upper])
    return (
        highs_mip.can_prove_optimality(incumbent)
        and constraints.largest_coefficient <= tolerances.EASY_COEFFICIENT
        and arrays.max_abs(numbers[np.isfinite(numbers)]) <= tolerances.EASY_NUMBER
    )
