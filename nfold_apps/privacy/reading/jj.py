"""The JJ problems of tau-Argus and sdcTable: cells with their true values, and relations."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from nfold_apps.core.arrays import Array
from nfold_apps.disk.text import PathLike, read_text
from nfold_apps.errors import InputError
from nfold_apps.limits import LARGEST_NUMBER, MOST_CELLS, require_at_most
from nfold_apps.privacy.reading.options import suppressed_range
from nfold_apps.privacy.release import (
    LEVELS,
    PRINTED,
    RANGE,
    Account,
    Block,
    Factor,
    Grouping,
    Naming,
    Needs,
    Release,
)
from nfold_apps.spelling import spelled
from nfold_apps.tables.frames import Table
from nfold_apps.tables.wording import figure, interval

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_FIELDS = ("cell", "value", "cost", "status", "lb", "ub", "lpl", "upl", "spl")
_STATUSES = ("u", "m", "x", "w", "s", "z")
_PUBLISHED = ("s", "z")
_START = re.compile(rb"\s*0[ \t]*[\r\n]\s*\d+[ \t]*[\r\n]\s*\d+([ \t]+\S+){7,8}\s*[\r\n]")
_TERM = re.compile(r"\s*(\d+)\s*\(\s*([^()\s]+)\s*\)\s*")
# Beyond their printed digits, the terms of a relation may be off by this share.
_SUM_NOISE = 1e-13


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


def is_jj(given: object) -> bool:
    """Whether this is the path of a JJ file, by its name or by how it starts."""
    if not isinstance(given, str | os.PathLike):
        return False
    if str(given).lower().endswith(".jj"):
        return True
    try:
        with open(given, "rb") as file:
            start = file.read(400).replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe")
    except (OSError, ValueError):
        return False
    return bool(_START.match(start))


def read_jj(path: PathLike, integer: bool, suppressed: object) -> Release:
    """A release of one factor, the cell's index. `suppressed` replaces the file's bounds."""
    return release_of(*parsed(path), path, integer, suppressed)


def release_of(
    cells: pd.DataFrame, relations: csr_array, path: PathLike, integer: bool, suppressed: object
) -> Release:
    name, values = Path(path).name, cells["value"].to_numpy()
    integer = integer and bool((values == np.rint(values)).all())
    is_published = cells["status"].isin(_PUBLISHED).to_numpy()
    account = Account(
        [f"{name} is a JJ problem: {len(cells):,} cells and {relations.shape[0]:,} relations."]
    )
    account.facts.append("Cells of status s and z are published, and all others hidden.")
    floor, ceiling = _bounds(cells, is_published, name, integer, suppressed, account)
    account.facts.append(
        "All values are whole, and are read as counts." if integer else "The values are amounts."
    )

    places, labels = np.arange(len(cells)), pd.Index(cells["cell"])
    total = pd.Index(["Total"])
    groupings = (
        Grouping("cell", labels, places, {"status": pd.Index(cells["status"])}),
        Grouping("cell", total, np.zeros_like(places), {"status": total}),
    )
    block = Block(
        (LEVELS,),
        np.where(is_published, values, -np.inf),
        np.where(is_published, values, np.inf),
        np.where(is_published, PRINTED, RANGE),
        # Results repeat these rows, so they must not hold a hidden value.
        Table(cells[["cell", "status"]].assign(value=cells["value"].where(is_published)), name, {}),
        places,
    )
    below = np.maximum(values - cells["lpl"].to_numpy(), np.where(floor < 0, -np.inf, 0.0))
    return Release(
        (Factor("cell", groupings, (Naming("cell", LEVELS, labels, places),)),),
        (block,),
        integer,
        ("cell", "status"),
        True,
        (Path(path).resolve(),),
        account,
        floor,
        ceiling,
        # The values were checked on reading, up to the decimals that were written.
        relations=(relations, relations @ values),
        truth=values,
        needs=Needs(below, values + cells["upl"].to_numpy(), cells["spl"].to_numpy()),
    )


def _bounds(
    cells: pd.DataFrame,
    is_published: Array,
    name: str,
    integer: bool,
    suppressed: object,
    account: Account,
) -> tuple[Array, Array]:
    """What a reader knows of each cell beforehand."""
    values, lower, upper = (cells[field].to_numpy() for field in ("value", "lb", "ub"))
    account.facts.append("A reader knows each cell's lb and ub.")
    if suppressed is not None:
        ends = suppressed_range(suppressed, integer, -math.inf if values.min() < 0 else 0.0)
        lower, upper = (np.full(len(cells), end) for end in ends)
        account.facts[-1] = (
            f"In place of lb and ub, a reader knows a hidden cell to be {interval(*ends)}."
        )
    is_outside = (values < lower) | (values > upper)
    advice = (
        "sdcTable takes the bounds of a table of amounts from its frequencies. To replace them by "
        f"what a reader really knows, pass {spelled('suppressed=(0, None)', '--suppressed 0+')}."
    )
    if (wrong := is_outside & ~is_published).any():
        at = int(np.argmax(wrong))
        raise InputError(
            f"{name}, line {cells.index[at]}: the value {figure(values[at])} is outside its "
            f"bounds, {interval(lower[at], upper[at])}. {advice * (suppressed is None)}".strip()
        )
    if suppressed is None and (values > upper).any():
        account.doubts.append(f"Some published values in {name} lie above their ub. {advice}")
    lower, upper = np.minimum(lower, values), np.maximum(upper, values)
    return (np.ceil(lower), np.floor(upper)) if integer else (lower, upper)


def parsed(path: PathLike) -> tuple[pd.DataFrame, csr_array]:
    """The cells, indexed by line, and the relations between them."""
    from scipy.sparse import csr_array

    lines = _Lines(path)
    if lines.count(lines.take("the opening 0"), "the first line"):
        raise lines.error("a JJ file starts with a line that holds 0")
    size = lines.count(lines.take("the number of cells"), "the number of cells")
    require_at_most(size, MOST_CELLS, f"Cells in {lines.name}", "Split the table.")
    places: dict[int, int] = {}
    cells, half_digits, numbers = [], [], []
    for place in range(size):
        cell, half_digit = _cell(lines, lines.take(f"cell {place + 1} of {size}"))
        if places.setdefault(int(cell[0]), place) != place:
            raise lines.error(f"cell {cell[0]} is listed twice")
        cells.append(cell)
        half_digits.append(half_digit)
        numbers.append(lines.number)
    if not cells:
        raise lines.error("there are no cells")

    count = lines.count(lines.take("the number of relations"), "the number of relations")
    starts, columns, coefficients = [0], [], []
    for row in range(count):
        terms = _relation(lines, lines.take(f"relation {row + 1} of {count}"), places)
        parts = [times * float(cells[place][1]) for place, times in terms]
        # Values were rounded when they were written, so their sums may be off by as much.
        allowed = sum(abs(times) * half_digits[place] for place, times in terms) + _SUM_NOISE * sum(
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
    return pd.DataFrame(cells, numbers, _FIELDS), relations


def _cell(lines: _Lines, line: str) -> tuple[list[float | str], float]:
    """A cell's fields, and half a unit in its value's last written decimal."""
    words = line.split()
    if len(words) != len(_FIELDS):
        raise lines.error(
            f"a cell needs 9 fields (index value cost status lb ub LPL UPL SPL), not {len(words)}"
            + ". Early versions of sdcTable leave out the status" * (len(words) == len(_FIELDS) - 1)
        )
    status = words[3].strip("\"'").lower()
    if status not in _STATUSES:
        raise lines.error(f"the status {words[3]!r} is none of {', '.join(_STATUSES)}")
    value, cost, lb, ub, *levels = (lines.real(words[k], _FIELDS[k]) for k in (1, 2, 4, 5, 6, 7, 8))
    if abs(value) > LARGEST_NUMBER:
        raise lines.error(f"the value {words[1]} is past the limit of {LARGEST_NUMBER:.0e}")
    if min(levels) < 0:
        raise lines.error("a protection level is negative")
    lb, ub = -math.inf if lb < -LARGEST_NUMBER else lb, math.inf if ub > LARGEST_NUMBER else ub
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
