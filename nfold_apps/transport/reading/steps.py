"""Loads as whole numbers of one step, so that sums and limits are exact."""

from __future__ import annotations

import math
from dataclasses import replace
from fractions import Fraction

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.limits import LARGEST_NUMBER, require_at_most
from nfold_apps.tables.wording import figure, warn
from nfold_apps.transport.model.network import Network

_MOST_STEPS = 10**9
# What a spreadsheet's arithmetic leaves of a figure's last places.
_NOISE = 1e-14


def in_steps(network: Network, size: Array) -> Network:
    """Take `size` and the network's loads as the user states them."""
    lanes, sites, terms, tariff = network.lanes, network.sites, network.terms, network.lanes.tariff
    total = float(network.orders.quantity @ size[network.orders.commodity])
    require_at_most(int(total), LARGEST_NUMBER, "The total load", "Give sizes in larger units.")
    # A limit is simply the most that fits. These others must lie on a step themselves.
    exact: list[Array] = [
        size,
        tariff.breaks[np.isfinite(tariff.breaks)],
        terms.truck_size if terms else size,
    ]
    figures = np.unique(np.concatenate(exact))
    steps = _steps_for(figures, min(_MOST_STEPS, LARGEST_NUMBER / max(total, figures[-1])))

    def nearest(loads: Array) -> Array:
        return np.asarray(np.maximum(np.rint(loads * steps), loads > 0))

    def at_most(loads: Array) -> Array:
        return np.asarray(np.floor(loads * steps + np.minimum(loads * steps * _NOISE, 0.25)))

    def at_least(loads: Array) -> Array:
        return np.asarray(np.ceil(loads * steps - np.minimum(loads * steps * _NOISE, 0.25)))

    tariff = replace(
        tariff,
        breaks=nearest(tariff.breaks),
        rates=tariff.rates / steps,
        limit=at_most(tariff.limit),
    )
    return replace(
        network,
        lanes=replace(lanes, tariff=tariff, min_load=at_least(lanes.min_load)),
        sites=replace(sites, capacity=at_most(sites.capacity), min_load=at_least(sites.min_load)),
        terms=terms
        and replace(terms, min_lot=at_least(terms.min_lot), truck_size=nearest(terms.truck_size)),
        size=nearest(size),
        steps=steps,
    )


def _steps_for(figures: Array, most: float) -> int:
    """The fewest steps to a unit that make all figures whole; or, with a warning, nearly whole."""
    steps = 1
    while len(
        off := figures[
            np.abs(figures * steps - np.rint(figures * steps)) > _NOISE * figures * steps
        ]
    ):
        finer = math.lcm(steps, Fraction(off[0]).limit_denominator(_MOST_STEPS).denominator)
        if not steps < finer <= most:
            steps = 10 ** math.floor(math.log10(max(most, 1)))
            warn(
                f"Sizes and loads are rounded to steps of {1 / steps:g}, since they have too many "
                f"digits to add up exactly. One of them is {figure(off[0])}."
            )
            break
        steps = finer
    return steps
