"""The two ways to protect a table: hide some figures, or round them all."""

from __future__ import annotations

import math
from dataclasses import dataclass
from decimal import Decimal

import numpy as np
import pandas as pd

from nfold_apps.core.arrays import Array
from nfold_apps.core.cell_bounds.system import System
from nfold_apps.core.controlled_rounding import rounded
from nfold_apps.core.runtime.clock import Clock, OutOfTime
from nfold_apps.core.suppression.benders import choose
from nfold_apps.core.suppression.completion import Unprotectable
from nfold_apps.core.suppression.problem import Requirement, SuppressionProblem
from nfold_apps.errors import InfeasibleError, InputError
from nfold_apps.privacy.auditing.verdicts import SAFE, UNDECIDED
from nfold_apps.privacy.column_names import with_results
from nfold_apps.privacy.protecting.confidential import MARK, Confidential, Wishes
from nfold_apps.privacy.protecting.contributions import Guards
from nfold_apps.privacy.protecting.guard_proof import unguarded
from nfold_apps.privacy.protecting.proof import Proof
from nfold_apps.privacy.protecting.row_order import in_safe_order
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

    # With its rows in the order in which they are published.
    table: Confidential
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
        Requirement((own,), *asked[:, own].tolist())
        for own in np.flatnonzero(wishes.is_primary).tolist()
    ]
    try:
        with clock.reserving(_AUDIT_SHARE):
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
        return Outcome(table, bound)
    is_hidden = choice.is_hidden & table.is_figure
    table = in_safe_order(table, np.where(is_hidden, np.array([[0], [np.inf]]), table.values))
    # Hidden amounts must not decide whether the printed ones have decimals.
    counts = _shown(np.where(is_hidden, 0, table.values)[table.variables]).astype(object)
    counts[is_hidden[table.variables]] = MARK
    published = with_results(table.labels, count=counts)
    # From here on, only what is in the table counts.
    is_marked = (published.iloc[:, -1] == MARK).to_numpy()
    printed = np.where(is_marked, 0, published.iloc[:, -1]).astype(float)
    ranges = np.where(is_marked, table.known[:, table.variables], printed)
    proof = Proof(table, published, ranges, needs, choice.moves, _audit_clock(clock))
    if _is_undecided(proof, wishes):
        return Outcome(table, bound)
    refuse(
        table,
        wishes.is_primary & (proof.codes != SAFE),
        ArithmeticError,
        "The audit refused the pattern, for {}.",
    )
    if guards is not None:
        try:
            fails = unguarded(
                table, wishes, guards.contributions, proof, guards.min_width, _audit_clock(clock)
            )
        except OutOfTime:
            return Outcome(table, bound)
        message = "The audit refused the pattern: a sum or a lone contributor gives away {}."
        refuse(table, fails, ArithmeticError, message)
    cost = float(math.fsum(wishes.costs[is_hidden & ~wishes.is_primary]))
    is_optimal = choice.bound >= choice.cost
    return Outcome(
        table,
        cost if is_optimal else min(bound, cost),
        proof,
        published,
        is_hidden,
        cost,
        is_optimal,
    )


def round_all(
    table: Confidential, wishes: Wishes, base: float, gap: float | None, clock: Clock
) -> Outcome:
    if table.release.integer and base % 1:
        raise InputError(f"Counts need a whole base, not {base!r}")
    with clock.reserving(_AUDIT_SHARE):
        found = rounded(table.equations.system, table.values, table.is_figure, base, gap, clock)
    if found.multiples is None:
        if found.bound == math.inf:
            raise InfeasibleError("No rounding keeps every figure within two steps of its value")
        return Outcome(table, found.bound)
    values = found.multiples * base
    if base % 1:
        values = np.round(values, -int(Decimal(repr(base)).as_tuple().exponent))
    changes = np.abs(values - table.values)[table.is_figure]
    steps = 1 + int(changes.max() >= base * (1 - _CHANGE_NOISE))
    if steps > 1:
        warn(
            "No rounding was found in which every figure goes to a neighbouring multiple. "
            "Some figures went a step further."
        )
    reach = steps * base - table.release.integer
    ranges = np.array([values - reach, values + reach]).clip(*table.known)
    table = in_safe_order(table, ranges)
    ranges = ranges[:, table.variables]
    published = with_results(table.labels, count=_shown(values[table.variables]))
    change = {
        int(own): float(values[own] - table.values[own])
        for own in np.flatnonzero(values != table.values)
    }
    needs = _within_reach(table, wishes.needs, table.values - table.known[0])
    proof = Proof(table, published, ranges, needs, [change], _audit_clock(clock))
    if _is_undecided(proof, wishes):
        return Outcome(table, found.bound)
    message = (
        "Rounding to this base leaves these figures exposed: {}. Take a larger base, or suppress."
    )
    refuse(table, wishes.is_primary & (proof.codes != SAFE), InfeasibleError, message)
    cost, nothing = float(math.fsum(changes)), np.zeros(len(values), bool)
    return Outcome(
        table,
        cost if found.is_optimal else min(found.bound, cost),
        proof,
        published,
        nothing,
        cost,
        found.is_optimal,
    )


def _figures(
    table: Confidential, wishes: Wishes, *, hides_zeros: bool
) -> tuple[SuppressionProblem, Array]:
    """The problem for the engine, and the needs as far as a reader's own knowledge allows them."""
    is_figure, is_forced = table.is_figure, wishes.is_primary | wishes.must_hide
    is_printed = _is_plain_zero(table, is_forced) & is_figure & (not hides_zeros)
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
        moves = System(system.matrix, 0 * system.rhs, -rooms[0], rooms[1], integer).tightened(
            Clock()
        )
        rooms = np.abs([moves.lower, moves.upper])
    is_candidate = is_figure & ~(is_forced | is_printed | wishes.must_publish)
    figures = SuppressionProblem(
        system.matrix, rooms, integer, is_forced | ~is_figure, is_candidate
    )
    is_stated = table.release.relations is not None
    return figures, _within_reach(table, wishes.needs, np.inf if is_stated else rooms[0])


def _is_plain_zero(table: Confidential, is_forced: Array) -> Array:
    """The zeros that need not be hidden. An amount of zero may be sensitive, as are few firms."""
    is_zero, matrix = table.values == 0, table.equations.system.matrix
    is_needed, count = is_zero & is_forced & ~table.is_empty, 0
    # A total of zero would give away such a part.
    while count < is_needed.sum():
        count, holds_one = is_needed.sum(), (matrix > 0) @ is_needed[table.shown_as]
        is_needed[table.shown_as[(matrix < 0).T @ holds_one & is_zero]] = True
    return np.asarray(is_zero & ~is_needed)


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
    return clock if clock.seconds_left > _AUDIT_SECONDS else Clock(_AUDIT_SECONDS)


def _is_undecided(proof: Proof, wishes: Wishes) -> bool:
    return bool((proof.codes[wishes.is_primary] == UNDECIDED).any())
