"""Limits on size, checked before anything is allocated."""

from __future__ import annotations

from nfold_apps.errors import LimitError

# Well below 2**53, so that a double holds such numbers, and sums of a few, exactly.
LARGEST_NUMBER = 10**15
# Cells of a table that is held as a dense array.
MOST_CELLS = 50_000_000
# Cells of a sparse table, structural zeros included. Their flat indices must fit in 63 bits.
MOST_SPARSE_CELLS = 10**18
# Nonzeros in the matrix that sums cells to published figures.
MOST_CELL_MENTIONS = 400_000_000
# Linear pieces of all costs together, such as lanes times tiers.
MOST_COST_PIECES = 300_000_000
# Values that may be listed for one cell.
MOST_VALUES = 20_000_000
# The default limit on the vectors in a Graver basis or a state space.
MOST_VECTORS = 50_000


def require_at_most(size: int, limit: int, what: str, advice: str) -> None:
    """Raise a LimitError that names `what` is too large, and ends with `advice`."""
    if size > limit:
        raise LimitError(f"{what}: {size:,}, and the limit is {limit:,}. {advice}")
