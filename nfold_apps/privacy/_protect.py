"""privacy.protect: cell suppression or controlled rounding. privacy/protecting/ has the steps."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.core.runtime.clock import Clock
from nfold_apps.core.solver.engine import SolveOptions
from nfold_apps.errors import InputError
from nfold_apps.privacy.protecting import rounding, suppression
from nfold_apps.privacy.protecting.confidential import ConfidentialTable
from nfold_apps.privacy.protecting.contributions import Contributions
from nfold_apps.privacy.protecting.guards import Guards
from nfold_apps.privacy.protecting.jj_problem import JJProblem
from nfold_apps.privacy.protecting.layout import tabulate
from nfold_apps.privacy.protecting.microdata import Microdata, read_microdata
from nfold_apps.privacy.protecting.requirements import (
    LOWER,
    UPPER,
    RequirementOptions,
    TableRequirements,
    read_requirements,
)
from nfold_apps.privacy.protecting.sensitivity_rules import SensitivityRules
from nfold_apps.privacy.reading.jj import is_jj
from nfold_apps.privacy.reading.protection import parse_protection_levels
from nfold_apps.privacy.results.protected import Protected
from nfold_apps.spelling import option
from nfold_apps.tables.frames import Renames, check_renames

_DEFAULT_BASE = 5


def protect(
    table: object,
    *,
    count: Hashable | None = "count",
    factors: Sequence[Hashable] | None = None,
    keep: Sequence[Sequence[Hashable]] | None = None,
    hierarchies: object = None,
    value: Hashable | None = None,
    contributor: Hashable | None = None,
    threshold: float | None = None,
    dominance: Sequence[tuple[int, float]] | None = None,
    p_percent: float | None = None,
    sensitive: object = None,
    protection: object = None,
    min_width: float = 1,
    zeros: str = "publish",
    cost: object = None,
    publish: object = None,
    hide: object = None,
    method: str = "suppress",
    base: float | None = None,
    gap: float | None = None,
    time_limit: float | None = None,
    progress: bool | None = None,
    columns: Mapping[str, Any] | None = None,
) -> Protected:
    """Choose what to hide or how to round, so that an exact audit finds the release safe.

    Parameters
    ----------
    table : DataFrame, Series, ndarray or path
        Long counts without totals, records, or the path of a JJ problem.
    count : column name or None
        None means that each row is one record.
    factors : list, optional
        Only these columns are factors.
    keep : list of lists of factors, optional
        Linked tables, each with its totals, to protect together. By default, the whole table.
    hierarchies : list of tables, optional
        As in `audit`. The subtotals are published too.
    value, contributor : column names, optional
        Make a table of amounts from records. One contributor may have many.
    threshold : number, optional
        A figure with fewer than so many in it, but not none, is sensitive.
    dominance : list of (n, k), optional
        So is one whose n largest contributions make up more than k per cent.
    p_percent : number, optional
        So is one in which the second largest contributor could tell the largest this closely.
    sensitive : table, optional
        So are these figures. As in `publish` and `hide`, a factor left out stands for its total.
    protection, min_width
        As in `audit`, for the sensitive figures.
    zeros : {"publish", "hide"}
        Whether a zero may be hidden. If not, a reader knows that a hidden count is at least 1.
    cost : "cells", "value" or table, optional
        What to lose least of. By default cells, with ties broken by value; or a JJ file's costs.
    publish, hide : table, optional
        Figures that must be printed, and figures that must not.
    method : {"suppress", "round"}
    base : number
        With "round", every figure goes to a multiple of this. By default 5.
    gap : float, optional
        Go on until the cost is within this share of the bound. By default the effort is fixed.
    time_limit, progress
        As in `core.solve`.
    columns : dict, optional
        From our names to yours, such as ``{"count": "n"}``.

    Returns
    -------
    Protected

    Raises
    ------
    InputError
        If a table or an option cannot be used as it stands.
    InfeasibleError
        If some figures cannot be protected. It names them.
    """
    rules = SensitivityRules.checked(
        threshold, dominance, p_percent, is_magnitude_table=value is not None
    )
    options = RequirementOptions(
        sensitive=sensitive,
        protection=protection,
        cost=cost,
        publish=publish,
        hide=hide,
        min_width=min_width,
    )
    _check_options(method, base, zeros, gap, options)
    renames = check_renames(columns)
    # After rounding, too, a reader cannot tell a zero from a small count.
    hides_zeros = zeros == "hide" or method == "round"
    base = float(base or _DEFAULT_BASE) if method == "round" else None
    has_rule = bool(rules) or sensitive is not None or is_jj(table)
    # A frame of protection levels names sensitive figures too.
    has_rule |= protection is not None and parse_protection_levels(protection) is None
    jj_problem = None
    guards = None
    with Clock(time_limit, progress) as clock:
        with clock.stage("read"):
            if is_jj(table):
                structure = factors, keep, hierarchies, value, contributor
                if rules or any(argument is not None for argument in structure):
                    raise InputError(
                        "A JJ file states its own cells, relations and sensitive figures"
                    )
                jj_problem = JJProblem(str(table))
                confidential = jj_problem.table
                requirements = _jj_requirements(jj_problem, options, renames)
            else:
                microdata = read_microdata(table, count, factors, value, contributor, renames)
                confidential, cells = tabulate(
                    microdata, keep, hierarchies, hides_zeros=hides_zeros
                )
                requirements, guards = _apply_rules(
                    microdata, confidential, cells, rules, options, renames
                )
                if not (has_rule or base):
                    raise InputError(
                        f"No rule says which figures are sensitive. Pass {option('threshold')}, "
                        f"{option('dominance')}, {option('p_percent')} or {option('sensitive')}."
                    )
        if base is not None:
            outcome = rounding.protect_by_rounding(confidential, requirements, base, gap, clock)
        else:
            outcome = suppression.protect_by_suppression(
                confidential, requirements, guards, gap, clock, hides_zeros=hides_zeros
            )
    return Protected(requirements, outcome, base, jj_problem, has_rule)


def _apply_rules(
    microdata: Microdata,
    table: ConfidentialTable,
    cells: Array,
    rules: SensitivityRules,
    options: RequirementOptions,
    renames: Renames,
) -> tuple[TableRequirements, Guards | None]:
    """Primary suppression. `cells` has each record's cell. Only a magnitude table gets guards."""
    if microdata.contributors is None:
        is_primary = rules.fails_threshold(table.values)
        levels = np.zeros((2, len(table.values)))
        return read_requirements(table, is_primary, levels, options, renames), None
    contributions = Contributions(table, cells, microdata.contributors, microdata.weights, rules)
    is_primary = contributions.fails_threshold | (contributions.protection_levels > 0)
    levels = np.array([contributions.protection_levels, contributions.protection_levels])
    requirements = read_requirements(table, is_primary, levels, options, renames)
    return requirements, Guards(contributions, table, requirements.is_primary, options.min_width)


def _jj_requirements(
    problem: JJProblem, options: RequirementOptions, renames: Renames
) -> TableRequirements:
    """The requirements that a JJ file states, together with those of the call."""
    stated = problem.requirements
    levels = stated.protection_levels[[LOWER, UPPER]]
    given = read_requirements(problem.table, stated.is_primary, levels, options, renames)
    return replace(
        given,
        protection_levels=np.maximum(
            given.protection_levels, stated.protection_levels * given.is_primary
        ),
        must_publish=given.must_publish | stated.must_publish,
        must_hide=given.must_hide | stated.must_hide,
        costs=stated.costs if options.cost is None else given.costs,
    )


def _check_options(
    method: str, base: object, zeros: str, gap: float | None, options: RequirementOptions
) -> None:
    # This checks the gap as `core.solve` does.
    SolveOptions(gap=0.0 if gap is None else gap)
    if method not in ("suppress", "round"):
        raise InputError(f'method must be "suppress" or "round", not {method!r}')
    if zeros not in ("publish", "hide"):
        raise InputError(f'zeros must be "publish" or "hide", not {zeros!r}')
    _require_positive("min_width", options.min_width)
    if base is not None:
        _require_positive("base", base)
        if method != "round":
            raise InputError(f"base goes with {option('method', 'round')}")
    if method == "round":
        for_suppression = {"cost": options.cost, "publish": options.publish, "hide": options.hide}
        for name, given in for_suppression.items():
            if given is not None and not (isinstance(given, str) and given == "cells"):
                raise InputError(
                    f"{option(name)} does not go with {option('method', 'round')}, which hides "
                    "nothing"
                )


def _require_positive(name: str, number: object) -> None:
    if isinstance(number, bool) or not (isinstance(number, Real) and 0 < float(number) < math.inf):
        raise InputError(f"{name} must be a number above 0, not {number!r}")
