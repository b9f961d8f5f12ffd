"""The feasibility problem: one solution of a system, from its equations and bounds alone.

A network is solved by maximum flow, and a system with many narrow bricks by the n-fold engine. Any
other goes, in its aggregated form if it has one, to tree search if it has weighted rows, and then
to local search, LP rounding, a lattice reformulation or branch and bound.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from nfold_apps.core import highs
from nfold_apps.core.arrays import Array, connected_components_of
from nfold_apps.core.cell_bounds.exact_bounds import minimise_exactly, needs_exact_search
from nfold_apps.core.cell_bounds.lattice_search import LatticeSearch
from nfold_apps.core.cell_bounds.local_search import find_by_local_search, is_highly_fractional
from nfold_apps.core.cell_bounds.max_flow import FlowNetwork
from nfold_apps.core.cell_bounds.presolve import Presolved
from nfold_apps.core.cell_bounds.settings import SETTINGS
from nfold_apps.core.cell_bounds.system import Conflict, System
from nfold_apps.core.cell_bounds.tree_bounds import fit_rows
from nfold_apps.core.model.nfold_constraints import NFoldConstraints
from nfold_apps.core.model.objectives import PiecewiseCosts
from nfold_apps.core.numerics.lattice import Lattice, column_vectors, sparse
from nfold_apps.core.runtime import compile_pool, jit_fallback
from nfold_apps.core.runtime.clock import Clock, OutOfTime
from nfold_apps.core.solver import dispatch
from nfold_apps.core.solver.engine import SolveOptions, run
from nfold_apps.errors import LimitError
from nfold_apps.spelling import option


def first_solution(
    system: System, settings: SolveOptions, clock: Clock, aggregated: Presolved | None = None
) -> Array | None:
    """A verified solution; None if the method stopped short. Raises Conflict if there is none."""
    if settings.method == "auto" and jit_fallback.is_active():
        settings = replace(settings, method="milp")
    free = np.flatnonzero(system.lower < system.upper)
    is_large = settings.method == "auto" and len(free) > SETTINGS.few_variables
    if is_large and (x := solve_as_network(system, free, clock)) is not None:
        return x
    program = None
    if system.integer and (settings.method == "graver" or len(free) > SETTINGS.few_variables):
        program = program_for(system, settings)
    if program is None and aggregated is not None:
        y = first_solution(aggregated.system, settings, clock)
        return x if y is not None and system.is_feasible(x := aggregated.expand(y)) else None
    if program is None:
        return _solve_in_batches(system, free, settings.method == "auto", clock)
    found = run(program, PiecewiseCosts.linear(np.zeros(program.lower.shape)), settings, clock)
    if found.status == "infeasible":
        raise Conflict
    return None if found.x is None else system.from_bricks(found.x)


def solve_as_network(system: System, free: Array, clock: Clock) -> Array | None:
    """A verified solution, if the free variables form a network that has one."""
    rows, x = system.without_implied_rows().matrix, np.clip(0.0, system.lower, system.upper)
    # This quick test spares a large system its copy.
    if np.bincount(rows.indices, minlength=len(x))[free].max() > 2:
        return None
    network = FlowNetwork.from_system(system.subsystem(free, x)[0])
    if network is None or (flow := network.feasible_flow(clock)) is None:
        return None
    x[free] = flow
    return np.asarray(x) if system.is_feasible(x) else None


def program_for(system: System, settings: SolveOptions) -> NFoldConstraints | None:
    """The n-fold form of the system, if the engine is the method to use for it."""
    if settings.method == "graver":
        if (program := system.as_program()) is None:
            raise LimitError(
                f'This release is too large for {option("method", "graver")}. Use "auto".'
            )
        return program
    is_fast = (
        settings.method == "auto" and system.layout and _has_many_narrow_bricks(system.layout.sizes)
    )
    return system.as_program() if is_fast else None


def _has_many_narrow_bricks(sizes: tuple[int, int, int, int]) -> bool:
    """Whether there are enough bricks, and narrow enough ones, for the engine's relaxation."""
    n, r, s, t = sizes
    is_narrow = (r + s) * (s + r // 10) <= SETTINGS.max_brick_work
    return (
        n > SETTINGS.few_bricks * max(r / SETTINGS.linking_rows_per_group, 1)
        and n * t > dispatch.SETTINGS.tiny_variables
        and is_narrow
    )


def component_labels(system: System) -> Array:
    """By variable, the label of its connected component."""
    return (
        connected_components_of(system.matrix)[1]
        if len(system.rhs)
        else np.arange(len(system.lower))
    )


def _solve_in_batches(system: System, free: Array, may_search: bool, clock: Clock) -> Array | None:
    """Solve for the `free` variables, in batches of connected components."""
    x = np.clip(0.0, system.lower, system.upper)
    reduced, rows = system.subsystem(free, x)
    fixed_residuals = np.delete(np.abs(system.matrix @ x - system.rhs), rows)
    if fixed_residuals.max(initial=0) > 10 * system.tolerance:
        raise Conflict
    is_worth_kernels = len(free) > SETTINGS.few_variables or reduced.is_hard_for_highs
    if (
        may_search
        and is_worth_kernels
        and reduced.is_weighted
        and not compile_pool.is_in_fallback()
    ):
        x[free] = fit_rows(reduced, clock)
        left = _unsolved_variables(reduced, x[free])
        free, reduced = free[left], replace(reduced, plain_rows=None).subsystem(left, x[free])[0]
    batches = np.zeros(len(free), int)
    if len(free) and reduced.is_hard_for_highs:
        batches, reduced = component_labels(reduced), replace(reduced, plain_rows=None)
    elif len(free) > SETTINGS.batch_variables:
        labels = component_labels(reduced)
        if 2 * (sizes := np.bincount(labels)).max() < len(free):
            batches = (np.cumsum(sizes) // SETTINGS.batch_variables)[labels]
            # A plain row can span batches, and holds only once all are solved.
            reduced = replace(reduced, plain_rows=None)
    for batch in np.unique(batches):
        chosen = np.flatnonzero(batches == batch)
        part = reduced if len(chosen) == len(free) else reduced.subsystem(chosen, x[free])[0]
        if (found := _solve_batch(part, x[free[chosen]], may_search, clock)) is None:
            return None
        x[free[chosen]] = found
    return x if system.is_feasible(x) else None


def _unsolved_variables(system: System, x: Array) -> Array:
    """The variables of the components in which x violates a row."""
    labels = component_labels(system)
    violated = np.flatnonzero(np.abs(system.matrix @ x - system.rhs) > 10 * system.tolerance)
    return np.flatnonzero(np.isin(labels, labels[system.matrix[violated].indices]))


def _solve_batch(system: System, centre: Array, may_search: bool, clock: Clock) -> Array | None:
    """Try local search, LP rounding, the lattice and branching. LPs are shifted to `centre`."""
    if needs_exact_search(system):
        found = minimise_exactly(system, np.zeros(len(centre)), None, clock)
        if found.dual_bound == np.inf:
            raise Conflict
        if found.x is not None:
            return np.asarray(found.x[0], np.float64)
    may_search &= system.integer
    is_large = len(centre) > SETTINGS.few_variables
    if may_search and is_large and (x := find_by_local_search(system, clock)) is not None:
        return x
    relaxed = highs.Simplex(system.model(centre), clock).solve()
    if relaxed.status == "infeasible":
        raise Conflict
    if relaxed.x is None or not system.integer:
        return None if relaxed.x is None else centre + relaxed.x
    near = np.clip(np.rint(centre + relaxed.x), system.lower, system.upper)
    if system.is_feasible(near):
        return np.asarray(near)
    if may_search and is_highly_fractional(relaxed.x):
        if not is_large and (x := find_by_local_search(system, clock)) is not None:
            return x
        if LatticeSearch.is_applicable(system):
            return _solve_on_lattice(system, clock)
    if system.matrix.nnz <= SETTINGS.max_lattice_test_entries:
        # Branching may never prove that the equations alone have no integer solution.
        lattice = Lattice(column_vectors(system.matrix), clock)
        if lattice.remainder(sparse(system.rhs - system.matrix @ near)):
            raise Conflict
    return _branch_and_bound(system, near, clock)


def _solve_on_lattice(system: System, clock: Clock) -> Array | None:
    lattice = LatticeSearch(system, clock)
    bounds = (system.lower, system.upper)
    if (x := lattice.find_solution(*bounds, lattice.centre, clock)) is not None:
        return x
    x = _branch_and_bound(lattice.reformulation(*bounds), lattice.nearest(lattice.centre), clock)
    return None if x is None else x[: len(system.lower)]


def _branch_and_bound(system: System, near: Array, clock: Clock) -> Array | None:
    found = highs.branch(system.model(near), clock, absolute_gap=1.0)
    if found.status == "infeasible":
        raise Conflict
    if found.x is None and clock.seconds_left <= 0:
        raise OutOfTime
    return None if found.x is None else near + found.x
