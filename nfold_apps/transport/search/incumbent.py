"""The best plan of a network so far, checked exactly, and the best bound on any."""

from __future__ import annotations

import math
from fractions import Fraction

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.core.mip.problem import Money
from nfold_apps.core.model.solution import RELATIVE_GAP, WITHIN_GAP, Solution
from nfold_apps.transport.model import money
from nfold_apps.transport.model.checking import Checked, flows_of
from nfold_apps.transport.model.network import Network

# What is left of costs that cancel, as a share of their size.
_NOISE = 2.0**-46


class Best:
    def __init__(self, network: Network, gap: float) -> None:
        self._network, self.gap, self._priced = network, gap, money.in_units(network)
        self.shipped: Array | None = None
        self.value: Money = math.inf
        self.bound: Money = -math.inf
        self.proof, self._noise = "", 0.0
        # A solver's own figures, which are not checked yet.
        self.seen = math.inf, -math.inf
        # Costs differ by whole steps; or this is 0.
        self._step = self._priced.unit * self._priced.on_grid

    def offer(self, shipped: Array) -> bool:
        """Keep a plan if it is the best so far. Return whether it keeps every limit."""
        checked = Checked(self._network, flows_of(self._network, shipped))
        if checked.breaches or shipped.min(initial=0) < 0:
            return False
        if (value := money.exact_cost(self._priced, checked.tally)) < self.value:
            self.shipped, self.value = shipped, value
            self._noise = _NOISE * float(np.abs(self._network.lane_costs(shipped)).sum())
        return True

    def prove(self, bound: Money, proof: str) -> None:
        if (bound := self._raised(bound)) > self.bound:
            self.bound, self.proof = bound, proof

    def _raised(self, bound: Money) -> Money:
        if self._step and math.isfinite(bound):
            return math.ceil(Fraction(bound) / self._step) * self._step
        return bound

    def _tolerance(self, value: Money) -> float:
        return 0.0 if self._step else max(RELATIVE_GAP * abs(float(value)), self._noise)

    def allowance(self, value: Money) -> float:
        """How far below a plan's cost a bound may lie, and be sure to settle it."""
        return 0.999 * max(float(self._step), self._tolerance(value), self.gap * abs(float(value)))

    def settles(self, bound: Money) -> bool:
        if self.shipped is None:
            return bound == math.inf
        allowed = max(self._tolerance(self.value), self.gap * abs(float(self.value)))
        return self.value - self._raised(bound) <= allowed

    def relative_gap(self) -> float:
        value, bound = min(float(self.value), self.seen[0]), max(float(self.bound), self.seen[1])
        return max(value - bound, 0.0) / abs(value) if 0 < abs(value) < math.inf else math.inf

    def solution(self, why_open: str) -> Solution:
        bound = min(self.bound, self.value)
        if self.shipped is None:
            if bound == math.inf:
                return Solution("infeasible", bound=math.inf, proof=self.proof)
            return Solution("unknown", bound=float(bound), proof=why_open)
        value = money.as_number(self._priced, Fraction(self.value))
        least = (
            money.as_number(self._priced, Fraction(bound)) if math.isfinite(bound) else -math.inf
        )
        if self.value - bound <= self._tolerance(self.value):
            return Solution("optimal", None, value, least, self.proof)
        return Solution(
            "feasible", None, value, least, WITHIN_GAP if self.settles(bound) else why_open
        )
