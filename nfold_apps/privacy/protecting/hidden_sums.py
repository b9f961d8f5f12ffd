"""The sums of suppressed cells that one line of a table gives away.

A total less its published parts is the sum of its suppressed parts. In a hierarchy the subtraction
goes on through each suppressed subtotal, and so gives sums of cells in different branches. This
module finds those sums from the table's equations, for the search. guard_proof.py finds them again
from the printed labels.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from nfold_apps.core.arrays import Matrix
from nfold_apps.privacy.protecting.confidential import ConfidentialTable
from nfold_apps.privacy.release import TOTAL

# In place of the axis along which an equation sums: it only equates two groupings with the same
# groups, or it sums along several axes at once, as over the cells under linked tables.
_NO_AXIS = -1
_SEVERAL_AXES = -2


class HiddenSum(NamedTuple):
    # The suppressed figures whose sum is given away, sorted.
    parts: tuple[int, ...]
    # All figures of their level, and of the levels that the subtraction went through.
    among: list[int]
    above: list[int]


class HiddenSums:
    """An *equation* is a row of the table's matrix: its parts, less their total, are zero.

    The search asks about a few figures at a time, for which lists are faster than arrays.
    """

    def __init__(self, table: ConfidentialTable) -> None:
        matrix = table.equations.system.matrix
        parts = (matrix > 0).tocsr()
        # By equation: its parts, without those that no table shows.
        is_figure = table.is_figure.tolist()
        shown_as = self._shown_as = table.shown_as.tolist()
        self._parts = [
            [variable for variable in row if is_figure[shown_as[variable]]] for row in _lists(parts)
        ]
        # By figure: the equations in which it is a part.
        self._as_part: list[list[int]] = [[] for _ in shown_as]
        for equation, variables in enumerate(self._parts):
            for variable in variables:
                self._as_part[shown_as[variable]].append(equation)
        self._has_hierarchy = any(len(f.groupings) > TOTAL + 1 for f in table.release.factors)
        if not self._has_hierarchy:
            return
        # By variable: the equations in which it is the total.
        self._as_total = _lists((matrix < 0).T.tocsr())
        # By equation: its total, the pattern of its parts, and its axis.
        totals = matrix.indices[matrix.data < 0]
        starts = list(table.equations.first.values())
        parts_pattern = np.searchsorted(starts, parts.indices[parts.indptr[:-1]], side="right") - 1
        total_pattern = np.searchsorted(starts, totals, side="right") - 1
        shapes = np.array([table.release.shape_of(pattern) for pattern in table.equations.first])
        is_summed = shapes[parts_pattern] != shapes[total_pattern]
        self._total: list[int] = table.shown_as[totals].tolist()
        self._parts_pattern: list[int] = parts_pattern.tolist()
        self._axis: list[int] = np.select(
            [is_summed.sum(axis=1) == 0, is_summed.sum(axis=1) > 1],
            [_NO_AXIS, _SEVERAL_AXES],
            is_summed.argmax(axis=1),
        ).tolist()

    def affected_by(self, changed: set[int], hidden: set[int]) -> Iterator[HiddenSum]:
        """Each sum that hiding or publishing the `changed` figures may have altered."""
        equations = {equation for figure in changed for equation in self._as_part[figure]}
        if self._has_hierarchy:
            equations = self._with_those_above(equations, hidden)
        for equation in sorted(equations):
            axis = self._axis[equation] if self._has_hierarchy else _NO_AXIS
            yield from self._descend([equation], axis, [], hidden)

    def _with_those_above(self, equations: set[int], hidden: set[int]) -> set[int]:
        """These equations, and all that lead down to them along one axis, by suppressed totals."""
        waiting = [(equation, self._axis[equation]) for equation in equations]
        reached = set(waiting)
        for equation, axis in waiting:
            if self._total[equation] not in hidden:
                continue
            for above in self._as_part[self._total[equation]]:
                if axis == _NO_AXIS or self._axis[above] in (axis, _NO_AXIS):
                    step = above, self._axis[above] if axis == _NO_AXIS else axis
                    if step not in reached:
                        reached.add(step)
                        waiting.append(step)
        return {equation for equation, _ in reached}

    def _descend(
        self, equations: list[int], axis: int, above: list[int], hidden: set[int]
    ) -> Iterator[HiddenSum]:
        """The suppressed parts of the equations, then the suppressed parts of those, and so on."""
        shown_as = self._shown_as
        variables = [variable for equation in equations for variable in self._parts[equation]]
        parts = [variable for variable in variables if shown_as[variable] in hidden]
        # The sums below a single part are found from that part's equation.
        if len(parts) < 2:
            return
        among = [shown_as[variable] for variable in variables]
        yield HiddenSum(tuple(sorted(shown_as[part] for part in parts)), among, above)
        if axis < 0:
            return
        # With several hierarchies of one factor, a group can be broken down in several ways.
        breakdowns = defaultdict(list)
        for part in parts:
            for below in self._as_total[part]:
                if self._axis[below] in (axis, _NO_AXIS):
                    breakdowns[self._parts_pattern[below]].append(below)
        for breakdown in breakdowns.values():
            yield from self._descend(breakdown, axis, above + among, hidden)


def _lists(matrix: Matrix) -> list[list[int]]:
    """The columns of each row's entries."""
    columns = matrix.indices.tolist()
    return [columns[first:last] for first, last in pairwise(matrix.indptr.tolist())]
