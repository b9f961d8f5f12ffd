"""privacy.protect."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.core.runtime.clock import Clock
from nfold_apps.core.solver.engine import Settings
from nfold_apps.errors import InputError
from nfold_apps.privacy.protecting import methods
from nfold_apps.privacy.protecting.confidential import Confidential, Wishes
from nfold_apps.privacy.protecting.contributions import Contributions, Guards
from nfold_apps.privacy.protecting.layout import laid_out
from nfold_apps.privacy.protecting.problems import Problem
from nfold_apps.privacy.protecting.records import Records, read_records
from nfold_apps.privacy.protecting.rules import Rules
from nfold_apps.privacy.protecting.wishes import wishes_for
from nfold_apps.privacy.reading.jj import is_jj
from nfold_apps.privacy.reading.protection import distance_pair
from nfold_apps.privacy.results.protected import Protected
from nfold_apps.tables.frames import check_renames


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
    rules = Rules.checked(threshold, dominance, p_percent, has_amounts=value is not None)
    given = {
        "sensitive": sensitive,
        "protection": protection,
        "cost": cost,
        "publish": publish,
        "hide": hide,
    }
    _check(method, base, zeros, min_width, gap, given)
    renames, hides_zeros = check_renames(columns), zeros == "hide" or method == "round"
    base, problem, guards = float(base or 5) if method == "round" else None, None, None
    wishing = partial(wishes_for, min_width=min_width, given=given, renames=renames)
    has_rule = bool(rules) or sensitive is not None or is_jj(table)
    # A frame of protection levels names sensitive figures too.
    has_rule |= protection is not None and distance_pair(protection) is None
    with Clock(time_limit, progress) as clock:
        with clock.stage("read"):
            if is_jj(table):
                layout = factors, keep, hierarchies, value, contributor
                if rules or any(own is not None for own in layout):
                    raise InputError(
                        "A JJ file states its own cells, relations and sensitive figures"
                    )
                problem = Problem(str(table))
                whole, stated = problem.table, problem.stated
                wishes = _with_stated(
                    stated, wishing(whole, stated.is_primary, stated.needs[:2]), cost is None
                )
            else:
                records = read_records(table, count, factors, value, contributor, renames)
                whole, cells = laid_out(records, keep, hierarchies, hides_zeros=hides_zeros)
                wishes, guards = _by_rules(records, whole, cells, rules, wishing, min_width)
                if not (has_rule or base):
                    raise InputError(
                        "No rule says which figures are sensitive. Pass threshold=, dominance=, "
                        "p_percent= or sensitive=."
                    )
        if base is not None:
            outcome = methods.round_all(whole, wishes, base, gap, clock)
        else:
            outcome = methods.suppress(whole, wishes, guards, gap, clock, hides_zeros=hides_zeros)
    return Protected(wishes, outcome, base, problem, has_rule)


def _by_rules(
    records: Records,
    whole: Confidential,
    cells: Array,
    rules: Rules,
    wishing: Callable[..., Wishes],
    min_width: float,
) -> tuple[Wishes, Guards | None]:
    """`cells` has each record's. Only contributors need guards."""
    if records.contributors is None:
        return wishing(whole, rules.are_few(whole.values), np.zeros((2, len(whole.values)))), None
    shares = Contributions(whole, cells, records.contributors, records.weights, rules)
    is_primary = shares.has_few | (shares.levels > 0)
    wishes = wishing(whole, is_primary, np.array([shares.levels, shares.levels]))
    return wishes, Guards(shares, whole, wishes, min_width)


def _check(
    method: str,
    base: object,
    zeros: str,
    min_width: object,
    gap: float | None,
    given: dict[str, object],
) -> None:
    Settings(gap=0.0 if gap is None else gap)
    if method not in ("suppress", "round"):
        raise InputError(f'method must be "suppress" or "round", not {method!r}')
    if zeros not in ("publish", "hide"):
        raise InputError(f'zeros must be "publish" or "hide", not {zeros!r}')
    for name, number in (("min_width", min_width), ("base", 5 if base is None else base)):
        if isinstance(number, bool) or not (
            isinstance(number, Real) and 0 < float(number) < math.inf
        ):
            raise InputError(f"{name} must be a number above 0, not {number!r}")
    if base is not None and method != "round":
        raise InputError('base goes with method="round"')
    for name in ("cost", "publish", "hide") if method == "round" else ():
        if given[name] is not None and not (
            isinstance(given[name], str) and given[name] == "cells"
        ):
            raise InputError(f'{name}= does not go with method="round", which hides nothing')


def _with_stated(stated: Wishes, given: Wishes, has_own_costs: bool) -> Wishes:
    """A JJ file's wishes, with those of the call."""
    return replace(
        given,
        needs=np.maximum(given.needs, stated.needs * given.is_primary),
        must_publish=given.must_publish | stated.must_publish,
        must_hide=given.must_hide | stated.must_hide,
        costs=stated.costs if has_own_costs else given.costs,
    )
