"""No-good cuts, each of which removes one assignment of some integer variables from a model.

For binaries this is the canonical cut of Balas and Jeroslow, "Canonical cuts on the unit
hypercube", 1972. A general integer whose value lies strictly between its bounds needs two new
binaries, which say that it lies above and that it lies below that value.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nfold_apps.core import highs
from nfold_apps.core.arrays import Array, Matrix
from nfold_apps.core.model.constraints import Constraints


class NoGoodCut(NamedTuple):
    """At least one of these variables must differ from its value here."""

    variables: Array
    values: Array


def add_no_good_cuts(
    model: highs.Model,
    is_integer: Array,
    cuts: Sequence[NoGoodCut],
    box: Constraints,
    variable_of_column: Array,
) -> tuple[highs.Model, Array]:
    """Return the model and its mask of integer columns, with new rows and binaries at the end.

    The model's columns count from the lower bounds of `box`. Each free variable of a cut must have
    just one column, and that unscaled, as a decision has.
    """
    from scipy.sparse import vstack

    if not cuts:
        return model, is_integer
    matrix = model.matrix.copy()
    row_lower, row_upper = model.row_lower, model.row_upper
    for cut in cuts:
        rows, rhs = _cut_rows(cut, box, variable_of_column, matrix.shape[1])
        matrix.resize(matrix.shape[0], rows.shape[1])
        matrix = vstack([matrix, rows], format="csc")
        row_lower = np.append(row_lower, rhs)
        row_upper = np.append(row_upper, np.full(len(rhs), np.inf))
    binaries = matrix.shape[1] - len(model.cost)
    extended = highs.Model(
        cost=np.append(model.cost, np.zeros(binaries)),
        lower=np.append(model.lower, np.zeros(binaries)),
        upper=np.append(model.upper, np.ones(binaries)),
        matrix=matrix,
        row_lower=row_lower,
        row_upper=row_upper,
    )
    return extended, np.append(is_integer, np.ones(binaries, bool))


def _cut_rows(
    cut: NoGoodCut, box: Constraints, variable_of_column: Array, column_count: int
) -> tuple[Matrix, Array]:
    """One cut as rows @ columns >= rhs. Its new binaries are numbered from `column_count`."""
    from scipy.sparse import lil_array

    lower, upper = box.lower[cut.variables], box.upper[cut.variables]
    if ((cut.values < lower) | (cut.values > upper)).any():
        # The bounds exclude the assignment already.
        return lil_array((0, column_count)), np.zeros(0)
    is_free = lower < upper
    columns = np.searchsorted(variable_of_column, cut.variables[is_free])
    values = (cut.values - lower)[is_free]
    widths = (upper - lower)[is_free]
    at_lower, at_upper = values == 0, values == widths
    interior = np.flatnonzero(~at_lower & ~at_upper)
    binaries = 2 * len(interior)
    rows = lil_array((1 + binaries, column_count + binaries))

    # The distances from the bounds at which variables sit, and the binaries, add up to at least 1.
    rows[0, columns] = at_lower.astype(float) - at_upper
    rows[0, column_count:] = 1
    rhs = [1 - widths[at_upper].sum()]
    for number, k in enumerate(interior):
        above, below = 2 * number, 2 * number + 1
        # x >= (value + 1) * above
        rows[1 + above, [columns[k], column_count + above]] = 1, -(values[k] + 1)
        # x <= width - (width - value + 1) * below
        rows[1 + below, [columns[k], column_count + below]] = -1, -(widths[k] - values[k] + 1)
        rhs += [0, -widths[k]]
    return rows, np.array(rhs)
