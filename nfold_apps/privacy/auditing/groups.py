"""Group disclosure: a level that holds all of its group says something of each member."""

from __future__ import annotations

import math

import numpy as np
import pandas as pd

from nfold_apps.privacy.column_names import with_results
from nfold_apps.privacy.release import ABSENT, TOTAL, Release


def group_disclosures(release: Release) -> pd.DataFrame:
    """The published figures beside which every other level of one factor is zero."""
    found = []
    for block in () if release.is_jj else release.blocks:
        shape, keys = release.shape_of(block.pattern), release.keys(block.pattern)
        may_hold = np.flatnonzero(block.upper > 0)
        is_shown = ((block.lower > 0) & (block.given != ABSENT))[may_hold]
        for axis, (factor, g) in enumerate(zip(release.factors, block.pattern, strict=True)):
            if g != TOTAL and shape[axis] > 1 and not factor.is_flat:
                # A group is named by the key that has level 0 of this factor.
                stride, held = math.prod(shape[axis + 1 :]), keys[may_hold]
                groups = pd.Index(held - held // stride % shape[axis] * stride)
                places = may_hold[is_shown & ~groups.duplicated(keep=False)]
                rows = release.labelled(block.pattern, places).astype(object)
                values = {"lower": block.lower[places], "holds its whole group in": factor.name}
                if len(places):
                    found.append(with_results(rows, **values))
    return pd.concat(found, ignore_index=True) if found else pd.DataFrame()
