"""Price a plan that the user already has, and list what it violates."""

from __future__ import annotations

from collections.abc import Hashable, Iterable

import pandas as pd

from nfold_apps.tables.frames import Renames, check_renames, to_frame
from nfold_apps.tables.labels import warn_of_lookalikes
from nfold_apps.transport.model.checking import FlowRows
from nfold_apps.transport.model.keys import factorize
from nfold_apps.transport.model.local_supply import with_local_flows
from nfold_apps.transport.reading.indexes import with_index_as_keys
from nfold_apps.transport.reading.inputs import read_network
from nfold_apps.transport.reading.options import NetworkOptions
from nfold_apps.transport.reading.sheet import ROLES, Sheet
from nfold_apps.transport.results.evaluation import Evaluation, evaluate_flows
from nfold_apps.transport.results.plan import Plan


def evaluate(
    flows: object,
    df_supply: object,
    df_demand: object,
    costs: object,
    shortfall_cost: float | str | pd.Series | None = None,
    *,
    columns: Renames | None = None,
    sites: object = None,
    max_open: int | None = None,
    hubs: bool | Iterable[Hashable] | None = None,
    lanes: object = None,
    commodities: object = None,
    single_source: bool | str = False,
    discounts: str | None = None,
) -> Evaluation:
    """Price given flows, and check them against every constraint.

    Parameters
    ----------
    flows : table or Plan
        ``supplier``, ``consumer``, [``commodity``], ``quantity``.
    df_supply, df_demand, costs, shortfall_cost, columns
        As in `solve`.
    sites, max_open, hubs, lanes, commodities, single_source, discounts
        As in `solve`.

    Returns
    -------
    Evaluation
    """
    renames = check_renames(columns, ROLES)
    table = flows.flows if isinstance(flows, Plan) else flows
    table = with_index_as_keys(table, "flows", ROLES[:3], renames)
    sheet = Sheet(to_frame(table, "flows", "quantity"), "flows", renames)
    options = NetworkOptions(sites, max_open, hubs, lanes, commodities, single_source, discounts)
    tables = df_supply, df_demand, costs
    network, codes = read_network(tables, shortfall_cost, columns, options, sheet)
    warn_of_lookalikes(network.lookalikes)
    consumer_count, supplier_count, commodity_count = network.shape
    consumer, supplier, commodity = codes
    # Lanes are numbered first, so that the keys of all three codes stay small.
    _, lane = factorize(consumer * supplier_count + supplier, consumer_count * supplier_count)
    keys = lane * commodity_count + commodity
    sheet.refuse_repeats(keys, sheet.columns_for(ROLES[:3]))
    quantity = sheet.quantities(sheet.require("quantity"))
    return evaluate_flows(network, with_local_flows(network, FlowRows(*codes, quantity)))
