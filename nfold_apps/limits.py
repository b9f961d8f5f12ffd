"""Limits on size, checked before anything is allocated."""

from __future__ import annotations

from nfold_apps.errors import LimitError

# Well below 2**53, so that a double holds such numbers, and sums of a few, exactly.
LARGEST_NUMBER = 10**15
MOST_CELLS = 50_000_000
# With those that are known to be zero. Their positions must fit in 63 bits.
MOST_SPARSE_CELLS = 10**18
MOST_CELL_MENTIONS = 400_000_000
MOST_COST_PIECES = 300_000_000
MOST_VALUES = 20_000_000
MOST_VECTORS = 50_000


def require_at_most(size: int, limit: int, what: str, way_out: str) -> None:
    if size > limit:
        raise LimitError(f"{what}: {size:,}, and the limit is {limit:,}. {way_out}")
