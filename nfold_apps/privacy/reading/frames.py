"""From frames and files, as statisticians publish them, to a checked Release."""

from __future__ import annotations

import math
from collections.abc import Collection, Hashable, Mapping
from copy import deepcopy
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from nfold_apps.errors import InputError
from nfold_apps.limits import (
    LARGEST_NUMBER,
    MOST_CELL_MENTIONS,
    MOST_CELLS,
    MOST_SPARSE_CELLS,
    require_at_most,
)
from nfold_apps.privacy.agreement import disagreement
from nfold_apps.privacy.reading import doubts
from nfold_apps.privacy.reading.argus_tables import metadata_of, with_stated_options
from nfold_apps.privacy.reading.blocks import rows_of
from nfold_apps.privacy.reading.columns import Roles, assign_roles
from nfold_apps.privacy.reading.factors import Placed, from_tree, refuse_missing_levels
from nfold_apps.privacy.reading.facts import describe_columns, describe_notation
from nfold_apps.privacy.reading.hierarchies import Described
from nfold_apps.privacy.reading.intervals import read_intervals, require_flag_columns
from nfold_apps.privacy.reading.lookups import entries_of, finest_columns, read_lookups
from nfold_apps.privacy.reading.marginals import MADE_BY_MARGINS
from nfold_apps.privacy.reading.options import Form, Options, notations
from nfold_apps.privacy.reading.stack import Stack
from nfold_apps.privacy.reading.support import sparse_listing
from nfold_apps.privacy.reading.tables import as_table, by_file_names, label_columns, long_tables
from nfold_apps.privacy.reading.totals import Search
from nfold_apps.privacy.reading.trees import grow
from nfold_apps.privacy.release import TOTAL, Account, Release
from nfold_apps.spelling import option
from nfold_apps.tables.frames import Table
from nfold_apps.tables.labels import lookalikes
from nfold_apps.tables.wording import pairs_listed, plain, shown

_MOST_FACTORS = 30


def _size_advice() -> str:
    return (
        f"Name the factors with {option('factors')}, merge levels, or audit fewer tables together."
    )


def read_frames(parts: Mapping[str, object], form: Form) -> Release:
    """From the named parts: long tables, their figures, their columns, and then their totals."""
    account, options = Account(), Options.checked(form)
    tables = [as_table(part, name, options.renames) for name, part in parts.items()]
    for metadata in metadata_of(tables):
        form = with_stated_options(form, metadata, account)
        options = Options.checked(form)
    tables = long_tables(by_file_names(tables, options.renames), options, account)
    require_flag_columns(tables, options.flags)

    ways = notations(form, len(tables))
    meanings = Account()
    intervals = [
        read_intervals(table, way, options.flags, meanings)
        for table, way in zip(tables, ways, strict=True)
    ]
    stack = Stack(tables, intervals, ways, options.totals)
    lookups = read_lookups(entries_of(form.get("hierarchies")), stack, options.renames, account)
    roles = assign_roles(stack, options.factors, options.flags, finest_columns(lookups), account)
    account.facts[:0] = describe_columns(stack, roles)
    account.doubts += [
        *meanings.doubts,
        *doubts.unused_options(stack, options),
        *doubts.telling_columns(stack, roles, bool(options.flags)),
        *doubts.twin_factors(stack, roles),
        *(() if options.factors else doubts.stray_names(stack, roles)),
        *doubts.spellings(stack, [layer[0] for chain in roles.chains for layer in chain]),
    ]

    release = _best_reading(_Sorted(stack, roles, lookups, options, account))
    release.account.facts += [*meanings.facts, *describe_notation(stack, release)]
    return release


@dataclass(frozen=True)
class _Sorted:
    """A release whose figures and columns are understood, but not yet its totals."""

    stack: Stack
    roles: Roles
    lookups: list[Table]
    options: Options
    account: Account


def _best_reading(parts: _Sorted) -> Release:
    """A name stands for a total only if no published figure, in any frame, contradicts it."""
    release, by_name = _reading(parts, ())
    if by_name and disagreement(release):
        for doubted in [*([name] for name in by_name), *([by_name] * (len(by_name) > 1))]:
            plainer = _reading(parts, doubted)[0]
            if not disagreement(plainer):
                return plainer
    return release


def _reading(parts: _Sorted, doubted: Collection[Hashable]) -> tuple[Release, list[Hashable]]:
    """The release, and the factors in which some sum rests on a name alone."""
    stack, account = parts.stack, deepcopy(parts.account)
    placed, by_name = _factors(parts, doubted, account)
    if not placed:
        raise InputError("The release has no factor: no frame has a column beside its count")
    require_at_most(len(placed), _MOST_FACTORS, "Factors", _size_advice())
    placed, columns, is_ordered = _in_order(parts, placed)
    factors = tuple(here.factor for here in placed)
    release = Release(
        factors,
        (),
        stack.notations[0].integer,
        tuple(columns),
        is_ordered,
        tuple(table.source.path for table in (*stack.tables, *parts.lookups) if table.source),
        account,
        floor=stack.notations[0].floor,
        trusts_print=parts.options.trusts_print,
    )
    return _with_blocks(release, stack, placed), by_name


def _with_blocks(release: Release, stack: Stack, placed: list[Placed]) -> Release:
    cells, facts = math.prod(release.shape), release.account.facts
    sizes = " x ".join(f"{len(factor.labels):,} {factor.name}" for factor in release.factors)
    require_at_most(cells, MOST_SPARSE_CELLS, f"Cells in the table of {sizes}", _size_advice())
    facts.insert(0, f"Factors: {sizes}, which make {cells:,} cells.")
    names = [column.name for column in stack.columns]
    rows = [own for k in range(len(stack.tables)) for own in rows_of(stack, k, placed, names)]
    release = replace(release, listed=sparse_listing(release, rows))
    require_at_most(release.size, MOST_CELLS, f"Cells in the table of {sizes}", _size_advice())
    mentions = release.size * len({own.pattern for own in rows})
    require_at_most(mentions, MOST_CELL_MENTIONS, "Cells times kinds of sums", _size_advice())
    if release.unlisted:
        fact = f"{release.unlisted:,} of them lie in a sum that is absent or zero"
        facts.insert(1, fact + ", and results list only the others" * (cells > MOST_CELLS) + ".")
    blocks = tuple(own.block(release) for own in rows)
    for block in blocks:
        total, name = int(np.abs(block.lower[np.isfinite(block.lower)]).sum()), block.table.name
        require_at_most(total, LARGEST_NUMBER, f"The total of {name}", "Count in larger units.")
    return replace(release, blocks=blocks)


def _factors(
    parts: _Sorted, doubted: Collection[Hashable], account: Account
) -> tuple[list[Placed], list[Hashable]]:
    stack, finest = parts.stack, finest_columns(parts.lookups)
    trees = [grow(chain) for chain in parts.roles.chains]
    placed, by_name, described = [], [], set()
    for tree in trees:
        name = finest.get(plain(tree.column.name))
        if name is None:
            others = [other for other in trees if other is not tree]
            search = Search(stack, tree, others, tree.column.name not in doubted, account)
            search.run()
            by_name += [tree.column.name] * search.leans_on_names
            refuse_missing_levels(stack, tree)
            placed.append(from_tree(stack, tree, parts.roles.silent))
        elif plain(name) not in described:
            described.add(plain(name))
            own = {
                plain(t.column.name): t
                for t in trees
                if plain(finest.get(plain(t.column.name))) == plain(name)
            }
            lookups = [t for t in parts.lookups if plain(t.frame.columns[0]) == plain(name)]
            others = [other for other in trees if plain(other.column.name) not in own]
            unknown = [
                code
                for metadata in metadata_of(list(stack.tables))
                for variable in metadata.factors
                for code in variable.unknown_codes * (plain(variable.name) == plain(name))
            ]
            placed.append(Described(name, lookups, own, others, stack, account).placed(unknown))
            for grouping in placed[-1].factor.groupings[TOTAL + 1 :]:
                if pairs := lookalikes(grouping.labels, np.arange(len(grouping.labels))):
                    account.doubts.append(
                        f"These labels of {shown(grouping.name)} look alike but are kept apart: "
                        f"{pairs_listed(pairs)}. If they are the same, spell them alike."
                    )
    return placed, by_name


def _in_order(parts: _Sorted, placed: list[Placed]) -> tuple[list[Placed], list[Hashable], bool]:
    """The factors and their columns in order, and whether that order is the only one that fits."""
    tables, finest = parts.stack.tables, finest_columns(parts.lookups)
    shown_by = [dict.fromkeys([p.factor.name, *p.factor.groupings[0].beside]) for p in placed]
    owner = {plain(name): k for k, names in enumerate(shown_by) for name in names}
    orders = [[plain(finest.get(plain(c), c)) for c in label_columns(table)] for table in tables]
    stated = {
        tuple(t.frame.attrs[MADE_BY_MARGINS]) for t in tables if MADE_BY_MARGINS in t.frame.attrs
    }
    if len(stated) == 1 and set(owner) <= set(order := list(map(plain, stated.pop()))):
        orders = [order]
    factor_orders = [list(dict.fromkeys(owner[n] for n in own if n in owner)) for own in orders]
    before = {pair for own in factor_orders for pair in pairwise(own)}
    waiting, ordered = list(dict.fromkeys(k for own in factor_orders for k in own)), []
    appearance = list(waiting)
    while len(firsts := [b for b in waiting if not any((a, b) in before for a in waiting)]) == 1:
        ordered += firsts
        waiting.remove(firsts[0])
    ordered = appearance if waiting else ordered
    seen = [name for own in orders for name in own]
    columns = [
        name for k in ordered for name in sorted(shown_by[k], key=lambda n: seen.index(plain(n)))
    ]
    return [placed[k] for k in ordered], columns, not waiting
