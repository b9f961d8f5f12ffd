"""The pipeline from the frames of one measure, in long form, to a checked Release.

1. Turn each figure or mark into bounds (intervals.py), and stack all rows (stack.py).
2. Group the label columns into spanning variables (columns.py, nesting.py, breakdowns.py).
3. Assemble the release, with its totals and hierarchies (assembly.py).
4. Add the figures that leak (disclosures.py), and the printed ratios (ratios.py).
"""

from __future__ import annotations

import contextlib
from collections.abc import Collection, Hashable, Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, field, replace
from functools import cache, partial

import pandas as pd

from nfold_apps.errors import InputError
from nfold_apps.privacy.agreement import disagreement
from nfold_apps.privacy.reading import doubts
from nfold_apps.privacy.reading.assembly import ClassifiedRows, assemble
from nfold_apps.privacy.reading.breakdowns import Breakdowns, likely_breakdowns, stated_breakdowns
from nfold_apps.privacy.reading.columns import ColumnRoles, assign_roles, other_measures
from nfold_apps.privacy.reading.disclosures import with_leaks
from nfold_apps.privacy.reading.facts import describe_columns, describe_notation
from nfold_apps.privacy.reading.lookups import (
    code_lookups,
    finest_columns,
    hierarchy_entries,
    read_lookups,
)
from nfold_apps.privacy.reading.notations import Frame
from nfold_apps.privacy.reading.options import ReadingOptions
from nfold_apps.privacy.reading.ratios import RatioFinder
from nfold_apps.privacy.reading.shapes import holds_figures
from nfold_apps.privacy.reading.stack import RowStack
from nfold_apps.privacy.release import TOTAL, Account, Release
from nfold_apps.tables.frames import Table
from nfold_apps.tables.wording import plain, shown


@dataclass(frozen=True)
class Part:
    """One measure of one population. Most releases have just one part."""

    release: Release
    # The columns that are no factors, and those among them that were read as ratios.
    left_out: Collection[Hashable] = ()
    ratios: Collection[Hashable] = ()
    # What tells it from the other parts: a label by the name of a further column of the results.
    tags: Mapping[str, object] = field(default_factory=dict)
    # Whether the audit goes on without it if no table fits it; and whether even that is no fault.
    is_further: bool = False
    may_be_ratio: bool = False

    @property
    def tag_columns(self) -> dict[str, object]:
        """The tags that results show, by their columns' names there."""
        tags = self.tags.items()
        return {self.release.result_name(name): label for name, label in tags if label is not None}

    @property
    def title(self) -> str:
        return ", ".join(str(label) for label in self.tags.values() if label is not None)


def read_frames(
    frames: Sequence[Frame], hierarchies: object, options: ReadingOptions, account: Account
) -> Part:
    # What the marks mean is stated after the columns and the totals, so it is collected apart.
    notation_account = Account()
    stack = RowStack(
        [frame.table for frame in frames],
        [frame.intervals(options.flags, notation_account) for frame in frames],
        [frame.loosest_notation for frame in frames],
        options.totals,
    )
    lookups = read_lookups(hierarchy_entries(hierarchies), stack, options.renames, account)
    rows, release = _best_reading(stack, lookups, options, account)
    release = with_leaks(release, stack)
    release.account.facts += [*notation_account.facts, *describe_notation(stack, release)]
    release.account.doubts += notation_account.doubts
    return _with_ratios(release, rows)


def _best_reading(
    stack: RowStack, lookups: list[Table], options: ReadingOptions, account: Account
) -> tuple[ClassifiedRows, Release]:
    """The plain reading, unless codes that link the frames or breakdowns make a better one."""
    if by_code := code_lookups(stack, finest_columns(lookups)):
        with contextlib.suppress(InputError):
            rows, release = _best_reading(stack, [*lookups, *by_code], options, account)
            if not disagreement(release):
                return rows, release
    account = deepcopy(account)
    declared = finest_columns(lookups)
    roles = assign_roles(stack, options, declared, account)
    stack.other_measures = cache(partial(other_measures, stack, roles))

    @cache
    def read(breakdowns: Breakdowns | None) -> tuple[ClassifiedRows, Release]:
        rows = _classified(stack, roles, breakdowns, lookups, options, deepcopy(account))
        return rows, assemble(rows)

    def is_hierarchy(breakdowns: Breakdowns) -> bool:
        """Whether the category just names the levels of a hierarchy that is found without it."""
        if breakdowns.category in roles.left_out:
            with contextlib.suppress(InputError):
                _, release = read(None)
                factor = next(f for f in release.factors if f.name == breakdowns.groups.name)
                return len(factor.groupings) > TOTAL + 1 and not disagreement(release)
        return False

    if options.breakdowns is not None:
        return read(stated_breakdowns(stack, roles, options.breakdowns))
    # Kept apart, as the plain reading may have been made already.
    noted = Account(adopted=account.adopted)
    for breakdowns in likely_breakdowns(stack, roles):
        is_declared = any(plain(c.name) in declared for layer in breakdowns.chain for c in layer)
        if not is_declared and not is_hierarchy(breakdowns) and breakdowns.is_accepted(noted):
            account.has_adopted |= noted.has_adopted
            return read(breakdowns)
    rows, release = read(None)
    release.account.alternatives |= noted.alternatives
    return rows, release


def _classified(
    stack: RowStack,
    roles: ColumnRoles,
    breakdowns: Breakdowns | None,
    lookups: list[Table],
    options: ReadingOptions,
    account: Account,
) -> ClassifiedRows:
    if breakdowns:
        roles = breakdowns.roles
        # Its place among the columns is settled now.
        name = shown(breakdowns.category.name)
        account.doubts[:] = [doubt for doubt in account.doubts if name not in doubt]
    account.facts[:0] = describe_columns(stack, roles, breakdowns.chain if breakdowns else None)
    alternatives = dict(doubts.twin_factors(roles, options.renames))
    if not options.flags:
        alternatives |= doubts.unstated_flags(stack, roles)
    account.alternatives |= alternatives
    account.doubts += [
        *doubts.unused_options(stack, options),
        *alternatives,
        *(() if options.factors else doubts.mismatched_codes(stack, roles)),
        *doubts.spellings(stack, [c for c in stack.columns if c in roles.leading_columns]),
    ]
    return ClassifiedRows(stack, roles, breakdowns, lookups, options, account)


def _with_ratios(release: Release, rows: ClassifiedRows) -> Part:
    stack, options = rows.stack, rows.options
    numeric = [
        c
        for c in rows.roles.left_out
        if options.ratios.get(plain(c.name)) or holds_figures(pd.Series(c.labels))
    ]
    relations = list(release.relations)
    ratios: set[Hashable] = set()
    explained = {
        c.name for c in stack.columns if plain(c.name) in {*options.audited, *options.ratios}
    }
    for k, table in enumerate(stack.tables) if (stack.lower < stack.upper).any() else ():
        columns = [column.frames[k] for column in numeric if k in column.frames]
        count = table.find("count")
        if columns or (count is not None and table.frame[count].dtype.kind == "O"):
            finder = RatioFinder(release, table, columns, options)
            relations += finder.relations()
            ratios |= finder.ratios
            explained |= finder.ratios | finder.bases
    has_flags = bool(options.flags)
    release.account.doubts += doubts.disclosive_columns(stack, rows.roles, explained, has_flags)
    release.account.objections += doubts.counts_in_other_columns(stack, rows.roles, explained)
    left_out = [column.name for column in rows.roles.left_out]
    return Part(replace(release, relations=tuple(relations)), left_out, ratios)
