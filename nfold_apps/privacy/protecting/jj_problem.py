"""A problem in the JJ format of tau-Argus and sdcTable, and its file with a pattern written in."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.disk.text import PathLike, read_text
from nfold_apps.privacy.auditing.equations import Equations
from nfold_apps.privacy.protecting.confidential import ConfidentialTable
from nfold_apps.privacy.protecting.requirements import LOWER, UPPER, TableRequirements
from nfold_apps.privacy.reading.jj import parse_jj, release_from_jj

# The line of a cell with the status s (safe). The group is all that stands before the status.
_SAFE_CELL = re.compile(r"""(\s*\S+\s+\S+\s+\S+\s+["']?)[sS]""")
# The start of a relation as tau-Argus lays it out, such as "0 4 :".
_ARGUS_RELATION = re.compile(r"^\s*0\s+\d+\s*:", re.MULTILINE)


class JJProblem:
    """Status u is a primary, z must be published, and m, x and w stay suppressed."""

    def __init__(self, path: PathLike) -> None:
        self._text = read_text(path)
        cells, relations = parse_jj(path)
        self._line_numbers = cells.index
        status = cells["status"].to_numpy()
        release = release_from_jj(cells, relations, path, True, None)
        assert release.protection_levels is not None
        assert release.truth is not None
        values = release.truth
        size = len(cells)
        a_priori_bounds = np.array([release.a_priori_lower, release.a_priori_upper])
        levels = [
            values - release.protection_levels.below,
            release.protection_levels.above - values,
            release.protection_levels.width,
        ]
        block = replace(
            release.blocks[0], lower=a_priori_bounds[LOWER], upper=a_priori_bounds[UPPER]
        )
        release = replace(release, blocks=(block,), columns=("cell",), protection_levels=None)
        # The second fact describes the file's pattern, which is about to change.
        del release.account.facts[1:2]
        self.table = ConfidentialTable(
            release=release,
            equations=Equations(release),
            labels=cells[["cell"]].reset_index(drop=True),
            variable_of_row=np.arange(size),
            values=values,
            a_priori_bounds=a_priori_bounds,
            is_empty=np.zeros(size, bool),
            is_zero=values == 0,
            shown_as=np.arange(size),
        )
        self.requirements = TableRequirements(
            is_primary=status == "u",
            protection_levels=np.array(levels),
            must_publish=status == "z",
            must_hide=np.isin(status, list("mxw")),
            costs=np.abs(cells["cost"].to_numpy()),
        )
        # tau-Argus marks a secondary with m, and sdcTable with x.
        is_from_argus = "x" not in status and _ARGUS_RELATION.search(self._text)
        self._secondary_status = "m" if is_from_argus else "x"

    def with_pattern(self, is_hidden: Array) -> str:
        """The text of the file, with each hidden cell of status s marked as a secondary."""
        lines = self._text.split("\n")
        for number in self._line_numbers[is_hidden]:
            line = lines[number - 1]
            if match := _SAFE_CELL.match(line):
                lines[number - 1] = match[1] + self._secondary_status + line[match.end() :]
        return "\n".join(lines)
