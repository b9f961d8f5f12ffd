"""Presolve: fixed variables are removed, and doubleton equations are aggregated.

A row x + y = c or x - y = c lets x be written in terms of y (Achterberg et al., "Presolve
reductions in mixed integer programming", 2020). Terms then cancel and rows coincide, which gives
further doubletons. Ours substitutes all at once, in rounds, and only with coefficients of 1 and -1,
so that each variable's interval follows from that of its representative.

A table with many published sums is full of such rows. Without them, one step of a local search
moves all the cells and totals that can only move together.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from nfold_apps.core import arrays
from nfold_apps.core.arrays import EXACT_IN_DOUBLE, Array
from nfold_apps.core.cell_bounds.intervals import SHARP, Intervals, goal_of
from nfold_apps.core.cell_bounds.settings import SETTINGS
from nfold_apps.core.cell_bounds.system import Conflict, System
from nfold_apps.core.runtime.clock import Clock


@dataclass(frozen=True)
class Presolved:
    """A smaller `system` in y, whose solutions give ``x[free] = signs * y[places] + offsets``."""

    system: System
    # By variable and by row of `system`, its index in the full system.
    representatives: Array
    rows: Array
    # The full system's variables that still vary, sorted. The next three run alongside.
    free: Array
    places: Array
    signs: Array
    offsets: Array
    # The values of the full system's other variables.
    fixed: Array

    @classmethod
    def without_fixed(cls, full: System, x: Array) -> Presolved:
        """Remove the fixed variables, whose values are read from x."""
        free = np.flatnonzero(full.lower < full.upper)
        system, rows = full.subsystem(free, x)
        size = len(free)
        return cls(system, free, rows, free, np.arange(size), np.ones(size), np.zeros(size), x)

    def expand(self, y: Array) -> Array:
        x = self.fixed.copy()
        x[self.free] = self.signs * y[self.places] + self.offsets
        return x

    def expand_limits(self, limits: Array) -> Array:
        """Lower and upper limits on y, as those on the variables `free`."""
        if len(self.free) == len(self.representatives):
            return limits
        limits = self.signs * limits.take(self.places, axis=1) + self.offsets
        return np.asarray(np.where(self.signs > 0, limits, limits[::-1]))

    def reduce_values(self, variables: Array, values: Array) -> tuple[Array, Array]:
        """Values of free variables, as the places and the values of their representatives."""
        at = np.searchsorted(self.free, variables)
        return self.places[at], self.signs[at] * (values - self.offsets[at])

    def reduce_intervals(self, full: Intervals, wanted: Array) -> tuple[Intervals, Array]:
        """A copy of the intervals for y, and the representatives of the wanted variables.

        A representative takes the hardest of the goals of the wanted variables that it stands for.
        """
        intervals, at = full.subset(self.representatives), np.searchsorted(self.free, wanted)
        places = self.places[at]
        if len(self.free) == len(self.representatives):
            return intervals, places
        if full.goal is not SHARP:
            goals = goal_of(full.goal, wanted)
            levels = self.signs[at] * (goals[:2] - self.offsets[at])
            below, above = np.where(self.signs[at] > 0, levels, levels[::-1])
            intervals.goal = np.tile([[np.inf], [-np.inf], [0.0]], len(self.representatives))
            np.minimum.at(intervals.goal[0], places, below)
            np.maximum.at(intervals.goal[1], places, above)
            np.maximum.at(intervals.goal[2], places, goals[2])
        return intervals, arrays.distinct(places)


def aggregate(full: System, clock: Clock) -> Presolved | None:
    """Aggregate a large integer system, if that shrinks it enough. Raises Conflict on a proof."""
    is_free = full.lower < full.upper
    size = int(is_free.sum())
    if not full.integer or size <= SETTINGS.few_variables or clock.seconds_left <= 0:
        return None
    pattern = abs(full.matrix)
    is_doubleton = pattern @ is_free == 2
    if is_doubleton.sum() < SETTINGS.min_doubleton_share * size:
        return None
    # A network is left as it is, for maximum flows.
    is_needed = np.ones(len(full.rhs)) if full.is_implied is None else ~full.is_implied
    if (is_needed @ pattern)[is_free].max() <= 2:
        return None
    x = np.clip(0.0, full.lower, full.upper)
    presolved = Presolved.without_fixed(full, x)
    if np.delete(full.matrix @ x - full.rhs, presolved.rows).any():
        raise Conflict
    while clock.seconds_left > 0 and _has_exact_sums(presolved.system):
        before, presolved = len(presolved.representatives), _aggregate_once(presolved, clock)
        if len(presolved.representatives) >= (1 - SETTINGS.min_share_per_round) * before:
            break
    return presolved


def _has_exact_sums(system: System) -> bool:
    """Whether doubles hold any offset that a round can give, and any row's sum of such offsets."""
    bounds = np.append(system.lower, system.upper)
    largest = 2 * np.abs(system.rhs).sum() + arrays.max_abs(bounds[np.isfinite(bounds)])
    return bool(largest * (abs(system.matrix).sum(axis=1).max(initial=0) + 1) < EXACT_IN_DOUBLE)


def _aggregate_once(presolved: Presolved, clock: Clock) -> Presolved:
    """Substitute along a forest of doubletons, drop what is fixed or repeated, and propagate."""
    from scipy.sparse import csr_array

    system = presolved.system
    roots, signs, offsets = _doubleton_forest(system)
    lower, upper = system.lower.copy(), system.upper.copy()
    limits = signs * (np.array([lower, upper]) - offsets)
    np.maximum.at(lower, roots, limits.min(axis=0))
    np.minimum.at(upper, roots, limits.max(axis=0))
    if (lower > upper).any():
        raise Conflict
    varies = (lower < upper)[roots]
    offsets[~varies] += signs[~varies] * lower[roots[~varies]]
    is_kept = varies & (roots == np.arange(len(roots)))
    places = (np.cumsum(is_kept) - 1)[roots]
    starts = np.append(0, np.cumsum(varies)).astype(np.int32)
    entries = signs[varies], places[varies].astype(np.int32), starts
    substitution = csr_array(entries, (len(roots), int(is_kept.sum())))
    substituted = replace(
        system,
        matrix=(system.matrix @ substitution).sorted_indices(),
        rhs=system.rhs - system.matrix @ offsets,
        lower=lower[is_kept],
        upper=upper[is_kept],
        plain_rows=None,
    )
    reduced, rows = _without_repeated_rows(substituted)
    try:
        reduced = reduced.tightened(clock)
    except Conflict:
        raise Conflict from None  # Its row is not numbered as the caller's are.
    former, fixed = presolved.places, presolved.expand(offsets)
    stays = varies[former]
    return Presolved(
        system=reduced,
        representatives=presolved.representatives[is_kept],
        rows=presolved.rows[rows],
        free=presolved.free[stays],
        places=places[former][stays],
        signs=(presolved.signs * signs[former])[stays],
        offsets=fixed[presolved.free[stays]],
        fixed=fixed,
    )


def _doubleton_forest(system: System) -> tuple[Array, Array, Array]:
    """By variable: a root, a sign and an offset, such that ``x == signs * x[roots] + offsets``."""
    matrix, size = system.matrix, len(system.lower)
    rows = np.flatnonzero(np.diff(matrix.indptr) == 2)
    entries = matrix.indptr[rows] + np.array([[0], [1]])
    (a, b), pairs = matrix.data[entries], matrix.indices[entries]
    is_unit = (np.abs(a) == 1) & (np.abs(b) == 1)
    # Each variable points to one with a lower index, so there is no cycle.
    child, parent = pairs.max(axis=0), pairs.min(axis=0)
    chosen = np.flatnonzero(is_unit)[np.unique(child[is_unit], return_index=True)[1]]
    roots, signs, offsets = np.arange(size), np.ones(size), np.zeros(size)
    roots[child[chosen]] = parent[chosen]
    signs[child[chosen]] = (-a * b)[chosen]
    offsets[child[chosen]] = (np.where(pairs[0] == child, a, b) * system.rhs[rows])[chosen]
    while (roots[roots] != roots).any():
        roots, signs, offsets = roots[roots], signs * signs[roots], signs * offsets[roots] + offsets
    return roots, signs, offsets


def _without_repeated_rows(system: System) -> tuple[System, Array]:
    """The system without empty rows and copies up to sign, and the rows that it keeps."""
    matrix = system.matrix
    matrix.eliminate_zeros()
    is_empty = np.diff(matrix.indptr) == 0
    if system.rhs[is_empty].any():
        raise Conflict
    is_implied = np.zeros_like(is_empty) if system.is_implied is None else system.is_implied
    # Copies have equal hashes, and come to lie side by side. One that is not implied comes first.
    hashes = matrix @ np.random.default_rng(0).random(matrix.shape[1])
    order = np.flatnonzero(~is_empty)
    order = order[np.lexsort((is_implied[order], np.abs(hashes[order])))]
    alike = np.flatnonzero(np.diff(np.abs(hashes[order])) == 0)
    first, second = order[alike], order[alike + 1]
    signs, copies = np.sign(hashes[first] * hashes[second]), matrix[second]
    copies.data *= np.repeat(signs, np.diff(copies.indptr))
    is_copy = np.diff((matrix[first] - copies).indptr) == 0
    if (system.rhs[first] != signs * system.rhs[second])[is_copy].any():
        raise Conflict
    rows = np.sort(np.delete(order, alike[is_copy] + 1))
    flags = None if system.is_implied is None else is_implied[rows]
    return replace(system, matrix=matrix[rows], rhs=system.rhs[rows], is_implied=flags), rows
