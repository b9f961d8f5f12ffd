"""The result of transport.evaluate: what given flows cost, and the limits that they break."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from nfold_apps.core.arrays import Array
from nfold_apps.transport.model.formulation import exact_cost
from nfold_apps.transport.model.keys import marked, numbered, sums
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


def evaluated(
    network: Network, consumer: Array, supplier: Array, commodity: Array, quantity: Array
) -> Evaluation:
    """Check and price rows of flows, which may name lanes, stocks and orders that do not exist."""
    stocks, orders, lanes, charges = network.stocks, network.orders, network.lanes, network.charges
    _, m, kinds = network.sizes
    stock = _Totals((stocks.supplier, stocks.commodity), (supplier, commodity), kinds, quantity)
    order = _Totals((orders.consumer, orders.commodity), (consumer, commodity), kinds, quantity)
    lane = _Totals((lanes.consumer, lanes.supplier), (consumer, supplier), m, quantity)
    on_open = lane.is_listed[lane.of_rows]
    lane_of_row = (np.cumsum(lane.is_listed) - 1)[lane.of_rows[on_open]]
    charge = _Totals(
        (charges.lane, charges.commodity),
        (lane_of_row, commodity[on_open]),
        kinds,
        quantity[on_open],
    )
    held, wanted = stock.spread(stocks.quantity), order.spread(orders.quantity)
    required = order.spread(orders.required)
    capacity, least = lane.spread(lanes.tariff.limit), lane.spread(lanes.min_load)
    charged_lane, good = charge.codes
    allowed = charge.spread(charges.tariff.limit[:-1])
    allowed[~charge.is_listed & lanes.carries_all[charged_lane]] = np.inf

    of_stock = dict(zip(("supplier", "commodity"), stock.codes, strict=True))
    of_order = dict(zip(("consumer", "commodity"), order.codes, strict=True))
    of_lane = dict(zip(("consumer", "supplier"), lane.codes, strict=True))
    of_charge = {"consumer": lanes.consumer[charged_lane], "supplier": lanes.supplier[charged_lane]}
    of_charge["commodity"], is_over = good, lane.actual > capacity
    checks = [
        ("supply exceeded", of_stock, held, stock.actual, stock.actual > held),
        ("demand not met", of_order, wanted, order.actual, order.actual < required),
        ("demand exceeded", of_order, wanted, order.actual, order.actual > wanted),
        ("closed lane", of_lane, capacity, lane.actual, is_over & ~lane.is_listed),
        ("capacity exceeded", of_lane, capacity, lane.actual, is_over & lane.is_listed),
        ("below minimum load", of_lane, least, lane.actual, lane.actual < least),
        ("commodity limit exceeded", of_charge, allowed, charge.actual, charge.actual > allowed),
    ]
    parts = []
    for kind, codes, limit, actual, wrong in checks:
        if wrong.any():
            labels = network.labelled(**{role: own[wrong] for role, own in codes.items()})
            values = {"kind": kind, "limit": limit[wrong].astype(np.int64), "actual": actual[wrong]}
            parts.append(pd.DataFrame(labels).astype(object).assign(**values))
    violations = pd.concat(parts, ignore_index=True) if parts else pd.DataFrame()
    # Delivering too much earns no refund of the shortfall price.
    unmet = np.maximum(orders.quantity - order.listed(), 0)
    cost = exact_cost(network, lane.listed(), charge.listed(), unmet)
    return Evaluation(cost, not parts, violations.reindex(columns=_COLUMNS))


class _Totals:
    """Quantities added up by a pair of codes, for the pairs that are listed or that rows name."""

    def __init__(
        self, listed: tuple[Array, Array], named: tuple[Array, Array], width: int, quantity: Array
    ) -> None:
        keys = np.concatenate([first * width + second for first, second in (listed, named)])
        distinct, places = numbered(keys, int(keys.max(initial=0)) + 1)
        self.codes, self.of_rows = np.divmod(distinct, width), places[len(listed[0]) :]
        self.is_listed = marked(places[: len(listed[0])], len(distinct))
        self.actual = sums(self.of_rows, quantity, len(distinct)).astype(np.int64)

    def spread(self, values: Array) -> Array:
        """The listed pairs' values, and 0 for the others."""
        spread = np.zeros(len(self.actual))
        spread[self.is_listed] = values
        return spread

    def listed(self) -> Array:
        return np.asarray(self.actual[self.is_listed])
