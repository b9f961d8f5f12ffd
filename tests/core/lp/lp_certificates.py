"""Certificates for an LP with piecewise linear costs, computed from its data alone."""

from fractions import Fraction
from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_array

from nfold_apps.core.model.constraints import SparseConstraints
from nfold_apps.core.model.objectives import PiecewiseCosts


class DenseLp(NamedTuple):
    """min cost(x) with A x = b and lower <= x <= upper. The first `links` rows are linking."""

    A: np.ndarray
    b: np.ndarray
    links: int
    lower: np.ndarray
    upper: np.ndarray
    breaks: np.ndarray  # (variables, pieces - 1)
    slopes: np.ndarray  # (variables, pieces)

    @classmethod
    def feasible(cls, rng, A, links, cost_unit=1.0):
        """Add random bounds, some of them equal, convex costs, and a b that some point reaches."""
        count, pieces = A.shape[1], rng.integers(1, 4)
        lower = rng.integers(-3, 4, count)
        upper = lower + rng.integers(1, 12, count) * (rng.random(count) > rng.choice([0, 0.1]))
        breaks = np.sort(rng.integers(-4, 12, (count, pieces - 1)), axis=1).astype(float)
        slopes = np.sort(rng.integers(-20, 40, (count, pieces)), axis=1) * cost_unit
        b = A @ rng.integers(lower, upper + 1)
        return cls(A, b, links, lower.astype(float), upper.astype(float), breaks, slopes)

    def for_solver(self):
        matrix = csc_array(self.A.astype(float))
        is_integral = bool((self.slopes == np.rint(self.slopes)).all())
        return (
            SparseConstraints(matrix, self.b, self.links, self.lower, self.upper),
            PiecewiseCosts(self.breaks, self.slopes, Fraction(1), is_integral),
        )

    def piece_ends(self):
        """(variables, pieces + 1): the bounds, with the breakpoints clipped between them."""
        lower, upper = self.lower[:, None], self.upper[:, None]
        return np.hstack([lower, np.clip(self.breaks, lower, upper), upper])

    def cost(self, x):
        """Each variable's cost is zero at zero."""
        left = np.pad(self.breaks, ((0, 0), (1, 0)), constant_values=-np.inf)
        right = np.pad(self.breaks, ((0, 0), (0, 1)), constant_values=np.inf)
        lengths = np.clip(x[:, None], left, right) - np.clip(0, left, right)
        return (self.slopes * lengths).sum()

    def reduced_costs(self, y):
        """(variables, pieces)"""
        return self.slopes - (self.A.T @ y)[:, None]

    def distances(self, x):
        """(variables, pieces) twice: how far x has gone into each piece, and how much is left."""
        ends = self.piece_ends()
        within = np.clip(x[:, None], ends[:, :-1], ends[:, 1:])
        return within - ends[:, :-1], ends[:, 1:] - within

    def dual_objective(self, y):
        """The Lagrangian bound of y, which no feasible point can beat."""
        savings = np.minimum(self.reduced_costs(y), 0) * np.diff(self.piece_ends())
        return self.cost(self.lower) + y @ (self.b - self.A @ self.lower) + savings.sum()

    def farkas_margin(self, y):
        """b'y less the greatest y'A x within the bounds. If it is positive, no x is feasible."""
        ATy = self.A.T @ y
        return self.b @ y - np.maximum(ATy * self.lower, ATy * self.upper).sum()

    def made_infeasible(self, rng):
        """Move b just beyond what some combination of the rows can reach."""
        y = rng.integers(-1, 2, len(self.b))
        row = rng.integers(len(y))
        y[row] = 1
        b = self.b.copy()
        b[row] += rng.integers(1, 5) - int(self.farkas_margin(y))
        return self._replace(b=b)
