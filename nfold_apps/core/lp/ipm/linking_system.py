"""Solve for the linking rows' step: by Cholesky's method, or past some size by conjugate gradients.

Their preconditioner leaves out the bricks' dense rows. For transport, that leaves one block for
each commodity (Castro, "A specialized interior-point algorithm for multicommodity network flows",
2000). Where the blocks would be large, it is the diagonal. Once they take longer than a
factorisation would, they are given up.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from nfold_apps.core.arrays import Array, connected_components_of
from nfold_apps.core.lp.ipm.schur import Schur
from nfold_apps.core.lp.ipm.schur_terms import LEADING_ROW, LINK_COLUMN, Couplings
from nfold_apps.core.runtime.clock import Clock

# Past these, a factorisation would take gigabytes or minutes.
_MOST_ENTRIES, _MOST_WORK = 300_000_000, 5e11
# An entry of the couplings takes a gradient step as long as so many products take a factorisation.
_WORK_AN_ENTRY = 8
_FEWEST_STEPS, _MOST_STEPS = 40, 5_000
# The share of the right side that may be left: by a predictor, and by a corrector.
_ROUGH, _FINE = 1e-3, 1e-5
# Keeps the preconditioner regular where rows depend on each other.
_REGULAR = 1e-13
_LARGEST_BLOCK = 400


class LinkingSystem:
    """Vectors are in the order of the Schur complement's places."""

    def __init__(self, schur: Schur, couplings: Couplings, clock: Clock) -> None:
        self._schur, self._couplings, self._clock = schur, couplings, clock
        self._can_factor = schur.entries <= _MOST_ENTRIES and schur.work <= _MOST_WORK
        worth = int(
            schur.work / (2 * _WORK_AN_ENTRY * (couplings.matrix.nnz + 30 * schur.size + 1))
        )
        self._steps = min(worth, _MOST_STEPS) if self._can_factor else _MOST_STEPS
        self._iterates = couplings.is_all and self._steps >= _FEWEST_STEPS
        self._values = np.zeros(0)

    def prepare(self, share: Array, diagonal: Array) -> None:
        """Take a new point: the chunks' share of the complement, and the diagonal of A1 D A1'."""
        self._diagonal, self._last = diagonal, np.zeros(len(diagonal))
        self._couplings.refresh()
        if self._iterates:
            self._rest = diagonal - self._couplings.link_diagonal()
            self._precondition = self._preconditioner()
        else:
            self._factor(share)

    def _factor(self, share: Array | None) -> None:
        if not len(self._values):
            self._values = np.empty(self._schur.entries)
        self._values[:] = 0.0 if self._couplings.is_all else share
        self._couplings.add_to(self._values)
        self._schur.factor(self._values, self._diagonal, self._clock)

    def solve(self, side: Array, *, roughly: bool) -> Array:
        if self._iterates:
            if self._converges(side, _ROUGH if roughly else _FINE) or not self._can_factor:
                return self._last
            self._iterates = False
            self._factor(None)
        return self._schur.solve(side)

    def _preconditioner(self) -> Callable[[Array], Array]:
        from scipy.sparse import diags_array
        from scipy.sparse.linalg import splu

        matrix, kinds = self._couplings.matrix, self._couplings.kinds
        regular = _REGULAR * self._diagonal + (self._diagonal == 0)
        if not self._has_small_blocks:
            is_taken = np.repeat(kinds != LINK_COLUMN, np.diff(matrix.indptr))
            taken = np.bincount(matrix.indices, is_taken * matrix.data**2, len(regular))
            inverse = 1 / np.maximum(self._diagonal - taken, regular)
            return lambda residual: residual * inverse
        leading, links = (matrix[:, kinds == kind] for kind in (LEADING_ROW, LINK_COLUMN))
        blocks = diags_array(self._rest + regular) - leading @ leading.T + links @ links.T
        factors = splu(blocks.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        solve: Callable[[Array], Array] = factors.solve
        return solve

    @cached_property
    def _has_small_blocks(self) -> bool:
        kept = self._couplings.matrix[:, np.isin(self._couplings.kinds, (LEADING_ROW, LINK_COLUMN))]
        kept.data[:] = 1
        return bool(np.bincount(connected_components_of(kept)[0]).max() <= _LARGEST_BLOCK)

    def _converges(self, side: Array, share: float) -> bool:
        """Improve the last solution, which for a corrector is the predictor's."""

        def times(x: Array) -> Array:
            return self._couplings.add_times(x, self._rest * x)

        goal = share**2 * _dot(side, self._precondition(side))
        residual = side - times(self._last)
        direction = self._precondition(residual)
        size = _dot(residual, direction)
        for _ in range(self._steps):
            self._clock.check()
            if not size > goal:
                return True
            change = times(direction)
            if not (curvature := _dot(direction, change)) > 0:
                break
            self._last = self._last + size / curvature * direction
            residual -= size / curvature * change
            eased = self._precondition(residual)
            before, size = size, _dot(residual, eased)
            direction = eased + size / before * direction
        return False


def _dot(a: Array, b: Array) -> float:
    """Not by BLAS, whose threads would wake for every step."""
    return float((a * b).sum())
