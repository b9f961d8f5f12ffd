"""Best-first (best-bound) node selection, and the global dual bound of a branch-and-bound tree.

See Wolsey, "Integer Programming", 1998, chapter 7. The caller solves, prunes and branches. A node
may be closed when its bound is merely within the allowed gap of the incumbent, so the bounds of
closed nodes still count toward the global dual bound.
"""

from __future__ import annotations

import heapq
import itertools
import math
from typing import Generic, TypeVar

from nfold_apps.core.model.incumbent import Value

NodeT = TypeVar("NodeT")


class NodeQueue(Generic[NodeT]):
    """The open nodes of a minimisation, each with a lower bound on all of its points.

    Among equal bounds, `newest_first` dives toward a feasible point; otherwise the oldest node
    comes first. Nodes themselves are never compared.
    """

    def __init__(self, *, newest_first: bool) -> None:
        self._heap: list[tuple[Value, int, NodeT]] = []
        self._tie_breakers = itertools.count(0, -1 if newest_first else 1)
        self._least_closed_bound: Value = math.inf

    def __len__(self) -> int:
        return len(self._heap)

    def push(self, bound: Value, node: NodeT) -> None:
        heapq.heappush(self._heap, (bound, next(self._tie_breakers), node))

    def pop(self) -> tuple[Value, NodeT]:
        """Remove the node of least bound, and return that bound and the node.

        Before it reads `dual_bound` again, the caller must push or close every part of the node
        that is not proven infeasible.
        """
        bound, _, node = heapq.heappop(self._heap)
        return bound, node

    def close(self, bound: Value) -> None:
        """Account for a part of the tree that has this bound, and is searched no further."""
        self._least_closed_bound = min(self._least_closed_bound, bound)

    @property
    def dual_bound(self) -> Value:
        """The least bound of all open and closed nodes. Infinity says that no point exists."""
        return min(self._least_closed_bound, self._heap[0][0] if self._heap else math.inf)
