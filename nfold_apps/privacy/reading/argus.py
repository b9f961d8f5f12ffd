"""The files of tau-Argus and sdcTable: JJ problems and .hrc hierarchies."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from nfold_apps.disk.text import PathLike, read_text
from nfold_apps.errors import InputError
from nfold_apps.limits import LARGEST_NUMBER, MOST_CELLS, require_at_most
from nfold_apps.tables.source import Source, with_source

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_FIELDS = ("cell", "value", "cost", "status", "lb", "ub", "lpl", "upl", "spl")
_STATUSES = ("u", "m", "x", "w", "s", "z")
_TERM = re.compile(r"\s*(\d+)\s*\(\s*([^()\s]+)\s*\)\s*")


@dataclass(frozen=True)
class JjProblem:
    cells: pd.DataFrame
    relations: csr_array


class _Lines:
    """A file's non-empty lines, which knows where it stands when something is wrong."""

    def __init__(self, path: PathLike) -> None:
        self.name, self.number = Path(path).name, 0
        self._lines = enumerate(read_text(path).split("\n"), 1)

    def __iter__(self) -> Iterator[str]:
        for self.number, line in self._lines:  # noqa: B020
            if line.strip():
                yield line.strip()

    def take(self, what: str) -> str:
        for line in self:
            return line
        raise InputError(f"{self.name} ends where {what} should be")

    def error(self, why: str) -> InputError:
        return InputError(f"{self.name}, line {self.number}: {why}")

    def real(self, text: str, what: str) -> float:
        try:
            value = float(text)
        except ValueError:
            value = math.nan
        if math.isnan(value) or "_" in text:
            raise self.error(f"{what} should be a number with a decimal point, not {text[:40]!r}")
        return value

    def count(self, text: str, what: str) -> int:
        value = self.real(text, what)
        if not 0 <= value <= LARGEST_NUMBER or value % 1:
            raise self.error(f"{what} should be a whole number from 0 up, not {text!r}")
        return int(value)


def read_jj(path: PathLike) -> JjProblem:
    from scipy.sparse import csr_array

    lines = _Lines(path)
    if lines.count(lines.take("the opening 0"), "the first line"):
        raise lines.error("a JJ file starts with a line that holds 0")
    size = lines.count(lines.take("the number of cells"), "the number of cells")
    require_at_most(size, MOST_CELLS, f"Cells in {lines.name}", "Split the table.")
    places: dict[int, int] = {}
    cells, half_digits = [], []
    for place in range(size):
        cell, half_digit = _cell(lines, lines.take(f"cell {place + 1} of {size}"))
        if places.setdefault(int(cell[0]), place) != place:
            raise lines.error(f"cell {cell[0]} is listed twice")
        cells.append(cell)
        half_digits.append(half_digit)
    if not cells:
        raise lines.error("there are no cells")

    count = lines.count(lines.take("the number of relations"), "the number of relations")
    starts, columns, coefficients = [0], [], []
    for row in range(count):
        terms = _relation(lines, lines.take(f"relation {row + 1} of {count}"), places)
        parts = [times * float(cells[place][1]) for place, times in terms]
        # Values were rounded when they were written, so their sums may be off by as much.
        allowed = sum(abs(times) * half_digits[place] for place, times in terms) + 1e-13 * sum(
            map(abs, parts)
        )
        if abs(math.fsum(parts)) > allowed:
            raise lines.error(
                f"the cells' values sum to {math.fsum(parts):g} in this relation, not to 0"
            )
        columns += [place for place, _ in terms]
        coefficients += [times for _, times in terms]
        starts.append(len(columns))
    for _ in lines:
        raise lines.error(f"there is more after the {count} relations that the file announces")
    entries = (
        np.array(coefficients, float),
        np.array(columns, np.int32),
        np.array(starts, np.int32),
    )
    relations = csr_array(entries, shape=(count, size))
    relations.sum_duplicates()
    relations.eliminate_zeros()
    return JjProblem(pd.DataFrame(cells, columns=_FIELDS), relations)


def _cell(lines: _Lines, line: str) -> tuple[list[float | str], float]:
    """A cell's fields, and half a unit in its value's last written decimal."""
    words = line.split()
    if len(words) != len(_FIELDS):
        raise lines.error(
            f"a cell needs 9 fields (index value cost status lb ub LPL UPL SPL), not {len(words)}"
        )
    status = words[3].strip("\"'").lower()
    if status not in _STATUSES:
        raise lines.error(f"the status {words[3]!r} is none of {', '.join(_STATUSES)}")
    value, cost, lb, ub, *levels = (lines.real(words[k], _FIELDS[k]) for k in (1, 2, 4, 5, 6, 7, 8))
    if abs(value) > LARGEST_NUMBER:
        raise lines.error(f"the value {words[1]} is past the limit of {LARGEST_NUMBER:.0e}")
    if min(levels) < 0:
        raise lines.error("a protection level is negative")
    if not lb <= value <= ub and status not in ("s", "z"):
        raise lines.error(f"the value {words[1]} is outside its bounds, {words[4]} to {words[5]}")
    lb, ub = (
        -math.inf if lb < -LARGEST_NUMBER else min(lb, value),
        math.inf if ub > LARGEST_NUMBER else max(ub, value),
    )
    decimals = re.fullmatch(r"[-+]?\d*\.(\d+)", words[1])
    half_digit = 0.5 * 10.0 ** -len(decimals[1]) if decimals and value % 1 else 0.0
    return [lines.count(words[0], "the index"), value, cost, status, lb, ub, *levels], half_digit


def _relation(lines: _Lines, line: str, places: dict[int, int]) -> list[tuple[int, float]]:
    head, _, body = line.partition(":")
    if len(head.split()) != 2 or _TERM.sub("", body).strip():
        raise lines.error("a relation should read 0 k : i (c) j (c) ...")
    if lines.real(head.split()[0], "a relation's sum") != 0:
        raise lines.error(f"a relation should sum to 0, not {head.split()[0]}")
    terms = [(int(cell), lines.real(times, "a coefficient")) for cell, times in _TERM.findall(body)]
    if len(terms) != lines.count(head.split()[1], "the number of terms"):
        raise lines.error(f"the relation announces {head.split()[1]} terms, but has {len(terms)}")
    for cell, times in terms:
        if cell not in places:
            raise lines.error(f"the relation names cell {cell}, which is not listed")
        if not abs(times) <= 1000 or times % 1:
            raise lines.error(
                f"the coefficient {times:g} should be a whole number, at most 1,000 in size"
            )
    return [(places[cell], times) for cell, times in terms]


def read_hrc(path: PathLike) -> pd.DataFrame:
    """A row for each leaf, from fine to coarse. A shallow leaf stands in for its missing depths."""
    lines = _Lines(path)
    leaves: list[list[str]] = []
    trail: list[str] = []
    seen: set[str] = set()
    for line in lines:
        code = line.lstrip("@ \t")
        depth = line[: len(line) - len(code)].count("@")
        if not code or depth > len(trail):
            raise lines.error(f"{line!r} has no code, or skips a depth")
        if code in seen:
            raise lines.error(f"the code {code!r} is listed twice")
        seen.add(code)
        if depth < len(trail):
            leaves.append(trail)
        trail = [*trail[:depth], code]
    if not trail:
        raise InputError(f"{lines.name} is empty")
    leaves.append(trail)
    width = max(2, *map(len, leaves))
    rows = [[leaf[-1]] * (width - len(leaf)) + leaf[::-1] for leaf in leaves]
    return with_source(
        pd.DataFrame(rows, columns=range(width, 0, -1)), Source(Path(path).resolve())
    )
