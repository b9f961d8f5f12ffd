"""The interior point method's current point, and the steps of one iteration."""

from __future__ import annotations

import math
from collections.abc import Callable
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np

from nfold_apps.core import arrays
from nfold_apps.core.arrays import Array
from nfold_apps.core.lp.block_detection import Bricks
from nfold_apps.core.lp.ipm import batches, newton
from nfold_apps.core.lp.ipm.batches import SHAPE, Chunks
from nfold_apps.core.lp.ipm.linking_system import LinkingSystem
from nfold_apps.core.lp.ipm.scaling import scaled
from nfold_apps.core.lp.ipm.schur import Schur
from nfold_apps.core.lp.ipm.schur_terms import Couplings
from nfold_apps.core.lp.ipm.sparsity_patterns import SLOTS, shapes_of, work_of
from nfold_apps.core.lp.solution import LpSolution
from nfold_apps.core.model.constraints import SparseConstraints
from nfold_apps.core.model.objectives import PiecewiseCosts
from nfold_apps.core.runtime.clock import Clock
from nfold_apps.core.runtime.threads import in_parallel

R = TypeVar("R")
Outputs = tuple[Array, ...]

# Rows may be off by this much, or by this share of the largest right-hand side.
_FEASIBLE, _RELATIVELY_FEASIBLE = 2e-4, 1e-11
# Repair removes small errors in the linking rows, so they count this many times less. Their
# rounding noise grows with the bricks, so with more than so many the discount grows too.
_LINK_DISCOUNT, _MANY_BRICKS = 100, 10_000
# A brick goes this share of the way to its nearest bound, the more the better the predictor did.
KEEP_OFF = (0.9, 0.95)
# An error can vanish by luck, so a setback is judged by the recent ones, which fade by this factor.
_FADING = 0.3
_LARGEST_UNSCALED = 16
_TASK_WORK, _LEAST_SHARED_WORK, _MOST_TASKS = 40_000_000, 1_000_000, 16
# Past this, the bricks alone would take minutes an iteration.
_MOST_WORK = 2e11
# A Farkas sum above this share of its terms is worth an exact check.
_FARKAS_NOISE = 1e-9


class Iterate:
    """The current point, counted from the lower bounds. Linking rows are in the Schur's order.

    `boldness` is the share of bricks that may take a shorter step than the others.
    """

    def __init__(
        self,
        region: SparseConstraints,
        bricks: Bricks,
        costs: PiecewiseCosts,
        boldness: float,
        clock: Clock,
    ) -> None:
        self._row_units: Array | float = 1.0
        self._units: Array | float = 1.0
        if region.largest_coefficient > _LARGEST_UNSCALED:
            bricks, self._row_units, self._units = scaled(bricks, region.row_count)
        self._bricks, self._shape, self._clock = bricks, region.lower.shape, clock
        origin = region.lower.astype(np.int64)
        self._offset = float(costs.value(origin)[0])
        self._sides = region.residual(origin).astype(np.float64) / self._row_units
        sample = np.abs(bricks.slopes[:: max(1, len(bricks.slopes) // 5_000) | 1])
        self._cost_scale = 2.0 ** round(math.log2(sample[sample > 0].mean() if sample.any() else 1))
        self._discount = _LINK_DISCOUNT * max(len(bricks.firsts) / _MANY_BRICKS, 1)
        scale = max(
            arrays.max_abs(self._sides[: bricks.links]) / _LINK_DISCOUNT,
            arrays.max_abs(self._sides[bricks.links :]),
        )
        self.error_allowed = max(_FEASIBLE, _RELATIVELY_FEASIBLE * scale)

        shapes, order, firsts = shapes_of(bricks)
        work = float(work_of(shapes.sizes) @ np.diff(firsts))
        self.is_affordable = work <= _MOST_WORK
        if not self.is_affordable:
            return
        self._groups = batches.empty_chunks(shapes, order, firsts)
        self._tasks = self._cut(2)
        self._load()
        self._schur = Schur(bricks.links, *_touches(self._groups))
        self._tasks = self._cut(
            min(2 * math.ceil(work / _TASK_WORK / 2), _MOST_TASKS)
            if work > _LEAST_SHARED_WORK
            else 1
        )
        self._link_sides = np.empty(bricks.links)
        self._link_sides[self._schur.places] = self._sides[: bricks.links]
        self._reset(boldness)

    def _cut(self, count: int) -> list[list[tuple[int, int]]]:
        """For each of `count` tasks, a range of each group's chunks, with even work."""
        ranges = []
        for group in self._groups:
            work = np.cumsum(work_of(group.sizes)[group.table[:, SHAPE]])
            ends = np.searchsorted(work, work[-1] * np.arange(1, count) / count).tolist()
            ranges.append(list(pairwise([0, *ends, len(work)])))
        return [list(task) for task in zip(*ranges, strict=True)]

    def _each(self, task: Callable[..., R], *arguments: Any) -> list[R]:
        """Run a kernel on flat chunks."""
        parts = [
            (batches.flat(group), *own)
            for ranges in self._tasks
            for group, own in zip(self._groups, ranges, strict=True)
        ]
        return in_parallel(lambda part: task(self._bricks, *arguments, *part), parts)

    def _load(self) -> None:
        self._weight = 2 * sum(self._each(batches.load, self._sides, self._cost_scale)) or 1.0

    def start(self, boldness: float) -> None:
        """Begin afresh."""
        self._groups = [batches.emptied(group) for group in self._groups]
        self._load()
        self._reset(boldness)

    def _reset(self, boldness: float) -> None:
        for group in self._groups:
            group.slots[:] = self._schur.places[group.slots]
        self._couplings = Couplings(self._groups, self._schur)
        own = list(zip(self._groups, self._couplings.buffers, strict=True))
        self._scratch = [
            [(*batches.scratch_for(group), kept) for group, kept in own] for _ in self._tasks
        ]
        self._system = LinkingSystem(self._schur, self._couplings, self._clock)
        self._link_prices, self._keep_off = np.zeros(self._bricks.links), KEEP_OFF[0]
        self._bold, self.gap = boldness, math.inf
        self.error = self._recent_error = math.inf
        self._target, self.steps = 0.0, (0.0, 0.0)
        # How many times the gap or the error exceeds what is allowed.
        self.distance, self.is_final = math.inf, False

    def _pass(
        self,
        kernel: Callable[..., None],
        arguments: tuple[Any, ...],
        outputs: Callable[[int], Outputs],
    ) -> list[Array]:
        """Run a pass on every task, and add up the arrays that it fills."""

        def run(task: int) -> Outputs:
            filled = outputs(task)
            for group, ends, scratch in zip(
                self._groups, self._tasks[task], self._scratch[task], strict=True
            ):
                kernel(group, *ends, scratch, *arguments, *filled)
            return filled

        totals, *others = in_parallel(run, range(len(self._tasks)))
        for filled in others:
            for own, more in zip(totals, filled, strict=True):
                own += more
        return list(totals)

    def measure(self) -> None:
        """Take the pending step, and measure the new point."""

        def outputs(task: int) -> Outputs:
            share = np.zeros(0 if self._couplings.is_all else self._schur.entries)
            return share, np.zeros(3 * self._bricks.links), np.zeros(5)

        step = (self._target, *self.steps, self._keep_off, float(self._bold > 0))
        arguments = self._link_prices, step, self._schur.bases, self._schur.height
        self._share, link_sums, totals = self._pass(newton.factor, arguments, outputs)
        self._diagonal, side, used = link_sums.reshape(3, -1)
        link_error = self._link_sides - used
        self._side = side + link_error
        self.complementarity = self._cost_scale * float(totals[newton.COMPLEMENTARITY])
        self.value = self._offset + self._cost_scale * totals[newton.VALUE]
        gap, error = self.gap, self._recent_error
        self.gap = self._cost_scale * totals[newton.SLACK]
        self.error = max(
            arrays.max_abs(link_error) / self._discount, math.sqrt(totals[newton.WORST_ERROR])
        )
        if self.gap > gap or self.error > max(error, self.error_allowed):
            self._bold /= 2
        self._recent_error = max(self.error, _FADING * error) if error < math.inf else self.error
        farkas = totals[newton.FARKAS] + self._link_prices @ self._link_sides
        scale = np.abs(self._link_prices) @ np.abs(self._link_sides) + totals[newton.SLACK] + 1
        self.looks_infeasible = bool(farkas > _FARKAS_NOISE * scale)

    def predict(self) -> Array:
        """Choose the target from how far a pure Newton step gets; return the linking side."""
        self._system.prepare(self._share, self._diagonal)
        aimed = self._link_prices + self._system.solve(self._side, roughly=True)
        sides, changes = self._pass(
            newton.predict, (aimed,), lambda _: (np.zeros(2 * len(aimed)), np.zeros(3))
        )
        primal, dual = self._step_lengths(1.0)
        products = self.complementarity / self._cost_scale
        left = 1 + float(changes @ (primal, dual, primal * dual)) / (products or 1.0)
        self._keep_off = min(max(1 - left, KEEP_OFF[0]), KEEP_OFF[1])
        centring = min(max(left, 0.01), 1.0) ** 3
        self._target = centring * products / self._weight
        return np.asarray(self._side + sides[: len(aimed)] + self._target * sides[len(aimed) :])

    def correct(self, side: Array) -> None:
        step = self._system.solve(side, roughly=False)
        self._pass(newton.correct, (self._link_prices + step, self._target), lambda _: ())
        self.steps = self._step_lengths(self._keep_off)
        self._link_prices = self._link_prices + self.steps[1] * step

    def _step_lengths(self, share: float) -> tuple[float, float]:
        def length(side: int) -> float:
            flat = np.concatenate([group.blocks[side::2].ravel() for group in self._groups])
            # A sample gives the quantile well enough, until few bricks are passed over.
            flat = flat[:: max(int(self._bold * len(flat)) // 200, 1) | 1]
            k = len(flat) - 1 - int(self._bold * len(flat))
            return share / max(float(np.partition(flat, k)[k]), share)

        return length(0), length(1)

    def result(self) -> LpSolution:
        x, prices = self._bricks.lower.copy(), np.zeros(len(self._sides))
        self._each(batches.unload, x, prices)
        prices[: self._bricks.links] = self._link_prices[self._schur.places]
        x, prices = (x * self._units).reshape(self._shape), prices / self._row_units
        return LpSolution(x, self._cost_scale * prices, self.looks_infeasible, self.value, self.gap)


def _touches(groups: list[Chunks]) -> tuple[Array, Array]:
    """Which brick touches which linking row. A uniform chunk counts as one brick."""
    owners, rows, first = [], [], 0
    for group in groups:
        counts, width = group.sizes[group.table[:, SHAPE], SLOTS], group.width
        chunk = np.repeat(np.arange(len(counts)), counts)
        slots, lanes = np.nonzero(
            (group.table[chunk, batches.IS_UNIFORM, None] == 0) | (np.arange(width) == 0)
        )
        owners.append(first + chunk[slots] * width + lanes)
        rows.append(group.slots[slots * width + lanes])
        first += len(counts) * width
    return np.concatenate(owners), np.concatenate(rows)
