"""From --lanes to the argument `lanes`: one long table, or a wide table or a number by term."""

from __future__ import annotations

import os
from collections.abc import Sequence

from nfold_apps.cli.files import CommandFiles
from nfold_apps.cli.shared import NUMBER
from nfold_apps.cli.wildcards import matching_files
from nfold_apps.errors import InputError
from nfold_apps.tables.files import split_sheet
from nfold_apps.tables.wording import names_of, warn
from nfold_apps.transport.reading.lane_grids import TERMS
from nfold_apps.transport.reading.sheet import squeezed


def lanes_argument(given: Sequence[str], files: CommandFiles) -> object:
    """`given` has the value of each --lanes: FILE, TERM=FILE or TERM=NUMBER."""
    if not given:
        return None
    paths = [text for text in given if _is_path(text)]
    if not paths:
        return _by_term(given, files)
    if len(paths) < len(given):
        raise InputError(
            f"--lanes {paths[0]} names no term. Give one --lanes FILE, or name a term in every "
            "--lanes, as in --lanes fixed_cost=FILE."
        )
    # As with any flag that takes one file, the last one counts.
    *earlier, last = paths
    if earlier:
        warn(f"--lanes takes one long table, so {last!r} was read, and not {names_of(earlier)}.")
    return files.read(last)


def _is_path(text: str) -> bool:
    """A path may hold an equals sign itself, so a file that exists wins over a term."""
    if "=" not in text:
        return True
    try:
        matches = matching_files(text)
    except InputError:  # Its wildcards match nothing.
        return False
    return all(os.path.exists(split_sheet(match)[0]) for match in matches)


def _by_term(given: Sequence[str], files: CommandFiles) -> dict[str, object]:
    lanes: dict[str, object] = {}
    for text in given:
        name, _, value = text.partition("=")
        value = value.strip()
        term = TERMS.get(squeezed(name))
        if term is None:
            raise InputError(
                f"--lanes {text}: there is no such file, and {name!r} is none of the terms "
                f"{names_of(list(TERMS.values()))}"
            )
        if term in lanes:
            raise InputError(f"--lanes names {term} twice")
        if not value:
            raise InputError(f"--lanes {text} needs a file or a number after the equals sign")
        lanes[term] = float(value) if NUMBER.fullmatch(value) else files.read(value)
    return lanes
