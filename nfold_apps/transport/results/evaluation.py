"""The result of transport.evaluate: what given flows cost, and what they violate."""

from __future__ import annotations

from dataclasses import dataclass, field

import pandas as pd

from nfold_apps.transport.model import money
from nfold_apps.transport.model.checking import FeasibilityCheck, FlowRows, Violations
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


def evaluate_flows(network: Network, flows: FlowRows) -> Evaluation:
    check = FeasibilityCheck(network, flows)
    tables = [_as_table(network, group) for group in check.violations]
    violations = pd.concat(tables, ignore_index=True) if tables else pd.DataFrame()
    scaled = money.in_units(network)
    cost = money.as_number(scaled, money.exact_cost(scaled, check.tally))
    return Evaluation(cost, not tables, violations.reindex(columns=_COLUMNS))


def _as_table(network: Network, violations: Violations) -> pd.DataFrame:
    limit, actual = violations.limit, violations.actual
    if violations.is_load:
        limit, actual = network.stated(limit), network.stated(actual)
    labels = pd.DataFrame(network.labelled(**violations.codes), range(len(limit)), dtype=object)
    return labels.assign(kind=violations.kind, limit=limit, actual=actual)
