"""The dynamic program (Definition 3.3, Lemma 3.4).

It has a stage for each brick, and an arc for each sum of that brick's Graver moves. Three facts
make it smaller than in the paper, and lose no Graver step:

- A state need only remember A1 h.
- A Graver step is at most g brick moves whose effects cancel. Either the moves so far or those
  still to come are at most g/2, so the states are the effects of at most g/2 moves.
- It uses at most g bricks, so only the g cheapest bricks for each effect can matter.
"""

from __future__ import annotations

import contextlib
from dataclasses import dataclass

import numpy as np

from nfold_apps.core import arrays
from nfold_apps.core.arrays import Array
from nfold_apps.core.graver.basis import graver, way_out
from nfold_apps.core.graver.states import complexity, effects_of, sums_of
from nfold_apps.core.model.nfold_constraints import NFoldConstraints
from nfold_apps.core.runtime.clock import Clock
from nfold_apps.core.runtime.jit import kernel
from nfold_apps.core.runtime.threads import slices
from nfold_apps.errors import LimitError

# Transitions between looks at the clock; and how many are cheap enough not to prune.
_BURST = 20_000_000
_CHEAP = 2_000_000
_MOST_KEPT = 512
_MOST_CHOICES = 250_000_000
_QUICK_LIMIT = 2_000
_FEW_BRICKS = 64


@dataclass(frozen=True)
class _Kind:
    """Bricks that have the same blocks, and the moves that fit between their bounds."""

    bricks: Array
    link_block: Array
    moves: Array
    reach: Array


@dataclass(frozen=True)
class Digraph:
    """The states, and the arcs of each kind of brick, at one degree."""

    kind_of: Array
    arc_starts: Array
    arcs: Array
    arc_states: Array
    keys: Array
    slots: Array
    # How many bricks a step that matters can use.
    most_bricks: int

    @property
    def longest(self) -> int:
        return int(arrays.max_abs(self.arcs))


class Hierarchy:
    """The dynamic programs of one n-fold matrix and one box, degree by degree."""

    def __init__(self, constraints: NFoldConstraints, limit: int, clock: Clock) -> None:
        self._limit, self._clock = limit, clock
        n, stacks = len(constraints.lower), (constraints.link_blocks, constraints.brick_blocks)
        traits = [np.zeros((n, 0), np.int64), *(b.reshape(n, -1) for b in stacks if len(b) > 1)]
        examples, self._kind_of = arrays.distinct_rows(np.hstack(traits))
        self._kinds = []
        for kind, brick in enumerate(examples):
            bricks = np.flatnonzero(self._kind_of == kind)
            link_block, brick_block = (blocks[brick % len(blocks)] for blocks in stacks)
            reach = (constraints.upper[bricks] - constraints.lower[bricks]).max(axis=0)
            basis = graver(brick_block[:, reach > 0], limit, clock)
            moves = np.zeros((len(basis), len(reach)), np.int64)
            moves[:, reach > 0] = basis
            moves = moves[(np.abs(moves) <= reach).all(axis=1)]
            self._kinds.append(_Kind(bricks, link_block, moves, reach))
        self._effects = np.vstack([effects_of(k.link_block, k.moves) for k in self._kinds])

    def exact_degree(self, limit: int) -> int:
        """A degree at which no Graver step that fits the box is missed."""
        with contextlib.suppress(LimitError):
            return complexity(self._effects, min(limit, _QUICK_LIMIT), self._clock)
        # A small box limits the moves in a step even where g(A) is out of reach.
        with contextlib.suppress(LimitError):
            if all(np.isfinite(kind.reach).all() for kind in self._kinds):
                degree = sum(
                    len(kind.bricks) * sums_of(kind.moves, kind.reach).depth(limit, self._clock)
                    for kind in self._kinds
                )
                self.digraph(degree, degree)
                return degree
        return complexity(self._effects, limit, self._clock)

    def digraph(self, degree: int, exact: int | None) -> Digraph:
        """`exact`, where known, is the most moves in any Graver step."""
        limit, clock, r = self._limit, self._clock, self._effects.shape[1]
        depth = degree if exact is None else min(degree, exact // 2)
        arcs, effects, swing = [], [], np.zeros(r)
        for kind in self._kinds:
            # Where A1 tells the moves' sums apart, an arc is no longer than a state.
            faithful = _rank(effects_of(kind.link_block, kind.moves)) == _rank(kind.moves)
            sums = None
            if faithful and len(self._kinds) == 1:
                with contextlib.suppress(LimitError):
                    sums = sums_of(kind.moves).up_to(depth, limit, clock)
            if sums is None:
                sums = sums_of(kind.moves, kind.reach).up_to(degree, limit, clock)
            arcs.append(sums[(np.abs(sums) <= kind.reach).all(axis=1)][1:])
            effects.append(effects_of(kind.link_block, arcs[-1]))
            swing += len(kind.bricks) * np.abs(effects[-1]).max(axis=0, initial=0)
        # A path returns to zero, so it never strays by more than half of what all bricks can.
        states = self._states(depth, swing / 2, effects)
        for seed in range(100):
            weights = np.random.default_rng(seed).integers(0, 2**64, r, dtype=np.uint64)
            keys = states.astype(np.uint64) @ weights
            if len(np.unique(keys)) == len(keys):
                break
        slots = _table(keys)
        targets = [_find_all(keys, slots, effect.astype(np.uint64) @ weights) for effect in effects]
        useful = [np.flatnonzero(target >= 0) for target in targets]
        useful = [
            at[np.argsort(to[at], kind="stable")] for at, to in zip(useful, targets, strict=True)
        ]
        return Digraph(
            self._kind_of,
            np.cumsum([0, *map(len, useful)]),
            np.vstack([part[at] for part, at in zip(arcs, useful, strict=True)]),
            np.concatenate([part[at] for part, at in zip(targets, useful, strict=True)]),
            keys,
            slots,
            2 * degree + 1 if exact is None else max(exact, 1),
        )

    def _states(self, depth: int, stray: Array, effects: list[Array]) -> Array:
        """A row for each effect on the linking rows that a step may have built up.

        `effects` are those of each kind of brick. No state need lie further out than `stray`.
        """
        try:
            states = sums_of(self._effects).up_to(depth, self._limit, self._clock)
        except LimitError:
            # Few bricks: list what they can reach, one after the other.
            if len(self._kind_of) > _FEW_BRICKS:
                raise
            states = np.zeros((1, len(stray)), np.int64)
            for kind in self._kind_of:
                steps = np.unique(effects[kind], axis=0)
                if len(states) * steps.size > _BURST:
                    raise
                states = np.vstack([states, (states[:, None] + steps).reshape(-1, len(stray))])
                states = states[(np.abs(states) <= stray).all(axis=1)]
                states = states[np.sort(arrays.distinct_rows(states)[0])]
                self._clock.check()
                if len(states) > self._limit:
                    raise
        return np.asarray(states[(np.abs(states) <= stray).all(axis=1)])


def _rank(vectors: Array) -> int:
    return int(np.linalg.matrix_rank(vectors)) if vectors.size else 0


def shortest_path(digraph: Digraph, changes: Array, clock: Clock) -> tuple[float, Array]:
    """The weight and the vector of a shortest path (Lemma 3.4).

    changes[i, j, K + k] is what moving variable j of brick i by k costs, for |k| <= K; it is
    infinite where that breaks a bound.
    """
    n, t, _ = changes.shape
    states = len(digraph.keys)
    # With few states, keep more bricks than needed: one path then improves many at once.
    kept = min(n, max(digraph.most_bricks, min(_CHEAP // states**2, _MOST_KEPT)))
    if states * kept > _MOST_CHOICES // 10:
        raise LimitError(f"The dynamic program is too large to hold. {way_out()}")
    weights = np.full((states, kept), np.inf)
    bricks, arcs = np.zeros((2, states, kept), np.int64)
    worst = np.full(states, np.inf)
    widest = int(np.diff(digraph.arc_starts).max())
    graph = (digraph.kind_of, digraph.arc_starts, digraph.arcs, digraph.arc_states)
    for part in slices(n, 5 * _BURST // max(widest * t, 1)):
        clock.check()
        _cheapest_arcs(*graph, changes, part.start, part.stop, weights, bricks, arcs, worst)
    found = np.isfinite(weights)
    order = np.argsort(bricks[found], kind="stable")
    weights, bricks, arcs = (values[found][order] for values in (weights, bricks, arcs))
    shifts = digraph.keys[digraph.arc_states[arcs]]
    used, stages = np.unique(bricks, return_inverse=True)
    if len(used) * states > _MOST_CHOICES:
        raise LimitError(f"The dynamic program is too large to hold. {way_out()}")

    distance = np.full(states, np.inf)
    distance[0] = 0.0
    before, choices = distance.copy(), np.full((len(used), states), -1, np.int32)
    table = (digraph.keys, digraph.slots)
    for part in slices(len(arcs), _BURST // states):
        clock.check()
        _relax_arcs(
            *table, stages, shifts, weights, part.start, part.stop, before, distance, choices
        )
    step = np.zeros((n, t), np.int64)
    taken = _trace(*table, shifts, choices)
    step[bricks[taken]] = digraph.arcs[arcs[taken]]
    return float(distance[0]), step


@kernel
def _cheapest_arcs(
    kind_of: Array,
    arc_starts: Array,
    arcs: Array,
    arc_states: Array,
    changes: Array,
    first: int,
    last: int,
    weights: Array,
    bricks: Array,
    chosen: Array,
    worst: Array,
) -> None:
    """For each effect, the cheapest bricks, each with its cheapest arc of that effect."""
    centre = changes.shape[2] // 2
    for i in range(first, last):
        least, best, stop = np.inf, -1, arc_starts[kind_of[i] + 1]
        for arc in range(arc_starts[kind_of[i]], stop):
            weight, state = 0.0, arc_states[arc]
            for j in range(arcs.shape[1]):
                weight += changes[i, j, centre + arcs[arc, j]]
            if weight < least:
                least, best = weight, arc
            if arc + 1 == stop or arc_states[arc + 1] != state:
                if least < worst[state]:
                    place = np.argmax(weights[state])
                    weights[state, place], bricks[state, place] = least, i
                    chosen[state, place] = best
                    worst[state] = weights[state].max()
                least = np.inf


@kernel
def _relax_arcs(
    keys: Array,
    slots: Array,
    stages: Array,
    shifts: Array,
    weights: Array,
    first: int,
    last: int,
    before: Array,
    distance: Array,
    choices: Array,
) -> None:
    """Lower each state's `distance` by the arcs from `first` to before `last`.

    An arc has a stage, a shift of the state's key and a weight. `before` holds the distances at the
    start of the stage, and `choices` gets the arc by which each stage reached each state.
    """
    for arc in range(first, last):
        if arc > 0 and stages[arc] != stages[arc - 1]:
            for state in range(len(keys)):
                before[state] = distance[state]
        for state in range(len(keys)):
            if before[state] < np.inf:
                target = _find(keys, slots, keys[state] + shifts[arc])
                if target >= 0 and before[state] + weights[arc] < distance[target]:
                    distance[target] = before[state] + weights[arc]
                    choices[stages[arc], target] = arc


@kernel
def _trace(keys: Array, slots: Array, shifts: Array, choices: Array) -> Array:
    """Mark the arcs of the shortest path, going back from the state zero."""
    taken, state = np.zeros(len(shifts), np.bool_), 0
    for stage in range(len(choices) - 1, -1, -1):
        arc = choices[stage, state]
        if arc >= 0:
            taken[arc] = True
            state = _find(keys, slots, keys[state] - shifts[arc])
    return taken


@kernel
def _table(keys: Array) -> Array:
    """A hash table of the states. Keys are linear in the state, so adding states adds keys."""
    size = 64
    while size < 8 * len(keys):
        size *= 2
    slots = np.full(size, -1, np.int32)
    for state in range(len(keys)):
        place = np.int64(keys[state] >> np.uint64(32)) & (size - 1)
        while slots[place] >= 0:
            place = (place + 1) & (size - 1)
        slots[place] = state
    return slots


@kernel
def _find(keys: Array, slots: Array, key: np.uint64) -> int:
    """The state with this key, or -1. `slots` is an open hash table of the states' `keys`."""
    place = np.int64(key >> np.uint64(32)) & (len(slots) - 1)
    while slots[place] >= 0 and keys[slots[place]] != key:
        place = (place + 1) & (len(slots) - 1)
    return int(slots[place])


@kernel
def _find_all(keys: Array, slots: Array, wanted: Array) -> Array:
    found = np.empty(len(wanted), np.int64)
    for k in range(len(wanted)):
        found[k] = _find(keys, slots, wanted[k])
    return found
