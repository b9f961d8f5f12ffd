"""Scale rows whose entries are all large, such as loads that are counted in fine steps.

The interior point method weighs each variable by its width, so such a row's slack would otherwise
drown the others.
"""

from __future__ import annotations

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.core.lp.block_detection import Bricks


def scaled(bricks: Bricks, height: int) -> tuple[Bricks, Array, Array]:
    """The bricks in new units; and the old units in a new one, for each row and each variable."""
    lengths = np.diff(bricks.starts)
    is_slack = np.repeat(lengths == 1, lengths)
    least = np.full(height, np.inf)
    np.minimum.at(least, bricks.rows[~is_slack], np.abs(bricks.values[~is_slack]))
    rows, columns = (
        2.0 ** np.floor(np.log2(np.where(least < np.inf, least, 1))),
        np.ones(len(lengths)),
    )
    columns[lengths == 1] = np.maximum(
        rows[bricks.rows[is_slack]] / np.abs(bricks.values[is_slack]), 1
    )
    bricks = bricks._replace(
        values=bricks.values * np.repeat(columns, lengths) / rows[bricks.rows],
        lower=bricks.lower / columns,
        upper=bricks.upper / columns,
        breaks=bricks.breaks / columns[:, None],
        slopes=bricks.slopes * columns[:, None],
    )
    return bricks, rows, columns
