"""Secondary cell suppression: hide further figures, at least cost, until the primaries are safe.

The model is that of Fischetti and Salazar, "Solving the cell suppression problem on tabular data
with linear constraints" (2001), and core/suppression/ solves it. This module states the problem,
prints the pattern that comes back, and has the printed table audited. Unlike that paper's, the
attacker of a frequency table knows that counts are integers.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import pandas as pd

from nfold_apps.core.arrays import Array
from nfold_apps.core.cell_bounds.system import System
from nfold_apps.core.runtime.clock import Clock, OutOfTime
from nfold_apps.core.suppression.problem import Requirement, SuppressionProblem
from nfold_apps.core.suppression.search import find_pattern
from nfold_apps.core.suppression.sequential_lps import Unprotectable
from nfold_apps.errors import InfeasibleError, InputError
from nfold_apps.privacy.auditing.verdicts import SAFE
from nfold_apps.privacy.column_names import with_results
from nfold_apps.privacy.protecting import proof
from nfold_apps.privacy.protecting.confidential import MARK, ConfidentialTable
from nfold_apps.privacy.protecting.guard_proof import unguarded_figures
from nfold_apps.privacy.protecting.guards import Guards
from nfold_apps.privacy.protecting.outcome import ProtectionOutcome, as_printed
from nfold_apps.privacy.protecting.proof import FinalAudit, audit_clock
from nfold_apps.privacy.protecting.requirements import (
    LOWER,
    PRODUCT_TOLERANCE,
    SLIDING,
    UPPER,
    TableRequirements,
    attainable_levels,
)
from nfold_apps.privacy.protecting.row_order import in_safe_order
from nfold_apps.spelling import option

# The search takes integer costs, of which the largest is at most this.
_LARGEST_INTEGER_COST = 10**7
# For amounts, the search asks for this share more than each protection level, so that the
# tolerances of its linear programs cannot lose a level.
_LEVEL_MARGIN = 1e-6
# Ties are broken by value. This is added to each, so that even a zero is better published.
_LEAST_TIE_BREAKER = 1e-3


def protect_by_suppression(
    table: ConfidentialTable,
    requirements: TableRequirements,
    guards: Guards | None,
    gap: float | None,
    clock: Clock,
    *,
    hides_zeros: bool,
) -> ProtectionOutcome:
    """Counts have `guards` only on request. Raises InfeasibleError if no pattern is safe."""
    problem, levels = _suppression_problem(table, requirements, hides_zeros=hides_zeros)
    problem = replace(problem, insiders=guards.insiders if guards else None)
    on_sums = guards.on_sums if guards else None
    costs, cost_unit = _integer_costs(requirements.costs * problem.is_candidate)
    tie_breakers = np.abs(table.values) + _LEAST_TIE_BREAKER
    on_primaries = _requirements_on_primaries(problem, requirements.is_primary, levels)
    try:
        with clock.reserving(proof.SETTINGS.time_share):
            incumbent = find_pattern(
                problem, on_primaries, on_sums, costs, tie_breakers, gap, clock
            )
    except Unprotectable as error:
        _refuse_unprotectable(table, requirements, error.requirements)
        raise
    forced_cost = float(requirements.costs @ (requirements.must_hide & ~requirements.is_primary))
    bound = incumbent.bound * cost_unit + forced_cost
    if incumbent.is_hidden is None:
        return ProtectionOutcome(table, bound)

    is_hidden = incumbent.is_hidden & table.is_figure
    unknown = np.minimum(table.a_priori_bounds, np.array([[0], [np.inf]]))
    table = in_safe_order(table, np.where(is_hidden, unknown, table.values))
    published = _published_table(table, is_hidden)
    bounds = _bounds_from_print(table, published)
    audit = FinalAudit(table, published, bounds, levels, incumbent.moves, audit_clock(clock))
    if not _confirm_safety(table, requirements, guards, audit, clock):
        return ProtectionOutcome(table, bound)

    cost = float(math.fsum(requirements.costs[is_hidden & ~requirements.is_primary]))
    is_optimal = incumbent.bound >= incumbent.cost
    return ProtectionOutcome(
        table,
        bound=cost if is_optimal else min(bound, cost),
        final_audit=audit,
        published=published,
        is_hidden=is_hidden,
        cost=cost,
        is_optimal=is_optimal,
    )


def _suppression_problem(
    table: ConfidentialTable, requirements: TableRequirements, *, hides_zeros: bool
) -> tuple[SuppressionProblem, Array]:
    """The problem for the search, and the protection levels that the a priori bounds allow."""
    is_figure = table.is_figure
    is_forced = requirements.is_primary | requirements.must_hide
    is_printed_zero = _is_publishable_zero(table, is_forced) & is_figure & (not hides_zeros)
    table.refuse(
        is_forced & is_printed_zero,
        InputError,
        "Zeros are printed, but these would have to be hidden: {}. "
        f"Pass {option('zeros', 'hide')}.",
    )
    table.refuse(
        requirements.is_primary & requirements.must_publish,
        InfeasibleError,
        "These figures are sensitive, but must be published: {}.",
    )
    # Shape (2, variables): how far each value lies from its lower and its upper a priori bound.
    slacks = np.where(is_printed_zero, 0.0, np.abs(table.a_priori_bounds - table.values))
    system = table.equations.system
    integer = table.release.integer
    if integer:
        # Propagate the bounds: a total of two hidden cells is at least 2, whatever else is hidden.
        deviations = System(system.matrix, 0 * system.rhs, -slacks[LOWER], slacks[UPPER], integer)
        deviations = deviations.tightened(Clock())
        slacks = np.abs([deviations.lower, deviations.upper])
    is_candidate = is_figure & ~(is_forced | is_printed_zero | requirements.must_publish)
    problem = SuppressionProblem(
        system.matrix, slacks, integer, is_forced | ~is_figure, is_candidate
    )
    # A JJ problem states its levels together with its bounds, so those levels stay as they are.
    is_jj_problem = table.release.is_jj
    slack_below = np.inf if is_jj_problem else slacks[LOWER]
    return problem, attainable_levels(table, requirements.protection_levels, slack_below)


def _is_publishable_zero(table: ConfidentialTable, is_forced: Array) -> Array:
    """The zeros that need not be hidden. An amount of zero from few contributors is sensitive."""
    matrix = table.equations.system.matrix
    is_zero = table.is_zero
    must_hide = is_zero & is_forced & ~table.is_empty
    # A published total of zero would disclose such a part, so it is hidden too, and so on upwards.
    count = 0
    while count < must_hide.sum():
        count = must_hide.sum()
        has_hidden_part = (matrix > 0) @ must_hide[table.shown_as]
        must_hide[table.shown_as[(matrix < 0).T @ has_hidden_part & is_zero]] = True
    return np.asarray(is_zero & ~must_hide)


def _integer_costs(costs: Array) -> tuple[Array, float]:
    """The costs in a unit that makes them integers, and that unit.

    If no power of ten does, they are rounded down, so that a lower bound stays valid.
    """
    most_decimals = math.floor(math.log10(_LARGEST_INTEGER_COST / (costs.max() or 1)))
    for decimals in range(min(most_decimals, 0), most_decimals + 1):
        scaled = costs * 10.0**decimals
        if np.allclose(scaled, np.rint(scaled), rtol=PRODUCT_TOLERANCE, atol=0):
            return np.rint(scaled), 10.0**-decimals
    return np.floor(costs * 10.0**most_decimals), 10.0**-most_decimals


def _requirements_on_primaries(
    problem: SuppressionProblem, is_primary: Array, levels: Array
) -> list[Requirement]:
    if not problem.integer:
        # The margin must not push a lower or an upper level past the a priori bound.
        limits = np.vstack([problem.slacks, levels[SLIDING] * 2]).clip(levels)
        levels = np.minimum(levels * (1 + _LEVEL_MARGIN), limits)
    requirements = []
    for primary in np.flatnonzero(is_primary).tolist():
        lower_level, upper_level, sliding_level = levels[:, primary].tolist()
        requirements.append(Requirement((primary,), lower_level, upper_level, sliding_level))
    return requirements


def _refuse_unprotectable(
    table: ConfidentialTable, requirements: TableRequirements, unmet: list[Requirement]
) -> None:
    is_unprotectable = np.zeros(len(table.values), bool)
    is_unprotectable[[figure for requirement in unmet for figure in requirement.cells]] = True
    if requirements.must_publish.any():
        cause = "with the figures that must be published"
    else:
        cause = "within their bounds"
    message = f"No pattern protects these figures, {cause}: {{}}."
    table.refuse(is_unprotectable, InfeasibleError, message)


def _published_table(table: ConfidentialTable, is_hidden: Array) -> pd.DataFrame:
    # Hidden amounts must not decide whether the printed ones have decimals.
    values = np.where(is_hidden, 0, table.values)[table.variable_of_row]
    printed = as_printed(values).astype(object)
    printed[is_hidden[table.variable_of_row]] = MARK
    return with_results(table.labels, count=printed)


def _bounds_from_print(table: ConfidentialTable, published: pd.DataFrame) -> Array:
    """Shape (2, rows). They are read back from `published`, so the audit sees what readers do."""
    column = published.iloc[:, -1]
    is_marked = (column == MARK).to_numpy()
    printed = np.where(is_marked, 0, column).astype(float)
    return np.where(is_marked, table.a_priori_bounds[:, table.variable_of_row], printed)


def _confirm_safety(
    table: ConfidentialTable,
    requirements: TableRequirements,
    guards: Guards | None,
    audit: FinalAudit,
    clock: Clock,
) -> bool:
    """False if time ran out. An unsafe pattern is the search's fault: ArithmeticError."""
    if audit.leaves_undecided(requirements.is_primary):
        return False
    table.refuse(
        requirements.is_primary & (audit.codes != SAFE),
        ArithmeticError,
        "The audit refused the pattern, for {}.",
    )
    if guards is None:
        return True
    try:
        is_unguarded = unguarded_figures(
            table, requirements, guards.contributions, audit, guards.min_width, audit_clock(clock)
        )
    except OutOfTime:
        return False
    table.refuse(
        is_unguarded,
        ArithmeticError,
        "The audit refused the pattern: a sum or a lone contributor gives away {}.",
    )
    return True
