"""The errors that users catch."""

from __future__ import annotations

from typing import Any


class InputError(ValueError):
    """The input cannot be used as it stands. The message names the cause."""


class LimitError(InputError):
    """The input is valid, but past a stated limit on size."""


class InfeasibleError(ValueError):
    """It is proven that no plan or table fits the input.

    Attributes
    ----------
    plan : Plan or None
        For transport, the cheapest plan of least shortfall. It is None where no plan exists
        even with demand left unmet, and for tables.
    """

    def __init__(self, message: str, plan: Any = None) -> None:
        super().__init__(message)
        self.plan = plan
