"""The sums of suppressed cells that one line of a table gives away.

A total less its published parts is the sum of its suppressed parts. In a hierarchy the subtraction
goes on through each suppressed subtotal, and so gives sums of cells in different branches. This
module finds those sums from the table's equations, for the search. guard_proof.py finds them again
from the printed labels.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from nfold_apps.core.arrays import Array, by_group, entries_of
from nfold_apps.privacy.protecting.confidential import ConfidentialTable
from nfold_apps.privacy.release import TOTAL

# In place of the axis along which an equation sums: it only equates two groupings with the same
# groups, or it sums along several axes at once, as over the cells under linked tables.
_NO_AXIS = -1
_SEVERAL_AXES = -2


class HiddenSums:
    """An *equation* is a row of the table's matrix: its parts, less their total, are zero."""

    def __init__(self, table: ConfidentialTable) -> None:
        matrix = table.equations.system.matrix
        self._shown_as = table.shown_as
        self._is_figure = table.is_figure[table.shown_as]
        # Shape (equations, variables).
        self._parts = (matrix > 0).tocsr()
        self._has_hierarchy = any(len(f.groupings) > TOTAL + 1 for f in table.release.factors)
        if not self._has_hierarchy:
            return
        # Shape (variables, equations): where a variable is a part, and where it is the total.
        self._as_part = self._parts.T.tocsr()
        self._as_total = (matrix < 0).T.tocsr()
        # By equation: its total, the pattern of its parts, and its axis.
        self._total = matrix.indices[matrix.data < 0]
        starts = list(table.equations.first.values())
        first_part = self._parts.indices[self._parts.indptr[:-1]]
        self._parts_pattern = np.searchsorted(starts, first_part, side="right") - 1
        total_pattern = np.searchsorted(starts, self._total, side="right") - 1
        shapes = np.array([table.release.shape_of(pattern) for pattern in table.equations.first])
        is_summed = shapes[self._parts_pattern] != shapes[total_pattern]
        self._axis = np.select(
            [is_summed.sum(axis=1) == 0, is_summed.sum(axis=1) > 1],
            [_NO_AXIS, _SEVERAL_AXES],
            is_summed.argmax(axis=1),
        )

    def affected_by(self, equations: Array, is_hidden: Array) -> Iterator[Array]:
        """The figures of each sum that a change of the pattern in these equations may alter."""
        if not self._has_hierarchy:
            for equation in equations[:, None]:
                yield self._shown_as[self._hidden_parts(equation, is_hidden)]
            return
        for equation in self._with_those_above(equations, is_hidden)[:, None]:
            yield from self._descend(equation, int(self._axis[equation[0]]), is_hidden)

    def _hidden_parts(self, equations: Array, is_hidden: Array) -> Array:
        parts = self._parts.indices[entries_of(self._parts.indptr, equations)]
        return np.asarray(parts[is_hidden[self._shown_as[parts]] & self._is_figure[parts]])

    def _with_those_above(self, equations: Array, is_hidden: Array) -> Array:
        """These equations, and all from which a chain of suppressed totals leads down to them."""
        frontier = equations
        while len(frontier):
            totals = self._total[frontier]
            totals = totals[is_hidden[self._shown_as[totals]]]
            above = self._as_part.indices[entries_of(self._as_part.indptr, totals)]
            frontier = np.setdiff1d(above, equations)
            equations = np.union1d(equations, frontier)
        return equations

    def _descend(self, equations: Array, axis: int, is_hidden: Array) -> Iterator[Array]:
        """The suppressed parts of the equations, then the suppressed parts of those, and so on."""
        parts = self._hidden_parts(equations, is_hidden)
        # The sums below a single part are found from that part's equation.
        if len(parts) < 2:
            return
        yield self._shown_as[parts]
        if axis < 0:
            return
        below = self._as_total.indices[entries_of(self._as_total.indptr, parts)]
        below = below[(self._axis[below] == axis) | (self._axis[below] == _NO_AXIS)]
        # With several hierarchies of one factor, a group can be broken down in several ways.
        for breakdown in by_group(self._parts_pattern[below]).values():
            yield from self._descend(below[breakdown], axis, is_hidden)
