"""What a reader can work out about each cell of a table, and what to hide so that it is little."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from nfold_apps.privacy._audit import audit, compare
from nfold_apps.privacy._entry_bounds import Bounds, entry_bounds, entry_values
from nfold_apps.privacy.reading.crosstabs import from_crosstab
from nfold_apps.privacy.reading.marginals import margins
from nfold_apps.privacy.results.audit import Audit

if TYPE_CHECKING:
    from nfold_apps.privacy._protect import protect
    from nfold_apps.privacy.results.protected import Protected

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


def __getattr__(name: str) -> Any:
    """The search for a release is much code, which an audit should not wait for."""
    if name not in ("protect", "Protected"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module("nfold_apps.privacy._protect"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
