"""Price a plan that the user already has, and list what it violates."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from nfold_apps.tables.frames import Renames, Table, check_renames, to_frame
from nfold_apps.transport.model.bricks import Bricks
from nfold_apps.transport.reading.inputs import ROLES, read_network, warn_of_strays
from nfold_apps.transport.results.evaluation import Evaluation, violations_of
from nfold_apps.transport.results.plan import Plan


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
    violations = violations_of(network, shipped)
    return Evaluation(Bricks(priced).cost(shipped), violations.empty, violations)
