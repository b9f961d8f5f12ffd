"""Price a plan that the user already has, and list what it violates."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from nfold_apps.core.arrays import Array
from nfold_apps.tables.frames import Renames, Table, check_renames, to_frame
from nfold_apps.transport.model.bricks import Bricks
from nfold_apps.transport.model.network import Network
from nfold_apps.transport.reading.inputs import ROLES, read_network, warn_of_strays
from nfold_apps.transport.results.plan import Plan

_COLUMNS = ["kind", "supplier", "consumer", "commodity", "limit", "actual"]


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The outcome of `evaluate`.

    Attributes
    ----------
    cost : number
        Load past a lane's limit pays the last rate. Load on a closed lane has no price.
    feasible : bool
    violations : DataFrame
        ``kind, supplier, consumer, commodity, limit, actual``.
    """

    cost: float
    feasible: bool
    violations: pd.DataFrame = field(repr=False)


def evaluate(
    flows: object,
    df_supply: object,
    df_demand: object,
    costs: object,
    shortfall_cost: float | str | pd.Series | None = None,
    *,
    columns: Renames | None = None,
) -> Evaluation:
    """Price given flows, and check them against every constraint.

    Parameters
    ----------
    flows : table or Plan
        ``supplier``, ``consumer``, [``commodity``], ``quantity``.
    df_supply, df_demand, costs, shortfall_cost, columns
        As in `solve`.

    Returns
    -------
    Evaluation
    """
    frame = flows.flows if isinstance(flows, Plan) else to_frame(flows, "flows", "quantity")
    table = Table(frame, "flows", check_renames(columns, ROLES))
    network, places = read_network(df_supply, df_demand, costs, shortfall_cost, columns, table)
    warn_of_strays(network)
    keys = [column for column in map(table.find, ROLES[:3]) if column is not None]
    table.refuse_repeats(np.ravel_multi_index(places, network.sizes), keys)
    shipped = np.zeros(network.sizes, np.int64)
    shipped[places] = table.numbers(table.require("quantity"), whole=True)
    # Delivering too much earns no refund of the shortfall price.
    priced = replace(network, demand=np.maximum(network.demand, shipped.sum(axis=1)))
    violations = _violations(network, shipped)
    return Evaluation(Bricks(priced).cost(shipped), violations.empty, violations)


def _violations(network: Network, shipped: Array) -> pd.DataFrame:
    lanes, loads = network.lanes, shipped.sum(axis=2)
    sent, arrived = shipped.sum(axis=0), shipped.sum(axis=1)
    lane, stock, order = (
        ("consumer", "supplier"),
        ("supplier", "commodity"),
        ("consumer", "commodity"),
    )
    checks: list[tuple[str, tuple[str, ...], Array, Array, Array]] = [
        ("supply exceeded", stock, network.supply, sent, sent > network.supply),
        ("demand not met", order, network.demand, arrived, arrived < network.required()),
        ("demand exceeded", order, network.demand, arrived, arrived > network.demand),
        ("closed lane", lane, lanes.limit, loads, (loads > 0) & ~lanes.listed),
        ("capacity exceeded", lane, lanes.limit, loads, (loads > lanes.limit) & lanes.listed),
        ("below minimum load", lane, network.min_load, loads, loads < network.min_load),
    ]
    if network.charges is not None:
        limit = network.charges.limit
        wrong = (shipped > limit) & lanes.listed[..., None]
        checks.append(("commodity limit exceeded", (*lane, "commodity"), limit, shipped, wrong))
    found = []
    for kind, roles, limit, actual, wrong in checks:
        if wrong.any():
            at = np.nonzero(wrong)
            labels = network.labelled(**dict(zip(roles, at, strict=True)))
            values = {"kind": kind, "limit": limit[at].astype(np.int64), "actual": actual[at]}
            found.append(pd.DataFrame(labels).astype(object).assign(**values))
    return (pd.concat(found, ignore_index=True) if found else pd.DataFrame()).reindex(
        columns=_COLUMNS
    )
