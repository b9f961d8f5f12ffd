"""Warnings about input that is allowed, but does not do what its author likely meant."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from nfold_apps.tables.wording import names_of, warn
from nfold_apps.transport.model.keys import marked
from nfold_apps.transport.model.network import Network
from nfold_apps.transport.reading.sheet import ROLES, Sheet, squeezed

# Squeezed headers of things that planners expect to count.
_OPTION = re.compile(
    r"(unit|fixed|setup|open|opening|production|variable|handling|holding|truck|shortfall)?"
    r"(costs?|charges?)(per\w+)?|(shortfall)?penalty|(max|truck)?capacity|upto"
    r"|(min|minimum|max|maximum)(load|lot|output|quantity|order)|trucksize"
)
_ADVICE = {
    "supply": "Supply has only a quantity; rates and capacities belong to the lanes in costs.",
    "demand": "Demand has only a quantity and a shortfall_cost.",
    "costs": "A lane has only a unit_cost, up_to, capacity and min_load.",
}


def looks_like_an_option(header: object) -> bool:
    return bool(_OPTION.fullmatch(squeezed(header)))


def warn_of_ignored_columns(sheet: Sheet, roles: Sequence[str]) -> None:
    """`roles` are those that this table has."""
    used = {sheet.find(role) for role in roles}
    declined = {squeezed(role) for role in ROLES if sheet.renames.get(role, ()) is None}
    ignored = [
        column
        for column in sheet.frame.columns
        if column not in used and squeezed(column) not in declined and looks_like_an_option(column)
    ]
    if ignored:
        warn(
            f"{sheet.name}: the plan takes no account of {names_of(ignored)}. "
            + _ADVICE[sheet.title]
        )


def warn_of_strays(network: Network) -> None:
    """Labels that leave some costs unused."""
    (n, m, kinds), stocks, lanes = network.sizes, network.stocks, network.lanes
    unstocked = network.suppliers[marked(lanes.supplier, m) & ~marked(stocks.supplier, m)]
    if len(unstocked):
        idle = network.consumers[marked(lanes.consumer, n) & ~marked(network.orders.consumer, n)]
        is_hub = unstocked.astype(str).isin(idle.astype(str))
        if is_hub.any():
            warn(
                f"Lanes lead both to and from {names_of(unstocked[is_hub])}, which is in neither "
                "supply nor demand and looks like a hub. Goods do not pass through hubs, so these "
                "lanes stay empty."
            )
        unstocked = unstocked[~is_hub]
    is_traded = marked(np.append(stocks.commodity, network.orders.commodity), kinds)
    untraded = network.commodities[marked(network.charges.commodity, kinds) & ~is_traded]
    for role, strays in (("supplier", unstocked), ("commodity", untraded)):
        if len(strays):
            warn(f"The supply has no row for the {role} {names_of(strays)}")
