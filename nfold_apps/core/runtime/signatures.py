"""The argument types that kernels are compiled for, as text; and the list of all that occur.

A signature is a kernel's name and its arguments in JSON. An array reads like "float64[2]", by its
number of axes, with "F" or "A" if it is not in C order and "r" if it is read-only. A tuple is a
list, and a named tuple a dict from its class to that list.
"""

from __future__ import annotations

import json
import re
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

import numpy as np

# `make signatures` writes this. A star marks the default method's kernels, which start together.
LIST = Path(__file__).with_name("signatures.txt")
_PACKAGE = "nfold_apps.core."


@cache
def listed() -> dict[str, bool]:
    """Every signature, and whether it has a star."""
    lines = LIST.read_text(encoding="utf-8").splitlines()
    return {line.removeprefix("* "): line.startswith("* ") for line in lines}


def write(every: set[str], starred: set[str]) -> None:
    """Those with the most arguments compile longest, so they come first."""
    ordered = sorted(every | starred, key=lambda signature: (-signature.count(","), signature))
    LIST.write_text(
        "".join(f"{'* ' * (signature in starred)}{signature}\n" for signature in ordered), "utf-8"
    )


def format_signature(name: str, arguments: Sequence[object]) -> str:
    return f"{name.removeprefix(_PACKAGE)} {json.dumps(_described(tuple(arguments)))}"


def _described(value: object) -> object:
    if isinstance(value, np.ndarray):
        order = "" if value.flags.c_contiguous else "F" if value.flags.f_contiguous else "A"
        return f"{value.dtype}[{value.ndim}{order}{'r' * (not value.flags.writeable)}]"
    if not isinstance(value, tuple):
        # To numba a Python int has 64 bits, even where numpy's default has 32.
        return "int64" if type(value) is int else np.asarray(value).dtype.name
    kind, parts = type(value), list(map(_described, value))
    return (
        parts
        if kind is tuple
        else {f"{kind.__module__.removeprefix(_PACKAGE)}.{kind.__name__}": parts}
    )


def parse_signature(signature: str) -> tuple[Any, tuple[Any, ...]]:
    """The kernel, and stand-ins for its arguments."""
    name, _, arguments = signature.partition(" ")
    return resolve_name(_PACKAGE + name), _example(json.loads(arguments))


def _example(described: Any) -> Any:
    if isinstance(described, list):
        return tuple(map(_example, described))
    if isinstance(described, dict):
        ((name, parts),) = described.items()
        return resolve_name(_PACKAGE + name)(*map(_example, parts))
    if not (parts := re.fullmatch(r"(\w+)\[(\d)([FA]?)(r?)\]", described)):
        return np.dtype(described).type(0)
    array = np.zeros((3,) * int(parts[2]), parts[1])
    array = {"": array, "F": array.T, "A": array[::2]}[parts[3]]
    array.flags.writeable = not parts[4]
    return array
