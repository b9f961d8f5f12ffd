"""How a message names an option: as an argument in Python, or as a flag on the command line."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_is_command_line = ContextVar("is_command_line", default=False)


@contextmanager
def as_flags() -> Iterator[None]:
    """Messages that are made within this name flags."""
    token = _is_command_line.set(True)
    try:
        yield
    finally:
        _is_command_line.reset(token)


def spelled(argument: str, flag: str) -> str:
    """Whichever of two texts suits the caller."""
    return flag if _is_command_line.get() else argument


def option(name: str, value: str | float | None = None) -> str:
    """An argument whose flag has the same name: ``sites=`` or ``--sites``.

    With a value it is ``max_open=3`` or ``--max-open 3``. Text is quoted for Python alone.
    """
    flag = "--" + name.replace("_", "-")
    if value is None:
        return spelled(f"{name}=", flag)
    quoted = f'"{value}"' if isinstance(value, str) else value
    return spelled(f"{name}={quoted}", f"{flag} {value}")
