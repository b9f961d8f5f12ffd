"""Exact transport planning and table privacy audits, on one n-fold integer programming engine."""

from importlib import import_module
from typing import TYPE_CHECKING

from nfold_apps.errors import InfeasibleError, InputError

if TYPE_CHECKING:
    from nfold_apps import core, privacy, transport
    from nfold_apps.tables.files import read_table

__all__ = ["InfeasibleError", "InputError", "core", "privacy", "read_table", "transport"]


def __getattr__(name: str) -> object:
    """Import each part on first use, so that the engine alone does not load pandas."""
    if name == "read_table":
        return import_module("nfold_apps.tables.files").read_table
    if name in __all__:
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
