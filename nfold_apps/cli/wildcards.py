"""Wildcards in file names. cmd.exe and PowerShell leave these to the program."""

from __future__ import annotations

import glob
import os

from nfold_apps.errors import InputError
from nfold_apps.tables.files import split_sheet
from nfold_apps.tables.wording import names_of


def matching_files(given: str) -> list[str]:
    """The files that * and ? match, in order of name. Any other name comes back as it is."""
    pattern, sheet = split_sheet(given)
    if os.path.exists(pattern) or not {"*", "?"} & set(pattern):
        return [given]
    # Brackets are common in names, and are no wildcard on Windows.
    paths = glob.glob(pattern.replace("[", "[[]"))
    # Excel keeps a lock file, ~$name, beside a workbook that is open.
    files = [p for p in paths if os.path.isfile(p) and not os.path.basename(p).startswith("~$")]
    if not files:
        raise InputError(f"No file matches {pattern}")
    files.sort(key=lambda path: (path.casefold(), path))
    return files if sheet is None else [f"{path}#{sheet}" for path in files]


def matching_file(given: str) -> str:
    first, *others = files = matching_files(given)
    if others:
        raise InputError(f"{given} must name one file, but matches {names_of(files)}")
    return first
