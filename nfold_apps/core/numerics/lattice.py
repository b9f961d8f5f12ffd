"""Integer solutions of equations, by Hermite normal form in Python's unbounded integers."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from nfold_apps.core import arrays
from nfold_apps.core.arrays import Array, Matrix
from nfold_apps.core.model.constraints import Constraints
from nfold_apps.core.model.program import NFoldConstraints
from nfold_apps.core.runtime.clock import Clock

Vector = dict[int, int]

# Without shared blocks every column is reduced on its own, in Python.
_MOST_LOOSE_COLUMNS = 2_000


class Lattice:
    """The integer combinations of sparse vectors, kept in echelon form."""

    def __init__(self, vectors: Iterable[Vector] = (), clock: Clock | None = None) -> None:
        self.basis: dict[int, Vector] = {}
        for vector in vectors:
            if clock is not None:
                clock.check()
            self.add(vector)

    def add(self, vector: Vector) -> None:
        while vector := self.remainder(vector):
            lead = min(vector)
            if vector[lead] < 0:
                vector = self.remainder({place: -entry for place, entry in vector.items()})
            # Euclid's step: the smaller remainder takes the pivot's place.
            vector, self.basis[lead] = self.basis.get(lead, {}), vector

    def remainder(self, vector: Vector) -> Vector:
        """What is left after taking away lattice vectors; empty for a member."""
        rest, place = dict(vector), -1
        while (place := min((at for at in rest if at > place), default=-1)) >= 0:
            pivot = self.basis.get(place)
            if pivot and (times := rest[place] // pivot[place]):
                _subtract(rest, pivot, times)
        return rest

    def beyond(self, start: int) -> list[Vector]:
        """A basis of the members that are zero before `start`, counted from there."""
        return [
            {place - start: entry for place, entry in self.basis[lead].items()}
            for lead in sorted(self.basis)
            if lead >= start
        ]


def _subtract(vector: Vector, other: Vector, times: int) -> None:
    for place, entry in other.items():
        if left := vector.get(place, 0) - times * entry:
            vector[place] = left
        else:
            vector.pop(place, None)


def sparse(values: Iterable[int]) -> Vector:
    return {place: int(entry) for place, entry in enumerate(values) if entry}


def dense(vector: Vector, size: int, start: int = 0) -> Array:
    return np.array([vector.get(start + place, 0) for place in range(size)], dtype=object)


def kernel_basis(matrix: Array, clock: Clock) -> list[Vector]:
    """An echelon basis of the integer kernel."""
    rows = len(matrix)
    tagged = (sparse(column) | {rows + j: 1} for j, column in enumerate(matrix.T))
    return Lattice(tagged, clock).beyond(rows)


def has_integer_solution(region: Constraints, near: Array, clock: Clock) -> bool:
    """False if the equations have no integer solution. True also where that is too dear to tell."""
    if isinstance(region, NFoldConstraints):
        return integer_solution(region, near, clock) is not None
    if region.free_count > _MOST_LOOSE_COLUMNS:
        return True
    columns = region.columns(np.flatnonzero(region.lower < region.upper))
    return not Lattice(column_vectors(columns), clock).remainder(sparse(region.residual(near)))


def integer_solution(constraints: NFoldConstraints, near: Array, clock: Clock) -> Array | None:
    """Solve the equations in integers, changing `near` only where the bounds differ.

    Other bounds are ignored. Returns Python integers, or None if there is no solution.
    """
    n, r, s, t = constraints.sizes
    free = constraints.lower < constraints.upper
    stacks = (constraints.brick_blocks, constraints.link_blocks)
    traits = [free, *(blocks.reshape(n, -1) for blocks in stacks if len(blocks) > 1)]
    examples, kinds = arrays.distinct_rows(np.hstack(traits))
    lattices: dict[int, Lattice] = {}

    def lattice_of(kind: int) -> Lattice:
        """Vectors (A2 h, A1 h, h) over the free variables of one kind of brick."""
        if kind not in lattices:
            brick = examples[kind]
            block = np.vstack([blocks[brick % len(blocks)] for blocks in stacks])
            tagged = (
                sparse(block[:, j]) | {s + r + int(j): 1} for j in np.flatnonzero(free[brick])
            )
            lattices[kind] = Lattice(tagged, clock)
        return lattices[kind]

    x = near.astype(object)
    error = constraints.brick_error(near)
    for brick in np.flatnonzero((error != 0).any(axis=1)):
        clock.check()
        rest = lattice_of(kinds[brick]).remainder(sparse(error[brick]))
        if min(rest, default=s) < s:
            return None
        x[brick] -= dense(rest, t, s + r)

    # One brick of each kind reaches all that the kind can; stop as soon as that is enough.
    rest = sparse(constraints.link_error(x))
    effects, moves = Lattice(), list[tuple[int, Array]]()
    for kind in range(len(examples)):
        if min(rest, default=r) >= r:
            break
        clock.check()
        for move in lattice_of(kind).beyond(s):
            effects.add({at: entry for at, entry in move.items() if at < r} | {r + len(moves): 1})
            moves.append((kind, dense(move, t, r)))
        effects.basis = {lead: vector for lead, vector in effects.basis.items() if lead < r}
        rest = effects.remainder(rest)
    if min(rest, default=r) < r:
        return None
    # Sharing each move among all bricks of its kind keeps the point near the bounds.
    for place, times in rest.items():
        kind, direction = moves[place - r]
        bricks = np.flatnonzero(kinds == kind)
        each, left_over = divmod(-times, len(bricks))
        x[bricks] += each * direction
        x[bricks[:left_over]] += direction
    return x


def reduced_solutions(
    matrix: Matrix, sides: Array, weights: Array, clock: Clock
) -> tuple[Array, Array] | None:
    """All integer solutions, as a short one and a reduced basis of the kernel, in columns.

    Lengths are measured with a whole weight for each variable. None if there is no solution.
    """
    from flint import fmpz_mat

    (rows, size), columns = matrix.shape, column_vectors(matrix)
    lattice = Lattice((column | {rows + j: 1} for j, column in enumerate(columns)), clock)
    rest = lattice.remainder(sparse(-sides))
    if min(rest, default=rows) < rows:
        return None
    vectors = [dense(vector, size) * weights for vector in lattice.beyond(rows)]
    vectors.append(dense(rest, size, rows) * weights)
    # So heavy a last entry keeps the solution out of the other vectors, and last among them.
    heavy = (1 + sum(np.abs(vector).sum() for vector in vectors)) << len(vectors)
    tagged = [[*vector, heavy * (vector is vectors[-1])] for vector in vectors]
    short = np.array([list(map(int, row)) for row in fmpz_mat(tagged).lll().tolist()], object)
    origin = short[-1, :-1] * (short[-1, -1] // heavy)
    return origin // weights, (short[:-1, :-1] // weights).T


def column_vectors(matrix: Matrix) -> list[Vector]:
    matrix = matrix.tocsc()
    rows, values = matrix.indices.tolist(), matrix.data.astype(np.int64).tolist()
    spans = zip(matrix.indptr[:-1], matrix.indptr[1:], strict=True)
    return [dict(zip(rows[a:b], values[a:b], strict=True)) for a, b in spans]
