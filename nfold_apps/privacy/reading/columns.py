"""Which columns are factors, which name one factor together, and which nest.

A misread column loses sums or invents them. So a relation between columns is used only where
names, the totals' rows or sheer numbers rule out that a sparse table shows it by chance.
"""

from __future__ import annotations

from collections.abc import Collection, Hashable
from dataclasses import dataclass
from itertools import combinations, permutations

import numpy as np
import pandas as pd

from nfold_apps.errors import InputError
from nfold_apps.privacy.reading import headers, option_names
from nfold_apps.privacy.reading.intervals import VALUE_COLUMNS
from nfold_apps.privacy.reading.shapes import holds_figures
from nfold_apps.privacy.reading.stack import LACKING, Column, Stack
from nfold_apps.privacy.release import PRINTED, Account
from nfold_apps.spelling import option
from nfold_apps.tables.vocabulary import NAMES_TOTAL
from nfold_apps.tables.wording import names_of, plain, shown

# A layer is the columns that map one to one, the leading one first. A chain runs fine to coarse.
Layer = list[Column]
Chain = list[Layer]

# A pattern that a sparse table would show less often than this is taken to be meant.
_CHANCE = 0.02
# Keeps a table with no place left from dividing by zero.
_TINY = 1e-9


@dataclass(frozen=True)
class Roles:
    chains: list[Chain]
    left_out: list[Column]
    # Those that are left out by `factors=`, but whose labels can still point to a total.
    silent: list[Column]


def assign_roles(
    stack: Stack,
    chosen: Collection[Hashable] | None,
    flags: Collection[Hashable],
    fixed: Collection[str],
    account: Account,
) -> Roles:
    """`fixed` are the plain names of the columns that the user's hierarchies describe."""
    columns = [c for c in stack.columns if plain(c.name) not in map(plain, flags)]
    is_fixed = {c for c in columns if plain(c.name) in fixed or c.is_level.any()}
    if chosen is not None:
        kept = _chosen(stack, columns, chosen, is_fixed, fixed)
        spare = [c for c in columns if c not in kept and not holds_numbers(stack, c, labels=False)]
        silent = [c for c in spare if any(_are_aliases(stack, c, own) for own in kept)]
    elif len(is_fixed) == len(columns):
        return Roles([[[column]] for column in columns], [], [])
    else:
        asides = [c for c in columns if c not in is_fixed and _is_aside(stack, c)]
        kept, silent = _without_row_keys(stack, _needed(stack, columns, asides), is_fixed), []
    layers = _layers(stack, [*kept, *silent], is_fixed, silent)
    chains = _chains(stack, layers, is_fixed, chosen is not None, account)
    if chosen is None:
        chains = _telling_rows_apart(stack, chains, is_fixed, account)
    used = {column for chain in chains for layer in chain for column in layer} - set(silent)
    return Roles(chains, [column for column in columns if column not in used], silent)


def _chosen(
    stack: Stack,
    columns: list[Column],
    chosen: Collection[Hashable],
    is_fixed: set[Column],
    fixed: Collection[str],
) -> list[Column]:
    for name in chosen:
        if stack.named(name) is None and plain(name) not in fixed:
            raise InputError(
                f"{option('factors')} names {shown(name)}, but the columns beside the count are "
                f"{names_of([column.name for column in stack.columns])}"
            )
    kept = [column for column in columns if plain(column.name) in map(plain, chosen)]
    for k, table in enumerate(stack.tables):
        if stack.collisions(kept, k) > (fewest := stack.collisions(columns, k)):
            others = [c for c in columns if c not in kept and k in c.frames]
            others.sort(key=lambda c: (_is_aside(stack, c), stack.collisions([*kept, c], k)))
            enough = (c for c in others if stack.collisions([*kept, c], k) == fewest)
            best = next((c for c in enough if not _is_aside(stack, c)), others[0])
            raise InputError(
                f"{table.name}: some rows agree in {names_of(list(chosen))}, and the column "
                f"{shown(best.name)} tells them apart. Add it to {option('factors')}, or keep "
                "only the rows with one of its labels."
            )
    return kept


def holds_numbers(stack: Stack, column: Column, *, labels: bool) -> bool:
    """Whether a column is numeric. Unless `labels`, codes and the like do not count."""
    if not column.missing or not holds_figures(pd.Series(column.labels)):
        return False
    if labels or headers.reads_as(headers.MEASURE, column.name):
        return True
    if headers.reads_as(headers.NUMBERED_LABEL, column.name):
        return False
    texts = column.labels[:1000].astype(str).str.removesuffix(".0")
    if texts.str.contains(r"[.,%]\d*$").any() or _follows_count(stack, column):
        return True
    numbers = pd.to_numeric(pd.Series(texts), errors="coerce")
    is_dense = numbers.max() - numbers.min() < 2 * len(texts)
    return not (is_dense or texts.str.len().nunique() == 1 or texts.str.match(r"0\d").any())


def _follows_count(stack: Stack, column: Column) -> bool:
    def follows(k: int, name: Hashable) -> bool:
        table, order = stack.tables[k], list(stack.tables[k].frame.columns)
        first = min(order.index(c) for c in map(table.find, VALUE_COLUMNS) if c is not None)
        return 0 < first < order.index(name)

    return all(follows(k, name) for k, name in column.frames.items())


def _is_aside(stack: Stack, column: Column) -> bool:
    """Whether a column looks like another measure, a note, or nothing at all."""
    if column.level_count == 0:
        return True
    is_constant = column.missing == 1 and not (column.codes == column.missing).any()
    return not is_constant and (
        headers.reads_as(headers.NOTE, column.name) or holds_numbers(stack, column, labels=False)
    )


def _adds_nothing(stack: Stack, some: Collection[Column], columns: list[Column]) -> bool:
    rest = [column for column in columns if column not in some]
    frames = {k for column in some for k in column.frames}
    return all(
        any(k in column.frames for column in rest)
        and stack.collisions(rest, k) == stack.collisions(columns, k)
        for k in frames
    )


def _needed(stack: Stack, columns: list[Column], asides: list[Column]) -> list[Column]:
    """Leave out the asides that the rows can do without: measures first, from the right."""
    if _adds_nothing(stack, asides, columns):
        return [column for column in columns if column not in asides]
    for column in sorted(asides, key=lambda c: headers.reads_as(headers.MEASURE, c.name))[::-1]:
        if _adds_nothing(stack, [column], columns):
            columns = [other for other in columns if other is not column]
    return columns


def _without_row_keys(stack: Stack, columns: list[Column], fixed: set[Column]) -> list[Column]:
    """A serial number or a joint label determines every factor, and is the finer level of none."""
    for column in sorted(columns, key=lambda c: -c.missing):
        if column not in fixed and column.level_count > 1:
            coarser = [c for c in columns if c.level_count > 1 and _determines(column, c)]
            coarser = [c for c in coarser if c.level_count < column.level_count]
            crosses = any(
                not (_determines(a, b) or _determines(b, a)) for a, b in combinations(coarser, 2)
            )
            if crosses and _adds_nothing(stack, [column], columns):
                columns = [other for other in columns if other is not column]
    return columns


def _determines(fine: Column, coarse: Column) -> bool:
    """Whether each ordinary label of one column goes with just one label of the other."""
    both = fine.is_ordinary & (coarse.codes != LACKING)
    codes, others = fine.codes[both], coarse.codes[both]
    partner = np.zeros(fine.missing, others.dtype)
    partner[codes] = others
    return bool(coarse.is_ordinary[both].any() and (partner[codes] == others).all())


def _are_aliases(stack: Stack, one: Column, other: Column) -> bool:
    if not (_determines(one, other) and _determines(other, one)):
        return False
    is_coded = any(headers.reads_as(headers.CODE, c.name) for c in (one, other))
    if headers.name_one_thing(one.name, other.name):
        return True
    if min(one.level_count, other.level_count) < 2:
        return False
    shared = (one.codes != LACKING) & (other.codes != LACKING)
    has_total = (shared & ~(one.is_ordinary & other.is_ordinary)).any()
    return bool(is_coded or has_total or _is_beyond_chance(stack, one, other, both_ways=True))


def _is_beyond_chance(stack: Stack, fine: Column, coarse: Column, *, both_ways: bool) -> bool:
    """Whether a sparse table would rarely leave each fine label with just one coarse one."""
    both = fine.is_ordinary & coarse.is_ordinary
    n, k = (len(np.unique(column.codes[both])) for column in (fine, coarse))
    # Labels that each belong to one person determine everything about that person.
    if np.maximum(stack.low[both], 2 * (stack.given[both] != PRINTED)).sum() < 2 * n:
        return False
    repeats = max(int(both[stack.rows_of(frame)].sum()) for frame in fine.frames) - n
    chance = _chance_of_no_collision(n, n, k) * float(k) ** -max(repeats, 0)
    return bool(chance * (_chance_of_no_collision(n, k, n) if both_ways else 1) < _CHANCE)


def _chance_of_no_collision(rows: int, places: float, labels: int) -> float:
    """That `rows` random cells of a places x labels table all lie in different places."""
    taken = np.arange(min(rows, 10_000))
    return float(
        np.prod(np.maximum(places - taken, 0) * labels / (places * labels - taken + _TINY))
    )


def _layers(
    stack: Stack, columns: list[Column], fixed: set[Column], silent: list[Column]
) -> list[Layer]:
    layers: list[Layer] = []
    for column in columns:
        for layer in layers:
            may_join = column not in fixed or fixed.isdisjoint(layer)
            if may_join and any(_are_aliases(stack, column, other) for other in layer):
                layer.append(column)
                break
        else:
            layers.append([column])

    def precedence(c: Column) -> tuple[bool, ...]:
        return c not in fixed, c in silent, headers.reads_as(headers.CODE, c.name)

    return [sorted(layer, key=precedence) for layer in layers]


def _chains(
    stack: Stack, layers: list[Layer], fixed: set[Column], are_chosen: bool, account: Account
) -> list[Chain]:
    """Give each layer the finest other layer that it determines as its parent."""
    columns = [column for layer in layers for column in layer]
    parent: dict[int, int] = {}
    pairs = sorted(permutations(range(len(layers)), 2), key=lambda p: -layers[p[1]][0].level_count)
    for a, b in sorted(pairs, key=lambda pair: -layers[pair[0]][0].level_count):
        found = [(f, c) for f in layers[a] for c in layers[b] if _determines(f, c)]
        if a in parent or b in parent.values() or not found:
            continue
        fine, coarse = found[0]
        shared = fine.is_ordinary & coarse.is_ordinary
        sizes = [len(np.unique(column.codes[shared])) for column in (fine, coarse)]
        is_named = headers.suggest_nesting(fine.name, coarse.name)
        if coarse.level_count < 2 or sizes[0] <= sizes[1] - is_named or _reaches(parent, b, a):
            continue
        on_subtotals = coarse.is_ordinary & ~fine.is_ordinary & (fine.codes != LACKING)
        may_be_remark = on_subtotals.any() and not (is_named or are_chosen)
        if may_be_remark and _adds_nothing(stack, layers[b], columns):
            continue  # Its label on the total's row names no group.
        has_subtotals = len(np.unique(coarse.codes[on_subtotals])) > 1
        is_meant = (
            is_named or has_subtotals or _is_beyond_chance(stack, fine, coarse, both_ways=False)
        )
        if is_meant and fixed.isdisjoint(layers[a] + layers[b]):
            parent[a] = b
        elif not {fine, coarse} <= fixed:
            _doubt_nesting(stack, fine, coarse, account)
    chains = []
    for start in (a for a in range(len(layers)) if a not in parent.values()):
        chain = [start]
        while chain[-1] in parent:
            chain.append(parent[chain[-1]])
        chains.append([layers[k] for k in chain])
    return chains


def _reaches(parent: dict[int, int], start: int, goal: int) -> bool:
    return start == goal or (start in parent and _reaches(parent, parent[start], goal))


def _doubt_nesting(stack: Stack, fine: Column, coarse: Column, account: Account) -> None:
    """Crossed columns give the same ranges as nested ones, unless absent rows can be non-zero."""
    if any(stack.notations[k].absent != (0, 0) for k in fine.frames.keys() & coarse.frames.keys()):
        account.doubts.append(
            f"Each {shown(fine.name)} occurs with just one {shown(coarse.name)}, but they were "
            "read as crossed, with every other pair as an absent row. If one lies within the "
            f"other, say so with {option_names.hierarchies()}."
        )


def _telling_rows_apart(
    stack: Stack, chains: list[Chain], fixed: set[Column], account: Account
) -> list[Chain]:
    """Leave out the factors that the rows can do without, the least likely first."""

    def members(some: list[Chain]) -> list[Column]:
        return [column for chain in some for layer in chain for column in layer]

    for chain in sorted(chains, key=lambda own: -own[0][0].level_count)[::-1]:
        column, rest = chain[0][0], [other for other in chains if other is not chain]
        has_blanks = (column.codes == column.missing).any()
        if column in fixed or (column.missing == 1 and not has_blanks):
            continue
        if not _adds_nothing(stack, members([chain]), members(chains)):
            continue
        if has_blanks or _follows_count(stack, column) or _is_remark(stack, column, rest):
            chains = rest
        elif len(column.frames) == 1 and len(stack.tables[min(column.frames)]) > 2:
            account.doubts.append(
                f"The column {shown(column.name)} is read as a factor, though the rows differ "
                f"without it. If it is none, name the factors with {option('factors')}."
            )
    return chains


def _is_remark(stack: Stack, column: Column, others: list[Chain]) -> bool:
    """Whether the other factors tell the rows apart by more than a sparse table's luck."""
    for k in column.frames:
        own = [c[0][0] for c in others if k in c[0][0].frames]
        rows = stack.rows_of(k)
        is_inner = np.all([c.ranks[c.codes[rows]] < NAMES_TOTAL for c in own], axis=0)
        if not is_inner.any():
            continue
        count, places = int(is_inner.sum()), float(np.prod([float(c.level_count) for c in own]))
        labels = column.codes[rows]
        # In a published table, a label on a total's row would have to be a total too.
        marks_totals = column.is_ordinary[rows][~is_inner].any()
        is_complete = count >= places and (len(column.frames) == 1 or marks_totals)
        is_printed = stack.given[rows] == PRINTED
        is_published = not is_inner.all() or (is_printed.any() and not is_printed.all())
        chance = _chance_of_no_collision(count, places, len(np.unique(labels)))
        is_sparse = np.median(stack.low[rows]) < 2 and not is_published
        if not (
            marks_totals or (is_complete and is_published) or (chance < _CHANCE and not is_sparse)
        ):
            return False
    return True
