"""All of a network's prices in one unit, and the exact cost of any quantities."""

from __future__ import annotations

from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.core.model import objectives
from nfold_apps.core.model.objectives import PiecewiseCosts
from nfold_apps.transport.model.network import Network, Tally
from nfold_apps.transport.model.tariff import Tariff


class Priced(NamedTuple):
    """A network whose prices are counted in `unit`. On a grid, they are whole numbers."""

    network: Network
    unit: Fraction
    on_grid: bool


def in_units(network: Network) -> Priced:
    lanes, charges, terms = network.lanes, network.charges, network.terms
    prices = [
        *(lanes.tariff.rates, charges.tariff.rates, network.orders.shortfall_cost),
        *(network.stocks.unit_cost, network.sites.fixed_cost),
        *(() if terms is None else (terms.fixed_cost, terms.truck_cost)),
    ]
    flat = np.concatenate([own.ravel() for own in prices])
    is_price = np.isfinite(flat)
    flat[is_price], unit, on_grid = objectives.in_units(flat[is_price])
    parts = np.split(flat, np.cumsum([own.size for own in prices[:-1]]))
    units = [part.reshape(own.shape) for part, own in zip(parts, prices, strict=True)]
    priced = replace(
        network,
        lanes=replace(lanes, tariff=replace(lanes.tariff, rates=units[0])),
        charges=replace(charges, tariff=replace(charges.tariff, rates=units[1])),
        orders=replace(network.orders, shortfall_cost=units[2]),
        stocks=replace(network.stocks, unit_cost=units[3]),
        sites=replace(network.sites, fixed_cost=units[4]),
        terms=terms and replace(terms, fixed_cost=units[5], truck_cost=units[6]),
    )
    return Priced(priced, unit, on_grid)


def breakdown(priced: Priced, tally: Tally) -> dict[str, Fraction]:
    """The parts of the cost in money, whether the quantities keep their limits or not."""
    network, terms = priced.network, priced.network.terms

    def by_tariff(tariff: Tariff, x: Array) -> Fraction:
        pieces = PiecewiseCosts(tariff.breaks, tariff.paid_rates(x), priced.unit, priced.on_grid)
        return pieces.value(x.astype(np.int64))[0] * priced.unit

    def at_rates(rates: Array, x: Array) -> Fraction:
        paid = np.flatnonzero(np.isfinite(rates) & (x != 0))
        return by_tariff(replace(Tariff.free(paid), rates=rates[paid, None]), x[paid])

    freight = by_tariff(network.lanes.tariff, tally.loads)
    freight += by_tariff(network.charges.tariff, tally.by_charge)
    return {
        "freight": freight + (at_rates(terms.fixed_cost, tally.loads > 0) if terms else 0),
        "production": at_rates(network.stocks.unit_cost, tally.sent),
        "opening": at_rates(network.sites.fixed_cost, tally.site_loads > 0),
        "trucks": at_rates(terms.truck_cost, terms.trucks(tally.loads)) if terms else Fraction(0),
        "shortfall": at_rates(network.orders.shortfall_cost, tally.unmet),
    }


def exact_cost(priced: Priced, tally: Tally) -> Fraction:
    return sum(breakdown(priced, tally).values(), Fraction(0))


def as_number(priced: Priced, money: Fraction) -> float:
    """An int where all prices are whole numbers."""
    return int(money) if priced.on_grid and priced.unit == 1 else float(money)
