"""What a load costs, in tiers."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from nfold_apps.core.arrays import Array


@dataclass(frozen=True)
class Tariff:
    """A row of tiers for each key. Unused tiers repeat the last rate and never begin."""

    # (keys, tiers - 1): the load at which each tier ends.
    breaks: Array
    # (keys, tiers)
    rates: Array
    limit: Array
    # Whether a fall in the rate also holds for the units before it.
    all_units: bool = False

    @classmethod
    def free(cls, limit: Array) -> Tariff:
        return cls(np.empty((len(limit), 0)), np.zeros((len(limit), 1)), limit)

    def __getitem__(self, at: Array | int) -> Tariff:
        parts = (part.take(at, axis=0) for part in (self.breaks, self.rates, self.limit))
        breaks, rates, limit = parts
        return Tariff(breaks, rates, limit, self.all_units)

    @property
    def falls(self) -> Array:
        """At which breaks the rate falls."""
        return np.asarray(self.rates[..., 1:] < self.rates[..., :-1])

    def falls_below(self, most: Array) -> Array:
        """For which keys a load of up to `most` can reach a discount."""
        return np.asarray((self.falls & (self.breaks < most[:, None])).any(axis=1))

    def rising(self) -> Tariff:
        """The same without its discounts."""
        return replace(self, rates=np.maximum.accumulate(self.rates, axis=1))

    def flat_where(self, keys: Array, rates: Array | float) -> Tariff:
        """The same, but with one rate for each of the marked keys."""
        breaks = np.where(keys[:, None], np.inf, self.breaks)
        flat = np.broadcast_to(rates, keys.shape)[:, None]
        return replace(self, breaks=breaks, rates=np.where(keys[:, None], flat, self.rates))

    def paid_rates(self, load: Array) -> Array:
        """The rate that the units in each tier pay, when the whole load is this."""
        rates = self.rates
        if self.all_units:
            is_reached = self.falls & (self.breaks < np.asarray(load)[..., None])
            for tier in range(1, rates.shape[-1]):
                is_repriced = is_reached[..., tier - 1, None] & (np.arange(rates.shape[-1]) < tier)
                rates = np.where(is_repriced, self.rates[..., tier, None], rates)
        return rates

    def by_tier(self, load: Array) -> Array:
        """What each tier charges for a load. Past the limit, the last rate goes on."""
        top = np.asarray(load, np.float64)[..., None]
        ends = np.concatenate([np.minimum(self.breaks, top), top], axis=-1)
        return np.asarray(np.diff(ends, axis=-1, prepend=0) * self.paid_rates(load))

    def cost(self, load: Array) -> Array:
        return np.asarray(self.by_tier(load).sum(axis=-1))

    def rate_of(self, unit: Array) -> Array:
        """The rate that the given unit pays, counting from 1."""
        tier = (self.breaks < unit[..., None]).sum(axis=-1)
        return np.asarray(np.take_along_axis(self.rates, tier[..., None], axis=-1)[..., 0])

    def spans(self, most: Array) -> tuple[Array, Array]:
        """The least and the largest load in each tier, from 1 up to `most`. Some are empty."""
        starts = np.column_stack([np.ones(len(most)), self.breaks + 1])
        return starts, np.column_stack([np.minimum(self.breaks, most[:, None]), most])

    def padded(self, tiers: int) -> Tariff:
        if not (more := tiers - self.rates.shape[1]):
            return self
        breaks = np.pad(self.breaks, ((0, 0), (0, more)), constant_values=np.inf)
        rates = np.pad(self.rates, ((0, 0), (0, more)), mode="edge")
        return replace(self, breaks=breaks, rates=rates)
