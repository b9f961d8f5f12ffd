"""Controlled rounding of a table: every figure goes to a multiple of a base, and the sums hold.

The problem is that of Cox and Ernst, "Controlled rounding" (1982), and core/controlled_rounding.py
solves it. This module adds the audit of any sensitive figures, for a reader who knows how far a
figure may have moved.
"""

from __future__ import annotations

import math
from decimal import Decimal

import numpy as np

from nfold_apps.core.controlled_rounding import round_table
from nfold_apps.core.runtime.clock import Clock
from nfold_apps.errors import InfeasibleError, InputError
from nfold_apps.privacy.auditing.verdicts import SAFE
from nfold_apps.privacy.column_names import with_results
from nfold_apps.privacy.protecting import proof
from nfold_apps.privacy.protecting.confidential import ConfidentialTable
from nfold_apps.privacy.protecting.outcome import ProtectionOutcome, as_printed
from nfold_apps.privacy.protecting.proof import FinalAudit, audit_clock
from nfold_apps.privacy.protecting.requirements import LOWER, TableRequirements, attainable_levels
from nfold_apps.privacy.protecting.row_order import in_safe_order
from nfold_apps.tables.wording import warn

# The relative rounding error of a change that is worked out from amounts.
_CHANGE_TOLERANCE = 1e-9


def protect_by_rounding(
    table: ConfidentialTable,
    requirements: TableRequirements,
    base: float,
    gap: float | None,
    clock: Clock,
) -> ProtectionOutcome:
    """Raises InfeasibleError if the rounding leaves a primary short of its protection levels."""
    if table.release.integer and base % 1:
        raise InputError(f"Counts need a whole base, not {base!r}")
    with clock.reserving(proof.SETTINGS.time_share):
        rounding = round_table(
            table.equations.system, table.values, table.is_figure, base, gap, clock
        )
    if rounding.multiples is None:
        if rounding.bound == math.inf:
            raise InfeasibleError("No rounding keeps every figure within two steps of its value")
        return ProtectionOutcome(table, rounding.bound)
    values = rounding.multiples * base
    if base % 1:
        decimals = -int(Decimal(repr(base)).as_tuple().exponent)
        values = np.round(values, decimals)
    changes = np.abs(values - table.values)[table.is_figure]
    steps = 1
    if changes.max() >= base * (1 - _CHANGE_TOLERANCE):
        steps = 2
        warn(
            "No rounding was found in which every figure goes to a neighbouring multiple. "
            "Some figures went a step further."
        )
    # A figure moves by less than these steps, and so a count by at least 1 less.
    largest_change = steps * base - (1 if table.release.integer else 0)
    bounds = np.array([values - largest_change, values + largest_change])
    bounds = bounds.clip(*table.a_priori_bounds)
    table = in_safe_order(table, bounds)
    published = with_results(table.labels, count=as_printed(values[table.variable_of_row]))
    # The rounded table is itself one that a reader cannot rule out.
    move = {
        int(variable): float(values[variable] - table.values[variable])
        for variable in np.flatnonzero(values != table.values)
    }
    slack_below = table.values - table.a_priori_bounds[LOWER]
    levels = attainable_levels(table, requirements.protection_levels, slack_below)
    audit = FinalAudit(
        table, published, bounds[:, table.variable_of_row], levels, [move], audit_clock(clock)
    )
    if audit.leaves_undecided(requirements.is_primary):
        return ProtectionOutcome(table, rounding.bound)
    table.refuse(
        requirements.is_primary & (audit.codes != SAFE),
        InfeasibleError,
        "Rounding to this base leaves these figures exposed: {}. Take a larger base, or suppress.",
    )
    cost = float(math.fsum(changes))
    return ProtectionOutcome(
        table,
        bound=cost if rounding.is_optimal else min(rounding.bound, cost),
        final_audit=audit,
        published=published,
        is_hidden=np.zeros(len(values), bool),
        cost=cost,
        is_optimal=rounding.is_optimal,
    )
