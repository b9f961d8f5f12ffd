"""`core.Program`: an n-fold integer program as the user gives it, checked once."""

from __future__ import annotations

import os
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nfold_apps.core import arrays
from nfold_apps.core.arrays import Array
from nfold_apps.core.model.nfold_constraints import NFoldConstraints
from nfold_apps.core.model.objectives import Convex, Piecewise, PiecewiseCosts
from nfold_apps.core.model.program_json import from_json, to_json
from nfold_apps.disk.atomic_writes import replacing
from nfold_apps.disk.text import read_text
from nfold_apps.errors import InputError
from nfold_apps.limits import MOST_COST_PIECES, require_at_most


class Program:
    """Minimise a separable convex cost over the integer points of an n-fold system.

    The constraints are ``sum(A1 @ x[i]) == b_link``, ``A2 @ x[i] == b_brick[i]`` and
    ``lower <= x <= upper``.

    Parameters
    ----------
    A1, A2 : array_like
        Shapes (r, t) and (s, t); or (n, r, t) and (n, s, t) where blocks differ by brick.
    b_link, b_brick : array_like
        Shapes (r,) and (n, s).
    lower, upper : array_like
        Broadcast to (n, t). They may be infinite.
    objective : array_like, Piecewise or Convex
        An array gives linear costs, and is broadcast to (n, t).
    """

    def __init__(
        self,
        A1: ArrayLike,
        A2: ArrayLike,
        b_link: ArrayLike,
        b_brick: ArrayLike,
        lower: ArrayLike,
        upper: ArrayLike,
        objective: ArrayLike | Piecewise | Convex,
    ) -> None:
        self.b_link = arrays.integers(b_link, "b_link")
        self.b_brick = np.ascontiguousarray(arrays.integers(b_brick, "b_brick"))
        if self.b_link.ndim != 1 or self.b_brick.ndim != 2 or len(self.b_brick) == 0:
            raise InputError(
                f"b_link and b_brick must have shapes (r,) and (n, s) with n > 0, not "
                f"{self.b_link.shape} and {self.b_brick.shape}"
            )
        n, s = self.b_brick.shape
        A1, A2 = arrays.integers(A1, "A1"), arrays.integers(A2, "A2")
        lower = arrays.integer_valued(lower, "lower", infinite=True)
        upper = arrays.integer_valued(upper, "upper", infinite=True)
        t = _width(A1, A2, lower)
        pieces = objective.slopes.shape[-1] if isinstance(objective, Piecewise) else 1
        what = "Bricks x variables in a brick x pieces of a cost"
        require_at_most(n * t * pieces, MOST_COST_PIECES, what, "Split the program.")
        self.A1 = _shaped(A1, n, len(self.b_link), t, "A1", "b_link")
        self.A2 = _shaped(A2, n, s, t, "A2", "b_brick")
        self.lower = arrays.broadcast_contiguous(lower.copy(), (n, t), "lower")
        self.upper = arrays.broadcast_contiguous(upper.copy(), (n, t), "upper")
        arrays.refuse(self.lower == np.inf, self.lower, "lower", "cannot be met")
        arrays.refuse(self.upper == -np.inf, self.upper, "upper", "cannot be met")
        self.objective: Array | Piecewise | Convex
        if isinstance(objective, Piecewise | Convex):
            self.objective = objective
        else:
            costs = arrays.reals(objective, "objective").copy()
            self.objective = arrays.broadcast_contiguous(costs, (n, t), "objective")
        engine_form(self)

    def __repr__(self) -> str:
        n, s = self.b_brick.shape
        return f"Program(n={n}, r={len(self.b_link)}, s={s}, t={self.lower.shape[1]})"

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the program as JSON. A Convex objective cannot be saved."""
        text = to_json(vars(self))
        with replacing(path) as draft:
            draft.write_text(text, encoding="utf-8")

    @staticmethod
    def load(path: str | os.PathLike[str]) -> Program:
        """Read a program from JSON, whose keys are the arguments of Program."""
        return from_json(read_text(path), os.path.basename(path), Program)


def engine_form(program: Any) -> tuple[NFoldConstraints, PiecewiseCosts | Convex]:
    """A user's program in the form that the engine works on."""
    if not isinstance(program, Program):
        raise InputError(f"Expected a core.Program, not {type(program).__name__}")
    constraints = NFoldConstraints(
        _stacked(program.A1),
        _stacked(program.A2),
        program.b_link,
        program.b_brick,
        program.lower,
        program.upper,
    )
    objective, shape = program.objective, program.lower.shape
    if isinstance(objective, Piecewise):
        pieces = objective.slopes.shape[-1]
        breaks = arrays.broadcast_contiguous(objective.breaks, (*shape, pieces - 1), "breaks")
        slopes = arrays.broadcast_contiguous(objective.slopes, (*shape, pieces), "slopes")
        return constraints, PiecewiseCosts.scaled(breaks, slopes)
    if isinstance(objective, Convex):
        return constraints, objective
    return constraints, PiecewiseCosts.linear(objective)


def _width(A1: Array, A2: Array, lower: Array) -> int:
    """The number t of variables in a brick. An empty block, written as [], does not tell it."""
    for array, least_axes in ((A1, 2), (A2, 2), (lower, 1)):
        if array.ndim >= least_axes and array.shape[-1] > 0:
            return int(array.shape[-1])
    raise InputError("A1 and A2 must be matrices with at least one column")


def _shaped(block: Array, n: int, rows: int, t: int, name: str, rhs_name: str) -> Array:
    if rows == 0 and block.size == 0:
        return np.zeros((0, t), np.int64)
    if block.shape not in ((rows, t), (n, rows, t)):
        raise InputError(
            f"{name} has shape {block.shape}, but {rhs_name} and the other arguments call for "
            f"{(rows, t)} or {(n, rows, t)}"
        )
    return block


def _stacked(block: Array) -> Array:
    """With a leading axis over the bricks, of length 1 if they all have the same block."""
    if block.ndim == 2:
        return block[None]
    return block[:1] if (block == block[0]).all() else block
