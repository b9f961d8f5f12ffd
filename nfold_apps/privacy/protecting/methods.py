"""The two ways to protect a table: hide some figures, or round them all."""

from __future__ import annotations

import math
from dataclasses import dataclass
from decimal import Decimal

import numpy as np
import pandas as pd

from nfold_apps.core.arrays import Array
from nfold_apps.core.clock import Clock
from nfold_apps.core.patterns.completion import Unprotectable
from nfold_apps.core.patterns.figures import Demand, Figures
from nfold_apps.core.patterns.rounding import rounded
from nfold_apps.core.patterns.search import choose
from nfold_apps.core.ranges.system import System
from nfold_apps.errors import InfeasibleError, InputError
from nfold_apps.privacy.auditing.verdicts import SAFE, UNDECIDED
from nfold_apps.privacy.protecting.confidential import MARK, Confidential, Wishes
from nfold_apps.privacy.protecting.contributions import Guards
from nfold_apps.privacy.protecting.proof import Proof
from nfold_apps.privacy.protecting.wishes import refuse
from nfold_apps.tables.wording import warn

# Costs are told apart to this share of the largest.
_COST_STEPS = 10**7
# The search for amounts asks this share more, so that its tolerances cannot lose a level.
_MARGIN = 1e-6
# The share of a time limit that is kept for the audit, and the seconds that it gets at least.
_AUDIT_SHARE, _AUDIT_SECONDS = 0.15, 1.0
# Hiding a zero must still count for something when ties are broken by value.
_LEAST_TIE = 1e-3
# The relative noise of a change that is worked out from amounts, and of a product of two numbers.
_CHANGE_NOISE, _PRODUCT_NOISE = 1e-9, 1e-12


@dataclass(frozen=True)
class Outcome:
    """With no `proof`, time ran out before any safe release."""

    bound: float
    proof: Proof | None = None
    published: pd.DataFrame | None = None
    # By variable.
    is_hidden: Array | None = None
    cost: float | None = None
    is_optimal: bool = False


def suppress(
    table: Confidential,
    wishes: Wishes,
    guards: Guards | None,
    gap: float | None,
    clock: Clock,
    *,
    hides_zeros: bool,
) -> Outcome:
    figures, needs = _figures(table, wishes, hides_zeros=hides_zeros)
    costs, unit = _whole_costs(wishes.costs * figures.is_candidate)
    # Even a zero is better printed.
    ties = np.abs(table.values) + _LEAST_TIE
    forced = float(wishes.costs @ (wishes.must_hide & ~wishes.is_primary))
    asked = (
        needs
        if figures.integer
        else np.minimum(needs * (1 + _MARGIN), np.vstack([figures.rooms, needs[2] * 2]).clip(needs))
    )
    demands = [
        Demand((own,), *asked[:, own].tolist())
        for own in np.flatnonzero(wishes.is_primary).tolist()
    ]
    try:
        with clock.sparing(_AUDIT_SHARE):
            choice = choose(figures, demands, guards or (lambda _: ()), costs, ties, gap, clock)
    except Unprotectable as error:
        is_stuck = np.zeros(len(costs), bool)
        is_stuck[[figure for demand in error.demands for figure in demand.figures]] = True
        cause = (
            "with the figures that must be published"
            if wishes.must_publish.any()
            else "within their bounds"
        )
        refuse(
            table, is_stuck, InfeasibleError, f"No pattern protects these figures, {cause}: {{}}."
        )
        raise
    bound = choice.bound * unit + forced
    if choice.is_hidden is None:
        return Outcome(bound)
    is_hidden = choice.is_hidden & table.is_figure
    counts = _shown(table.values[table.variables]).astype(object)
    counts[is_hidden[table.variables]] = MARK
    published = table.labels.assign(count=counts)
    # From here on, only what is in the table counts.
    is_marked = (published["count"] == MARK).to_numpy()
    printed = np.where(is_marked, 0, published["count"]).astype(float)
    ranges = np.where(is_marked, table.known[:, table.variables], printed)
    proof = Proof(table, published, ranges, needs, choice.moves, _audit_clock(clock))
    if _is_undecided(proof, wishes):
        return Outcome(bound)
    refuse(
        table,
        wishes.is_primary & (proof.codes != SAFE),
        ArithmeticError,
        "The audit refused the pattern, for {}.",
    )
    cost = float(math.fsum(wishes.costs[is_hidden & ~wishes.is_primary]))
    is_optimal = choice.bound >= choice.cost
    return Outcome(
        cost if is_optimal else min(bound, cost), proof, published, is_hidden, cost, is_optimal
    )


def round_all(
    table: Confidential, wishes: Wishes, base: float, gap: float | None, clock: Clock
) -> Outcome:
    if table.release.integer and base % 1:
        raise InputError(f"Counts need a whole base, not {base!r}")
    with clock.sparing(_AUDIT_SHARE):
        found = rounded(table.equations.system, table.values, table.is_figure, base, gap, clock)
    if found.multiples is None:
        if found.bound == math.inf:
            raise InfeasibleError("No rounding keeps every figure within two steps of its value")
        return Outcome(found.bound)
    values = found.multiples * base
    if base % 1:
        values = np.round(values, -int(Decimal(repr(base)).as_tuple().exponent))
    changes = np.abs(values - table.values)[table.variables]
    steps, printed = 1 + int(changes.max() >= base * (1 - _CHANGE_NOISE)), values[table.variables]
    if steps > 1:
        further = int((changes >= base * (1 - _CHANGE_NOISE)).sum())
        warn(
            "No rounding was found in which every figure goes to a neighbouring multiple. "
            f"Figures that went a step further: {further:,}."
        )
    reach = steps * base - table.release.integer
    ranges = np.array([printed - reach, printed + reach]).clip(*table.known[:, table.variables])
    published = table.labels.assign(count=_shown(printed))
    change = {
        int(own): float(values[own] - table.values[own])
        for own in np.flatnonzero(values != table.values)
    }
    needs = _within_reach(table, wishes.needs, table.values - table.known[0])
    proof = Proof(table, published, ranges, needs, [change], _audit_clock(clock))
    if _is_undecided(proof, wishes):
        return Outcome(found.bound)
    message = (
        "Rounding to this base leaves these figures exposed: {}. Take a larger base, or suppress."
    )
    refuse(table, wishes.is_primary & (proof.codes != SAFE), InfeasibleError, message)
    cost, nothing = float(math.fsum(changes)), np.zeros(len(values), bool)
    return Outcome(
        cost if found.is_optimal else min(found.bound, cost),
        proof,
        published,
        nothing,
        cost,
        found.is_optimal,
    )


def _figures(table: Confidential, wishes: Wishes, *, hides_zeros: bool) -> tuple[Figures, Array]:
    """The problem for the engine, and the needs as far as a reader's own knowledge allows them."""
    is_figure, is_forced = table.is_figure, wishes.is_primary | wishes.must_hide
    is_printed = table.is_empty & is_figure & (not hides_zeros)
    refuse(
        table,
        is_forced & is_printed,
        InputError,
        'Zeros are printed, but these would have to be hidden: {}. Pass zeros="hide".',
    )
    refuse(
        table,
        wishes.is_primary & wishes.must_publish,
        InfeasibleError,
        "These figures are sensitive, but must be published: {}.",
    )
    rooms = np.where(is_printed, 0.0, np.abs(table.known - table.values))
    system, integer = table.equations.system, table.release.integer
    if integer:
        # A total of two hidden cells is at least 2, whatever else is hidden.
        moves = System(system.matrix, 0 * system.sides, -rooms[0], rooms[1], integer).tightened(
            Clock()
        )
        rooms = np.abs([moves.lower, moves.upper])
    is_candidate = is_figure & ~(is_forced | is_printed | wishes.must_publish)
    figures = Figures(system.matrix, rooms, integer, is_forced | ~is_figure, is_candidate)
    is_stated = table.release.relations is not None
    return figures, _within_reach(table, wishes.needs, np.inf if is_stated else rooms[0])


def _within_reach(table: Confidential, needs: Array, falls: Array | float) -> Array:
    """No range need reach below what a reader knows of any hidden figure."""
    needs = np.vstack([np.minimum(needs[0], falls), needs[1:]])
    return np.asarray(np.ceil(needs * (1 - _PRODUCT_NOISE)) if table.release.integer else needs)


def _whole_costs(costs: Array) -> tuple[Array, float]:
    """Whole numbers that are no larger than the costs, and their unit."""
    finest = math.floor(math.log10(_COST_STEPS / (costs.max() or 1)))
    for decimals in range(min(finest, 0), finest + 1):
        scaled = costs * 10.0**decimals
        if np.allclose(scaled, np.rint(scaled), rtol=_PRODUCT_NOISE, atol=0):
            return np.rint(scaled), 10.0**-decimals
    return np.floor(costs * 10.0**finest), 10.0**-finest


def _shown(values: Array) -> Array:
    return values.astype(np.int64) if (values % 1 == 0).all() else values


def _audit_clock(clock: Clock) -> Clock:
    return clock if clock.left > _AUDIT_SECONDS else Clock(_AUDIT_SECONDS)


def _is_undecided(proof: Proof, wishes: Wishes) -> bool:
    return bool((proof.codes[wishes.is_primary] == UNDECIDED).any())
