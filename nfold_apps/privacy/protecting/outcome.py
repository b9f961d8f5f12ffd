"""What cell suppression and controlled rounding return."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from nfold_apps.core.arrays import Array
from nfold_apps.privacy.protecting.confidential import ConfidentialTable
from nfold_apps.privacy.protecting.proof import FinalAudit


@dataclass(frozen=True)
class ProtectionOutcome:
    """If time ran out before any safe release, it has only `table` and `bound`."""

    # With its rows in the order in which they are published.
    table: ConfidentialTable
    # A lower bound on the cost of any safe release.
    bound: float
    final_audit: FinalAudit | None = None
    published: pd.DataFrame | None = None
    # The suppression pattern, by variable.
    is_hidden: Array | None = None
    cost: float | None = None
    is_optimal: bool = False


def as_printed(values: Array) -> Array:
    """Integers if no value has decimals, so that none is printed with a ".0"."""
    return values.astype(np.int64) if (values % 1 == 0).all() else values
