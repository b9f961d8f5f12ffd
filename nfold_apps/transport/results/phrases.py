"""Pieces of the sentences that describe a plan, or say why none exists."""

from __future__ import annotations

from collections.abc import Callable
from decimal import ROUND_FLOOR, Decimal, localcontext

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.tables.wording import decimals_for, figure, listing, shown
from nfold_apps.transport.model.network import Network

_EXAMPLES = 3


def examples(places: Array, sentence: Callable[[int], str], others: str) -> list[str]:
    """A sentence for the first few marked places, and one that counts the rest."""
    found = np.flatnonzero(places)
    more = [f"The same holds for {len(found) - _EXAMPLES:,} more {others}."]
    return [sentence(at) for at in found[:_EXAMPLES]] + more * (len(found) > _EXAMPLES)


def rounded_down(bound: float, decimals: int | None) -> str:
    """A lower bound on money, which stays one as it is written. By default it keeps its cents."""
    if decimals is None:
        decimals = decimals_for([bound])
        decimals += decimals == 1
    with localcontext(rounding=ROUND_FLOOR):
        return f"{Decimal(str(bound)):z,.{decimals}f}"


def of_commodity(network: Network, commodity: int) -> str:
    return f" of {shown(network.commodities[commodity])}" if network.has_commodities else ""


def needs(network: Network, consumer: int, amount: float) -> str:
    return f"Consumer {shown(network.consumers[consumer])} needs {figure(amount)}"


def load_figure(network: Network, steps: float) -> str:
    return figure(steps / network.steps)


def lanes_with(network: Network, loads: Array) -> str:
    """The lanes whose load is not NaN, each with it."""
    at = np.flatnonzero(~np.isnan(loads)).tolist()
    return listing(
        (f"{network.lane_name(k)} ({load_figure(network, loads[k])})" for k in at), len(at)
    )


def sites_with(network: Network, loads: Array) -> str:
    at = np.flatnonzero(~np.isnan(loads)).tolist()
    named = (f"{shown(network.suppliers[i])} ({load_figure(network, loads[i])})" for i in at)
    return listing(named, len(at))
