"""What is audited: a release of frames, or a JJ file. Both give the same few services."""

from __future__ import annotations

import math
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from nfold_apps.core.arrays import Array
from nfold_apps.core.clock import Clock
from nfold_apps.core.engine import Settings
from nfold_apps.core.ranges.reasons import Statements, pinning
from nfold_apps.core.ranges.squeeze import Squeeze
from nfold_apps.core.ranges.system import SCALE, Conflict, System
from nfold_apps.errors import InfeasibleError, InputError
from nfold_apps.privacy.auditing import conflicts
from nfold_apps.privacy.auditing.equations import Equations, unit_for
from nfold_apps.privacy.reading.argus import read_jj
from nfold_apps.privacy.reading.frames import Form, read_release
from nfold_apps.privacy.release import Release
from nfold_apps.tables.wording import shown

IsNarrow = Callable[[float, float], bool]
_DIGITS = 12


class Subject(ABC):
    """Variables are counted in `unit`; the first `size` are the cells."""

    unit: float
    size: int
    integer: bool
    files: tuple[Path, ...]

    @property
    @abstractmethod
    def system(self) -> System: ...

    @abstractmethod
    def labels(self, cells: Array | None = None) -> pd.DataFrame: ...

    @abstractmethod
    def variable(self, index: object) -> int: ...

    @abstractmethod
    def published(self) -> Array:
        """For each variable, whether the release states it outright."""

    @abstractmethod
    def reasons(self, variable: int, is_narrow: IsNarrow) -> pd.DataFrame: ...

    @abstractmethod
    def no_table(self, clock: Clock) -> InfeasibleError: ...

    def squeeze(self, settings: Settings, clock: Clock, start: Array | None = None) -> Squeeze:
        try:
            return Squeeze(self.system, settings, clock, start)
        except Conflict:
            raise self.no_table(clock) from None

    def amounts(self, values: Array) -> Array:
        """Values in the user's terms: integers where they can be, amounts without noise."""
        if self.integer:
            return values.astype(np.int64) if np.isfinite(values).all() else values
        return (
            np.round(values * self.unit, _DIGITS - math.floor(math.log10(self.unit * SCALE))) + 0.0
        )

    def witness(self, squeeze: Squeeze, variable: int, side: str) -> pd.DataFrame:
        if side not in ("lower", "upper"):
            raise InputError(f'side must be "lower" or "upper", not {side!r}')
        if squeeze.base is None:
            raise InputError("No table was found within the limits, so there is no witness")
        value = squeeze.span.seen[int(side == "upper"), variable]
        if np.isinf(value):
            raise InputError(f"The release sets no {side} bound here, so no table attains one")
        return self.labels().assign(
            count=self.amounts(squeeze.witness(variable, value)[: self.size])
        )


class Frames(Subject):
    def __init__(self, release: Release, asked: object = None) -> None:
        self.release, self.size = release, release.size
        self.integer, self.files = release.integer, release.files
        self.equations = Equations(release, None if asked is None else release.locate(asked)[0])
        self.unit = self.equations.unit
        conflicts.require_agreement(release, self.unit)

    @property
    def system(self) -> System:
        return self.equations.system

    def labels(self, cells: Array | None = None) -> pd.DataFrame:
        return self.release.labelled(self.release.inner, cells)

    def variable(self, index: object) -> int:
        pattern, place = self.release.locate(index)
        if pattern not in self.equations.first:
            raise InputError(
                f"{self.release.describe(pattern, place)} is neither a cell nor a hidden total of "
                "this audit. privacy.entry_bounds answers for any sum."
            )
        return self.equations.first[pattern] + place

    def published(self) -> Array:
        parts = []
        for pattern in self.equations.first:
            parts.append(np.zeros(len(self.equations.stated[pattern][0]), bool))
            for block in self.release.blocks:
                if block.pattern == pattern:
                    parts[-1] |= block.lower == block.upper
        return np.concatenate(parts)

    def hidden_totals(self) -> tuple[pd.DataFrame, Array]:
        """The labels and variables of the totals that a row leaves inexact."""
        frames, variables = [self.labels(np.zeros(0, int))], [np.zeros(0, int)]
        for pattern, first in list(self.equations.first.items())[1:]:
            own = [block for block in self.release.blocks if block.pattern == pattern]
            places = np.flatnonzero(
                np.any([(b.lower < b.upper) & (b.rows >= 0) for b in own], axis=0)
            )
            frames.append(self.release.labelled(pattern, places))
            variables.append(first + places)
        return pd.concat(
            [frame.astype(object) for frame in frames], ignore_index=True
        ), np.concatenate(variables)

    def reasons(self, variable: int, is_narrow: IsNarrow) -> pd.DataFrame:
        pattern, first = [entry for entry in self.equations.first.items() if entry[1] <= variable][
            -1
        ]
        cells = np.flatnonzero(self.release.sum_of_cell(pattern) == variable - first)
        published = conflicts.Published(self.release, self.unit)
        return published.frame(pinning(published.statements, cells, is_narrow))

    def no_table(self, clock: Clock) -> InfeasibleError:
        return conflicts.no_table(self.release, self.unit, clock)


class Jj(Subject):
    def __init__(self, path: str | os.PathLike[str], integer: bool) -> None:
        self.problem, self.files = read_jj(path), (Path(path).resolve(),)
        values = self.problem.cells["value"].to_numpy()
        self.size, self.integer = len(values), integer and bool((values == np.rint(values)).all())
        self.unit = unit_for([values], self.integer)
        self.values = values / self.unit

    @cached_property
    def _known(self) -> tuple[Array, Array]:
        """What a reader knows of a cell that is not published."""
        lower, upper = (self.problem.cells[end].to_numpy() / self.unit for end in ("lb", "ub"))
        return (np.ceil(lower), np.floor(upper)) if self.integer else (lower, upper)

    @cached_property
    def system(self) -> System:
        # The values were checked on reading, up to the decimals that were written.
        sides = self.problem.relations @ self.values
        lower, upper = (np.where(self.published(), self.values, end) for end in self._known)
        return System(self.problem.relations, sides, lower, upper, self.integer)

    def labels(self, cells: Array | None = None) -> pd.DataFrame:
        frame = self.problem.cells[["cell", "status"]]
        return (frame if cells is None else frame.iloc[cells]).reset_index(drop=True)

    def variable(self, index: object) -> int:
        label = index.get("cell") if isinstance(index, Mapping | pd.Series) else index
        label = label[0] if isinstance(label, tuple) and len(label) == 1 else label
        found = np.flatnonzero(self.problem.cells["cell"].astype(str) == str(label))
        if not len(found):
            raise InputError(
                f"The JJ file has no cell {shown(label)}. Name one by its index, as cell=7."
            )
        return int(found[0])

    def published(self) -> Array:
        return np.asarray(self.problem.cells["status"].isin(["s", "z"]))

    def reasons(self, variable: int, is_narrow: IsNarrow) -> pd.DataFrame:
        from scipy.sparse import eye_array, vstack

        stated, relations = np.flatnonzero(self.published()), self.problem.relations
        matrix = vstack([eye_array(self.size, format="csr")[stated], relations], format="csr")
        sides = np.append(self.values[stated], self.system.sides)
        statements = Statements(matrix, sides, sides, *self._known, self.integer)
        numbers = pinning(statements, np.array([variable]), is_narrow)
        cells = stated[numbers[numbers < len(stated)]]
        values = self.amounts(self.values[cells])
        return self.labels(cells).assign(lower=values, upper=values)

    def no_table(self, clock: Clock) -> InfeasibleError:
        return InfeasibleError(f"No table fits the relations and bounds of {self.files[0].name}.")


def subject_of(margins: object, form: Form, asked: object = None) -> Subject:
    given = margins if isinstance(margins, list | tuple) else [margins]
    if not any(
        isinstance(part, str | os.PathLike) and str(part).lower().endswith(".jj") for part in given
    ):
        return Frames(read_release(margins, form), asked)
    if len(given) > 1 or set(form) - {"integer"}:
        raise InputError(
            "A JJ file states its own bounds and relations. Give it alone, with no options on form."
        )
    return Jj(str(given[0]), form.get("integer", True))
