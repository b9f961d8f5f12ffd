"""transport.solve and transport.compare."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from concurrent.futures import Executor
from functools import partial
from typing import Any

import pandas as pd

from nfold_apps.core.clock import Clock
from nfold_apps.core.engine import Settings
from nfold_apps.errors import InfeasibleError, InputError
from nfold_apps.tables.frames import Renames
from nfold_apps.tables.labels import warn_of_lookalikes
from nfold_apps.tables.scenarios import Row, run_all
from nfold_apps.transport.model.search import cheapest
from nfold_apps.transport.reading.inputs import read_network
from nfold_apps.transport.results import causes
from nfold_apps.transport.results.plan import Plan
from nfold_apps.transport.results.shortfall import why_no_plan


def solve(
    df_supply: object,
    df_demand: object,
    costs: object,
    shortfall_cost: float | str | pd.Series | None = None,
    method: str = "auto",
    time_limit: float | None = None,
    gap: float = 0.0,
    *,
    degree: int | None = None,
    columns: Renames | None = None,
    progress: bool | None = None,
) -> Plan:
    """Find the cheapest whole-number plan.

    Each table may be a long or wide frame, a Series, a dict, a plain array or a path.

    Parameters
    ----------
    df_supply : table
        ``supplier``, [``commodity``], ``quantity``: at most this much leaves; inf is no limit.
    df_demand : table
        ``consumer``, [``commodity``], ``quantity``: exactly this much arrives.
    costs : table
        ``supplier``, ``consumer``, ``unit_cost``, [``commodity``], [``up_to``], [``capacity``],
        [``min_load``]. A lane with no row, or with a cost of inf or a dash, is closed.
    shortfall_cost : number, or a column of demand or its name, optional
        Lets demand go unmet at this price a unit. A blank in the column means it must be met.
    method, degree, time_limit, gap, progress
        As in `core.solve`.
    columns : dict, optional
        From our column names to yours, such as ``{"supplier": "plant"}``.

    Returns
    -------
    Plan

    Raises
    ------
    InputError
        If a table cannot be used as it stands.
    InfeasibleError
        If no plan exists. It says why, and its ``plan`` is the cheapest of least shortfall.
    """
    settings = Settings(method, degree, gap)
    with Clock(time_limit, progress) as clock:
        with clock.stage("read"):
            network, _ = read_network(df_supply, df_demand, costs, shortfall_cost, columns)
            evident = causes.evident(network)
        if not evident:
            found = cheapest(network, settings, clock)
            if found.solution.status != "infeasible":
                warn_of_lookalikes(network.lookalikes)
                return Plan(network, found)
        raise why_no_plan(network, evident, settings, clock)


def compare(
    scenarios: Mapping[Hashable, Sequence[object]], executor: Executor | None = None, **options: Any
) -> pd.DataFrame:
    """Solve several scenarios.

    Parameters
    ----------
    scenarios : dict
        From a name to ``(supply, demand, costs)``.
    executor : concurrent.futures.Executor, optional
        Where to run them. By default they run here, one after the other.
    **options
        Passed to `solve`.

    Returns
    -------
    DataFrame
        Indexed by name: ``status``, ``cost``, ``bound``, ``gap``, ``shipped``, ``shortfall``,
        ``reason`` and ``plan``. An infeasible scenario has no cost, and its plan of least
        shortfall.
    """
    return run_all(partial(_scenario, options), scenarios, executor, "scenario")


def _scenario(options: dict[str, Any], tables: Sequence[object]) -> Row:
    if not isinstance(tables, tuple | list) or len(tables) != 3:
        raise InputError("expected (supply, demand, costs)")
    nothing = float("nan")
    row: Row = dict.fromkeys(("status", "cost", "bound", "gap", "shipped", "shortfall"), nothing)
    try:
        plan = solve(tables[0], tables[1], tables[2], **options)
        cost = nothing if plan.cost is None else plan.cost
        row |= {
            "status": plan.status,
            "cost": cost,
            "bound": plan.bound,
            "gap": plan.gap,
            "reason": "",
        }
    except InfeasibleError as error:
        plan = error.plan
        row |= {"status": "infeasible", "reason": str(error)}
    if plan is not None and plan.cost is not None:
        row |= {"shipped": plan.flows.quantity.sum(), "shortfall": plan.shortfall.quantity.sum()}
    return row | {"plan": plan}
