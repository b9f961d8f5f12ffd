"""The requirements on a release: its primaries, their protection levels, and the costs.

The lower, upper and sliding protection levels are those of Fischetti and Salazar, "Solving the cell
suppression problem on tabular data with linear constraints" (2001). A primary's feasibility
interval must reach the first two below and above its value, and be as wide as the third.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.errors import InputError
from nfold_apps.privacy.protecting.confidential import MARK, ConfidentialTable
from nfold_apps.privacy.protecting.named_figures import column_for, named_figures
from nfold_apps.privacy.reading.protection import parse_protection_levels, protection_levels_in
from nfold_apps.spelling import option
from nfold_apps.tables.frames import Renames, Table
from nfold_apps.tables.wording import shown, warn

# The rows of an array of protection levels. Arrays of bounds have the first two.
LOWER = 0
UPPER = 1
SLIDING = 2
# The relative rounding error of a product of two numbers.
PRODUCT_TOLERANCE = 1e-12
# An amount that was written to a file and read again may be off by this share.
_FILE_TOLERANCE = 1e-12


@dataclass(frozen=True)
class TableRequirements:
    """What the sensitivity rules and the statistician ask. Arrays run over the variables."""

    is_primary: Array
    # Shape (3, variables), with the rows LOWER, UPPER and SLIDING.
    protection_levels: Array
    must_publish: Array
    must_hide: Array
    # The loss of information if a figure is a secondary suppression.
    costs: Array


@dataclass(frozen=True)
class RequirementOptions:
    """The arguments of `protect` that add to the sensitivity rules, as the user gave them."""

    sensitive: object
    protection: Any
    cost: object
    publish: object
    hide: object
    min_width: float


def read_requirements(
    table: ConfidentialTable,
    is_primary: Array,
    levels: Array,
    options: RequirementOptions,
    renames: Renames,
) -> TableRequirements:
    """Add the options to the primaries that the rules found, and to their `levels`.

    Those have the shape (2, variables): the lower and the upper protection level.
    """
    is_sensitive = _is_named(table, options.sensitive, "sensitive", renames)
    is_primary = (is_primary | is_sensitive) & table.is_figure
    levels = levels.copy()
    if (distances := parse_protection_levels(options.protection)) is not None:
        asked = [absolute + percent * np.abs(table.values) / 100 for absolute, percent in distances]
        levels = np.maximum(levels, asked)
    elif options.protection is not None:
        source, named = named_figures(
            table, options.protection, "protection", renames, "protection"
        )
        column = column_for(table, source, "protection") or source.require("protection")
        absolutes, percents = protection_levels_in(source, column)
        levels[:, named] = np.maximum(
            levels[:, named], absolutes + percents * np.abs(table.values[named]) / 100
        )
        is_primary[named] = True
    sliding_levels = np.full(len(table.values), options.min_width)
    must_publish = _is_named(table, options.publish, "publish", renames)
    must_hide = _is_named(table, options.hide, "hide", renames)
    table.refuse(
        must_publish & must_hide,
        InputError,
        f"Both {option('publish')} and {option('hide')} name {{}}.",
    )
    return TableRequirements(
        is_primary=is_primary,
        protection_levels=np.vstack([levels, sliding_levels]) * is_primary,
        must_publish=must_publish,
        must_hide=must_hide,
        costs=_costs(table, options.cost, renames),
    )


def attainable_levels(table: ConfidentialTable, levels: Array, slack_below: Array | float) -> Array:
    """Protection levels that ask no interval to reach below an a priori bound.

    `slack_below` is how far each value lies above that bound. In a frequency table the levels are
    rounded up to integers.
    """
    levels = np.vstack([np.minimum(levels[LOWER], slack_below), levels[UPPER], levels[SLIDING]])
    if table.release.integer:
        return np.asarray(np.ceil(levels * (1 - PRODUCT_TOLERANCE)))
    return levels


def _is_named(table: ConfidentialTable, given: object, argument: str, renames: Renames) -> Array:
    """By variable: whether the frame that was given for an argument names it."""
    size = len(table.values)
    if given is None:
        return np.zeros(size, bool)
    source, named = named_figures(table, given, argument, renames)
    # `publish` may be an earlier release, whose suppressed figures are not published.
    if argument == "publish" and (count := column_for(table, source, "count")) is not None:
        _warn_of_other_figures(table, source, count, named)
        named = named[(source.frame[count] != MARK).to_numpy()]
    return np.bincount(named, minlength=size) > 0


def _warn_of_other_figures(
    table: ConfidentialTable, source: Table, count: Hashable, named: Array
) -> None:
    """The proof assumes that an earlier release has the same values as this table."""
    earlier = source.lenient_numbers(count, integer=table.release.integer)[0]
    tolerance = (0.0 if table.release.integer else _FILE_TOLERANCE) * np.abs(earlier)
    if (differs := np.abs(earlier - table.values[named]) > tolerance).any():
        warn(
            f"{source.name} has other figures than this table, first in "
            f"{source.row(int(differs.argmax()))}. A reader of both learns the differences, and "
            "those are not protected. If it only names the figures to print, leave out its "
            f"column {shown(count)}."
        )


def _costs(table: ConfidentialTable, cost: object, renames: Renames) -> Array:
    if cost is None or (isinstance(cost, str) and cost in ("cells", "value")):
        return np.abs(table.values) if cost == "value" else np.ones(len(table.values))
    # Any other text must be the name of a file.
    if isinstance(cost, str) and "." not in cost:
        raise InputError(
            f'cost must be "cells", "value" or a table with a cost column, not {cost!r}'
        )
    source, named = named_figures(table, cost, "cost", renames, "cost")
    costs = np.ones(len(table.values))
    column = column_for(table, source, "cost") or source.require("cost")
    costs[named] = source.numbers(column, integer=False)
    return costs
