"""An incremental audit, which follows a changing suppression pattern.

A full audit solves the attacker's problems for every sensitive cell. Here each requirement keeps
the moves that meet it, as its *certificate*. Hiding a cell invalidates no move. Publishing one
invalidates those that touch it, and only their requirements are checked again.

A move is stretched both ways as far as the slacks allow, and so serves most sensitive cells that it
touches. Recent moves are kept as spares. An insider rules out the moves that touch a cell of
theirs, so a certificate holds moves that have no insider in common.
"""

from __future__ import annotations

from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import zip_longest
from typing import NamedTuple

import numpy as np

from nfold_apps.core.arrays import Array, by_group
from nfold_apps.core.suppression.moves import StretchedMove
from nfold_apps.core.suppression.problem import Move, Requirement, SuppressionProblem
from nfold_apps.core.suppression.settings import SETTINGS

# A continuous move may fall short by this share, which allows for the LP's rounding errors.
_SHIFT_TOLERANCE = 1e-9
# From the hidden cells and those that changed since its last call, to the requirements raised.
LazyRequirements = Callable[[set[int], set[int]], Iterable[Requirement]]


class Need(NamedTuple):
    """What a requirement lacks next."""

    # As it stands against the attacker in question.
    requirement: Requirement
    # A move by any one of these would help.
    shifts: tuple[float, ...]
    # How far the move should stretch the other way, so that no second one is needed.
    back_shift: float = 0.0
    # The cells of other insiders who can rule out the moves so far, and so are best left alone.
    to_avoid: tuple[int, ...] = ()


class Snapshot(NamedTuple):
    """A safe pattern, and the certificate of each requirement that was known by then."""

    is_hidden: Array
    certificates: list[Sequence[StretchedMove]]

    def moves(self) -> list[Move]:
        used = dict.fromkeys(move for moves in self.certificates for move in moves)
        return [end for move in used for end in move.ends()]


class _Offer(NamedTuple):
    """How far a move lowers and raises the sum of one requirement."""

    fall: float
    rise: float
    move: StretchedMove


class IncrementalAudit:
    """A pattern, its requirements, and their certificates. `k` is the index of a requirement."""

    def __init__(
        self,
        problem: SuppressionProblem,
        requirements: Iterable[Requirement],
        lazy_requirements: LazyRequirements | None = None,
    ) -> None:
        self.problem = problem
        self.is_hidden = problem.is_always_hidden.copy()
        # The same as a set, which is faster to ask about a few cells.
        self.hidden = set(np.flatnonzero(self.is_hidden).tolist())
        self.requirements: list[Requirement] = []
        self._certificates: list[Sequence[StretchedMove]] = []
        self._indices: dict[Requirement, int] = {}
        self._open: set[int] = set()
        self._lazy_requirements = lazy_requirements
        self._changed = set(self.hidden)
        # By cell: the moves of certificates that touch it, and the latest moves that do.
        self._used_on: defaultdict[int, set[StretchedMove]] = defaultdict(set)
        self._spares_on: defaultdict[int, deque[StretchedMove]] = defaultdict(
            lambda: deque(maxlen=SETTINGS.spare_moves)
        )
        # By cell: the requirements that it is a condition of.
        self._conditional_on: defaultdict[int, set[int]] = defaultdict(set)
        self._known_to: dict[int, tuple[int, ...]] = {}
        if problem.insiders is not None:
            groups = by_group(problem.insiders.known_to)
            self._known_to = {insider: tuple(cells.tolist()) for insider, cells in groups.items()}
        # Since the checkpoint: the cells whose state differs, and the certificates replaced.
        self.flipped: set[int] = set()
        self._replaced: dict[int, Sequence[StretchedMove]] = {}
        self._add(requirements)

    def hide(self, cells: Iterable[int]) -> None:
        self._flip([cell for cell in cells if cell not in self.hidden])

    def publish(self, cells: Iterable[int]) -> None:
        self._flip([cell for cell in cells if cell in self.hidden])

    def change_to(self, is_hidden: Array) -> None:
        self._flip(np.flatnonzero(self.is_hidden != is_hidden).tolist())

    def checkpoint(self) -> None:
        """Remember the present state, in which every requirement must be met."""
        self.flipped, self._replaced = set(), {}

    @property
    def replaced_count(self) -> int:
        """How many certificates have changed since the checkpoint."""
        return len(self._replaced)

    def roll_back(self) -> None:
        self._flip(list(self.flipped))
        for k, certificate in list(self._replaced.items()):
            self._certify(k, certificate)
        self._open.clear()
        self._changed.clear()
        self.checkpoint()

    def snapshot(self) -> Snapshot:
        """The present state, in which every requirement must be met."""
        return Snapshot(self.is_hidden.copy(), list(self._certificates))

    def restore(self, snapshot: Snapshot) -> None:
        self.change_to(snapshot.is_hidden)
        for k, certificate in zip_longest(range(len(self.requirements)), snapshot.certificates):
            if self._certificates[k] is not certificate:
                self._certify(k, certificate or ())
        self._open.clear()
        self._changed.clear()

    def is_idle(self, cell: int) -> bool:
        """Whether no certificate rests on the cell."""
        return not self._used_on.get(cell)

    def move_to_repair(self, k: int, shift: float) -> Move:
        """A long move that has shifted requirement k's sum so far, or an empty one."""
        cells = self.requirements[k].cells
        for move in (*self._replaced.get(k, ()), *self._certificates[k]):
            is_long = len(move.changes) >= SETTINGS.long_move_cells
            if is_long and move.reach(cells)[shift > 0] >= abs(shift) * (1 - _SHIFT_TOLERANCE):
                factor = shift / move.shift_of(cells)
                if not self.problem.integer or factor.is_integer():
                    return {cell: factor * change for cell, change in move.changes.items()}
        return {}

    def released_cells(self) -> set[int]:
        """The cells of moves that have left all certificates since the checkpoint."""
        moves = {move for certificate in self._replaced.values() for move in certificate}
        return {cell for move in moves if not move.users for cell in move.changes}

    def add_move(self, move: Move) -> StretchedMove:
        stretched = StretchedMove(self.problem, move)
        for cell in move:
            self._spares_on[cell].append(stretched)
        return stretched

    def add_moves(self, moves: Iterable[Move]) -> None:
        """Offer each to every open requirement, since there may be too many to keep as spares."""
        stretched = [self.add_move(move) for move in moves]
        for k in sorted(self._open) if stretched else ():
            cell = self.requirements[k].cells[0]
            self.need_of(k, [move for move in stretched if cell in move.changes])

    def open_requirements(self) -> Iterator[int]:
        """Each requirement that may be unmet once, the highest levels first, then the lazy ones."""
        yielded: set[int] = set()
        while True:
            if self._open <= yielded and self._lazy_requirements is not None:
                changed, self._changed = self._changed, set()
                self._add(self._lazy_requirements(self.hidden, changed))
            if not (waiting := self._open - yielded):
                return
            yielded = (yielded & self._open) | waiting
            for k in sorted(waiting, key=lambda k: (-max(self.requirements[k].levels), k)):
                yield k
                if k not in self._open:
                    yielded.discard(k)

    def need_of(self, k: int, found: Sequence[StretchedMove] = ()) -> Need | None:
        """Build a certificate from spares and the moves `found`, and say what it still lacks."""
        if k not in self._open:
            return None
        requirement = self.requirements[k]
        if not self._applies(requirement):
            self._certify(k, ())
            self._open.discard(k)
            return None
        offers = self._offers(requirement, [*self._certificates[k], *found])
        certificate, shifts = self._select(requirement, offers)
        back_shift = requirement.lower_level if shifts == (requirement.upper_level,) else 0.0
        need = Need(requirement, shifts, back_shift) if shifts else None
        threats: set[int] = set()
        if not shifts and self.problem.insiders is not None and len(requirement.cells) == 1:
            threats = threats.union(*(move.insiders for move in certificate))
            threats.discard(self.problem.insiders.owner[requirement.cells[0]])
        while threats and need is None:
            insider = min(threats)
            against = requirement._replace(lower_level=0.0, known=self._known_to[insider])
            moves, shifts = self._select(
                against, [offer for offer in offers if insider not in offer.move.insiders]
            )
            certificate += moves
            if shifts:
                others = (cell for other in threats - {insider} for cell in self._known_to[other])
                need = Need(against, shifts, to_avoid=tuple(others))
            threats &= frozenset().union(*(move.insiders for move in moves))
        self._certify(k, certificate)
        if need is None:
            self._open.discard(k)
        return need

    def _add(self, requirements: Iterable[Requirement]) -> None:
        for requirement in requirements:
            k = self._indices.setdefault(requirement, len(self.requirements))
            if k == len(self.requirements):
                self.requirements.append(requirement)
                self._certificates.append(())
            if not self._certificates[k]:
                self._open.add(k)
            for cell in (*requirement.if_hidden, *requirement.if_published):
                self._conditional_on[cell].add(k)

    def _applies(self, requirement: Requirement) -> bool:
        hidden = self.hidden
        return hidden.issuperset(requirement.if_hidden) and hidden.isdisjoint(
            requirement.if_published
        )

    def _flip(self, cells: list[int]) -> None:
        self.is_hidden[cells] ^= True
        self.hidden.symmetric_difference_update(cells)
        self.flipped.symmetric_difference_update(cells)
        self._changed.update(cells)
        for cell in cells:
            users = {k for move in self._used_on.get(cell, ()) for k in move.users}
            for k in users:
                self._certify(k, [m for m in self._certificates[k] if cell not in m.changes])
            self._open |= users
            for k in self._conditional_on.get(cell, ()):
                if self._certificates[k]:
                    self._certify(k, ())

    def _certify(self, k: int, certificate: Sequence[StretchedMove]) -> None:
        previous = self._certificates[k]
        self._replaced.setdefault(k, previous)
        self._certificates[k] = certificate
        for move in certificate:
            if not move.users:
                for cell in move.changes:
                    self._used_on[cell].add(move)
            move.users.add(k)
        for move in previous:
            if move not in certificate and k in move.users:
                move.users.remove(k)
                if not move.users:
                    for cell in move.changes:
                        self._used_on[cell].remove(move)

    def _offers(self, requirement: Requirement, moves: list[StretchedMove]) -> list[_Offer]:
        """The valid moves that shift the sum. Those in use come first, which leaves cells idle."""
        for cell in requirement.cells:
            moves += self._spares_on.get(cell, ())
        offers = [
            _Offer(*move.reach(requirement.cells), move)
            for move in dict.fromkeys(moves)
            if move.users or self.hidden.issuperset(move.changes)
        ]
        offers.sort(key=lambda offer: (not offer.move.users, offer.move.rank))
        return offers

    def _select(
        self, requirement: Requirement, offers: list[_Offer]
    ) -> tuple[list[StretchedMove], tuple[float, ...]]:
        """One move that meets the levels, or else the best each way and the shifts they lack."""
        allowance = 1.0 if self.problem.integer else 1 - _SHIFT_TOLERANCE
        lower, upper, sliding = (allowance * level for level in requirement.levels)
        for fall, rise, move in offers:
            if fall >= lower and rise >= upper and fall + rise >= sliding:
                return [move], ()
        down = max(offers, key=lambda offer: offer.fall, default=None)
        up = max(offers, key=lambda offer: offer.rise, default=None)
        fall, rise = (down.fall, up.rise) if down and up else (0.0, 0.0)
        moves = [offer.move for offer, shift in ((down, fall), (up, rise)) if offer and shift]
        if rise < upper:
            return moves, (requirement.upper_level,)
        if fall < lower:
            return moves, (-requirement.lower_level,)
        if fall + rise < sliding:
            return moves, (requirement.sliding_level - fall, rise - requirement.sliding_level)
        return moves, ()
