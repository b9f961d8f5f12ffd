"""A release's unknowns, by name: its cells, and then each sum that is not stated exactly."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
import pandas as pd

from nfold_apps.core.arrays import Array
from nfold_apps.core.cell_bounds.bounds_solver import BoundsSolver
from nfold_apps.core.cell_bounds.continuous.bounds_solver import (
    ContinuousBoundsSolver,
    bounds_solver_for,
)
from nfold_apps.core.cell_bounds.iis import narrowing_subset
from nfold_apps.core.cell_bounds.intervals import Intervals
from nfold_apps.core.cell_bounds.system import Conflict
from nfold_apps.core.runtime.clock import Clock
from nfold_apps.core.solver.engine import SolveOptions
from nfold_apps.errors import InputError
from nfold_apps.limits import MOST_CELLS
from nfold_apps.privacy.auditing import conflicts
from nfold_apps.privacy.auditing.equations import Equations
from nfold_apps.privacy.auditing.indexing import locate
from nfold_apps.privacy.column_names import with_results
from nfold_apps.privacy.release import Release


class ReleaseVariables:
    """The first `size` are the cells.

    `asked` is the index of a sum that needs a variable, whatever the release says of it.
    """

    def __init__(self, release: Release, asked: object = None) -> None:
        self.release, self.size, self.integer = release, release.size, release.integer
        self.equations = Equations(release, None if asked is None else locate(release, asked)[0])
        conflicts.require_agreement(release)

    def labels(self, cells: Array | None = None) -> pd.DataFrame:
        return self.release.labelled(self.release.inner, cells)

    def named(self, index: object) -> int:
        """The variable of the cell or sum that a user's index names."""
        pattern, key = locate(self.release, index)
        if pattern not in self.equations.first:
            raise InputError(
                f"{self.release.dense.describe(pattern, key)} is neither a cell nor a hidden total "
                "of this audit. privacy.entry_bounds answers for any sum."
            )
        place = int(self.release.places(pattern, np.array([key]))[0])
        return self.equations.first[pattern] + place if place >= 0 else self.equations.width - 1

    def published(self) -> Array:
        """For each variable, whether the release states it outright."""
        parts = []
        for pattern in self.equations.first:
            parts.append(np.zeros(len(self.equations.stated[pattern][0]), bool))
            for block in self.release.blocks:
                if block.pattern == pattern:
                    parts[-1] |= self.release.published(block)
            parts[-1][self.release.disclosed.get(pattern, np.s_[:0])] = False
        # Slacks get no verdict.
        slack_count = self.equations.width - self.equations.sum_count
        parts.append(np.ones(slack_count - (self.release.listed is not None), bool))
        if (release := self.release).listed is not None:
            parts.append(
                np.array(
                    [any(b.is_complete and b.pattern == release.inner for b in release.blocks)]
                )
            )
        return np.concatenate(parts)

    @property
    def lists_all(self) -> bool:
        """Whether results have a row for every cell, even one that the release shows to be zero."""
        return self.size + self.release.unlisted <= MOST_CELLS

    def with_unlisted(self, values: Array) -> tuple[pd.DataFrame, Array]:
        """The labels of the cells that results have rows for, and their part of all `values`."""
        release = self.release
        if not (release.unlisted and self.lists_all):
            return self.labels(), values[: self.size]
        spread = np.full(self.size + release.unlisted, values[-1])
        spread[release.keys(release.inner)] = values[: self.size]
        return release.dense.labelled(release.inner), spread

    def hidden_totals(self) -> tuple[pd.DataFrame, Array]:
        """The labels and variables of the totals that a row leaves inexact, or should have."""
        frames, variables = [self.labels(np.zeros(0, int))], [np.zeros(0, int)]
        for pattern, first in list(self.equations.first.items())[1:]:
            blocks = [block for block in self.release.blocks if block.pattern == pattern]
            is_hidden = np.zeros(self.release.count_of(pattern), bool)
            for block in blocks:
                is_hidden |= (block.lower < block.upper) & (block.rows >= 0)
            is_hidden[self.release.disclosed.get(pattern, np.s_[:0])] = True
            frames.append(self.release.labelled(pattern, np.flatnonzero(is_hidden)))
            variables.append(first + np.flatnonzero(is_hidden))
        if len(frames) > 1:
            frames = [frame.astype(object) for frame in frames]
        return pd.concat(frames, ignore_index=True), np.concatenate(variables)

    def reasons(self, variable: int, is_narrow: Callable[[Intervals], bool]) -> pd.DataFrame:
        """A small set of published rows that alone makes a variable's interval too narrow."""
        firsts = self.equations.first
        pattern = [pattern for pattern, first in firsts.items() if first <= variable][-1]
        first = firsts[pattern]
        cells = np.flatnonzero(self.release.sum_of_cell(pattern) == variable - first)
        published = conflicts.PublishedRows(self.release)
        return published.frame(narrowing_subset(published.statements, cells, is_narrow))

    def zero_row(self, index: object) -> pd.DataFrame:
        """The row that shows a sum to be zero which a sparse release does not list."""
        return conflicts.zero_row(self.release, *locate(self.release, index))

    def bounds_solver(
        self, settings: SolveOptions, clock: Clock
    ) -> BoundsSolver | ContinuousBoundsSolver:
        truth = self.release.truth
        start = None if truth is None else self.equations.with_sums(truth)
        with self.naming_conflicts(clock):
            return bounds_solver_for(self.equations.system, settings, clock, start)

    @contextmanager
    def naming_conflicts(self, clock: Clock) -> Iterator[None]:
        """Turn the solver's proof of infeasibility into an error that names the rows."""
        try:
            yield
        except Conflict:
            raise conflicts.no_table(self.release, clock) from None

    def amounts(self, values: Array) -> Array:
        """Counts as integers, where they can be."""
        return values.astype(np.int64) if self.integer and np.isfinite(values).all() else values

    def witness(
        self, solver: BoundsSolver | ContinuousBoundsSolver, variable: int, side: str
    ) -> pd.DataFrame:
        if side not in ("lower", "upper"):
            raise InputError(f'side must be "lower" or "upper", not {side!r}')
        if solver.base is None:
            raise InputError("No table was found within the limits, so there is no witness")
        value = solver.intervals.attained[int(side == "upper"), variable]
        if np.isinf(value):
            raise InputError(f"The release sets no {side} bound here, so no table attains one")
        labels, counts = self.with_unlisted(solver.witness(variable, value))
        return with_results(labels, count=self.amounts(counts))
