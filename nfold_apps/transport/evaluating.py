"""Price a plan that the user already has, and list what it violates."""

from __future__ import annotations

import pandas as pd

from nfold_apps.tables.frames import Renames, check_renames, to_frame
from nfold_apps.tables.labels import warn_of_lookalikes
from nfold_apps.transport.model.keys import numbered
from nfold_apps.transport.reading.inputs import read_network
from nfold_apps.transport.reading.sheet import ROLES, Sheet
from nfold_apps.transport.results.evaluation import Evaluation, evaluated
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
    sheet = Sheet(frame, "flows", check_renames(columns, ROLES))
    network, codes = read_network(df_supply, df_demand, costs, shortfall_cost, columns, sheet)
    warn_of_lookalikes(network.lookalikes)
    (n, m, kinds), (consumer, supplier, commodity) = network.sizes, codes
    keys = numbered(consumer * m + supplier, n * m)[1] * kinds + commodity
    sheet.refuse_repeats(keys, [c for c in map(sheet.find, ROLES[:3]) if c is not None])
    quantity = sheet.quantities(sheet.require("quantity"))
    return evaluated(network, consumer, supplier, commodity, quantity)
