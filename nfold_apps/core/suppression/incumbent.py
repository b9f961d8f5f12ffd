"""The best safe pattern so far, and the best bound."""

from __future__ import annotations

import math
from functools import cached_property

from nfold_apps.core.arrays import Array
from nfold_apps.core.suppression.incremental_audit import IncrementalAudit, Snapshot
from nfold_apps.core.suppression.problem import Move


class PatternIncumbent:
    """Among patterns of equal cost, it keeps the one with the least sum of `tie_breakers`."""

    def __init__(self, costs: Array, tie_breakers: Array) -> None:
        self.costs = costs
        self.tie_breakers = tie_breakers
        self.snapshot: Snapshot | None = None
        self.cost = math.inf
        self.bound = 0.0
        self._tie_breaker = math.inf

    @property
    def is_hidden(self) -> Array | None:
        return None if self.snapshot is None else self.snapshot.is_hidden

    @cached_property
    def moves(self) -> list[Move]:
        """The moves that protect the pattern, once the search has ended."""
        return [] if self.snapshot is None else self.snapshot.moves()

    @property
    def gap(self) -> float:
        return (self.cost - self.bound) / max(self.cost, 1) if self.cost < math.inf else math.inf

    def submit(self, audit: IncrementalAudit) -> None:
        """Keep the audit's pattern, which must be safe, if it is the best so far."""
        rank = float(self.costs @ audit.is_hidden), float(self.tie_breakers @ audit.is_hidden)
        if rank < (self.cost, self._tie_breaker):
            self.cost, self._tie_breaker = rank
            self.snapshot = audit.snapshot()
