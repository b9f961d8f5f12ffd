"""A kernel is loaded from numba's cache on first use. `workshop` compiles one that is missing."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, cached_property
from types import FunctionType
from typing import Any, Generic, ParamSpec, TypeVar, cast

from nfold_apps.core.kernels import signatures, workshop
from nfold_apps.core.kernels.workshop import NotCompiled

P = ParamSpec("P")
R = TypeVar("R")

# Interpreting this many array entries takes less time than importing numba.
_INTERPRET_UP_TO = 6_000
_thread = threading.local()


class Kernel(Generic[P, R]):
    """A *light* one compiles in a fraction of a second, and so is compiled on the spot."""

    def __init__(self, function: Callable[P, R], *, is_light: bool = False, **options: Any) -> None:
        self._function, self._is_light = cast(FunctionType, function), is_light
        self._options = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, **options}
        self.name = f"{function.__module__}.{function.__name__}"

    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> R:
        try:
            return cast(R, self.dispatcher(*args, **kwargs))
        except NotCompiled:
            if not self._is_light:
                is_cached = self.dispatcher.stats.cache_path is not None
                workshop.fetch(signatures.written(self.name, args), in_background=is_cached)
        with compiling():
            return cast(R, self.dispatcher(*args, **kwargs))

    def sized(self, entries: int) -> Callable[P, R]:
        """The kernel, left uncompiled for small inputs so that they never wait."""
        is_loaded = "dispatcher" in vars(self) and self.dispatcher.signatures
        return self if is_loaded or entries > _INTERPRET_UP_TO else self._interpreted

    @cached_property
    def dispatcher(self) -> Any:
        function = self._bound(lambda callee: callee._helper)
        try:
            return _numba().njit(cache=True, **self._options)(function)
        except RuntimeError:  # No folder is writable: compile in each process.
            return _numba().njit(**self._options)(function)

    @cached_property
    def _interpreted(self) -> Callable[P, R]:
        return self._bound(lambda callee: callee._interpreted)

    @cached_property
    def _helper(self) -> Any:
        """The form that other kernels call. It allocates nothing, so it counts no references.

        Unlike a function from `njit`, it is not compiled again for each constant that it is passed.
        """
        register = _numba().extending.register_jitable(_nrt=False, **self._options)
        return register(self._bound(lambda callee: callee._helper))

    def _bound(self, form: Callable[[Kernel[Any, Any]], object]) -> Callable[P, R]:
        """A copy of the function that sees the kernels it calls in the given form."""
        code, names = self._function.__code__, dict(self._function.__globals__)
        for name in code.co_names:
            if isinstance(names.get(name), Kernel):
                names[name] = form(names[name])
        return FunctionType(code, names, self._function.__name__)


def kernel(function: Callable[P, R]) -> Kernel[P, R]:
    return Kernel(function)


def light_kernel(function: Callable[P, R]) -> Kernel[P, R]:
    return Kernel(function, is_light=True)


def inline_kernel(function: Callable[P, R]) -> Kernel[P, R]:
    """A kernel that is copied into each caller, for the hottest loops."""
    return Kernel(function, forceinline=True)


def fast_kernel(function: Callable[P, R]) -> Kernel[P, R]:
    """A kernel whose sums may be reordered, so that they use vector instructions."""
    return Kernel(function, fastmath={"reassoc", "contract", "nsz"})


@contextmanager
def compiling() -> Iterator[None]:
    """Let this thread compile."""
    _thread.may_compile = True
    try:
        yield
    finally:
        _thread.may_compile = False


@cache
def _numba() -> Any:
    """numba, made to raise NotCompiled where it would start on one of our kernels unasked."""
    import numba
    from numba.core import event

    class Guard(event.Listener):  # type: ignore[misc]
        def on_start(self, start: Any) -> None:
            module = start.data["dispatcher"].py_func.__module__ or ""
            if module.startswith("nfold_apps.") and not getattr(_thread, "may_compile", False):
                raise NotCompiled

        def on_end(self, end: Any) -> None:
            """Only the start matters."""

    event.register("numba:compile", Guard())
    return numba
