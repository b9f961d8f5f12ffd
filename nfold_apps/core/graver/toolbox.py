"""The paper's objects as public functions."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from nfold_apps.core import arrays
from nfold_apps.core.arrays import Array
from nfold_apps.core.graver import feasibility
from nfold_apps.core.graver.augment import Augmenter
from nfold_apps.core.graver.basis import graver
from nfold_apps.core.graver.method import NO_STEP
from nfold_apps.core.graver.states import complexity, effects_of, sums_of
from nfold_apps.core.model.program import Program, engine_form
from nfold_apps.core.runtime.clock import OUT_OF_TIME, Clock, OutOfTime
from nfold_apps.errors import InputError, LimitError
from nfold_apps.limits import MOST_CELLS, MOST_VECTORS, require_at_most


@dataclass(frozen=True, eq=False)
class Certificate:
    """The outcome of `certify`.

    Attributes
    ----------
    optimal : bool or None
        None if a limit left it undecided.
    step : ndarray of shape (n, t), or None
        Where `optimal` is False, ``x + step`` is feasible and cheaper.
    proof : str
    """

    optimal: bool | None
    step: Array | None
    proof: str


def graver_basis(
    A: ArrayLike, *, limit: int = MOST_VECTORS, time_limit: float | None = None
) -> Array:
    """The Graver basis of an integer matrix.

    Parameters
    ----------
    A : array_like of shape (m, t)
    limit : int
        Raise InputError rather than list more vectors than this.
    time_limit : float, optional
        Raise TimeoutError after this many seconds.

    Returns
    -------
    ndarray of shape (k, t)
        One vector of each +/- pair, shortest first.
    """
    with Clock(time_limit, None) as clock:
        return graver(arrays.matrix(A, "A"), limit, clock).copy()


def graver_complexity(
    A1: ArrayLike, A2: ArrayLike, *, limit: int = MOST_VECTORS, time_limit: float | None = None
) -> int:
    """g(A): the most non-zero bricks in any Graver element of any n-fold product.

    `limit` and `time_limit` are as in `graver_basis`.
    """
    link, brick = _bimatrix(A1, A2)
    with Clock(time_limit, None) as clock:
        return complexity(effects_of(link, graver(brick, limit, clock)), limit, clock)


def state_space(
    A1: ArrayLike,
    A2: ArrayLike,
    degree: int | None = None,
    *,
    limit: int = MOST_VECTORS,
    time_limit: float | None = None,
) -> Array:
    """The sums of at most `degree` Graver moves of A2, one a row, starting with 0.

    Without a degree, g(A) is taken and the result is the paper's Z(A). `limit` and `time_limit`
    are as in `graver_basis`.
    """
    link, brick = _bimatrix(A1, A2)
    with Clock(time_limit, None) as clock:
        moves = graver(brick, limit, clock)
        if degree is None:
            degree = complexity(effects_of(link, moves), limit, clock)
        return sums_of(moves).up_to(_count(degree, "degree", 0), limit, clock)


def nfold_product(A1: ArrayLike, A2: ArrayLike, n: int) -> Array:
    """The dense (r + n s) by (n t) matrix with A1 along the top and A2 down the diagonal."""
    link, brick = _bimatrix(A1, A2)
    entries = (len(link) + _count(n, "n", 1) * len(brick)) * n * brick.shape[1]
    require_at_most(entries, 10 * MOST_CELLS, "Entries", "core.Program needs the blocks only.")
    return np.vstack([np.tile(link, n), np.kron(np.eye(n, dtype=np.int64), brick)])


def universal_bimatrix(m: int) -> tuple[Array, Array]:
    """The blocks (A1, A2) of A(m), whose n-fold product gives the line sums of n by m by 3."""
    incidence = nfold_product(np.eye(3), np.ones((1, 3)), _count(m, "m", 1))
    return np.eye(3 * m, dtype=np.int64), incidence


def feasible_point(
    program: Program,
    via: str = "hermite",
    *,
    limit: int = MOST_VECTORS,
    time_limit: float | None = None,
) -> Array | None:
    """A feasible point by one of the paper's two ways, or None if it proves that none exists.

    `via` is "hermite" (Theorem 6.1) or "auxiliary" (Lemma 3.8). `limit` and `time_limit` are as
    in `graver_basis`.
    """
    ways = {"hermite": feasibility.by_hermite, "auxiliary": feasibility.by_auxiliary}
    if via not in ways:
        raise InputError(f'via must be "hermite" or "auxiliary", not {via!r}')
    constraints, _ = engine_form(program)
    if (constraints.lower > constraints.upper).any():
        return None
    with Clock(time_limit, None) as clock:
        return ways[via](constraints, None, limit, clock)[0]


def certify(
    program: Program, x: ArrayLike, *, limit: int = MOST_VECTORS, time_limit: float | None = None
) -> Certificate:
    """Prove a feasible point optimal, or find a step that improves it, in time linear in n.

    Parameters
    ----------
    program : Program
    x : array_like of shape (n, t)
    limit : int
        The most vectors that a basis or state space may have.
    time_limit : float, optional

    Returns
    -------
    Certificate
    """
    constraints, objective = engine_form(program)
    point = constraints.feasible_point(x, "x")
    try:
        with Clock(time_limit, None) as clock:
            augmenter = Augmenter(constraints, objective, point, limit, clock)
            for digraph, _ in augmenter.digraphs(None):
                gain, step = augmenter.improvement(digraph, 1)
                if gain:
                    return Certificate(False, step, "this step improves the point")
    except LimitError as error:
        return Certificate(None, None, str(error))
    except OutOfTime:
        return Certificate(None, None, OUT_OF_TIME)
    return Certificate(True, None, NO_STEP)


def _bimatrix(A1: ArrayLike, A2: ArrayLike) -> tuple[Array, Array]:
    link, brick = arrays.matrix(A1, "A1"), arrays.matrix(A2, "A2")
    if link.shape[1] != brick.shape[1]:
        raise InputError(f"A1 has {link.shape[1]} columns, but A2 has {brick.shape[1]}")
    return link, brick


def _count(value: int, name: str, least: int) -> int:
    if not isinstance(value, Integral) or value < least:
        raise InputError(f"{name} must be a whole number from {least} up, not {value!r}")
    return int(value)
