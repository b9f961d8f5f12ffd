"""From a vertex of `dual_simplex` to an integer move: by a small multiple, or else by diving."""

from __future__ import annotations

import numpy as np

from nfold_apps.core.runtime.jit import kernel
from nfold_apps.core.suppression.simplex_workspace import (
    CELLS,
    CHANGE,
    FROM,
    LOWER,
    SIZE,
    START,
    TO,
    UPPER,
    MoveLp,
    Workspace,
)

_INTEGRALITY_TOLERANCE = 1e-6
# A fractional move is tried at multiples up to this one, before it is rounded by a dive.
_MAX_DENOMINATOR = 60


@kernel
def scale_to_integers(lp: MoveLp, space: Workspace) -> bool:
    """Stretch the move to an integer one within the slacks, if a small multiple does that."""
    cells, seen, shift = space.cells, space.seen_cells[: space.counts[CELLS]], abs(lp.shift)
    for denominator in range(1, _MAX_DENOMINATOR + 1):
        # The next multiple of the denominator, as a share of the shift.
        factor = np.ceil(shift / denominator) * denominator / shift
        fits = True
        for j in seen:
            change = factor * cells[j, CHANGE]
            whole = np.rint(change)
            if abs(change - whole) > _INTEGRALITY_TOLERANCE or not (
                -lp.slacks[0, j] <= whole <= lp.slacks[1, j]
            ):
                fits = False
                break
        if fits:
            for j in seen:
                cells[j, CHANGE] = np.rint(factor * cells[j, CHANGE])
            return True
    return False


@kernel
def round_one_cell(space: Workspace) -> None:
    """A step of the dive: bound the cell with the largest fraction away from its start."""
    cells, position, largest = space.cells, 0, 0.0
    for p in range(space.counts[SIZE]):
        fraction = abs(cells[space.basic_cells[p], CHANGE] - cells[space.basic_cells[p], START]) % 1
        if largest < fraction < 1 - _INTEGRALITY_TOLERANCE:
            position, largest = p, fraction
    j = space.basic_cells[position]
    if cells[j, CHANGE] > cells[j, START]:
        cells[j, LOWER] = space.basis[FROM, position] = np.ceil(cells[j, CHANGE])
    else:
        cells[j, UPPER] = space.basis[TO, position] = np.floor(cells[j, CHANGE])
