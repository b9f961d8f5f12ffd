"""Stage 1: the linear relaxation, by a primal-dual interior point method on the bricks."""

from __future__ import annotations

import logging
import math
import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from nfold_apps.core import arrays
from nfold_apps.core.arrays import Array
from nfold_apps.core.clock import Clock
from nfold_apps.core.compiled import in_parallel, slices
from nfold_apps.core.fast import newton
from nfold_apps.core.fast.newton import Chunks, Pattern
from nfold_apps.core.fast.simd import LANES
from nfold_apps.core.objectives import Pieces
from nfold_apps.core.program import Constraints

R = TypeVar("R")
Outputs = tuple[Array, ...]
_log = logging.getLogger("nfold_apps")

_MOST_ITERATIONS = 300
# Iterations without a new best, for the bold and for the plain method.
_BOLD_PATIENCE, _PLAIN_PATIENCE = 10, 25
_ITERATIONS_TO_FINISH = 20
# A stall within this factor of the goal is rounding noise, and a fresh start would not help.
_NEAR_ENOUGH = 10
_FEASIBLE = 2e-4
# A brick goes this share of the way to its nearest bound, the more the better the predictor did.
_KEEP_OFF = (0.9, 0.95)
# Among very many bricks, some always block a long step. So this share of them is passed over and
# takes a shorter step of its own, which keeps the iteration count nearly independent of n. The
# share halves at each setback. If that stalls, Mehrotra's plain method starts afresh.
_BOLDNESS = 0.04
_SLICE_WORK = 8_000_000


@dataclass(frozen=True)
class Relaxed:
    x: Array
    value: float
    gap: float
    # For each row, the linking ones first.
    prices: Array
    # The prices appear to prove that not even a fractional point exists.
    looks_infeasible: bool


def relax(
    constraints: Constraints, costs: Pieces, close_enough: Callable[[float], float], clock: Clock
) -> Relaxed:
    """Iterate until the duality gap is below `close_enough(value)`. Bounds must be finite."""
    point = _Iterate(constraints, costs, _BOLDNESS)
    if not _converge(point, close_enough, _BOLD_PATIENCE, clock):
        del point  # Free its memory before the next one is built.
        point = _Iterate(constraints, costs, 0.0)
        _converge(point, close_enough, _PLAIN_PATIENCE, clock)
    return point.result()


def _converge(
    point: _Iterate, close_enough: Callable[[float], float], patience: int, clock: Clock
) -> bool:
    """Return whether the point is worth using."""
    best, best_at, first, distance = math.inf, 0, None, math.inf
    for iteration in range(_MOST_ITERATIONS):
        began = clock.left
        point.factor()
        goal = close_enough(point.value)
        distance = max(point.gap / goal, point.error / point.error_allowed)
        # The gap can start low by luck, so progress is judged by the complementarity too.
        if (progress := max(distance, point.complementarity / goal)) < 0.9 * best:
            best, best_at = progress, iteration
        if not distance > 1 or point.looks_infeasible or iteration > best_at + patience:
            break
        first = first or distance
        clock.check(1 - math.log(distance) / math.log(first))
        point.correct(point.predict())
        # Near the time limit, a rough plan and bound are worth more than another iteration.
        if clock.left < _ITERATIONS_TO_FINISH * (began - clock.left) and point.error < 1:
            point.factor()
            distance = 0.0
            break
    _log.debug("interior point iterations: %d", iteration + 1)
    return distance <= _NEAR_ENOUGH or point.looks_infeasible


class _Iterate:
    """The current point, counted from the lower bounds."""

    def __init__(self, constraints: Constraints, costs: Pieces, boldness: float) -> None:
        n, r, s, t = constraints.sizes
        self._constraints = constraints
        lower, upper = constraints.lower, constraints.upper
        present = _pieces_in_use(costs, lower, upper)
        pieces = np.ascontiguousarray(np.nonzero(present)[1])
        self._pattern = _pattern(constraints, np.append(0, np.cumsum(present.sum(axis=1))))
        origin = lower.astype(np.int64)
        self._offset = float(costs.value(origin)[0])
        self._link_sides = constraints.link_error(origin).astype(np.float64)
        sides = _by_lane(constraints.brick_error(origin))
        count = len(sides)
        self._chunks = Chunks(
            link_values=_values_by_lane(constraints.link_entries[2]),
            brick_values=_values_by_lane(constraints.brick_entries[2]),
            segments=_zeros(count, len(pieces), newton.FIELDS),
            sides=sides,
            prices=_zeros(count, s),
            price_steps=_zeros(count, s),
            errors=_zeros(count, s),
            factors=_zeros(count, s * (s + 1) // 2),
            blocks=_zeros(2, count),
        )
        chunk_work = LANES * (40 * len(pieces) + s * r * (r + s) // 8 + 1)
        shared = max(-(-count // 2), _SLICE_WORK // 16 // chunk_work)
        self._slices = slices(count, min(_SLICE_WORK // chunk_work, shared))
        self._padded = 4 * len(self._pattern.tile_fill)
        self._scratch_shapes = (2, t), (3, s), (len(pieces),), (self._padded, s)
        self._scratch: dict[int, tuple[Array, ...]] = {}

        sample = np.abs(costs.slopes[:: max(1, n // 500)])
        typical = float(sample[sample > 0].mean()) if sample.any() else 1.0
        self._cost_scale = 2.0 ** round(math.log2(typical))
        data = (costs.breaks, costs.slopes, lower, upper, pieces, self._cost_scale)
        self._weight = 2 * sum(self._each(newton.load, *data)) or 1.0
        self._link_prices, self._keep_off = np.zeros(r), _KEEP_OFF[0]
        self._bold, self.gap, self.error = boldness, math.inf, math.inf
        self._target, self._steps = 0.0, (0.0, 0.0)
        scale = max(arrays.largest(self._link_sides) / 100, arrays.largest(sides))
        self.error_allowed = max(_FEASIBLE, 1e-11 * scale)

    def _each(self, task: Callable[..., R], *arguments: Any) -> list[R]:
        return in_parallel(
            lambda at: task(self._pattern, self._chunks, at.start, at.stop, *arguments),
            self._slices,
        )

    def _pass(
        self, task: Callable[..., None], arguments: tuple[Any, ...], outputs: Callable[[], Outputs]
    ) -> list[Array]:
        """Run a pass on every slice, and add up the arrays that it fills."""

        def run(pattern: Pattern, chunks: Chunks, first: int, last: int) -> Outputs:
            thread, filled = threading.get_ident(), outputs()
            if thread not in self._scratch:
                self._scratch[thread] = tuple(_zeros(*shape) for shape in self._scratch_shapes)
            task(pattern, chunks, first, last, self._scratch[thread], *arguments, *filled)
            return filled

        return [sum(parts[1:], parts[0]) for parts in zip(*self._each(run), strict=True)]

    def factor(self) -> None:
        """Take the pending step, and measure the new point."""
        r = len(self._link_prices)
        self._schur, link_sums, measures = self._pass(
            newton.factor,
            (self._link_prices, self._target, *self._steps, self._keep_off, self._bold > 0),
            lambda: (np.zeros((self._padded, self._padded)), _zeros(3, r), _zeros(5)),
        )
        (gross, side, used), totals = link_sums.sum(axis=2), measures.sum(axis=1).tolist()
        newton.factor_links(self._schur, gross)
        link_error = self._link_sides - used
        self._side = side + link_error
        self.complementarity = self._cost_scale * totals[newton.COMPLEMENTARITY]
        self.value = self._offset + self._cost_scale * totals[newton.VALUE]
        gap, error = self.gap, self.error
        self.gap = self._cost_scale * totals[newton.SLACK]
        # Repair removes small errors in the linking rows, so they matter less.
        self.error = max(arrays.largest(link_error) / 100, math.sqrt(totals[newton.WORST_ERROR]))
        if self.gap > gap or self.error > max(error, self.error_allowed):
            self._bold /= 2
        farkas = totals[newton.FARKAS] + self._link_prices @ self._link_sides
        scale = np.abs(self._link_prices) @ np.abs(self._link_sides) + totals[newton.SLACK] + 1
        self.looks_infeasible = bool(farkas > 1e-9 * scale)

    def predict(self) -> Array:
        """Choose the target from how far a pure Newton step gets; return the linking side."""
        step = self._side.copy()
        newton.solve_links(self._schur, step)
        sides, changes = self._pass(
            newton.predict, (self._link_prices, step), lambda: (_zeros(2, len(step)), _zeros(3))
        )
        primal, dual = self._step_lengths(1.0)
        change = changes.sum(axis=1) @ (primal, dual, primal * dual)
        products = self.complementarity / self._cost_scale
        left = 1 + change / (products or 1.0)
        self._keep_off = min(max(1 - left, _KEEP_OFF[0]), _KEEP_OFF[1])
        centring = min(max(left, 0.01), 1.0) ** 3
        self._target = centring * products / self._weight
        return np.asarray(self._side + (sides[0] + self._target * sides[1]).sum(axis=1))

    def correct(self, side: Array) -> None:
        step = side.copy()
        newton.solve_links(self._schur, step)
        self._pass(newton.correct, (self._link_prices, step, self._target), tuple)
        self._steps = self._step_lengths(self._keep_off)
        self._link_prices = self._link_prices + self._steps[1] * step

    def _step_lengths(self, share: float) -> tuple[float, float]:
        def length(blocks: Array) -> float:
            flat = blocks.ravel()
            # A sample gives the quantile well enough, until few bricks are passed over.
            flat = flat[:: max(int(self._bold * len(flat)) // 200, 1) | 1]
            k = len(flat) - 1 - int(self._bold * len(flat))
            return share / max(float(np.partition(flat, k)[k]), share)

        return length(self._chunks.blocks[0]), length(self._chunks.blocks[1])

    def result(self) -> Relaxed:
        n, _, s, _ = self._constraints.sizes
        x = self._constraints.lower.copy()
        self._each(newton.unload, x)
        own = self._chunks.prices.transpose(0, 2, 1).reshape(len(self._chunks.prices) * LANES, s)
        prices = self._cost_scale * np.append(self._link_prices, own[:n])
        return Relaxed(x, self.value, self.gap, prices, self.looks_infeasible)


def _pieces_in_use(costs: Pieces, lower: Array, upper: Array) -> Array:
    """Which pieces of which variables have any width in any brick."""
    pieces = costs.slopes.shape[2]
    present = []
    for k in range(pieces):
        left = np.maximum(lower, costs.breaks[:, :, k - 1]) if k else lower
        right = np.minimum(upper, costs.breaks[:, :, k]) if k < pieces - 1 else upper
        present.append((right > left).any(axis=0))
    return np.stack(present, axis=1)


def _pattern(constraints: Constraints, segment_starts: Array) -> Pattern:
    link = np.asarray(constraints.link_blocks.any(axis=0), np.float32)
    own = np.asarray(constraints.brick_blocks.any(axis=0), np.float32)
    fill = (np.einsum("ij,kj->ik", own, own) > 0) | np.eye(len(own), dtype=bool)
    coupling = np.einsum("ij,kj->ik", link, own) > 0
    for k in range(len(own)):
        later = fill[k + 1 :, k]
        fill[k + 1 :, k + 1 :] |= np.outer(later, later)
        coupling[:, k + 1 :] |= np.outer(coupling[:, k], later)
    tiles = np.zeros((-(-len(link) // 4), len(own)), bool)
    np.logical_or.at(tiles, np.arange(len(link)) // 4, coupling)
    # Unsigned indices spare the kernels a test for negative ones.
    indices = (segment_starts, *constraints.link_entries[:2], *constraints.brick_entries[:2])
    fills = (np.ascontiguousarray(part) for part in (fill, coupling, tiles))
    return Pattern(*(part.astype(np.uint32) for part in indices), *fills)


def _by_lane(values: Array) -> Array:
    """(n, k) -> (chunks, k, LANES), padded with zeros."""
    count = -(-len(values) // LANES)
    by_lane = _zeros(count, values.shape[1])
    padded = np.zeros((count * LANES, values.shape[1]))
    padded[: len(values)] = values
    by_lane[:] = padded.reshape(count, LANES, values.shape[1]).transpose(0, 2, 1)
    return by_lane


def _values_by_lane(values: Array) -> Array:
    return _by_lane(np.repeat(values, LANES, axis=0) if len(values) == 1 else values)


def _zeros(*shape: int) -> Array:
    """Zeros with a last axis of LANES, starting on a cache line so that no load spans two."""
    size = math.prod(shape) * LANES
    raw = np.zeros(size + 8)
    skip = -raw.__array_interface__["data"][0] % 64 // 8
    return raw[skip : skip + size].reshape(*shape, LANES)
