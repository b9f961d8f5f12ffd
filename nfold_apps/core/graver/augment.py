"""Graver-best steps (Lemma 3.6, Theorem 4.2), and augmentation by them (Lemma 3.7)."""

from __future__ import annotations

import contextlib
import copy
import math
from collections.abc import Iterator

import numpy as np

from nfold_apps.core import arrays
from nfold_apps.core.arrays import EXACT_IN_DOUBLE, Array
from nfold_apps.core.graver.basis import way_out
from nfold_apps.core.graver.dynamic import Digraph, Hierarchy, shortest_path
from nfold_apps.core.model.nfold_constraints import NFoldConstraints
from nfold_apps.core.model.objectives import Convex, PiecewiseCosts, convex_costs, require_rising
from nfold_apps.core.runtime.clock import Clock
from nfold_apps.errors import LimitError
from nfold_apps.limits import LARGEST_NUMBER, MOST_COST_PIECES
from nfold_apps.spelling import option

# With more critical sizes than this, powers of two give at least half the gain for less work.
_MOST_CRITICAL_SIZES = 8
_NOISE = 1e-13
_LOW_DEGREES = (1, 2, 3)
_SMALL_COMPLEXITY = 2_000


class Unbounded(Exception):
    """A step improves the point however often it is taken."""


class Augmenter:
    """Improves one feasible point, `x`, by ever richer dynamic programs."""

    def __init__(
        self,
        constraints: NFoldConstraints,
        objective: PiecewiseCosts | Convex,
        x: Array,
        limit: int,
        clock: Clock,
    ) -> None:
        self.x = x
        self._constraints, self._objective = constraints, objective
        self._limit, self._clock = limit, clock
        self._hierarchy = Hierarchy(constraints, limit, clock)
        self.proven = False

    def digraphs(self, degree: int | None) -> Iterator[tuple[Digraph, bool]]:
        """The programs from cheap to costly, each with whether it holds every Graver step."""
        exact = None
        with contextlib.suppress(LimitError):
            exact = self._hierarchy.exact_degree(min(self._limit, _SMALL_COMPLEXITY))
        for low in _LOW_DEGREES if degree is None else range(1, degree + 1):
            if exact is not None and low >= (exact // 2 if degree is None else exact):
                break
            try:
                yield self._hierarchy.digraph(low, exact), False
            except LimitError:
                if degree is not None:
                    raise
                break
        if degree is None and exact is None:
            exact = self._hierarchy.exact_degree(self._limit)
        if exact is not None and (degree is None or degree >= exact):
            yield self._hierarchy.digraph(exact, exact), True

    def steps(self, degree: int | None) -> Iterator[int]:
        """Augment until no step of this degree improves, yielding each step's size."""
        cheaper: list[Digraph] = []
        for digraph, is_exact in self.digraphs(degree):
            cheaper.append(digraph)
            self._refuse_rays(digraph)
            level = len(cheaper) - 1
            while level < len(cheaper):
                size, step = self.best_step(cheaper[level])
                # After any gain, go back to the cheap programs.
                level = 0 if size else level + 1
                if size:
                    self.x = self.x + size * step
                    yield size
            self.proven = is_exact

    def best_step(self, digraph: Digraph) -> tuple[int, Array]:
        """The best (size, direction); size 0 if nothing improves."""
        gain, step = self.improvement(digraph, 1)
        if not gain:
            return 0, step
        best = (gain, 1, step)
        for size in self._sizes(digraph.longest):
            gain, step = self.improvement(digraph, size)
            if not gain:  # By convexity no larger size improves either.
                break
            if gain > best[0]:
                best = (gain, size, step)
        return best[1:]

    def improvement(self, digraph: Digraph, size: int) -> tuple[float, Array]:
        """The gain of the best step of one size, 0 if there is none, and its direction."""
        if arrays.max_abs(self.x) + size * digraph.longest > LARGEST_NUMBER:
            if size == 1:
                raise LimitError(f"The point has grown past {LARGEST_NUMBER:.0e}.")
            return 0.0, self.x
        changes, is_blurred = self._changes(size, digraph.longest)
        weight, step = shortest_path(digraph, changes, self._clock)
        if weight == 0 and size == 1 and is_blurred:
            raise LimitError(
                f"The costs are too large to add exactly. Use {option('method', 'auto')}."
            )
        if weight < 0 and self._constraints.violation(self.x + size * step):
            raise AssertionError("a path of the dynamic program is not a feasible step")
        return -weight, step

    def _changes(self, size: int, longest: int) -> tuple[Array, bool]:
        """The arcs' weights by variable, with a margin so that rounding never looks like gain.

        The flag says that the costs are whole numbers, but so large that they needed a margin.
        """
        x, objective = self.x, self._objective
        if x.size * (2 * longest + 1) > MOST_COST_PIECES:
            raise LimitError(f"The Graver moves are too long to price. {way_out()}")
        multiples = np.arange(-longest, longest + 1)
        wanted = x[..., None] + size * multiples
        lower, upper = self._constraints.lower[..., None], self._constraints.upper[..., None]
        targets = np.clip(wanted, lower, upper)
        if isinstance(objective, Convex):
            costs = np.stack(
                [convex_costs(objective, target) for target in np.moveaxis(targets, 2, 0)], 2
            )
            changes, scale = costs - costs[..., longest, None], np.abs(costs).max(axis=2)
            slopes = np.diff(np.where(targets == wanted, costs, np.nan), axis=2)
            require_rising(slopes, 10 * _NOISE * scale)
            is_whole = bool((costs == np.rint(costs)).all())
        else:
            changes = objective.change(x, targets)
            scale, is_whole = np.abs(changes).max(axis=2), objective.is_integral
        is_blurred = is_whole and scale.sum() >= EXACT_IN_DOUBLE
        if is_blurred or not is_whole:
            changes += _NOISE * scale[..., None] * (multiples != 0)
        return np.where(targets == wanted, changes, np.inf), is_blurred

    def _sizes(self, longest: int) -> Iterator[int]:
        """The critical sizes above 1: where some variable meets a bound or leaves a piece."""
        if isinstance(self._objective, PiecewiseCosts):
            breakpoints = self._objective.piece_bounds(
                self._constraints.lower, self._constraints.upper
            )
            distances = np.abs(breakpoints - self.x[..., None])
            if np.isfinite(distances).all():
                floors = np.unique(distances)[:, None] // np.arange(1, longest + 1)
                sizes = np.union1d(floors, floors + 1)
                if (sizes > 1).sum() <= _MOST_CRITICAL_SIZES:
                    return (int(size) for size in sizes[sizes > 1])
        return (2**power for power in range(1, 51))

    def _refuse_rays(self, digraph: Digraph) -> None:
        """The same program, with the slopes at infinity, finds a direction of endless gain."""
        constraints, objective = self._constraints, self._objective
        if (
            isinstance(objective, Convex)
            or np.isfinite(constraints.upper - constraints.lower).all()
        ):
            return
        rays = copy.copy(self)
        rays.x, rays._objective = np.zeros_like(self.x), objective.at_infinity()
        rays._constraints = constraints.recession_cone(math.inf)
        if rays.improvement(digraph, 1)[0]:
            raise Unbounded
