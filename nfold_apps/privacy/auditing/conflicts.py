"""Published rows as linear statements, and the error for a release that no table satisfies.

The rows that it names are an irreducible infeasible subsystem, from `core/cell_bounds/iis.py`.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Hashable
from itertools import chain

import numpy as np
import pandas as pd

from nfold_apps.core.arrays import Array
from nfold_apps.core.cell_bounds.iis import Statements, infeasible_subset, integer_infeasible_subset
from nfold_apps.core.runtime.clock import Clock, OutOfTime
from nfold_apps.errors import InfeasibleError
from nfold_apps.privacy.agreement import disagreement
from nfold_apps.privacy.auditing.hints import BlockPlaces, hints
from nfold_apps.privacy.column_names import with_results
from nfold_apps.privacy.reading import option_names
from nfold_apps.privacy.release import MarginalBlock, Pattern, Release
from nfold_apps.tables.wording import figure, interval, listing, shown

_MOST_ROWS_NAMED = 12


class PublishedRows:
    """Every row of a release that says anything, numbered block by block."""

    def __init__(self, release: Release) -> None:
        from scipy.sparse import csr_array, vstack

        self._release = release
        # For each block, the places of the sums of which it says more than a reader knows anyway.
        self._rows = [
            (block, np.flatnonzero((block.lower > release.least_sum) | np.isfinite(block.upper)))
            for block in release.blocks
        ]

        def summing(pattern: Pattern) -> csr_array:
            cells = np.arange(release.size, dtype=np.int32)
            entries = (np.ones(release.size), (release.sum_of_cell(pattern), cells))
            return csr_array(entries, shape=(release.count_of(pattern), release.size))

        matrices, row_lower, row_upper = [], [], []
        for block, places in self._rows:
            matrices.append(summing(block.pattern)[places])
            row_lower.append(block.lower[places])
            row_upper.append(block.upper[places])
        for relations in release.relations:
            matrices.append(sum(terms @ summing(p) for p, terms in relations.terms.items()))
            row_lower.append(relations.lower)
            row_upper.append(relations.upper)
        self.statements = Statements(
            vstack(matrices, format="csr"),
            np.concatenate(row_lower),
            np.concatenate(row_upper),
            np.broadcast_to(release.a_priori_lower, release.size),
            np.broadcast_to(release.a_priori_upper, release.size),
            release.integer,
        )

    def rows(self, numbers: Array) -> BlockPlaces:
        """The blocks and places of the statements with these numbers."""
        found, start = [], 0
        for block, places in self._rows:
            in_block = numbers[(numbers >= start) & (numbers < start + len(places))] - start
            if len(in_block):
                found.append((block, places[in_block]))
            start += len(places)
        return found

    def ratios(self, numbers: Array) -> list[tuple[Hashable, MarginalBlock, Array]]:
        """The printed ratios among these statements: a column, and the figures beside them."""
        found, start = [], sum(len(places) for _, places in self._rows)
        for relations in self._release.relations:
            stop = start + len(relations.lower)
            rows = numbers[(numbers >= start) & (numbers < stop)] - start
            if len(rows) and relations.block is not None and relations.places is not None:
                found.append((relations.column, relations.block, np.unique(relations.places[rows])))
            start = stop
        return found

    def frame(self, numbers: Array) -> pd.DataFrame:
        release, frames = self._release, []
        figures = [(None, block, places) for block, places in self.rows(numbers)]
        for column, block, places in [*figures, *self.ratios(numbers)]:
            frame = release.labelled(block.pattern, places).astype(object)
            frame = with_results(frame, lower=block.lower[places], upper=block.upper[places])
            ending = "" if column is None else f", column {shown(column)}"
            frame.index = pd.Index([_source(block, row) + ending for row in block.rows[places]])
            frames.append(frame)
        # The cells of a JJ problem are named by their own index, and need no other.
        return pd.concat(frames, ignore_index=release.is_jj) if frames else _no_rows(release)


def zero_row(release: Release, pattern: Pattern, key: int) -> pd.DataFrame:
    """The zero or absent row whose sum contains this one. It is empty if no single row does."""
    for block in release.blocks:
        if block.is_complete and release.nests(pattern, block.pattern):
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


def _source(block: MarginalBlock, row: int) -> str:
    return f"{block.table.name}, {block.table.row(row) if row >= 0 else 'absent, read as 0'}"


def require_agreement(release: Release) -> None:
    if found := disagreement(release):
        first, second = (
            f"{claim.block.table.name} gives {interval(claim.lower, claim.upper)} "
            f"({_positions(claim.block, claim.places)})"
            for claim in found.claims
        )
        reason = (
            f"For {release.describe(found.pattern, found.place)}, {first}, but {second}: "
            f"a difference of {figure(float(f'{found.difference:.12g}'))}."
        )
        rows = [(claim.block, claim.places) for claim in found.claims]
        raise _error(release, rows, found.difference, reason)


def no_table(release: Release, clock: Clock) -> InfeasibleError:
    """The error for a release that is proven to have no table, with the rows to blame."""
    with contextlib.suppress(OutOfTime):
        published = PublishedRows(release)
        numbers, violation = infeasible_subset(published.statements, clock)
        if not len(numbers) and release.integer and release.relations:
            numbers, violation = integer_infeasible_subset(published.statements, clock), math.inf
        if not len(numbers):
            everything = [(block, np.arange(len(block.rows))) for block in release.blocks]
            reason = "Only a fractional table fits: no table of whole numbers does."
            if not release.integer:
                reason = "Some figures conflict, by a difference far below the largest of them."
            return _error(release, everything, math.inf, reason)
        rows = published.rows(numbers)
        ratios = published.ratios(numbers)
        figures = (
            f"{block.table.name} {_positions(block, place[None])} "
            f"({release.describe(block.pattern, place)}: "
            f"{interval(block.lower[place], block.upper[place])})"
            for block, places in rows
            for place in places
        )
        in_columns = [
            f"{shown(column)} in {block.table.name} {_positions(block, places)}"
            for column, block, places in ratios
        ]
        count = len(ratios) + sum(len(places) for _, places in rows)
        named_rows = listing(chain(in_columns, figures), count, _MOST_ROWS_NAMED)
        if ratios:
            no_ratio = option_names.ratio(ratios[0][0], None)
            reason = f"These conflict: {named_rows}. If that column is no ratio, pass {no_ratio}."
        elif math.isinf(violation):
            reason = f"These rows conflict: {named_rows}."
        else:
            difference = figure(float(f"{violation:.10g}"))
            reason = f"These rows conflict, by a difference of {difference}: {named_rows}."
        return _error(release, rows, violation, reason)
    return _error(
        release, [], math.inf, "The time limit came before the rows in conflict were found."
    )


def _positions(block: MarginalBlock, places: Array) -> str:
    rows = block.rows[places]
    # Several figures of a crosstab share a line.
    firsts = rows[rows >= 0][~block.table.frame.index[rows[rows >= 0]].duplicated()]
    listed = listing(map(block.table.row, firsts), len(firsts))
    absent = f"{(rows < 0).sum():,} absent" if (rows < 0).any() else ""
    return ", with ".join(filter(None, [listed, absent]))


def _error(release: Release, rows: BlockPlaces, difference: float, reason: str) -> InfeasibleError:
    lines = [f"No table has these margins. {reason}", *hints(release, rows, difference)]
    return InfeasibleError("\n".join(lines))
