"""Levels that hold all of their group, and so tell a reader something of every member."""

from __future__ import annotations

import numpy as np
import pandas as pd

from nfold_apps.privacy.release import ABSENT, TOTAL, Release


def whole_groups(release: Release) -> pd.DataFrame:
    """The published figures beside which every other level of one factor is zero."""
    found = []
    for block in release.blocks if release.relations is None else ():
        shape = release.shape_of(block.pattern)
        may_hold = (block.upper > 0).reshape(shape)
        is_shown = ((block.lower > 0) & (block.given != ABSENT)).reshape(shape)
        for axis, (factor, g) in enumerate(zip(release.factors, block.pattern, strict=True)):
            if g != TOTAL and shape[axis] > 1:
                places = np.flatnonzero(is_shown & (may_hold.sum(axis, keepdims=True) == 1))
                rows = release.labelled(block.pattern, places).astype(object)
                values = {"lower": block.lower[places], "holds its whole group in": factor.name}
                found += [rows.assign(**values)] * bool(len(places))
    return pd.concat(found, ignore_index=True) if found else pd.DataFrame()
