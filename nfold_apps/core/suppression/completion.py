"""Make a watched pattern safe by buying moves, and then publish what it can spare."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING

import numpy as np

from nfold_apps.core.arrays import Array, entries_of
from nfold_apps.core.runtime.clock import Clock
from nfold_apps.core.suppression.attacker_lp import cheapest_move
from nfold_apps.core.suppression.cuts import LENIENCE
from nfold_apps.core.suppression.incremental_audit import IncrementalAudit
from nfold_apps.core.suppression.problem import Move, Requirement

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# A move is sought among all figures of a table up to this size, until that has taken this effort.
_SMALL_TABLE, _THRIFTY_EFFORT = 6_000, 400_000_000
# Otherwise in boxes of these sizes. In a smaller one, a whole move is easier to find.
_BOXES = (800, 100, 1)
_TRIM_EFFORT = 300_000_000
# What a hidden figure costs a move, as a share of a usual candidate, so that moves stay short.
_TOLL = 1e-3
# A figure that more demands rest on is left hidden, since checking them all would take long.
_MOST_USERS = 40


class Unprotectable(Exception):
    """These demands are not met even with every candidate hidden."""

    def __init__(self, demands: list[Requirement]) -> None:
        super().__init__(demands)
        self.demands = demands


class Completion:
    def __init__(
        self,
        watch: IncrementalAudit,
        further: Callable[[IncrementalAudit], Iterable[Requirement]],
        costs: Array,
        ties: Array,
        clock: Clock,
    ) -> None:
        self._watch, self._further, self._clock = watch, further, clock
        is_movable = watch.figures.is_movable
        self._is_small = (
            is_movable & watch.figures.is_candidate
        ).sum() <= _SMALL_TABLE and is_movable.sum() <= 4 * _SMALL_TABLE
        usual = float(np.median(costs[costs > 0])) if costs.any() else 1.0
        ranks = np.argsort(np.argsort(ties, kind="stable")) / len(ties)
        self._prices = costs / usual + _TOLL + 0.1 * ranks

    def open_demands(self) -> Iterator[int]:
        """Each open demand once, and then those that turn up meanwhile."""
        watch, given = self._watch, set[int]()
        while True:
            watch.ask(self._further(watch))
            watch.changed.clear()
            if not (waiting := [k for k in watch.open_demands() if k not in given]):
                return
            given.update(waiting)
            yield from (k for k in waiting if watch.wanted(k))

    def complete(self) -> Array:
        """Return the figures that were hidden for it."""
        before = self._watch.is_hidden.copy()
        self._meet_all()
        self._publish_idle()
        return np.flatnonzero(self._watch.is_hidden & ~before)

    def _meet_all(self) -> None:
        watch = self._watch
        last = self._clock.effort + _THRIFTY_EFFORT
        for k in self.open_demands():
            self._clock.check()
            places = self._places(watch.demands[k], is_thrifty=self._clock.effort < last)
            if not any(self._buy(k, among) for among in places):
                return self.require_possible()

    def _publish_idle(self) -> None:
        """No move needs a figure that none touches. But without it, a sum may need guarding."""
        watch = self._watch
        is_idle = watch.is_hidden & watch.figures.is_candidate
        is_idle[[figure for move in watch.distinct_moves() for figure in move]] = False
        if is_idle.any():
            self._publishes(np.flatnonzero(is_idle))

    def require_possible(self) -> None:
        """Hide every candidate, and raise Unprotectable if that is not enough."""
        watch = self._watch
        watch.hide(np.flatnonzero(watch.figures.is_candidate))
        watch.walk(self._clock)
        unmet = [
            watch.demands[k]
            for k in self.open_demands()
            if not (watch.meets(k, self._clock) or watch.meets(k, self._clock, exactly=True))
        ]
        if unmet:
            raise Unprotectable(unmet)

    def _places(self, demand: Requirement, *, is_thrifty: bool) -> Iterator[Array]:
        """Sets of figures among which to look for a move, one after the other."""
        watch, is_movable = self._watch, self._watch.figures.is_movable
        if is_thrifty and self._is_small:
            yield np.union1d(np.flatnonzero(is_movable), demand.figures)
        for most in _BOXES:
            each = max(most // len(demand.figures), 1)
            boxes = [watch.nearby.box(figure, watch.is_hidden, each) for figure in demand.figures]
            yield np.unique(np.concatenate(boxes))
        yield np.union1d(np.flatnonzero(is_movable), demand.figures)

    def _buy(self, k: int, among: Array) -> bool:
        """Hide the cheapest moves among some figures that meet a demand."""
        watch, figures, demand = self._watch, self._watch.figures, self._watch.demands[k]
        while shifts := watch.wanted(k):
            prices, offers = np.where(watch.is_hidden[among], _TOLL, self._prices[among]), []
            for shift in shifts:
                move = cheapest_move(figures, among, prices, demand, shift, self._clock)
                reached = demand.shift_by(move) / shift
                offers.append((reached < 1 - LENIENCE, self._price(move), move))
                if not any(offers[-1][:2]):
                    break
            for *_, move in sorted(offers, key=lambda offer: offer[:2]):
                if watch.wanted(k):
                    watch.hide(np.array(list(move), int))
                    watch.offer(move)
            if watch.wanted(k) == shifts:
                return False
        return True

    def _price(self, move: Move) -> float:
        moved = np.array(list(move), int)
        return float(self._prices[moved] @ ~self._watch.is_hidden[moved])

    def trim(self, bought: Array, cuts: csr_array, least: Array) -> None:
        """Try to publish the bought figures, and those in the same sums, the dearest first."""
        watch, figures = self._watch, self._watch.figures
        near = np.union1d(bought, figures.members_of(figures.rows_with(bought)))
        near = near[figures.is_candidate[near] & watch.is_hidden[near]]
        columns, spare = cuts.tocsc(), cuts @ watch.is_hidden - least
        last = self._clock.effort + _TRIM_EFFORT
        for figure in near[np.argsort(-self._prices[near], kind="stable")].tolist():
            self._clock.check()
            if self._clock.effort > last:
                break
            if not watch.is_hidden[figure]:
                continue
            going = _falling_with(figure, cuts, columns, spare, watch.is_hidden)
            if going is not None and self._publishes(going):
                at = entries_of(columns.indptr, going)
                np.subtract.at(spare, columns.indices[at], columns.data[at])
        self._publish_idle()

    def _publishes(self, going: Array) -> bool:
        """Publish these figures if every demand can do without them."""
        watch = self._watch
        users = {k for figure in going.tolist() for k in watch.users(figure)}
        if len(users) > _MOST_USERS:
            return False
        moves = [move for k in users for move in watch.moves[k]]
        watch.publish(going)
        if all(watch.meets(k, self._clock) for k in self.open_demands()):
            return True
        watch.hide(going)
        for move in moves:
            watch.offer(move)
        self._meet_all()
        return False


def _falling_with(
    figure: int, cuts: csr_array, columns: csr_array, spare: Array, is_hidden: Array
) -> Array | None:
    """The figure, and those that are idle without it. None if the cuts show that it is needed."""
    going, lost = [figure], dict[int, float]()
    for own in going:
        at = np.s_[columns.indptr[own] : columns.indptr[own + 1]]
        for row, weight in zip(
            columns.indices[at].tolist(), columns.data[at].tolist(), strict=True
        ):
            lost[row] = lost.get(row, 0.0) + weight
            if weight > 0 and spare[row] - lost[row] < -LENIENCE:
                members = np.s_[cuts.indptr[row] : cuts.indptr[row + 1]]
                idle = cuts.indices[members][cuts.data[members] < 0]
                if len(idle) != 1:
                    return None
                going += [int(idle[0])] * bool(idle[0] not in going and is_hidden[idle[0]])
    return np.array(going)
