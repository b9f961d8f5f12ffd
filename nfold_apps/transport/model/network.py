"""A transport problem as checked arrays: n consumers by m suppliers by l commodities."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from nfold_apps.core.arrays import Array
from nfold_apps.tables.wording import shown


@dataclass(frozen=True)
class Tariff:
    """Convex tiers for each key. Unused tiers repeat the last rate and never begin."""

    breaks: Array
    rates: Array
    limit: Array
    listed: Array

    @classmethod
    def free(cls, limit: Array, listed: Array) -> Tariff:
        return cls(np.empty((*limit.shape, 0)), np.zeros((*limit.shape, 1)), limit, listed)

    def __getitem__(self, at: Array | tuple[int, int]) -> Tariff:
        parts = (self.breaks, self.rates, self.limit, self.listed)
        return Tariff(*(np.asarray(part[at]) for part in parts))

    def by_tier(self, load: Array) -> Array:
        """What each tier charges for a load. Past the limit, the last rate goes on."""
        top = np.asarray(load, np.float64)[..., None]
        ends = np.concatenate([np.minimum(self.breaks, top), top], axis=-1)
        return np.asarray(np.diff(ends, axis=-1, prepend=0) * self.rates)

    def cost(self, load: Array) -> Array:
        return np.asarray(self.by_tier(load).sum(axis=-1))

    def rate_of(self, unit: Array) -> Array:
        """The rate that the given unit pays, counting from 1."""
        tier = (self.breaks < unit[..., None]).sum(axis=-1)
        return np.asarray(np.take_along_axis(self.rates, tier[..., None], axis=-1)[..., 0])


@dataclass(frozen=True)
class Network:
    suppliers: pd.Index
    consumers: pd.Index
    commodities: pd.Index
    has_commodities: bool
    supply: Array  # (m, l)
    supply_listed: Array
    demand: Array  # (n, l)
    # The price of an unmet unit, infinite where demand must be met; None if all must be.
    shortfall_cost: Array | None
    # On a lane's total load, (n, m). Its limit takes in the capacity, and is 0 if closed.
    lanes: Tariff
    # On each commodity of a lane, (n, m, l). Its limit is 0 for one that is not carried.
    charges: Tariff | None
    min_load: Array  # (n, m)
    # Map positions of (suppliers, consumers), and whether they are degrees.
    places: tuple[Array, Array, bool] | None
    # Labels that are probably meant to be the same.
    lookalikes: tuple[str, ...]
    files: tuple[Path, ...]

    @property
    def sizes(self) -> tuple[int, int, int]:
        return len(self.consumers), len(self.suppliers), len(self.commodities)

    def limits(self) -> Array:
        """The most of each commodity that each lane may carry, (n, m, l)."""
        own = np.inf if self.charges is None else self.charges.limit
        return np.broadcast_to(np.minimum(self.lanes.limit[..., None], own), self.sizes)

    def required(self) -> Array:
        """The demand that must be met."""
        if self.shortfall_cost is None:
            return self.demand
        return np.where(np.isinf(self.shortfall_cost), self.demand, 0)

    def lane_costs(self, shipped: Array) -> Array:
        costs = self.lanes.cost(shipped.sum(axis=2))
        return costs if self.charges is None else costs + self.charges.cost(shipped).sum(axis=2)

    def lane_name(self, consumer: int, supplier: int) -> str:
        return f"{shown(self.suppliers[supplier])} -> {shown(self.consumers[consumer])}"

    def labelled(self, **codes: Array) -> dict[str, pd.Index]:
        """Columns of the user's labels, from supplier=, consumer= and commodity= codes."""
        labels = {
            "supplier": self.suppliers,
            "consumer": self.consumers,
            "commodity": self.commodities,
        }
        return {role: labels[role].take(at) for role, at in codes.items()}
