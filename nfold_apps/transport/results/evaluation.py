"""The result of transport.evaluate: what given flows cost, and the limits that they break."""

from __future__ import annotations

from dataclasses import dataclass, field

import pandas as pd

from nfold_apps.transport.model import money
from nfold_apps.transport.model.checking import Breach, Checked, Flows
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


def evaluated(network: Network, flows: Flows) -> Evaluation:
    checked, priced = Checked(network, flows), money.in_units(network)
    parts = [_rows(network, breach) for breach in checked.breaches]
    violations = pd.concat(parts, ignore_index=True) if parts else pd.DataFrame()
    cost = money.as_number(priced, money.exact_cost(priced, checked.tally))
    return Evaluation(cost, not parts, violations.reindex(columns=_COLUMNS))


def _rows(network: Network, breach: Breach) -> pd.DataFrame:
    limit, actual = (
        network.stated(own) if breach.is_load else own for own in (breach.limit, breach.actual)
    )
    labels = pd.DataFrame(network.labelled(**breach.codes), range(len(limit)), dtype=object)
    return labels.assign(kind=breach.kind, limit=limit, actual=actual)
