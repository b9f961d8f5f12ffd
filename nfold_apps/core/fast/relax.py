"""Stage 1: the linear relaxation, by a primal-dual interior point method on the bricks."""

from __future__ import annotations

import logging
import math
import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from nfold_apps.core import arrays
from nfold_apps.core.arrays import Array
from nfold_apps.core.clock import Clock
from nfold_apps.core.compiled import in_parallel, slices
from nfold_apps.core.fast import newton
from nfold_apps.core.fast.newton import LANES, Chunks, Pattern
from nfold_apps.core.objectives import Pieces
from nfold_apps.core.program import Constraints

R = TypeVar("R")
_log = logging.getLogger("nfold_apps")

_MOST_ITERATIONS = 300
_PATIENCE = 25
_ITERATIONS_TO_FINISH = 20
_FEASIBLE = 1e-5
_KEEP_OFF = float(os.environ.get("KO", 0.99))
_Q = float(os.environ.get("Q", 0.0))
_SLICE_WORK = 8_000_000


@dataclass(frozen=True)
class Relaxed:
    x: Array
    value: float
    gap: float
    link_prices: Array
    brick_prices: Array
    # The prices appear to prove that not even a fractional point exists.
    looks_infeasible: bool


def relax(
    constraints: Constraints, costs: Pieces, close_enough: Callable[[float], float], clock: Clock
) -> Relaxed:
    """Iterate until the duality gap is below `close_enough(value)`. Bounds must be finite."""
    point = _Iterate(constraints, costs)
    best, best_at, first = math.inf, 0, None
    for iteration in range(_MOST_ITERATIONS):
        began = clock.left
        point.factor()
        distance = max(point.gap / close_enough(point.value), point.error / point.error_allowed)
        if os.environ.get("V"):
            print(
                iteration,
                f"gap {point.gap:.3g} err {point.error:.3g} mu {point._complementarity:.3g} steps {point._steps} y {arrays.largest(point._chunks.prices):.3g} pi {arrays.largest(point._link_prices):.3g}",
            )
        if distance < 0.9 * best:
            best, best_at = distance, iteration
        if not distance > 1 or point.looks_infeasible or iteration > best_at + _PATIENCE:
            break
        first = first or distance
        clock.check(1 - math.log(distance) / math.log(first))
        point.correct(point.predict())
        # Near the time limit, a rough plan and bound are worth more than another iteration.
        if clock.left < _ITERATIONS_TO_FINISH * (began - clock.left) and point.error < 1:
            point.factor()
            break
    _log.debug("interior point iterations: %d", iteration + 1)
    return point.result()


class _Iterate:
    """The current point, counted from the lower bounds."""

    def __init__(self, constraints: Constraints, costs: Pieces) -> None:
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
            segments=_aligned((count, len(pieces)), newton.SEGMENT),
            sides=sides,
            prices=np.zeros_like(sides),
            price_steps=np.zeros_like(sides),
            errors=np.zeros_like(sides),
            factors=_aligned((count, s * (s + 1) // 2, LANES), np.dtype(np.float64)),
            primal_blocks=np.zeros((count, LANES)),
            dual_blocks=np.zeros((count, LANES)),
        )
        chunk_work = LANES * (40 * len(pieces) + s * r * (r + s) // 8 + 1)
        self._slices = slices(count, min(_SLICE_WORK // chunk_work, max(count // 2, 4)))
        sample = np.abs(costs.slopes[:: max(1, n // 500)])
        margin = float(sample[sample > 0].mean()) if sample.any() else 1.0
        data = (costs.breaks, costs.slopes, lower, upper, pieces, margin)
        self._weight = 2 * sum(self._each(newton.load, *data)) or 1.0
        self._link_prices = np.zeros(r)
        self._target, self._steps = 0.0, (0.0, 0.0)
        scale = max(arrays.largest(self._link_sides), arrays.largest(sides))
        self.error_allowed = max(_FEASIBLE, 1e-11 * scale)

    def _each(self, task: Callable[..., R], *arguments: Any) -> list[R]:
        return in_parallel(
            lambda at: task(self._pattern, self._chunks, at.start, at.stop, *arguments),
            self._slices,
        )

    def factor(self) -> None:
        """Take the pending step, and measure the new point."""
        parts = self._each(newton.factor, self._link_prices, self._target, *self._steps, _KEEP_OFF)
        self._schur, gross, side, used, totals = (sum(part) for part in zip(*parts, strict=True))
        newton.factor_links(self._schur, gross)
        link_error = self._link_sides - used
        self._side = side + link_error
        self._complementarity = float(totals[newton.COMPLEMENTARITY])
        self.value = self._offset + float(totals[newton.COST])
        self.gap = float(totals[newton.SLACK])
        worst = max(part[-1][newton.WORST_ERROR] for part in parts)
        self.error = max(arrays.largest(link_error), float(worst))
        farkas = totals[newton.FARKAS] + self._link_prices @ self._link_sides
        noise = 1e-9 * (np.abs(self._link_prices) @ np.abs(self._link_sides) + self.gap)
        self.looks_infeasible = bool(farkas > noise + 1e-9)

    def predict(self) -> Array:
        """Choose the target from how far a pure Newton step gets; return the linking side."""
        step = newton.solve_links(self._schur, self._side)
        parts = self._each(newton.predict, self._link_prices, step)
        sides, changes = (sum(part) for part in zip(*parts, strict=True))
        primal, dual = self._step_lengths(1.0)
        left = 1 + changes @ (primal, dual, primal * dual) / (self._complementarity or 1.0)
        centring = min(max(left, 0.01), 1.0) ** float(os.environ.get("P", 3))
        self._target = centring * self._complementarity / self._weight
        return np.asarray(self._side + sides[0] + self._target * sides[1])

    def correct(self, side: Array) -> None:
        step = newton.solve_links(self._schur, side)
        self._each(newton.correct, self._link_prices, step, self._target)
        self._steps = self._step_lengths(_KEEP_OFF)
        self._link_prices = self._link_prices + self._steps[1] * step

    def _step_lengths(self, share: float) -> tuple[float, float]:
        def length(blocks: Array) -> float:
            flat = blocks.ravel()
            k = len(flat) - 1 - int(_Q * len(flat))
            return share / max(float(np.partition(flat, k)[k]), share)

        return length(self._chunks.primal_blocks), length(self._chunks.dual_blocks)

    def result(self) -> Relaxed:
        n, _, s, _ = self._constraints.sizes
        x = self._constraints.lower.copy()
        self._each(newton.unload, x)
        prices = self._chunks.prices.transpose(0, 2, 1).reshape(len(self._chunks.prices) * LANES, s)
        return Relaxed(
            x, self.value, self.gap, self._link_prices, prices[:n], self.looks_infeasible
        )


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
    link = constraints.link_blocks.any(axis=0).astype(np.float32)
    own = constraints.brick_blocks.any(axis=0).astype(np.float32)
    fill = (np.einsum("ij,kj->ik", own, own) > 0) | np.eye(len(own), dtype=bool)
    coupling = np.einsum("ij,kj->ik", link, own) > 0
    for k in range(len(own)):
        later = fill[k + 1 :, k]
        fill[k + 1 :, k + 1 :] |= np.outer(later, later)
        coupling[:, k + 1 :] |= np.outer(coupling[:, k], later)
    entries = (*constraints.link_entries[:2], *constraints.brick_entries[:2])
    fills = (np.ascontiguousarray(fill), np.ascontiguousarray(coupling))
    return Pattern(segment_starts, *entries, *fills)


def _by_lane(values: Array) -> Array:
    """(n, k) -> (chunks, k, LANES), padded with zeros."""
    count = -(-len(values) // LANES)
    padded = np.zeros((count * LANES, values.shape[1]))
    padded[: len(values)] = values
    return np.ascontiguousarray(padded.reshape(count, LANES, values.shape[1]).transpose(0, 2, 1))


def _values_by_lane(values: Array) -> Array:
    return _by_lane(np.repeat(values, LANES, axis=0) if len(values) == 1 else values)


def _aligned(shape: tuple[int, ...], dtype: np.dtype[Any]) -> Array:
    """An empty array that starts on a cache line, so that no vector load spans two."""
    size = math.prod(shape) * dtype.itemsize
    raw = np.empty(size + 64, np.uint8)
    skip = -raw.ctypes.data % 64
    return raw[skip : skip + size].view(dtype).reshape(shape)
