"""A Network as an n-fold program (Corollary 5.1).

A consumer's brick holds, for each supplier, its commodities and then their sum, the lane's load;
and last, where demand may go unmet, the shortfalls. With one commodity and one tariff, the load
alone serves. Supply that stays at home goes to one more brick, at no cost.
"""

from __future__ import annotations

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.core.objectives import Pieces
from nfold_apps.core.program import Constraints
from nfold_apps.transport.model.network import Network, Tariff


class Bricks:
    def __init__(self, network: Network) -> None:
        self._network = network
        n, m, kinds = network.sizes
        demand, unmet = network.demand, network.shortfall_cost
        # Supply beyond all demand never binds, and would only dwarf the other numbers.
        supply = np.minimum(network.supply, demand.sum(axis=0) + 1)
        self._stride = 1 if kinds == 1 and network.charges is None else kinds + 1
        self._lane_columns = m * self._stride
        t = self._lane_columns + (0 if unmet is None else kinds)
        spare = supply.sum(axis=0) - (demand.sum(axis=0) if unmet is None else 0)
        sides = np.vstack([demand, np.maximum(spare, 0)]) if (spare > 0).any() else demand

        tariffs = [network.lanes, *([network.charges] if network.charges else [])]
        pieces = max(tariff.rates.shape[-1] for tariff in tariffs)
        lower, upper = np.zeros((2, len(sides), t))
        breaks = np.full((len(sides), t, pieces - 1), np.inf)
        slopes = np.zeros((len(sides), t, pieces))
        self._flows(upper)[:] = sides[:, None, :] * (supply > 0)
        self._loads(upper)[:] = self._flows(upper).sum(axis=2)
        self._loads(lower)[:n] = network.min_load
        for tariff, columns in zip(tariffs, (self._loads, self._flows), strict=False):
            _write(tariff, *(columns(array)[:n] for array in (upper, breaks, slopes)))
        if unmet is not None:
            upper[:, self._lane_columns :] = sides
            upper[:n, self._lane_columns :] *= np.isfinite(unmet)
            slopes[:n, self._lane_columns :] = np.where(np.isfinite(unmet), unmet, 0.0)[..., None]

        link_block, brick_block = self._blocks(t)
        b_brick = np.zeros((len(sides), len(brick_block)), np.int64)
        b_brick[:, -kinds:] = sides
        self.constraints = Constraints(
            link_block[None], brick_block[None], supply.ravel(), b_brick, lower, upper
        )
        self.costs = Pieces.scaled(breaks, slopes)

    def _by_lane(self, array: Array) -> Array:
        lanes = array[:, : self._lane_columns]
        return lanes.reshape(
            len(array), self._lane_columns // self._stride, self._stride, *array.shape[2:]
        )

    def _flows(self, array: Array) -> Array:
        return self._by_lane(array)[:, :, : len(self._network.commodities)]

    def _loads(self, array: Array) -> Array:
        return self._by_lane(array)[:, :, -1]

    def _blocks(self, t: int) -> tuple[Array, Array]:
        _, m, kinds = self._network.sizes
        columns = np.arange(t)[None]
        flows, loads = self._flows(columns)[0], self._loads(columns)[0]
        link = np.zeros((m * kinds, t), np.int64)
        link[np.arange(m * kinds), flows.ravel()] = 1
        # Lane rows share no variable, so putting them first keeps the factors sparse.
        lanes = np.arange(m if self._stride > 1 else 0)
        own = np.zeros((len(lanes) + kinds, t), np.int64)
        own[lanes[:, None], flows[lanes]] = 1
        own[lanes, loads[lanes]] = -1
        own[len(lanes) + np.arange(kinds), flows] = 1
        unmet = np.arange(t - self._lane_columns)
        own[len(lanes) + unmet, self._lane_columns + unmet] = 1
        return link, own

    def shipped(self, x: Array) -> Array:
        return np.ascontiguousarray(self._flows(x)[: len(self._network.consumers)])

    def point(self, shipped: Array) -> Array:
        """The inverse of `shipped`."""
        network, x = self._network, np.zeros(self.constraints.lower.shape, np.int64)
        n, _, kinds = network.sizes
        self._flows(x)[:n] = shipped
        self._flows(x)[n:] = self.constraints.b_link.reshape(-1, kinds) - shipped.sum(axis=0)
        self._loads(x)[:] = self._flows(x).sum(axis=2)
        if network.shortfall_cost is not None:
            x[:, self._lane_columns :] = self.constraints.b_brick[:, -kinds:] - self._flows(x).sum(
                1
            )
        return x

    def cost(self, shipped: Array) -> float:
        """The exact cost of any flows, within the bounds or not."""
        return self.costs.in_money(self.costs.value(self.point(shipped))[0])


def _write(tariff: Tariff, upper: Array, breaks: Array, slopes: Array) -> None:
    tiers = tariff.rates.shape[-1]
    np.minimum(upper, tariff.limit, out=upper)
    breaks[..., : tiers - 1] = tariff.breaks
    slopes[..., :tiers] = tariff.rates
    slopes[..., tiers:] = tariff.rates[..., -1:]
