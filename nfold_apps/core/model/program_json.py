"""The arguments of a core.Program as JSON, with a `version`."""

from __future__ import annotations

import json
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.core.model.objectives import Convex, Piecewise
from nfold_apps.errors import InputError

T = TypeVar("T")

VERSION = 1
_KEYS = ("A1", "A2", "b_link", "b_brick", "lower", "upper", "objective")


def to_json(arguments: Mapping[str, Any]) -> str:
    objective = arguments["objective"]
    if isinstance(objective, Convex):
        raise InputError("A Convex objective is a function, and cannot be saved. Use Piecewise.")
    content: dict[str, object] = {"version": VERSION}
    content |= {key: _listed(arguments[key]) for key in _KEYS[:-1]}
    if isinstance(objective, Piecewise):
        content["objective"] = {
            key: _listed(getattr(objective, key)) for key in ("breaks", "slopes")
        }
    else:
        content["objective"] = _listed(objective)
    return json.dumps(content, allow_nan=False) + "\n"


def from_json(text: str, name: str, build: Callable[..., T]) -> T:
    """Pass the stored arguments to `build`. Errors call the text by its `name`."""
    try:
        return build(**_arguments(json.loads(text, object_pairs_hook=_without_repeats)))
    except (json.JSONDecodeError, RecursionError) as error:
        raise InputError(f"{name} is not JSON: {error}") from None
    except InputError as error:
        raise type(error)(f"{name}: {error}") from None


def _arguments(content: object) -> dict[str, Any]:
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
    return content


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
