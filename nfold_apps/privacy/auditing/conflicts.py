"""Published rows as statements, and the words for rows that no table satisfies."""

from __future__ import annotations

import contextlib
import math

import numpy as np
import pandas as pd

from nfold_apps.core.arrays import Array
from nfold_apps.core.cell_bounds.iis import Statements, conflicting
from nfold_apps.core.runtime.clock import Clock, OutOfTime
from nfold_apps.errors import InfeasibleError
from nfold_apps.privacy.agreement import disagreement
from nfold_apps.privacy.auditing.hints import Rows, hints
from nfold_apps.privacy.column_names import with_results
from nfold_apps.privacy.release import Block, Pattern, Release
from nfold_apps.tables.wording import figure, interval, listing

_MOST_ROWS_NAMED = 12


class Published:
    """Every row of a release that says anything, numbered block by block."""

    def __init__(self, release: Release) -> None:
        from scipy.sparse import csr_array, vstack

        self._release = release
        self._rows = [
            (b, np.flatnonzero((b.lower > release.least_sum) | np.isfinite(b.upper)))
            for b in release.blocks
        ]
        cells, matrices = np.arange(release.size, dtype=np.int32), []
        for block, said in self._rows:
            entries = (np.ones(release.size), (release.sum_of_cell(block.pattern), cells))
            matrices.append(csr_array(entries, shape=(len(block.lower), release.size))[said])
        ends = [[getattr(b, end)[said] for b, said in self._rows] for end in ("lower", "upper")]
        if release.relations is not None:
            matrices.append(release.relations[0])
            ends = [[*parts, release.relations[1]] for parts in ends]
        low, high = (np.concatenate(parts) for parts in ends)
        lower, upper = (
            np.broadcast_to(end, release.size) for end in (release.floor, release.ceiling)
        )
        matrix = vstack(matrices, format="csr")
        self.statements = Statements(matrix, low, high, lower, upper, release.integer)

    def rows(self, numbers: Array) -> Rows:
        found, start = [], 0
        for block, said in self._rows:
            own = numbers[(numbers >= start) & (numbers < start + len(said))] - start
            found += [(block, said[own])] * bool(len(own))
            start += len(said)
        return found

    def frame(self, numbers: Array) -> pd.DataFrame:
        release, frames = self._release, []
        for block, places in self.rows(numbers):
            frame = release.labelled(block.pattern, places).astype(object)
            frame = with_results(frame, lower=block.lower[places], upper=block.upper[places])
            frame.index = pd.Index([_source(block, row) for row in block.rows[places]])
            frames.append(frame)
        # Cells that relations join are named by their own index, and need no other.
        by_place = release.relations is None
        return pd.concat(frames, ignore_index=not by_place) if frames else _no_rows(release)


def zero_row(release: Release, pattern: Pattern, key: int) -> pd.DataFrame:
    """A sum that holds this one, and is zero or absent. No rows, if it takes several."""
    for block in release.blocks:
        if block.is_whole and release.nests(pattern, block.pattern):
            holder = release.holding_keys(pattern, np.array([key]), block.pattern)
            place = release.places(block.pattern, holder)[0]
            if place < 0 or block.upper[place] == 0:
                frame = with_results(
                    release.dense.labelled(block.pattern, holder), lower=0, upper=0
                )
                return frame.set_axis([_source(block, block.rows[place] if place >= 0 else -1)])
    return _no_rows(release)


def _no_rows(release: Release) -> pd.DataFrame:
    return pd.DataFrame(columns=[*release.columns, *map(release.result_name, ("lower", "upper"))])


def _source(block: Block, row: int) -> str:
    return f"{block.table.name}, {block.table.row(row) if row >= 0 else 'absent, read as 0'}"


def require_agreement(release: Release) -> None:
    if found := disagreement(release):
        first, second = (
            f"{side.block.table.name} gives {interval(side.lower, side.upper)} "
            f"({_positions(side.block, side.places)})"
            for side in found.sides
        )
        reason = (
            f"For {release.describe(found.pattern, found.place)}, {first}, but {second}: "
            f"a difference of {figure(float(f'{found.difference:.12g}'))}."
        )
        rows = [(side.block, side.places) for side in found.sides]
        raise _error(release, rows, found.difference, reason)


def no_table(release: Release, clock: Clock) -> InfeasibleError:
    """The error for a release that is proven to have no table, with the rows to blame."""
    with contextlib.suppress(OutOfTime):
        published = Published(release)
        numbers, miss = conflicting(published.statements, clock)
        if not len(numbers):
            everything = [(block, np.arange(len(block.rows))) for block in release.blocks]
            reason = "Only a fractional table fits: no table of whole numbers does."
            if not release.integer:
                reason = "Some figures conflict, by a difference far below the largest of them."
            return _error(release, everything, math.inf, reason)
        rows = published.rows(numbers)
        named = (
            f"{block.table.name} {_positions(block, place[None])} "
            f"({release.describe(block.pattern, place)}: "
            f"{interval(block.lower[place], block.upper[place])})"
            for block, places in rows
            for place in places
        )
        named_rows = listing(named, len(numbers), _MOST_ROWS_NAMED)
        difference = figure(float(f"{miss:.10g}"))
        return _error(
            release,
            rows,
            miss,
            f"These rows conflict, by a difference of {difference}: {named_rows}.",
        )
    return _error(
        release, [], math.inf, "The time limit came before the rows in conflict were found."
    )


def _positions(block: Block, places: Array) -> str:
    rows = block.rows[places]
    # Several figures of a crosstab share a line.
    firsts = rows[rows >= 0][~block.table.frame.index[rows[rows >= 0]].duplicated()]
    listed = listing(map(block.table.row, firsts), len(firsts))
    return ", with ".join(
        filter(None, [listed, f"{(rows < 0).sum():,} absent" * bool((rows < 0).any())])
    )


def _error(release: Release, rows: Rows, difference: float, reason: str) -> InfeasibleError:
    lines = [f"No table has these margins. {reason}", *hints(release, rows, difference)]
    return InfeasibleError("\n".join(lines))
