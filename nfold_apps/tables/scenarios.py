"""Run named scenarios, here or on any executor, into one row each."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from concurrent.futures import Executor
from typing import Any

import pandas as pd

from nfold_apps.errors import InputError

ScenarioRow = dict[str, Any]


def run_scenarios(
    task: Callable[[Any], ScenarioRow],
    scenarios: Mapping[Hashable, Any],
    executor: Executor | None,
    kind: str,
) -> pd.DataFrame:
    """One row for each scenario. `kind` is what the index and the messages call a scenario."""
    if not isinstance(scenarios, Mapping) or not scenarios:
        raise InputError(f"Expected a dict from names to {kind}s, with at least one entry")
    if executor is None:
        rows = [_run_one(task, kind, name, given) for name, given in scenarios.items()]
    else:
        futures = [executor.submit(_run_one, task, kind, *entry) for entry in scenarios.items()]
        try:
            rows = [future.result() for future in futures]
        except BaseException:
            for future in futures:
                future.cancel()
            raise
    return pd.DataFrame(rows, index=pd.Index(list(scenarios), name=kind, tupleize_cols=False))


def _run_one(
    task: Callable[[Any], ScenarioRow], kind: str, name: Hashable, given: Any
) -> ScenarioRow:
    try:
        return task(given)
    except InputError as error:
        raise type(error)(f"In {kind} {name!r}: {error}") from None
