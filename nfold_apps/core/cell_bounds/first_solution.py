"""One solution of a system, from nothing but its equations."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from nfold_apps.core import highs
from nfold_apps.core.arrays import Array, connected_components_of
from nfold_apps.core.cell_bounds.lattice_search import LatticeSearch
from nfold_apps.core.cell_bounds.local_search import is_tangled, searched
from nfold_apps.core.cell_bounds.max_flow import Network
from nfold_apps.core.cell_bounds.system import Conflict, System
from nfold_apps.core.model.objectives import PiecewiseCosts
from nfold_apps.core.model.program import NFoldConstraints
from nfold_apps.core.numerics.lattice import Lattice, column_vectors, sparse
from nfold_apps.core.runtime import jit_fallback
from nfold_apps.core.runtime.clock import Clock, OutOfTime
from nfold_apps.core.solver import dispatch
from nfold_apps.core.solver.engine import Settings, run
from nfold_apps.errors import LimitError

# With fewer free variables, HiGHS is done before the kernels would have loaded.
FEW_VARIABLES = 400
_BATCH_VARIABLES = 1_500
# With fewer bricks than this for so many linking rows, or with wider bricks, a local search beats
# rounding the relaxation.
FEW_BRICKS, _LINKS, _WIDEST_BRICK = 12, 12, 100_000
_MOST_LATTICE_ENTRIES = 20_000


def first_solution(system: System, settings: Settings, clock: Clock) -> Array | None:
    """A verified solution; None if the method stopped short. Raises Conflict if there is none."""
    if settings.method == "auto" and jit_fallback.is_active():
        settings = replace(settings, method="milp")
    free = np.flatnonzero(system.lower < system.upper)
    is_large = settings.method == "auto" and len(free) > FEW_VARIABLES
    if is_large and (x := by_network(system, free, clock)) is not None:
        return x
    program = None
    if system.integer and (settings.method == "graver" or len(free) > FEW_VARIABLES):
        program = program_for(system, settings)
    if program is None:
        return _without_engine(system, free, settings.method == "auto", clock)
    found = run(program, PiecewiseCosts.linear(np.zeros(program.lower.shape)), settings, clock)
    if found.status == "infeasible":
        raise Conflict
    return None if found.x is None else system.from_bricks(found.x)


def by_network(system: System, free: Array, clock: Clock) -> Array | None:
    """A verified solution, if the free variables form a network that has one."""
    rows, x = system.without_implied_rows().matrix, np.clip(0.0, system.lower, system.upper)
    # This quick test spares a large system its copy.
    if np.bincount(rows.indices, minlength=len(x))[free].max() > 2:
        return None
    network = Network.of(system.part(free, x)[0])
    if network is None or (flow := network.solution(clock)) is None:
        return None
    x[free] = flow
    return np.asarray(x) if system.fits(x) else None


def program_for(system: System, settings: Settings) -> NFoldConstraints | None:
    """The n-fold form, where the engine is the way to go."""
    if settings.method == "graver":
        if (program := system.as_program()) is None:
            raise LimitError('This release is too large for method="graver". Use "auto".')
        return program
    is_fast = settings.method == "auto" and system.layout and _is_long(system.layout.sizes)
    return system.as_program() if is_fast else None


def _is_long(sizes: tuple[int, int, int, int]) -> bool:
    n, r, s, t = sizes
    is_narrow = (r + s) * (s + r // 10) <= _WIDEST_BRICK
    return n > FEW_BRICKS * max(r / _LINKS, 1) and n * t > dispatch.TINY_VARIABLES and is_narrow


def components(system: System) -> Array:
    """A number for each variable, the same where equations join them."""
    return (
        connected_components_of(system.matrix)[1]
        if len(system.rhs)
        else np.arange(len(system.lower))
    )


def _without_engine(system: System, free: Array, may_search: bool, clock: Clock) -> Array | None:
    """Solve for the `free` variables, in batches of the parts that no equation joins."""
    x = np.clip(0.0, system.lower, system.upper)
    loose, rows = system.part(free, x)
    if (
        np.delete(np.abs(system.matrix @ x - system.rhs), rows).max(initial=0)
        > 10 * system.tolerance
    ):
        raise Conflict
    batches = np.zeros(len(free), int)
    if len(free) > _BATCH_VARIABLES:
        groups = components(loose)
        if 2 * (sizes := np.bincount(groups)).max() < len(free):
            batches = (np.cumsum(sizes) // _BATCH_VARIABLES)[groups]
            # A plain row can span batches, and holds only once all are solved.
            loose = replace(loose, plain_rows=None)
    for batch in np.unique(batches):
        chosen = np.flatnonzero(batches == batch)
        part = loose if len(chosen) == len(free) else loose.part(chosen, x[free])[0]
        if (found := _solved(part, x[free[chosen]], may_search, clock)) is None:
            return None
        x[free[chosen]] = found
    return x if system.fits(x) else None


def _solved(system: System, centre: Array, may_search: bool, clock: Clock) -> Array | None:
    """By local search, rounding, a reduced basis or branching. Models count from `centre`."""
    may_search &= system.integer
    is_large = len(centre) > FEW_VARIABLES
    if may_search and is_large and (x := searched(system, clock)) is not None:
        return x
    relaxed = highs.Simplex(system.model(centre), clock).solve()
    if relaxed.verdict == "infeasible":
        raise Conflict
    if relaxed.x is None or not system.integer:
        return None if relaxed.x is None else centre + relaxed.x
    near = np.clip(np.rint(centre + relaxed.x), system.lower, system.upper)
    if system.fits(near):
        return np.asarray(near)
    if may_search and is_tangled(relaxed.x):
        if not is_large and (x := searched(system, clock)) is not None:
            return x
        if LatticeSearch.suits(system):
            return _by_reduced_basis(system, clock)
    if system.matrix.nnz <= _MOST_LATTICE_ENTRIES and Lattice(
        column_vectors(system.matrix), clock
    ).remainder(sparse(system.rhs - system.matrix @ near)):
        raise Conflict
    return _branched(system, near, clock)


def _by_reduced_basis(system: System, clock: Clock) -> Array | None:
    reduced, bounds = LatticeSearch(system, clock), (system.lower, system.upper)
    if (x := reduced.searched(*bounds, reduced.centre, clock)) is not None:
        return x
    x = _branched(reduced.within(*bounds), reduced.nearest(reduced.centre), clock)
    return None if x is None else x[: len(system.lower)]


def _branched(system: System, near: Array, clock: Clock) -> Array | None:
    found = highs.branch(system.model(near), clock, absolute_gap=1.0)
    if found.verdict == "infeasible":
        raise Conflict
    if found.x is None and clock.seconds_left <= 0:
        raise OutOfTime
    return None if found.x is None else near + found.x
