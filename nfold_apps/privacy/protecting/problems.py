"""A JJ problem as a table to protect, and the same file with the pattern written in."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.disk.text import PathLike, read_text
from nfold_apps.privacy.auditing.equations import Equations
from nfold_apps.privacy.protecting.confidential import Confidential, Wishes
from nfold_apps.privacy.reading.jj import parsed, release_of

_STATUS = re.compile(r"""(\s*\S+\s+\S+\s+\S+\s+["']?)[sS]""")


class Problem:
    """Status u is sensitive, z must be published, and m, x and w stay hidden."""

    def __init__(self, path: PathLike) -> None:
        self._text, (cells, relations) = read_text(path), parsed(path)
        self._lines, status = cells.index, cells["status"].to_numpy()
        release = release_of(cells, relations, path, True, None)
        assert release.needs is not None
        assert release.truth is not None
        values, size = release.truth, len(cells)
        known = np.array([release.floor, release.ceiling])
        block = replace(release.blocks[0], lower=known[0], upper=known[1])
        levels = [values - release.needs.below, release.needs.above - values, release.needs.width]
        release = replace(release, blocks=(block,), columns=("cell",), needs=None)
        release.account.facts[1:2] = []
        labels = cells[["cell"]].reset_index(drop=True)
        self.table = Confidential(
            release,
            Equations(release),
            labels,
            np.arange(size),
            values,
            known,
            np.zeros(size, bool),
            np.arange(size),
        )
        self.stated = Wishes(
            status == "u",
            np.array(levels),
            status == "z",
            np.isin(status, list("mxw")),
            np.abs(cells["cost"].to_numpy()),
        )
        # tau-Argus marks a secondary with m, and sdcTable with x.
        self._mark = (
            "x"
            if "x" in status or not re.search(r"^\s*0\s+\d+\s*:", self._text, re.MULTILINE)
            else "m"
        )

    def with_pattern(self, is_hidden: Array) -> str:
        lines = self._text.split("\n")
        for number in self._lines[is_hidden]:
            if found := _STATUS.match(line := lines[number - 1]):
                lines[number - 1] = found[1] + self._mark + line[found.end() :]
        return "\n".join(lines)
