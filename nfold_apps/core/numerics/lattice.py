"""Linear Diophantine equations, by Hermite normal form and LLL reduction in unbounded integers.

See Schrijver, "Theory of Linear and Integer Programming", 1986, chapters 4 to 6. Our echelon form
is built one sparse vector at a time, and earlier vectors are not reduced against later pivots.
To learn which combination gives a member, each generator is *tagged*: a unit vector is appended.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from nfold_apps.core import arrays
from nfold_apps.core.arrays import Array, Matrix
from nfold_apps.core.model.constraints import Constraints
from nfold_apps.core.model.nfold_constraints import NFoldConstraints
from nfold_apps.core.runtime.clock import Clock

# The non-zero entries, by index.
Vector = dict[int, int]

# Without shared blocks every column is reduced separately, in Python. Past this many columns, the
# test for an integer solution is skipped, as it could cost more than the search that it may save.
_MAX_UNSTRUCTURED_COLUMNS = 2_000


class Lattice:
    """The integer combinations of sparse vectors, kept in echelon form.

    `basis` maps each pivot index to the vector whose first entry, a positive one, stands there.
    """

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
                vector = self.remainder({index: -entry for index, entry in vector.items()})
            # Euclid's step: the smaller remainder becomes the pivot, and the old pivot is reduced.
            vector, self.basis[lead] = self.basis.get(lead, {}), vector

    def remainder(self, vector: Vector) -> Vector:
        """The vector reduced modulo the lattice. It is empty for a member."""
        remainder = dict(vector)
        index = -1
        while (index := min((at for at in remainder if at > index), default=-1)) >= 0:
            pivot = self.basis.get(index)
            if pivot and (multiple := remainder[index] // pivot[index]):
                _subtract(remainder, pivot, multiple)
        return remainder

    def trailing_basis(self, start: int) -> list[Vector]:
        """A basis of the members that are zero before `start`, indexed from there."""
        return [
            {index - start: entry for index, entry in self.basis[lead].items()}
            for lead in sorted(self.basis)
            if lead >= start
        ]


def _subtract(vector: Vector, other: Vector, multiple: int) -> None:
    for index, entry in other.items():
        if difference := vector.get(index, 0) - multiple * entry:
            vector[index] = difference
        else:
            vector.pop(index, None)


def sparse(values: Iterable[int]) -> Vector:
    return {index: int(entry) for index, entry in enumerate(values) if entry}


def dense(vector: Vector, size: int, start: int = 0) -> Array:
    """The `size` entries from `start` on, as an array of Python integers."""
    return np.array([vector.get(start + index, 0) for index in range(size)], dtype=object)


def kernel_basis(matrix: Array, clock: Clock) -> list[Vector]:
    """An echelon basis of the integer kernel of a dense matrix."""
    rows = len(matrix)
    tagged = (sparse(column) | {rows + j: 1} for j, column in enumerate(matrix.T))
    return Lattice(tagged, clock).trailing_basis(rows)


def has_integer_solution(constraints: Constraints, near: Array, clock: Clock) -> bool:
    """False if the equations have no integer solution. True also if that is too expensive to tell.

    `near` is any integer point within the bounds. It gives the values of the fixed variables.
    """
    if isinstance(constraints, NFoldConstraints):
        return integer_solution(constraints, near, clock) is not None
    if constraints.free_count > _MAX_UNSTRUCTURED_COLUMNS:
        return True
    columns = constraints.columns(np.flatnonzero(constraints.lower < constraints.upper))
    return not Lattice(column_vectors(columns), clock).remainder(sparse(constraints.residual(near)))


def integer_solution(constraints: NFoldConstraints, near: Array, clock: Clock) -> Array | None:
    """Solve the equations in integers, by changing the free variables of the (n, t) point `near`.

    The bounds of free variables are ignored. Return Python integers, or None if there is no
    solution. Bricks with the same blocks and free variables are of one *kind*, and share a lattice.
    """
    n, r, s, t = constraints.sizes
    is_free = constraints.lower < constraints.upper
    stacks = (constraints.brick_blocks, constraints.link_blocks)
    traits = [is_free, *(blocks.reshape(n, -1) for blocks in stacks if len(blocks) > 1)]
    representatives, kinds = arrays.distinct_rows(np.hstack(traits))
    lattices: dict[int, Lattice] = {}

    def lattice_of(kind: int) -> Lattice:
        """The vectors (A2 h, A1 h, h), of s + r + t entries, for h on a kind's free variables."""
        if kind not in lattices:
            brick = representatives[kind]
            block = np.vstack([blocks[brick % len(blocks)] for blocks in stacks])
            tagged = (
                sparse(block[:, j]) | {s + r + int(j): 1} for j in np.flatnonzero(is_free[brick])
            )
            lattices[kind] = Lattice(tagged, clock)
        return lattices[kind]

    # First satisfy the rows of each brick.
    x = near.astype(object)
    brick_residuals = constraints.brick_residual(near)
    for brick in np.flatnonzero((brick_residuals != 0).any(axis=1)):
        clock.check()
        remainder = lattice_of(kinds[brick]).remainder(sparse(brick_residuals[brick]))
        if min(remainder, default=s) < s:
            return None
        x[brick] -= dense(remainder, t, s + r)

    # Then satisfy the linking rows by moves in the kernel of A2. One brick of a kind has all the
    # effects on them that the kind has, and kinds are added only until the residual is reached.
    remainder = sparse(constraints.link_residual(x))
    effects = Lattice()
    moves: list[tuple[int, Array]] = []
    for kind in range(len(representatives)):
        if min(remainder, default=r) >= r:
            break
        clock.check()
        for move in lattice_of(kind).trailing_basis(s):
            effects.add({at: entry for at, entry in move.items() if at < r} | {r + len(moves): 1})
            moves.append((kind, dense(move, t, r)))
        effects.basis = {lead: vector for lead, vector in effects.basis.items() if lead < r}
        remainder = effects.remainder(remainder)
    if min(remainder, default=r) < r:
        return None

    # Sharing each move among all bricks of its kind keeps the point near the bounds.
    for tag, multiple in remainder.items():
        kind, direction = moves[tag - r]
        bricks = np.flatnonzero(kinds == kind)
        each, left_over = divmod(-multiple, len(bricks))
        x[bricks] += each * direction
        x[bricks[:left_over]] += direction
    return x


def reduced_solutions(
    matrix: Matrix, rhs: Array, weights: Array, clock: Clock
) -> tuple[Array, Array] | None:
    """All integer solutions, as origin + basis @ steps; or None if there is none.

    The origin, of shape (variables,), is short, and the (variables, nullity) basis is LLL-reduced
    (Lenstra, Lenstra and Lovasz, 1982). Lengths are measured with a positive integer weight for
    each variable. The origin is shortened in the same reduction, by Kannan's embedding.
    """
    from flint import fmpz_mat

    rows, size = matrix.shape
    columns = column_vectors(matrix)
    lattice = Lattice((column | {rows + j: 1} for j, column in enumerate(columns)), clock)
    remainder = lattice.remainder(sparse(-rhs))
    if min(remainder, default=rows) < rows:
        return None
    vectors = [dense(vector, size) * weights for vector in lattice.trailing_basis(rows)]
    vectors.append(dense(remainder, size, rows) * weights)
    # So large an extra entry keeps the solution out of the kernel vectors, and last among them.
    marker = (1 + sum(np.abs(vector).sum() for vector in vectors)) << len(vectors)
    embedded = [[*vector, marker if vector is vectors[-1] else 0] for vector in vectors]
    reduced = np.array([list(map(int, row)) for row in fmpz_mat(embedded).lll().tolist()], object)
    sign = reduced[-1, -1] // marker
    origin, kernel_vectors = reduced[-1, :-1] * sign, reduced[:-1, :-1]
    return origin // weights, (kernel_vectors // weights).T


def column_vectors(matrix: Matrix) -> list[Vector]:
    """The columns of a sparse matrix of integers."""
    matrix = matrix.tocsc()
    rows = matrix.indices.tolist()
    values = matrix.data.astype(np.int64).tolist()
    spans = zip(matrix.indptr[:-1], matrix.indptr[1:], strict=True)
    return [dict(zip(rows[a:b], values[a:b], strict=True)) for a, b in spans]
