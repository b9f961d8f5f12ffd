"""Graver complexity (Definition 2.2) and the state spaces Z(A) and Z_d (Lemma 3.1, section 7)."""

from __future__ import annotations

from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from nfold_apps.core import arrays
from nfold_apps.core.arrays import Array
from nfold_apps.core.graver.basis import graver, limit_text, way_out
from nfold_apps.core.runtime.clock import Clock
from nfold_apps.core.runtime.threads import slices
from nfold_apps.errors import LimitError
from nfold_apps.spelling import option

_BATCH_ENTRIES = 2_000_000


def effects_of(link_block: Array, moves: Array) -> Array:
    """A1 g for each move g."""
    effects = arrays.block_products(link_block[None], moves)
    if effects.dtype == object or arrays.max_abs(effects) > 2**40:
        raise LimitError(
            f"The linking rows' entries are too large. Use {option('method', 'auto')}."
        )
    return effects


def complexity(effects: Array, limit: int, clock: Clock) -> int:
    """g(A), from the rows A1 g for g in G(A2): the largest 1-norm in their Graver basis.

    Repeated and opposite columns add only vectors of norm 2, so one of each is enough.
    """
    columns = effects[effects.any(axis=1)]
    if len(columns) == 0:
        return min(len(effects), 1)
    signs = np.sign(columns[np.arange(len(columns)), (columns != 0).argmax(axis=1)])
    columns = np.unique(columns * signs[:, None], axis=0)
    # Short columns first tend to give a kernel basis with unit pivots.
    columns = columns[np.argsort(-np.abs(columns).sum(axis=1), kind="stable")]
    return int(np.abs(graver(columns.T, limit, clock)).sum(axis=1).max(initial=2))


class Sums:
    """The sums of at most d of some vectors and their negatives, grown as far as asked.

    With `reach`, only sums that stay within that box on the way are kept. Every conformal sum
    inside the box does.
    """

    def __init__(self, vectors: Array, reach: Array | None = None) -> None:
        self._terms = np.unique(np.vstack([vectors, -vectors]), axis=0)
        self._reach = reach
        self._layers = [np.zeros((1, vectors.shape[1]), np.int64)]

    def up_to(self, degree: int, limit: int, clock: Clock) -> Array:
        """Zero comes first, and shorter sums before longer."""
        layers = list(self._layers)
        while len(layers) <= degree and len(layers[-1]):
            layers.append(self._next_layer(layers, limit, clock))
        self._layers = max(layers, self._layers, key=len)
        sums = np.vstack(layers[: degree + 1])
        _require_within(len(sums), limit)
        return sums

    def depth(self, limit: int, clock: Clock) -> int:
        """The most terms that any sum within the box needs."""
        self.up_to(limit, limit, clock)
        return len(self._layers) - 2

    def _next_layer(self, layers: list[Array], limit: int, clock: Clock) -> Array:
        # Terms come in both signs, so a step from the last layer cannot fall back further.
        seen = np.vstack(layers[-2:])
        known, earlier = len(seen), sum(map(len, layers[:-2]))
        for sums in self._steps_from(layers[-1]):
            clock.check()
            both = np.vstack([seen, sums])
            seen = both[np.sort(arrays.distinct_rows(both)[0])]
            _require_within(earlier + len(seen), limit)
        return seen[known:]

    def _steps_from(self, layer: Array) -> Iterator[Array]:
        for part in slices(len(layer), _BATCH_ENTRIES // max(self._terms.size, 1)):
            sums = (layer[part, None] + self._terms).reshape(-1, layer.shape[1] or 1)
            sums = sums[:, : layer.shape[1]]
            yield sums if self._reach is None else sums[(np.abs(sums) <= self._reach).all(axis=1)]


def sums_of(vectors: Array, reach: Array | None = None) -> Sums:
    """The cached Sums of these vectors."""
    box = None if reach is None else tuple(reach.tolist())
    return _cached_sums(vectors.shape, vectors.astype(np.int64).tobytes(), box)


@lru_cache(maxsize=64)
def _cached_sums(shape: tuple[int, int], data: bytes, box: tuple[float, ...] | None) -> Sums:
    vectors = np.frombuffer(data, np.int64).reshape(shape)
    return Sums(vectors, None if box is None else np.array(box))


def _require_within(size: int, limit: int) -> None:
    if size > limit:
        raise LimitError(f"A state space has more than {limit_text(limit)} vectors. {way_out()}")
