"""Labels that stand in the index of a frame, and not in a column."""

from __future__ import annotations

from collections.abc import Sequence

import pandas as pd

from nfold_apps.tables.frames import Renames
from nfold_apps.tables.source import source_of, with_source
from nfold_apps.transport.reading.sheet import ROLES, Sheet


def with_index_as_keys(given: object, name: str, keys: Sequence[str], renames: Renames) -> object:
    """Make the index into the columns `keys` that a frame lacks. Anything else stays as it is.

    A commodity is an optional key: it is taken only from a level that is left over.
    """
    if not isinstance(given, pd.DataFrame) or not _holds_labels(given, name, renames):
        return given
    index = given.index
    named = [level for level in index.names if level is not None and level not in given]
    frame = given.reset_index(level=named) if named else given
    sheet = Sheet(frame, name, renames)
    missing = [key for key in keys if sheet.find(key) is None]
    with_role = sheet.columns_for(ROLES)
    spare_levels = [depth for depth, level in enumerate(index.names) if level not in with_role]
    required = [key for key in missing if key != "commodity"]
    if required and len(required) <= len(spare_levels) <= len(missing):
        frame = frame.drop(columns=[level for level in named if level not in with_role])
        labels = {
            key: index.get_level_values(depth)
            for key, depth in zip(missing, spare_levels, strict=False)
        }
        frame = frame.assign(**labels)
    return with_source(frame, source_of(given))


def _holds_labels(frame: pd.DataFrame, name: str, renames: Renames) -> bool:
    """Whether the index holds labels.

    Integers may be mere row numbers, beside a column of labels whose header is not ours.
    """
    index = frame.index
    if index.dtype.kind != "i":
        return True
    if source_of(frame):  # Its index has the lines of the file.
        return False
    if index.name is not None:
        return True
    has_only_roles = len(Sheet(frame, name, renames).columns_for(ROLES)) == frame.shape[1]
    return has_only_roles and not index.equals(pd.RangeIndex(len(index)))
