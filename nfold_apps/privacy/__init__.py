"""What a reader can work out about each cell of a table, and what to hide so that it is little."""

from nfold_apps.privacy.choosing import protect
from nfold_apps.privacy.one_entry import Bounds, entry_bounds, entry_values
from nfold_apps.privacy.reading.crosstabs import from_crosstab
from nfold_apps.privacy.reading.marginals import margins
from nfold_apps.privacy.results.audit import Audit
from nfold_apps.privacy.results.protected import Protected
from nfold_apps.privacy.whole_release import audit, compare

__all__ = [
    "Audit",
    "Bounds",
    "Protected",
    "audit",
    "compare",
    "entry_bounds",
    "entry_values",
    "from_crosstab",
    "margins",
    "protect",
]
