"""A reader for the JJ format, in which tau-Argus and sdcTable exchange cell suppression problems.

A file states the problem as in Fischetti and Salazar, "Solving the cell suppression problem on
tabular data with linear constraints" (2001). Each cell has a true value, a cost, a status, a priori
bounds (lb, ub), and lower, upper and sliding protection levels (lpl, upl, spl). Linear relations
follow. We accept only relations with integer coefficients and a right-hand side of 0.
"""

from __future__ import annotations

import math
import os
import re
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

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
    Factor,
    Grouping,
    MarginalBlock,
    Naming,
    ProtectionLevels,
    Relations,
    Release,
)
from nfold_apps.spelling import spelled
from nfold_apps.tables.frames import Table
from nfold_apps.tables.wording import figure, interval

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class _CellLine(NamedTuple):
    """The fields of a cell's line, in the file's order. `cell` is its index."""

    cell: int
    value: float
    cost: float
    status: str
    lb: float
    ub: float
    lpl: float
    upl: float
    spl: float


_FIELDS = _CellLine._fields
# A cell with any status but those in _PUBLISHED is suppressed.
_STATUSES = ("u", "m", "x", "w", "s", "z")
_PUBLISHED = ("s", "z")
# The key, in the attrs of the parsed cells, of whether the file gave their statuses.
_HAS_STATUSES = "has statuses"
# How a file begins: a line with 0, the number of cells, and the first cell.
_START = re.compile(rb"\s*0[ \t]*[\r\n]\s*\d+[ \t]*[\r\n]\s*\d+([ \t]+\S+){7,8}\s*[\r\n]")
# One term of a relation: "cell (coefficient)".
_TERM = re.compile(r"\s*(\d+)\s*\(\s*([^()\s]+)\s*\)\s*")
# The floating-point error that a relation may have, relative to the size of its terms. The
# rounding of the written values is allowed for separately.
_RELATION_TOLERANCE = 1e-13


class _FileLines:
    """An iterator over a file's non-empty lines, which keeps the line number for error messages."""

    def __init__(self, path: PathLike) -> None:
        self.name = Path(path).name
        self.number = 0
        texts = map(str.strip, read_text(path).split("\n"))
        self._lines = [(number, text) for number, text in enumerate(texts, 1) if text]
        self._taken = 0

    def take(self, what: str) -> str:
        """The next line. `what` says what it should hold, in case the file ends."""
        if self._taken == len(self._lines):
            raise InputError(f"{self.name} ends where {what} should be")
        self.number, line = self._lines[self._taken]
        self._taken += 1
        return line

    def require_end(self, why: str) -> None:
        """Refuse whatever follows, but for whole copies of what was read. sdcTable appends such."""
        for k in range(self._taken, len(self._lines)):
            self.number, line = self._lines[k]
            if line.split() != self._lines[k % self._taken][1].split():
                raise self.error(f"{why}, and it is no copy of the problem. Keep one problem.")
        if len(self._lines) % self._taken:
            raise self.error(f"{why}, and it is only a part of the problem")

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
            # Dropping zero bytes and byte order marks lets the pattern match UTF-16 too.
            start = file.read(400).replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe")
    except (OSError, ValueError):
        return False
    return bool(_START.match(start))


def read_jj(path: PathLike, integer: bool, suppressed: object) -> Release:
    """A release of one factor, the cell's index. `suppressed` replaces the file's bounds."""
    return release_from_jj(*parse_jj(path), path, integer, suppressed)


def release_from_jj(
    cells: pd.DataFrame, relations: csr_array, path: PathLike, integer: bool, suppressed: object
) -> Release:
    """The release that a parsed file describes, with its true values and protection levels."""
    name = Path(path).name
    values = cells["value"].to_numpy()
    integer = integer and bool((values == np.rint(values)).all())
    is_published = cells["status"].isin(_PUBLISHED).to_numpy()
    account = Account(
        [f"{name} is a JJ problem: {len(cells):,} cells and {relations.shape[0]:,} relations."]
    )
    if cells.attrs.get(_HAS_STATUSES, True):
        account.facts.append("Cells of status s and z are published, and all others hidden.")
    else:
        account.objections.append(
            f"{name} gives no statuses, so every cell was read as published and none as "
            "sensitive. Write u for a hidden cell, and else s, after each cell's cost."
        )
    floor, ceiling = _a_priori_bounds(cells, is_published, name, integer, suppressed, account)
    account.facts.append(
        "All values are whole, and are read as counts." if integer else "The values are amounts."
    )

    places = np.arange(len(cells))
    labels = pd.Index(cells["cell"])
    total = pd.Index(["Total"])
    groupings = (
        Grouping("cell", labels, places, {"status": pd.Index(cells["status"])}),
        Grouping("cell", total, np.zeros_like(places), {"status": total}),
    )
    block = MarginalBlock(
        (LEVELS,),
        np.where(is_published, values, -np.inf),
        np.where(is_published, values, np.inf),
        np.where(is_published, PRINTED, RANGE),
        # Results repeat these rows, so they must not hold a hidden value.
        Table(cells[["cell", "status"]].assign(value=cells["value"].where(is_published)), name, {}),
        places,
    )
    must_reach_below = np.maximum(
        values - cells["lpl"].to_numpy(), np.where(floor < 0, -np.inf, 0.0)
    )
    # The values were checked on reading, up to the decimals that were written.
    rhs = relations @ values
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
        relations=(Relations({(LEVELS,): relations}, rhs, rhs),),
        is_jj=True,
        truth=values,
        protection_levels=ProtectionLevels(
            must_reach_below, values + cells["upl"].to_numpy(), cells["spl"].to_numpy()
        ),
    )


def _a_priori_bounds(
    cells: pd.DataFrame,
    is_published: Array,
    name: str,
    integer: bool,
    suppressed: object,
    account: Account,
) -> tuple[Array, Array]:
    """The a priori bounds on each cell. A hidden value that lies outside them is refused."""
    values, lower, upper = (cells[field].to_numpy() for field in ("value", "lb", "ub"))
    account.facts.append("A reader knows each cell's lb and ub.")
    if suppressed is not None:
        bounds = suppressed_range(suppressed, integer, -math.inf if values.min() < 0 else 0.0)
        lower, upper = (np.full(len(cells), bound) for bound in bounds)
        account.facts[-1] = (
            f"In place of lb and ub, a reader knows a hidden cell to be {interval(*bounds)}."
        )
    is_outside = (values < lower) | (values > upper)
    advice = (
        "sdcTable takes the bounds of a table of amounts from its frequencies. To replace them by "
        f"what a reader really knows, pass {spelled('suppressed=(0, None)', '--suppressed 0+')}."
    )
    if (is_violated := is_outside & ~is_published).any():
        at = int(np.argmax(is_violated))
        message = (
            f"{name}, line {cells.index[at]}: the value {figure(values[at])} is outside its "
            f"bounds, {interval(lower[at], upper[at])}."
        )
        raise InputError((f"{message} {advice}" if suppressed is None else message).strip())
    if suppressed is None and (values > upper).any():
        account.doubts.append(f"Some published values in {name} lie above their ub. {advice}")
    lower, upper = np.minimum(lower, values), np.maximum(upper, values)
    return (np.ceil(lower), np.floor(upper)) if integer else (lower, upper)


def parse_jj(path: PathLike) -> tuple[pd.DataFrame, csr_array]:
    """The cells, indexed by line number, and the (relations, cells) matrix of coefficients."""
    lines = _FileLines(path)
    if lines.count(lines.take("the opening 0"), "the first line"):
        raise lines.error("a JJ file starts with a line that holds 0")
    size = lines.count(lines.take("the number of cells"), "the number of cells")
    require_at_most(size, MOST_CELLS, f"Cells in {lines.name}", "Split the table.")
    # From a cell's index in the file to its position among the cells.
    places: dict[int, int] = {}
    cells = []
    rounding_errors = []
    line_numbers = []
    has_statuses = True
    for place in range(size):
        words = lines.take(f"cell {place + 1} of {size}").split()
        # Early versions of sdcTable leave out the status, on every line.
        is_short = len(words) == len(_FIELDS) - 1 and not words[3].strip("\"'").isalpha()
        has_statuses = not is_short if place == 0 else has_statuses
        if not has_statuses:
            if not is_short:
                raise lines.error("this cell should have 8 fields and no status, like the first")
            words.insert(3, "s")
        cell, rounding_error = _parse_cell(lines, words)
        if places.setdefault(cell.cell, place) != place:
            raise lines.error(f"cell {cell.cell} is listed twice")
        cells.append(cell)
        rounding_errors.append(rounding_error)
        line_numbers.append(lines.number)
    if not cells:
        raise lines.error("there are no cells")
    relations = _parse_relations(lines, places, [cell.value for cell in cells], rounding_errors)
    frame = pd.DataFrame(cells, line_numbers, _FIELDS)
    frame.attrs[_HAS_STATUSES] = has_statuses
    return frame, relations


def _parse_relations(
    lines: _FileLines, places: dict[int, int], values: list[float], rounding_errors: list[float]
) -> csr_array:
    """Read the rest of the file, and check that the cells' values satisfy each relation."""
    from scipy.sparse import csr_array

    count = lines.count(lines.take("the number of relations"), "the number of relations")
    starts = [0]
    columns = []
    coefficients = []
    for row in range(count):
        terms = _parse_relation(lines, lines.take(f"relation {row + 1} of {count}"), places)
        products = [coefficient * values[place] for place, coefficient in terms]
        # Values were rounded when they were written, so their sums may be off by as much.
        tolerance = sum(abs(coefficient) * rounding_errors[place] for place, coefficient in terms)
        tolerance += _RELATION_TOLERANCE * sum(map(abs, products))
        residual = math.fsum(products)
        if abs(residual) > tolerance:
            raise lines.error(f"the cells' values sum to {residual:g} in this relation, not to 0")
        columns += [place for place, _ in terms]
        coefficients += [coefficient for _, coefficient in terms]
        starts.append(len(columns))
    lines.require_end(f"there is more after the {count} relations that the file announces")
    entries = (
        np.array(coefficients, float),
        np.array(columns, np.int32),
        np.array(starts, np.int32),
    )
    relations = csr_array(entries, shape=(count, len(values)))
    relations.sum_duplicates()
    relations.eliminate_zeros()
    return relations


def _parse_cell(lines: _FileLines, words: list[str]) -> tuple[_CellLine, float]:
    """A cell's fields, and the rounding error of its value: half a unit in the last decimal."""
    if len(words) != len(_FIELDS):
        raise lines.error(
            f"a cell needs 9 fields (index value cost status lb ub LPL UPL SPL), not {len(words)}"
        )
    index_text, value_text, _, status_text, *_ = words
    status = status_text.strip("\"'").lower()
    if status not in _STATUSES:
        raise lines.error(f"the status {status_text!r} is none of {', '.join(_STATUSES)}")
    value, cost, lb, ub, lpl, upl, spl = (
        lines.real(word, field)
        for word, field in zip(words, _FIELDS, strict=True)
        if field not in ("cell", "status")
    )
    if abs(value) > LARGEST_NUMBER:
        raise lines.error(f"the value {value_text} is past the limit of {LARGEST_NUMBER:.0e}")
    if min(lpl, upl, spl) < 0:
        raise lines.error("a protection level is negative")
    if lb < -LARGEST_NUMBER:
        lb = -math.inf
    if ub > LARGEST_NUMBER:
        ub = math.inf
    decimals = re.fullmatch(r"[-+]?\d*\.(\d+)", value_text)
    rounding_error = 0.5 * 10.0 ** -len(decimals[1]) if decimals and value % 1 else 0.0
    index = lines.count(index_text, "the index")
    return _CellLine(index, value, cost, status, lb, ub, lpl, upl, spl), rounding_error


def _parse_relation(
    lines: _FileLines, line: str, places: dict[int, int]
) -> list[tuple[int, float]]:
    """The terms of one relation, as (position of the cell, coefficient)."""
    head, _, body = line.partition(":")
    if len(head.split()) != 2 or _TERM.sub("", body).strip():
        raise lines.error("a relation should read 0 k : i (c) j (c) ...")
    rhs, term_count = head.split()
    if lines.real(rhs, "a relation's sum") != 0:
        raise lines.error(f"a relation should sum to 0, not {rhs}")
    terms = [(int(cell), lines.real(text, "a coefficient")) for cell, text in _TERM.findall(body)]
    if len(terms) != lines.count(term_count, "the number of terms"):
        raise lines.error(f"the relation announces {term_count} terms, but has {len(terms)}")
    for cell, coefficient in terms:
        if cell not in places:
            raise lines.error(f"the relation names cell {cell}, which is not listed")
        if not abs(coefficient) <= 1000 or coefficient % 1:
            raise lines.error(
                f"the coefficient {coefficient:g} should be a whole number, at most 1,000 in size"
            )
    return [(places[cell], coefficient) for cell, coefficient in terms]
