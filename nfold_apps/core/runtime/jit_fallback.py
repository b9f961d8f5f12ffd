"""What happens when this numba cannot build our kernels, as when its private parts have changed.

The first failure gives a warning, and holds for the process. From then on HiGHS takes all that it
can. What has no such route is compiled through numba's public interface alone; see `jit.py`.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import TypeVar

R = TypeVar("R")

_ADVICE = "Upgrade nfold-apps, or install an earlier numba."

_causes: list[str] = []
_has_substitute = ContextVar("has_substitute", default=False)


class KernelsUnavailable(RuntimeError):
    """numba cannot be imported, or cannot compile or load a kernel."""

    def __str__(self) -> str:
        return f"This needs compiled kernels, but numba failed ({self.args[0]}). {_ADVICE}"


def is_active() -> bool:
    return bool(_causes)


def check() -> None:
    if _causes:
        raise KernelsUnavailable(_causes[0])


def has_substitute() -> bool:
    """Whether a caller is ready to do the work in hand without kernels."""
    return _has_substitute.get()


def or_else(with_kernels: Callable[[], R], instead: Callable[[], R]) -> R:
    """`with_kernels` may be cut short at any kernel, and `instead` then takes over."""
    if not is_active():
        token = _has_substitute.set(True)
        try:
            with suppress(KernelsUnavailable):
                return with_kernels()
        finally:
            _has_substitute.reset(token)
    return instead()


@contextmanager
def relying_on_numba() -> Iterator[None]:
    """Turn whatever numba raises into KernelsUnavailable. There is no telling what that is."""
    try:
        yield
    except (KernelsUnavailable, MemoryError):
        raise
    except Exception as error:
        first_line = str(error).strip().partition("\n")[0]
        cause = f"{type(error).__name__}: {first_line}"
        if not _causes:
            _causes.append(cause)
            warnings.warn(
                f"The fast kernels are off, since numba failed ({cause}). HiGHS takes their "
                f"place, which is much slower on large inputs. {_ADVICE}",
                RuntimeWarning,
                stacklevel=1,
            )
        raise KernelsUnavailable(cause) from error
