"""What one more unit of supply or of lane capacity would save, in the relaxation.

Small problems often have many sets of duals, so they are solved again with the extra unit. Large
ones use the duals, which are then nearly always unique.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from nfold_apps.core import milp
from nfold_apps.core.arrays import Array, largest
from nfold_apps.core.clock import Clock
from nfold_apps.core.compiled import slices
from nfold_apps.transport.model.bricks import Bricks
from nfold_apps.transport.model.network import Network

# Variables times solves, up to which solving again takes about a second.
_SOLVE_AGAIN_UP_TO = 60_000
_DIGITS = 7


class Pricing:
    def __init__(self, network: Network, shipped: Array, duals: Array | None) -> None:
        self._network, self._shipped, self._given_duals = network, shipped, duals

    def of_supply(self) -> Array:
        network = self._network
        if not self._is_small(network.supply.size):
            return self._tidy(self._supply_prices)
        savings = np.zeros(network.supply.shape)
        for at in np.ndindex(savings.shape):
            savings[at] = self._saving(replace(network, supply=_plus_one(network.supply, at)))
        return self._tidy(savings)

    def of_capacity(self) -> Array:
        network, lanes = self._network, self._network.lanes
        is_full = lanes.listed & (self._shipped.sum(axis=2) >= lanes.limit)
        savings = np.zeros(is_full.shape)
        if self._is_small(int(is_full.sum())):
            for lane in zip(*np.nonzero(is_full), strict=True):
                wider = replace(lanes, limit=_plus_one(lanes.limit, lane))
                savings[lane] = self._saving(replace(network, lanes=wider))
            return self._tidy(savings)
        m = len(network.suppliers)
        for at in self._parts(np.flatnonzero(is_full.any(axis=1))):
            to_hub = self._distances(at, self._supply_prices)[:, :m, -1]
            rates = lanes[at].rate_of(self._shipped[at].sum(axis=2) + 1)
            savings[at] = np.where(is_full[at], -rates - to_hub, 0.0)
        return self._tidy(savings)

    def _is_small(self, solves: int) -> bool:
        return self._shipped.size * solves <= _SOLVE_AGAIN_UP_TO

    def _tidy(self, savings: Array) -> Array:
        """Round away the solver's noise."""
        charges = self._network.charges
        scale = max(largest(self._network.lanes.rates), largest(charges.rates) if charges else 0.0)
        return np.maximum(savings, 0.0).round(_DIGITS - math.ceil(math.log10(scale or 1.0))) + 0.0

    @cached_property
    def _base(self) -> tuple[float, Array]:
        return _relaxed(self._network)

    def _saving(self, network: Network) -> float:
        return self._base[0] - _relaxed(network)[0]

    @cached_property
    def _supply_prices(self) -> Array:
        network, m = self._network, len(self._network.suppliers)
        duals = self._base[1] if self._given_duals is None else self._given_duals
        stocked = network.supply > 0
        prices = np.where(stocked, -duals.reshape(stocked.shape), np.inf)
        if network.shortfall_cost is None:
            # Only differences are fixed, and a unit more at the cheapest source just stays there.
            prices -= np.where(stocked.any(axis=0), prices.min(axis=0), 0.0)
        if stocked.all():
            return prices
        # Where nothing is stocked, a first unit is worth the most that any consumer gains by it.
        gains = np.zeros(stocked.shape)
        for at in self._parts(np.arange(len(network.consumers))):
            back = self._distances(at, prices)[:, m:-1, :m].transpose(0, 2, 1)
            gains = np.maximum(gains, -(self._charge(at, 1) + back).min(axis=0))
        return np.where(stocked, prices, gains)

    def _parts(self, consumers: Array) -> list[Array]:
        nodes = sum(self._network.sizes[1:]) + 1
        return [consumers[part] for part in slices(len(consumers), 200_000 // nodes**2)]

    def _charge(self, at: Array, way: int) -> Array:
        """The commodity charge for a unit more (1) or less (-1); infinite if not allowed."""
        flows, charges = self._shipped[at], self._network.charges
        rates = 0.0 if charges is None else way * charges[at].rate_of(flows + (way > 0))
        room = flows > 0 if way < 0 else flows < (np.inf if charges is None else charges.limit[at])
        return np.where(room, rates, np.inf)

    def _distances(self, at: Array, prices: Array) -> Array:
        """Cheapest reroutings within each consumer: between its lanes, commodities and a hub."""
        network, (_, m, kinds) = self._network, self._network.sizes
        lanes, loads = network.lanes[at], self._shipped[at].sum(axis=2)
        costs = np.full((len(at), m + kinds + 1, m + kinds + 1), np.inf)
        costs[:, -1, :m] = np.where(loads < lanes.limit, lanes.rate_of(loads + 1), np.inf)
        costs[:, :m, -1] = np.where(loads > network.min_load[at], -lanes.rate_of(loads), np.inf)
        costs[:, :m, m:-1] = self._charge(at, 1) + prices
        refunds = self._charge(at, -1) - np.where(np.isfinite(prices), prices, 0.0)
        costs[:, m:-1, :m] = refunds.transpose(0, 2, 1)
        if network.shortfall_cost is not None:
            is_short = self._shipped[at].sum(axis=1) < network.demand[at]
            costs[:, -1, m:-1] = network.shortfall_cost[at]
            costs[:, m:-1, -1] = np.where(is_short, -network.shortfall_cost[at], np.inf)
        for via in range(m + kinds + 1):
            np.minimum(costs, costs[:, :, via, None] + costs[:, None, via], out=costs)
        return costs


def _plus_one(values: Array, at: tuple[int, ...]) -> Array:
    more = values.copy()
    more[at] += 1
    return more


def _relaxed(network: Network) -> tuple[float, Array]:
    bricks = Bricks(network)
    centre = bricks.constraints.nearest(0.0)
    outcome, prices = milp.relax(bricks.constraints, bricks.costs, centre, Clock())
    if prices is None:
        return math.nan, np.full(network.supply.size, np.nan)
    unit = float(bricks.costs.unit)
    value = float(bricks.costs.value(centre)[0]) + outcome.bound
    return value * unit, prices[: network.supply.size] * unit
