"""A digest of all that a kernel's machine code depends on, as the key to its cache.

A kernel is described as it stands in memory: its bytecode, the kernels that it calls, and the
values of the constants that they read, from whatever file. So a process that outlives an upgrade
cannot store old code under a new key, and an edit elsewhere costs no compiling.

Intrinsics and overloads generate code in ways that cannot be followed, and numba applies an
overload to every kernel. So each file that imports numba or llvmlite counts for all kernels.
"""

from __future__ import annotations

import hashlib
import os
import re
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from types import BuiltinFunctionType, CodeType, FunctionType, ModuleType

import numpy as np

_PACKAGE = __name__.partition(".")[0]
_IMPORTS_NUMBA = re.compile(rb"^ *(?:from|import) (?:numba|llvmlite)\b", re.MULTILINE)
# Values that their repr describes in full.
_PLAIN_CONSTANTS = (
    *(int, float, complex, str, bytes, slice, range, type(None), type(...)),
    *(np.generic, np.dtype, np.ufunc, BuiltinFunctionType),
)


def digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def of_function(function: FunctionType, described: Callable[[object], object | None]) -> str:
    """`described` stands for each global that the caller knows better, such as another kernel."""
    names = _names_in(function.__code__)

    def value_of(value: object) -> object:
        if (known := described(value)) is not None:
            return known
        if not isinstance(value, ModuleType):
            return _constant(value)
        if value.__name__.partition(".")[0] != _PACKAGE:
            return value.__name__
        return [(name, value_of(vars(value)[name])) for name in names if name in vars(value)]

    scope = function.__globals__
    used = [(name, value_of(scope[name])) for name in names if name in scope]
    return digest(_constant(function.__code__), _constant(function.__defaults__), used)


def of_constants_in(module: ModuleType) -> object:
    """Its numbers, which it may have imported from files that do not count otherwise."""
    numbers = {k: v for k, v in vars(module).items() if isinstance(v, int | float | np.generic)}
    return [(name, _constant(value)) for name, value in sorted(numbers.items())]


def _names_in(code: CodeType) -> list[str]:
    inner = [_names_in(value) for value in code.co_consts if isinstance(value, CodeType)]
    return sorted(set(code.co_names).union(*inner))


def _constant(value: object) -> object:
    """A description that is the same in every process. An unknown kind is refused, not guessed."""
    if isinstance(value, _PLAIN_CONSTANTS):
        return type(value).__name__, repr(value)
    if isinstance(value, CodeType):
        arguments = value.co_argcount, value.co_varnames
        return value.co_code, value.co_names, arguments, _constant(value.co_consts)
    if isinstance(value, tuple):
        return _constant(type(value)), [_constant(part) for part in value]
    if isinstance(value, frozenset):
        return sorted(repr(_constant(part)) for part in value)
    if isinstance(value, np.ndarray):
        return value.dtype.str, value.shape, value.tobytes()
    if isinstance(value, type):
        defaults = tuple(getattr(value, "_field_defaults", {}).values())
        fields = getattr(value, "_fields", ()), [_constant(default) for default in defaults]
        return value.__module__, value.__qualname__, fields
    raise TypeError(f"A kernel reads {value!r}, of which no fingerprint can be taken")


def of_argument(kind: object) -> object:
    """One of numba's types. Its name leaves out the fields of a named tuple."""
    tuple_class = getattr(kind, "instance_class", None)
    return str(kind), _constant(tuple_class), list(map(of_argument, getattr(kind, "types", ())))


@cache
def of_compiler() -> str:
    """The versions of the tools, and the package's files that extend or steer them."""
    import llvmlite
    import numba

    root = Path(sys.modules[_PACKAGE].__path__[0])
    # An editor's lock can be a link to nothing.
    texts = [path.read_bytes() for path in root.rglob("*.py") if path.is_file()]
    sources: object = sorted(
        hashlib.sha256(text).digest()
        for text in texts
        if (b"numba" in text or b"llvmlite" in text) and _IMPORTS_NUMBA.search(text)
    )
    if not sources:  # A frozen program has none, and changes as a whole.
        program = os.stat(sys.executable or __file__)
        sources = program.st_size, program.st_mtime_ns
    python = sys.implementation.cache_tag, getattr(sys, "abiflags", "")
    return digest(python, numba.__version__, llvmlite.__version__, np.__version__, sources)
