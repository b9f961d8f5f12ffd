"""Published rows as statements, and the words for rows that no table satisfies."""

from __future__ import annotations

import contextlib
from itertools import combinations

import numpy as np
import pandas as pd

from nfold_apps.core.arrays import Array
from nfold_apps.core.clock import Clock, OutOfTime
from nfold_apps.core.ranges.reasons import Statements, conflicting
from nfold_apps.core.ranges.system import REAL_TOLERANCE
from nfold_apps.errors import InfeasibleError
from nfold_apps.privacy.reading.factors import parents
from nfold_apps.privacy.release import TOTAL, Block, Pattern, Release
from nfold_apps.tables.wording import figure, listing, names_of, pairs_listed

Rows = list[tuple[Block, Array]]
_MOST_ROWS_NAMED = 12


class Published:
    """Every row of a release that says anything, numbered block by block."""

    def __init__(self, release: Release, unit: float) -> None:
        from scipy.sparse import csr_array, vstack

        self._release = release
        self._rows = [
            (b, np.flatnonzero((b.lower > 0) | np.isfinite(b.upper))) for b in release.blocks
        ]
        cells, matrices = np.arange(release.size, dtype=np.int32), []
        for block, said in self._rows:
            entries = (np.ones(release.size), (release.sum_of_cell(block.pattern), cells))
            matrices.append(csr_array(entries, shape=(len(block.lower), release.size))[said])
        self.statements = Statements(
            vstack(matrices, format="csr"),
            np.concatenate([block.lower[said] for block, said in self._rows]) / unit,
            np.concatenate([block.upper[said] for block, said in self._rows]) / unit,
            np.zeros(release.size),
            np.full(release.size, np.inf),
            release.integer,
        )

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
            frame["lower"], frame["upper"] = block.lower[places], block.upper[places]
            where = (
                block.table.row(row) if row >= 0 else "absent, read as 0"
                for row in block.rows[places]
            )
            frame.index = pd.Index([f"{block.table.name}, {row}" for row in where])
            frames.append(frame)
        names = [*(factor.name for factor in release.factors), "lower", "upper"]
        return pd.concat(frames) if frames else pd.DataFrame(columns=names)


def require_agreement(release: Release, unit: float) -> None:
    """Any two blocks must allow the same value for each sum that both determine."""
    noise = 0.0 if release.integer else REAL_TOLERANCE * unit
    known: dict[tuple[int, Pattern], tuple[Array, Array, Array]] = {}

    def summed(k: int, pattern: Pattern) -> tuple[Array, Array, Array]:
        if (k, pattern) not in known:
            block, groups = release.blocks[k], np.zeros(1, np.intp)
            for finer, coarser in zip(
                release.groupings(block.pattern), release.groupings(pattern), strict=True
            ):
                groups = (groups[:, None] * len(coarser.labels) + parents(finer, coarser)).ravel()
            known[k, pattern] = (
                groups,
                np.bincount(groups, block.lower),
                np.bincount(groups, block.upper),
            )
        return known[k, pattern]

    for pair in combinations(range(len(release.blocks)), 2):
        common = _common(release, *(release.blocks[k].pattern for k in pair))
        sums = [summed(k, common) for k in pair]
        apart = np.maximum(sums[0][1] - sums[1][2], sums[1][1] - sums[0][2])
        if (apart > noise).any():
            at = int(np.argmax(apart > noise))
            rows = [
                (release.blocks[k], np.flatnonzero(own[0] == at))
                for k, own in zip(pair, sums, strict=True)
            ]
            first, second = (
                f"{block.table.name} gives {interval(own[1][at], own[2][at])} "
                f"({_positions(block, places)})"
                for (block, places), own in zip(rows, sums, strict=True)
            )
            raise _error(
                release,
                rows,
                f"For {release.describe(common, at)}, {first}, but {second}: "
                f"a difference of {figure(apart[at])}.",
            )


def _common(release: Release, one: Pattern, other: Pattern) -> Pattern:
    """The finest pattern that both sum to, as far as one's groupings nest in the other's."""
    common = []
    for factor, a, b in zip(release.factors, one, other, strict=True):
        if a == b or min(a, b) <= TOTAL:
            common.append(TOTAL if TOTAL in (a, b) else max(a, b))
        else:
            nested = [
                y
                for x, y in ((a, b), (b, a))
                if parents(factor.groupings[x], factor.groupings[y]).min() >= 0
            ]
            common.append(nested[0] if nested else TOTAL)
    return tuple(common)


def no_table(release: Release, unit: float, clock: Clock) -> InfeasibleError:
    """The error for a release that is proven to have no table, with the rows to blame."""
    with contextlib.suppress(OutOfTime):
        published = Published(release, unit)
        numbers, miss = conflicting(published.statements, clock)
        if not len(numbers):
            everything = [(block, np.arange(len(block.rows))) for block in release.blocks]
            return _error(
                release, everything, "Only a fractional table fits: no table of whole numbers does."
            )
        rows = published.rows(numbers)
        named = (
            f"{block.table.name} {_positions(block, place[None])} "
            f"({release.describe(block.pattern, place)}: "
            f"{interval(block.lower[place], block.upper[place])})"
            for block, places in rows
            for place in places
        )
        named_rows = listing(named, len(numbers), _MOST_ROWS_NAMED)
        difference = figure(float(f"{miss * unit:.10g}"))
        return _error(
            release, rows, f"These rows conflict, by a difference of {difference}: {named_rows}."
        )
    return _error(release, [], "The time limit came before the rows in conflict were found.")


def interval(lower: float, upper: float) -> str:
    if lower == upper:
        return figure(lower)
    return f"{figure(lower)} or more" if np.isinf(upper) else f"{figure(lower)} to {figure(upper)}"


def _positions(block: Block, places: Array) -> str:
    rows = block.rows[places]
    listed = listing(map(block.table.row, rows[rows >= 0]), int((rows >= 0).sum()))
    return ", with ".join(
        filter(None, [listed, f"{(rows < 0).sum():,} absent" * bool((rows < 0).any())])
    )


def _error(release: Release, rows: Rows, reason: str) -> InfeasibleError:
    lines = [f"No table has these margins. {reason}"]
    if any(((block.rows[at] < 0) & (block.upper[at] == 0)).any() for block, at in rows):
        lines.append('Absent rows were read as zero. If they were withheld, pass absent="unknown".')
    if release.totals_met:
        lines.append(
            f"The label {names_of(release.totals_met)} was read as a total. If it is an ordinary "
            "level, pass total=None, or name the total with total=."
        )
    if release.lookalikes:
        pairs = pairs_listed(release.lookalikes)
        lines.append(f"These labels differ only by case, spaces or type: {pairs}.")
    return InfeasibleError("\n".join(lines))
