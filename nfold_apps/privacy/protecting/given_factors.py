"""The factors of a table that came with its totals, in the form that tabulation needs.

There, a factor has one column, in which each level and each group has a label of its own. Codes,
coarser labels and constant columns are carried beside those.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from nfold_apps.core.arrays import Array
from nfold_apps.privacy.protecting.confidential import ConfidentialTable
from nfold_apps.privacy.protecting.given_rows import refuse_sizes_in_labels
from nfold_apps.privacy.release import LEVELS, TOTAL, Account, Factor, Grouping, Pattern, Release


@dataclass(frozen=True)
class GivenFactors:
    # It has the factors, and no blocks.
    release: Release
    # As in `GivenRows`.
    sums: dict[Pattern, tuple[Array, Array]]
    # All columns of labels in their order, and the label of each that has only one.
    columns: list[Hashable]
    constants: dict[Hashable, object]

    def all_labels(self, table: ConfidentialTable) -> pd.DataFrame:
        """By variable of the table, its label in each column."""
        parts = []
        for pattern in table.equations.first:
            part = dict(self.constants)
            at_groups = zip(
                self.release.groupings(pattern), self.release.groups_of(pattern), strict=True
            )
            for grouping, groups in at_groups:
                part |= {
                    name: np.asarray(of, object)[groups] for name, of in grouping.beside.items()
                }
            parts.append(pd.DataFrame(part, dtype=object))
        return pd.concat(parts, ignore_index=True)[self.columns]


def given_factors(release: Release, columns: list[Hashable], *, keeps_all: bool) -> GivenFactors:
    """`columns` are those fit to publish. Unless it `keeps_all`, only given subtotals stay."""
    factors = []
    constants: dict[Hashable, object] = {}
    # By axis that stays: from the number of each grouping that stays to its new one.
    numbers: dict[int, dict[int, int]] = {}
    for axis, factor in enumerate(release.factors):
        levels = factor.groupings[LEVELS]
        beside = {factor.name: levels.labels, **levels.beside}
        names = [name for name in beside if name in columns]
        refuse_sizes_in_labels(label for name in names for label in beside[name])
        used = {block.pattern[axis] for block in release.blocks}
        if len(levels.labels) == 1 and used == {LEVELS} and release.dense.size > 1:
            constants |= {name: beside[name][0] for name in names}
            continue
        kept = range(len(factor.groupings)) if keeps_all else sorted({LEVELS, TOTAL, *used})
        numbers[axis] = {g: number for number, g in enumerate(kept)}
        factors.append(_with_own_labels(factor, list(kept), names or [factor.name]))
    sums = {}
    for block in release.blocks:
        places = np.flatnonzero(block.rows >= 0)
        places = places[np.argsort(block.rows[places])]
        pattern = tuple(of[block.pattern[axis]] for axis, of in numbers.items())
        sums[pattern] = block.rows[places], release.keys(block.pattern)[places]
    bare = Release(
        tuple(factors),
        (),
        release.integer,
        tuple(factor.name for factor in factors),
        release.is_ordered,
        release.files,
        Account(list(release.account.facts)),
    )
    return GivenFactors(bare, sums, list(dict.fromkeys([*columns, *bare.columns])), constants)


def _with_own_labels(factor: Factor, kept: list[int], names: list[Hashable]) -> Factor:
    """The factor with the groupings `kept`, labelled by the first of the columns `names`."""
    name = names[0]
    # By label: the first level and the size of the group that has it.
    members_of: dict[object, tuple[int, int]] = {"Total": (-1, 0)}
    groupings = []
    for g in kept:
        grouping = factor.groupings[g]
        own = grouping.labels if name == factor.name else grouping.beside.get(name, grouping.labels)
        beside = {other: grouping.beside.get(other, own) for other in names}
        if g == TOTAL:
            own = pd.Index(["Total"])
            beside = dict.fromkeys(names, own)
        else:
            own = beside[name] = _distinct_labels(grouping, own, beside, members_of)
        title = name if g in (LEVELS, TOTAL) else grouping.name
        groupings.append(Grouping(title, own, grouping.of_level, beside))
    return replace(factor, name=name, groupings=tuple(groupings), namings=())


def _distinct_labels(
    grouping: Grouping,
    labels: pd.Index,
    beside: dict[Hashable, pd.Index],
    members_of: dict[object, tuple[int, int]],
) -> pd.Index:
    """Tell apart the "Other" of each region, or a county from the town of the same name."""
    _, firsts, sizes = np.unique(grouping.of_level, return_index=True, return_counts=True)
    label_of = {members: label for label, members in members_of.items()}
    is_repeated = labels.duplicated(keep=False)
    distinct = labels.tolist()
    for k, members in enumerate(zip(firsts.tolist(), sizes.tolist(), strict=True)):
        label = labels[k]
        if is_repeated[k] or members_of.get(label, members) != members:
            others = [str(of[k]) for of in list(beside.values())[1:] if of[k] != label]
            label = label_of.get(members, f"{label} ({', '.join(others) or 'subtotal'})")
        while members_of.setdefault(label, members) != members:
            label = f"{label}'"
        distinct[k] = label
    return labels if distinct == labels.tolist() else pd.Index(distinct, object)
