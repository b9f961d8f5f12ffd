"""The audit of a file in the user's own layout, as it was written.

The file is read back, and its figures go into the exact audit. Such a page can tell more than the
long table does, and the audit is given that too: a cell with no row is zero, and rows that are
sorted by size rank the hidden figures.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

from nfold_apps.core.arrays import Array, by_group
from nfold_apps.core.runtime.clock import Clock
from nfold_apps.core.solver.engine import SolveOptions
from nfold_apps.errors import InputError
from nfold_apps.privacy.auditing.ranges import Ranges
from nfold_apps.privacy.auditing.variables import ReleaseVariables
from nfold_apps.privacy.auditing.verdicts import SAFE, Verdicts
from nfold_apps.privacy.protecting.confidential import MARK, ConfidentialTable
from nfold_apps.privacy.protecting.label_order import is_residual
from nfold_apps.privacy.protecting.page import Page
from nfold_apps.privacy.protecting.proof import FinalAudit
from nfold_apps.privacy.protecting.second_reading import check_second_reading
from nfold_apps.privacy.release import Pattern, ProtectionLevels, Relations
from nfold_apps.spelling import option
from nfold_apps.tables.files import read_cells

# Figures count as sorted by size if they could stand in at least so many orders: four in one line.
_LEAST_ORDERS = 24
# A workbook keeps 15 digits.
_FILE_TOLERANCE = 1e-14


def audit_file(
    path: Path, page: Page, table: ConfidentialTable, is_primary: Array, proven: FinalAudit
) -> list[str]:
    """Raise unless the file protects every primary. Returns what the user should know of it."""
    _require_as_written(path, page)
    is_hidden = np.zeros(len(table.values), bool)
    is_hidden[table.variable_of_row] = (proven.published.iloc[:, -1] == MARK).to_numpy()
    is_absent = table.is_figure & table.is_empty
    is_absent[page.variables] = False
    advice = "Give them rows, with a figure of 0."
    table.refuse(
        is_absent & is_hidden,
        InputError,
        f"In this layout, the lack of a row shows that these hidden figures are 0: {{}}. {advice}",
    )
    zeros = np.flatnonzero(is_absent)
    pairs = np.hstack([np.zeros((2, 0), int), *_ranked_pairs(table, page.variables)])
    is_exposed = _exposed(table, is_primary, proven, zeros, pairs)
    by_size = "The figures are sorted by size, which ranks the hidden ones"
    if pairs.size:
        message = (
            f"{by_size}, and gives away {{}}. Sort the table by its labels, or write it with "
            f"{option('layout', 'long')}."
        )
    else:
        message = f"In this layout, cells with no row are 0, and that gives away {{}}. {advice}"
    table.refuse(is_exposed, InputError if pairs.size or zeros.size else ArithmeticError, message)
    if is_hidden.any():
        check_second_reading(path, page.variables, table, is_primary, proven.verdicts.min_width)
    if is_hidden[pairs].any():
        return [
            f"{by_size}. Each primary keeps its protection level, but the guards on singletons and "
            "sums do not allow for that order."
        ]
    return []


def _require_as_written(path: Path, page: Page) -> None:
    """The file has a cell where the page has one, and in those of figures the released ones."""
    with warnings.catch_warnings(action="ignore"):
        found, source = read_cells(path)
    texts = page.cells.to_numpy(object)
    is_filled = np.asarray(page.cells.map(lambda cell: str(cell).strip()).ne("") & pd.notna(texts))
    rows, columns = is_filled.any(axis=1), is_filled.any(axis=0)
    is_same = np.array_equal(found.notna(), is_filled[np.ix_(rows, columns)])
    if is_same and not (source.concealed or source.doubts):
        at = np.cumsum(rows)[page.rows] - 1, np.cumsum(columns)[page.columns] - 1
        written, meant = (
            np.where(cells == MARK, np.nan, cells).astype(float)
            for cells in (found.to_numpy(object)[at], texts[page.rows, page.columns])
        )
        if np.allclose(written, meant, _FILE_TOLERANCE, 0, equal_nan=True):
            return
    raise ArithmeticError("The file that was written does not read back as the release")


def _ranked_pairs(table: ConfidentialTable, variables: Array) -> Iterator[Array]:
    """Neighbours that are sorted by size, in the shape (2, pairs) with the larger first.

    `variables` are in the order of the page. The parts of any kind of total may be sorted: the
    cells of each row, the totals of all rows, or all cells together.
    """
    release = table.release
    row_of = np.zeros(len(table.values), int)
    row_of[table.variable_of_row] = np.arange(len(table.variable_of_row))
    for pattern, first in table.equations.first.items():
        places = variables - first
        places = places[(places >= 0) & (places < release.count_of(pattern))]
        # Zeros and residual categories often stand apart from the order.
        places = places[table.values[first + places] != 0]
        for coarser in product(*(range(len(factor.groupings)) for factor in release.factors)):
            if coarser == pattern or not release.nests(pattern, coarser):
                continue
            chosen = places[~_is_residual(table, pattern, coarser, places)]
            groups = by_group(release.holders(pattern, coarser)[chosen]).values()
            runs = [first + chosen[members] for members in groups if len(members) > 1]
            for run, by_size in _sorted_runs(runs, table.values):
                # The long table has that order only if it tells nothing.
                if (np.diff(row_of[run]) < 0).any():
                    yield np.array([by_size[:-1], by_size[1:]])


def _is_residual(
    table: ConfidentialTable, pattern: Pattern, coarser: Pattern, places: Array
) -> Array:
    found = np.zeros(len(places), bool)
    groups = table.release.groups_of(pattern, places)
    for axis, grouping in enumerate(table.release.groupings(pattern)):
        if pattern[axis] != coarser[axis]:
            found |= np.array([is_residual(label) for label in grouping.labels])[groups[axis]]
    return found


def _sorted_runs(runs: list[Array], values: Array) -> Iterator[tuple[Array, Array]]:
    """The runs that are sorted beyond chance, each as it stands and with its largest first.

    Either all are sorted one way, or one is so long that it stands out among them.
    """
    log_orders = [math.log(math.factorial(min(len(run), _LEAST_ORDERS))) for run in runs]
    for step in (1, -1):
        is_sorted = [(np.diff(values[run[::step]]) <= 0).all() for run in runs]
        all_are = all(is_sorted) and sum(log_orders) >= math.log(_LEAST_ORDERS)
        for run, fits, orders in zip(runs, is_sorted, log_orders, strict=True):
            if all_are or (fits and orders >= math.log(_LEAST_ORDERS * len(runs))):
                yield run, run[::step]


def _exposed(
    table: ConfidentialTable, is_primary: Array, proven: FinalAudit, zeros: Array, pairs: Array
) -> Array:
    """The primaries that fall short, for a reader who also knows the `zeros` and the `pairs`."""
    from scipy.sparse import csr_array, eye_array, vstack

    size = len(table.values)
    identity = csr_array(eye_array(size))
    matrix = csr_array(vstack([identity[zeros], identity[pairs[0]] - identity[pairs[1]]]))
    # With a term for every pattern, the audit numbers its variables as the table does.
    terms = {
        pattern: matrix[:, first : first + table.release.count_of(pattern)]
        for pattern, first in table.equations.first.items()
    }
    upper = np.repeat([0, np.inf], [len(zeros), pairs.shape[1]])
    release = proven.verdicts.variables.release
    assert release.protection_levels is not None
    stated = release.protection_levels
    levels = np.repeat([[np.inf], [-np.inf], [0.0]], size, axis=1)
    levels[:, proven.table_variables] = np.broadcast_arrays(
        stated.below, stated.above, stated.width
    )
    release = replace(
        release,
        relations=(Relations(terms, np.zeros(len(upper)), upper),),
        protection_levels=ProtectionLevels(*levels),
        _keys={},
    )
    ranges = Ranges(ReleaseVariables(release), SolveOptions(), Clock())
    verdicts = Verdicts(ranges, proven.verdicts.min_width, ignore_zeros=True)
    if not pairs.size:
        # The search's moves spare work, and each is checked.
        ranges.try_moves((proven.moves @ identity[proven.table_variables]).sorted_indices())
    verdicts.decide(Clock(), np.flatnonzero(is_primary))
    return np.asarray(is_primary & (verdicts.codes[:size] != SAFE))
