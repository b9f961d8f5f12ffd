"""The result of transport.evaluate: what given flows cost, and the limits that they break."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from nfold_apps.core.arrays import Array
from nfold_apps.transport.model.network import Network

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


def violations_of(network: Network, shipped: Array) -> pd.DataFrame:
    """A row for each limit that flows of shape (consumers, suppliers, commodities) break."""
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
