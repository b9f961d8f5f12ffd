"""What a reader can work out about each cell of a table from its published margins."""

from nfold_apps.privacy.auditing import audit, compare
from nfold_apps.privacy.entries import Bounds, entry_bounds, entry_values
from nfold_apps.privacy.publishing import from_crosstab, margins
from nfold_apps.privacy.result import Audit

__all__ = [
    "Audit",
    "Bounds",
    "audit",
    "compare",
    "entry_bounds",
    "entry_values",
    "from_crosstab",
    "margins",
]
