"""A core.Program as JSON. Its keys are the arguments of Program, and `version`."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.core.objectives import Convex, Piecewise
from nfold_apps.core.program import Program
from nfold_apps.disk.text import PathLike, read_text
from nfold_apps.errors import InputError
from nfold_apps.tables.writing import replacing

VERSION = 1
_KEYS = ("A1", "A2", "b_link", "b_brick", "lower", "upper", "objective")


def save(program: Program, path: PathLike) -> None:
    objective = program.objective
    if isinstance(objective, Convex):
        raise InputError("A Convex objective is a function, and cannot be saved. Use Piecewise.")
    content: dict[str, object] = {"version": VERSION}
    content |= {key: _listed(getattr(program, key)) for key in _KEYS[:-1]}
    if isinstance(objective, Piecewise):
        content["objective"] = {
            key: _listed(getattr(objective, key)) for key in ("breaks", "slopes")
        }
    else:
        content["objective"] = _listed(objective)
    with replacing(path) as draft:
        draft.write_text(json.dumps(content, allow_nan=False) + "\n", encoding="utf-8")


def load(path: PathLike) -> Program:
    name = Path(path).name
    try:
        content = json.loads(read_text(path), object_pairs_hook=_without_repeats)
        return _program(content)
    except (json.JSONDecodeError, RecursionError) as error:
        raise InputError(f"{name} is not JSON: {error}") from None
    except InputError as error:
        raise type(error)(f"{name}: {error}") from None


def _program(content: object) -> Program:
    if not isinstance(content, dict):
        raise InputError(f"expected an object with the keys {', '.join(_KEYS)}")
    version = content.pop("version", 1)
    if version != VERSION or isinstance(version, bool):
        raise InputError(f"it has format version {version!r}, and this release reads {VERSION}")
    _require_keys(content, _KEYS)
    objective = content["objective"]
    if isinstance(objective, dict):
        _require_keys(objective, ("breaks", "slopes"))
        content["objective"] = Piecewise(_bounds(objective["breaks"], np.nan), objective["slopes"])
    content["lower"] = _bounds(content["lower"], -np.inf)
    content["upper"] = _bounds(content["upper"], np.inf)
    return Program(**content)


def _require_keys(content: dict[str, Any], keys: tuple[str, ...]) -> None:
    missing, unknown = [k for k in keys if k not in content], [k for k in content if k not in keys]
    faults = [
        f"{what} keys: {', '.join(found)}"
        for what, found in (("missing", missing), ("unknown", unknown))
        if found
    ]
    if faults:
        raise InputError("; ".join(faults))


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    keys = [key for key, _ in pairs]
    if len(set(keys)) < len(keys):
        raise InputError(f"the key {max(keys, key=keys.count)!r} is given twice")
    return dict(pairs)


def _listed(array: Array) -> Any:
    """Nested lists in strict JSON: whole numbers as integers, infinities as text."""
    values = array.astype(object)
    whole = np.isfinite(array) & (array == np.rint(array))
    values[whole] = array[whole].astype(np.int64)
    values[array == np.inf], values[array == -np.inf] = "inf", "-inf"
    return values.tolist()


def _bounds(value: Any, null: float) -> Any:
    if isinstance(value, list):
        return [_bounds(entry, null) for entry in value]
    return null if value is None else float(value) if value in ("inf", "-inf") else value
