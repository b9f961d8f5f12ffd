"""The search for the cheapest safe pattern.

Each round takes a promising pattern, cuts it off where it fails, completes it, and trims it. The
pattern is the cheapest that keeps all cuts, which gives the bound too. Where that one is far from
safe, it comes from elimination instead.
"""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.core.runtime.clock import Clock, OutOfTime
from nfold_apps.core.suppression import cuts, gauss
from nfold_apps.core.suppression.completion import Completion
from nfold_apps.core.suppression.incremental_audit import IncrementalAudit
from nfold_apps.core.suppression.master import PROVE, RELAX, Effort, MasterProblem
from nfold_apps.core.suppression.problem import Move, Requirement, SuppressionProblem

# The fixed effort, which is a few seconds' worth: no round starts after so many, or so many in a
# row that gained nothing, or this effort.
_ROUNDS, _STALLS, _EFFORT = 30, 3, 900_000_000
# It also ends this near to the bound. A large table may end further off.
_NEAR_ENOUGH, _NEAR_ENOUGH_IF_LARGE = 0.01, 0.02
# A pattern is far from safe if completing it costs this share more.
_FAR = 0.04
# In the fixed effort, the search for cuts ends after so many demands in a row that gave none.
_FRUITLESS = 12
# A large table gets so many rounds of cuts alone, while they are this share of the secondaries,
# unless fewer seconds than these are left.
_CUTS_FIRST, _FEW_CUTS, _SHORT_LIMIT = 3, 0.1, 10
# Partners are asked for from the start in sums up to this long, and in all of a small table.
_SHORT_SUM, _SMALL_TABLE = 20, 12_000


@dataclass
class Choice:
    """The best safe pattern so far, if any: its moves, its cost, and a bound on all others'."""

    is_hidden: Array | None = None
    moves: list[Move] = field(default_factory=list)
    cost: float = math.inf
    bound: float = 0.0

    @property
    def gap(self) -> float:
        return (self.cost - self.bound) / max(self.cost, 1) if self.cost < math.inf else math.inf


def choose(
    figures: SuppressionProblem,
    demands: Sequence[Requirement],
    further: Callable[[IncrementalAudit], Iterable[Requirement]],
    costs: Array,
    ties: Array,
    gap: float | None,
    clock: Clock,
) -> Choice:
    """Costs are whole numbers, for the candidates. With no `gap`, the effort is fixed.

    `further` gives the demands that depend on the pattern and its moves. Raises Unprotectable.
    """
    watch = IncrementalAudit(figures, figures.is_always_hidden)
    watch.ask(demands)
    costs = costs * figures.is_candidate
    search = _Search(watch, Completion(watch, further, costs, ties, clock), costs, ties, clock)
    clock.gap = lambda: search.best.gap
    with contextlib.suppress(OutOfTime):
        search.for_a_while(gap)
        if gap is not None or search.is_tiny:
            search.to_the_end(gap)
    return search.best


class _Search:
    def __init__(
        self,
        watch: IncrementalAudit,
        completion: Completion,
        costs: Array,
        ties: Array,
        clock: Clock,
    ) -> None:
        self._watch, self._figures, self._clock = watch, watch.figures, clock
        self._costs, self._ties, self.best = costs, ties, Choice()
        self._cover, self._partners = MasterProblem(costs, ties), cuts.Partners(watch.figures)
        self._completion = completion
        self.is_tiny = watch.figures.is_movable.sum() <= gauss.FEW_FIGURES

    def for_a_while(self, gap: float | None) -> None:
        """Never branch on a large program."""
        best, clock = self.best, self._clock
        sensitive = np.array([demand.figures[0] for demand in self._watch.demands], int)
        eliminator = gauss.Greedy(self._figures, sensitive, self._costs, clock)
        enough = _NEAR_ENOUGH if len(self._costs) <= _SMALL_TABLE else _NEAR_ENOUGH_IF_LARGE
        # Elimination knows nothing of how far a figure moves.
        eliminates = (
            eliminator.suits
            and self._figures.integer
            and all(own[1:4] == (0, 0, 1) for own in self._watch.demands)
        )
        enough = enough if gap is None else gap
        with clock.stage("cover"):
            self._add_first_cuts()
        pattern, is_far, stalls = self._covering(RELAX), False, 0
        # In a large table, a cut costs far less than a purchase, and new parts are solved at once.
        for _ in range(
            _CUTS_FIRST if len(pattern) > _SMALL_TABLE and clock.seconds_left > _SHORT_LIMIT else 0
        ):
            with clock.stage("cuts"):
                new = self._add_cuts(pattern, exactly=False)
            pattern = self._covering(RELAX)
            if new < _FEW_CUTS * self._cover.is_taken.sum():
                break
        for _ in range(_ROUNDS):
            before, new = best.gap, self._round(pattern, exactly=False)
            stalls = stalls + 1 if best.gap >= before else 0
            is_far |= best.cost > (1 + _FAR) * (self._costs @ pattern) + 1
            if best.gap <= enough or self.is_tiny or stalls > _STALLS:
                return
            if new and not (is_far and eliminates):
                pattern = self._covering(RELAX)
            elif eliminates and best.is_hidden is not None:
                with clock.stage("eliminate"):
                    pattern = eliminator.improved(best.is_hidden, self._cover.rows())
                is_far = True
            else:
                return
            if best.gap <= enough or clock.effort > _EFFORT:
                return

    def to_the_end(self, gap: float | None) -> None:
        """Branch, until the bound is near enough. In a tiny table, ties are settled as well."""
        best, last = self.best, self._clock.effort + _EFFORT
        for done in itertools.count():
            if best.gap <= (gap or 0) and (not self.is_tiny or gap or done >= _ROUNDS):
                return
            if gap is None and (done >= _ROUNDS or self._clock.effort > last):
                return
            if not self._round(self._covering(RELAX if gap is None else PROVE), exactly=True):
                return

    def _covering(self, effort: Effort) -> Array:
        with self._clock.stage("cover"):
            self._cover.solve(self._clock, effort)
        self.best.bound = min(self._cover.bound, self.best.cost)
        return np.asarray(self._figures.is_always_hidden | self._cover.is_taken)

    def _round(self, pattern: Array, *, exactly: bool) -> int:
        """Return how many cuts are new."""
        with self._clock.stage("cuts"):
            new = self._add_cuts(pattern, exactly=exactly)
        with self._clock.stage("complete"):
            bought = self._completion.complete()
        self._offer()
        with self._clock.stage("trim"):
            self._completion.trim(bought, *self._cover.rows())
        self._offer()
        return new

    def _add_first_cuts(self) -> None:
        figures, partners = self._figures, self._partners
        first = list(cuts.covers(figures, self._watch.demands))
        if any(cut.weights.sum() < cut.least - cuts.LENIENCE for cut in first):
            self._completion.require_possible()
        self._cover.add(first)
        lonely = partners.lonely(figures.is_always_hidden)
        if len(self._costs) > _SMALL_TABLE:
            lonely = lonely[
                np.diff(figures.matrix.indptr)[figures.entry_rows[lonely]] <= _SHORT_SUM
            ]
        self._cover.add(map(partners.cut, lonely))

    def _add_cuts(self, is_hidden: Array, *, exactly: bool) -> int:
        """Audit a pattern, and cut it off where it fails. Only `exactly` is that sure to happen."""
        watch, partners, clock = self._watch, self._partners, self._clock
        lonely = partners.lonely(is_hidden)
        lonely = lonely[is_hidden[self._figures.matrix.indices[lonely]]]
        new, fruitless = self._cover.add(map(partners.cut, lonely)), 0
        watch.change_to(is_hidden)
        watch.walk(clock)
        # Figures that one argument involves are mostly stuck for that one reason.
        is_explained = np.zeros(len(is_hidden), bool)
        for k in self._completion.open_demands():
            clock.check()
            if is_explained[list(watch.demands[k].figures)].all():
                continue
            found, involved = cuts.against(watch, k, clock, widely=exactly)
            is_explained[involved] = True
            if not found and not watch.meets(k, clock) and exactly:
                is_met = watch.meets(k, clock, exactly=True)
                found = [] if is_met else [cuts.something_more(watch, k)]
            added = self._cover.add(found)
            new, fruitless = new + added, 0 if added else fruitless + bool(watch.wanted(k))
            if fruitless > _FRUITLESS and not exactly and len(is_hidden) <= _SMALL_TABLE:
                break
        return new

    def _offer(self) -> None:
        """Keep the watched pattern, which is safe, if it is the best so far."""
        best, is_hidden = self.best, self._watch.is_hidden
        rank = self._costs @ is_hidden, self._ties @ is_hidden
        if best.is_hidden is None or rank < (best.cost, self._ties @ best.is_hidden):
            best.is_hidden, best.cost = is_hidden.copy(), float(rank[0])
            best.moves = self._watch.distinct_moves()
