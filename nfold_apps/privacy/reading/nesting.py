"""Discovery of functional dependencies between label columns: aliases and hierarchies.

Two columns that determine each other, such as a code and its name, are aliases and form one layer.
A layer that determines another is nested in it, as districts are in regions. Unlike plain
dependency discovery, we do not take a dependency just because it holds: a sparse table shows many
by chance. It is used only where the headers, the rows of totals or a test of significance back it.
"""

from __future__ import annotations

from itertools import permutations

import numpy as np

from nfold_apps.privacy.reading import headers, option_names
from nfold_apps.privacy.reading.stack import NO_COLUMN, LabelColumn, RowStack
from nfold_apps.privacy.release import PRINTED, Account
from nfold_apps.tables.wording import shown

# Columns that map one to one, the leading one first.
ColumnLayer = list[LabelColumn]
# The layers of one factor, from fine to coarse.
ColumnChain = list[ColumnLayer]

# A pattern that a sparse table would show less often than this is taken to be real. A higher level
# invents hierarchies in sparse tables, and a lower one misses those of small tables.
SIGNIFICANCE_LEVEL = 0.02
# Avoids a division by zero when every cell of the table is taken.
_TINY = 1e-9
# The probability of no collision is taken over at most this many rows, which can only overstate it.
_MOST_ROWS_IN_PRODUCT = 10_000


def determines(fine: LabelColumn, coarse: LabelColumn) -> bool:
    """Whether each ordinary label of `fine` occurs with just one label of `coarse`."""
    rows = fine.is_ordinary & (coarse.codes != NO_COLUMN)
    fine_codes, coarse_codes = fine.codes[rows], coarse.codes[rows]
    image = np.zeros(fine.label_count, coarse_codes.dtype)
    image[fine_codes] = coarse_codes
    return bool(coarse.is_ordinary[rows].any() and (image[fine_codes] == coarse_codes).all())


def are_aliases(stack: RowStack, one: LabelColumn, other: LabelColumn) -> bool:
    """Whether two columns map one to one, and there is evidence that this is no accident."""
    if not (determines(one, other) and determines(other, one)):
        return False
    if headers.name_one_thing(one.name, other.name):
        return True
    if min(one.level_count, other.level_count) < 2:
        return False
    is_coded = any(headers.reads_as(headers.CODE, column.name) for column in (one, other))
    has_both = (one.codes != NO_COLUMN) & (other.codes != NO_COLUMN)
    has_total = (has_both & ~(one.is_ordinary & other.is_ordinary)).any()
    return bool(is_coded or has_total or _is_significant(stack, one, other, both_ways=True))


def _is_significant(
    stack: RowStack, fine: LabelColumn, coarse: LabelColumn, *, both_ways: bool
) -> bool:
    """Whether a sparse table would rarely leave each fine label with just one coarse label.

    The null hypothesis is that the two are crossed factors, with rows in random cells.
    """
    rows = fine.is_ordinary & coarse.is_ordinary
    n_fine = len(np.unique(fine.codes[rows]))
    n_coarse = len(np.unique(coarse.codes[rows]))
    # A label that belongs to a single respondent determines everything about that respondent. So
    # ask for two respondents a label on average, and count a hidden figure as at least two.
    respondents = np.maximum(stack.lower[rows], 2 * (stack.given[rows] != PRINTED)).sum()
    if respondents < 2 * n_fine:
        return False
    # Each further row of a fine label would repeat its coarse label with probability 1 / n_coarse.
    repeats = max(int(rows[stack.rows_of(frame)].sum()) for frame in fine.frames) - n_fine
    p_value = no_collision_probability(n_fine, n_fine, n_coarse)
    p_value *= float(n_coarse) ** -max(repeats, 0)
    if both_ways:
        p_value *= no_collision_probability(n_fine, n_coarse, n_fine)
    return bool(p_value < SIGNIFICANCE_LEVEL)


def no_collision_probability(rows: int, places: float, labels: int) -> float:
    """The probability that `rows` random cells of a places x labels table differ in their places.

    This is the birthday problem, for cells that are drawn without replacement.
    """
    taken = np.arange(min(rows, _MOST_ROWS_IN_PRODUCT))
    return float(
        np.prod(np.maximum(places - taken, 0) * labels / (places * labels - taken + _TINY))
    )


def group_aliases(
    stack: RowStack,
    columns: list[LabelColumn],
    declared: set[LabelColumn],
    dropped_aliases: list[LabelColumn],
) -> list[ColumnLayer]:
    """Partition the columns into layers. No layer gets two of the `declared` columns."""
    layers: list[ColumnLayer] = []
    for column in columns:
        for layer in layers:
            may_join = column not in declared or declared.isdisjoint(layer)
            if may_join and any(are_aliases(stack, column, other) for other in layer):
                layer.append(column)
                break
        else:
            layers.append([column])

    def precedence(column: LabelColumn) -> tuple[bool, ...]:
        """A declared column leads, else one that the user kept, and a name before a code."""
        is_code = headers.reads_as(headers.CODE, column.name)
        return column not in declared, column in dropped_aliases, is_code

    return [sorted(layer, key=precedence) for layer in layers]


def nest_layers(
    stack: RowStack,
    layers: list[ColumnLayer],
    declared: set[LabelColumn],
    are_chosen: bool,
    account: Account,
) -> list[ColumnChain]:
    """Link the layers into chains: each one's parent is the finest other layer that it determines.

    `are_chosen` says that the user named these columns as factors, so that none is a remark.
    """
    columns = [column for layer in layers for column in layer]
    sizes = [layer[0].level_count for layer in layers]
    pairs = sorted(permutations(range(len(layers)), 2), key=lambda p: (-sizes[p[0]], -sizes[p[1]]))
    parent: dict[int, int] = {}
    for child, candidate in pairs:
        dependencies = [
            (fine, coarse)
            for fine in layers[child]
            for coarse in layers[candidate]
            if determines(fine, coarse)
        ]
        if child in parent or candidate in parent.values() or not dependencies:
            continue
        fine, coarse = dependencies[0]
        rows = fine.is_ordinary & coarse.is_ordinary
        n_fine, n_coarse = (len(np.unique(column.codes[rows])) for column in (fine, coarse))
        is_named = headers.suggest_nesting(fine.name, coarse.name)
        is_finer = n_fine >= n_coarse if is_named else n_fine > n_coarse
        if coarse.level_count < 2 or not is_finer or _reaches(parent, candidate, child):
            continue
        is_subtotal_row = coarse.is_ordinary & ~fine.is_ordinary & (fine.codes != NO_COLUMN)
        may_be_remark = is_subtotal_row.any() and not (is_named or are_chosen)
        if may_be_remark and stack.are_redundant(layers[candidate], columns):
            continue  # What it shows on the row of a total is a remark, and no group.
        has_subtotals = len(np.unique(coarse.codes[is_subtotal_row])) > 1
        is_real = is_named or has_subtotals or _is_significant(stack, fine, coarse, both_ways=False)
        if is_real and declared.isdisjoint(layers[child] + layers[candidate]):
            parent[child] = candidate
        elif not {fine, coarse} <= declared:
            _doubt_nesting(stack, fine, coarse, account)

    chains = []
    for finest in range(len(layers)):
        if finest not in parent.values():
            chain = [finest]
            while chain[-1] in parent:
                chain.append(parent[chain[-1]])
            chains.append([layers[k] for k in chain])
    return chains


def _reaches(parent: dict[int, int], start: int, target: int) -> bool:
    """Whether `target` is `start` or one of its ancestors."""
    return start == target or (start in parent and _reaches(parent, parent[start], target))


def _doubt_nesting(
    stack: RowStack, fine: LabelColumn, coarse: LabelColumn, account: Account
) -> None:
    """Warn of a possible hierarchy that was read as two crossed factors, where that matters.

    Both readings give the same feasibility intervals, unless absent rows can be non-zero.
    """
    if any(stack.notations[k].absent != (0, 0) for k in fine.frames.keys() & coarse.frames.keys()):
        account.doubts.append(
            f"Each {shown(fine.name)} occurs with just one {shown(coarse.name)}, but they were "
            "read as crossed, with every other pair as an absent row. If one lies within the "
            f"other, say so with {option_names.hierarchies()}."
        )
