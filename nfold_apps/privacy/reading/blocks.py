"""Sort a frame's rows into blocks, one for each pattern of sums, and fill in the absent ones."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator, Sequence

import numpy as np
import pandas as pd

from nfold_apps.errors import InputError
from nfold_apps.privacy.reading.factors import Placed
from nfold_apps.privacy.reading.stack import Stack
from nfold_apps.privacy.release import ABSENT, TOTAL, Block


def blocks_of(
    stack: Stack, frame: int, placed: Sequence[Placed], columns: Sequence[Hashable]
) -> Iterator[Block]:
    table, notation, own = stack.tables[frame], stack.notations[frame], stack.rows_of(frame)
    kinds = np.zeros(len(table), np.int64)
    for here in placed:
        groupings = here.groupings[own]
        if (groupings != groupings[:1]).any():
            kinds = pd.factorize(kinds * len(here.factor.groupings) + groupings)[0]
    for kind in range(kinds.max(initial=-1) + 1):
        rows = np.flatnonzero(kinds == kind) + own.start
        pattern = tuple(int(here.groupings[rows[0]]) for here in placed)
        shape = [
            len(here.factor.groupings[g].labels) for here, g in zip(placed, pattern, strict=True)
        ]
        places = np.zeros(len(rows), np.int64)
        for size, here in zip(shape, placed, strict=True):
            places = places * size + here.groups[rows] if size > 1 else places
        position = np.full(math.prod(shape), -1)
        position[places] = rows - own.start
        if (twice := position[places] != rows - own.start).any():
            first, second = rows[twice][0] - own.start, position[places[twice][0]]
            labels = table.describe(second, [c for c in columns if c in table.frame.columns])
            raise InputError(
                f"{table.name}: {table.row(first)} and {table.row(second)} are duplicates, both "
                f"for {labels or 'the total'}. If they are different figures, give each its own "
                "label, or keep the column that tells them apart. If not, remove one."
            )
        lower, upper = (np.full(shape, end) for end in notation.absent)
        for axis, (here, g) in enumerate(zip(placed, pattern, strict=True)):
            if g != TOTAL and len(here.factor.groupings) > TOTAL + 1:
                unspoken = here.unspoken(frame, g, rows)
                np.moveaxis(lower, axis, 0)[unspoken] = notation.floor
                np.moveaxis(upper, axis, 0)[unspoken] = np.inf
        lower, upper, given = lower.ravel(), upper.ravel(), np.full(len(position), ABSENT, np.int8)
        lower[places], upper[places], given[places] = (
            stack.low[rows],
            stack.high[rows],
            stack.given[rows],
        )
        yield Block(pattern, lower, upper, given, table, position)
