"""Each part of a release as a long table with a known count column."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from dataclasses import replace

import pandas as pd

from nfold_apps.errors import InputError
from nfold_apps.privacy.column_names import result_name
from nfold_apps.privacy.reading import headers, option_names
from nfold_apps.privacy.reading.crosstabs import UNNAMED, melted
from nfold_apps.privacy.reading.intervals import VALUE_COLUMNS
from nfold_apps.privacy.reading.marginals import LEVELS_MADE, MADE_BY_MARGINS
from nfold_apps.privacy.reading.options import Options, listed
from nfold_apps.privacy.reading.shapes import Shape, crosstab_evidence, filled_down, shape_of
from nfold_apps.privacy.release import Account
from nfold_apps.spelling import spelled
from nfold_apps.tables.frames import Renames, Table, to_frame, without_row_numbers
from nfold_apps.tables.vocabulary import ORDINARY, folded, total_likeness
from nfold_apps.tables.wording import listing, names_of, plain, shown

_MOST_CANDIDATES_NAMED = 20
_LABEL_SAMPLE = 2_000


def as_table(given: object, name: str, renames: Renames) -> Table:
    """A frame with its factors under our names for them."""
    frame = to_frame(given, name, "count")
    # A crosstab's unnamed first column holds labels, even if those are numbers.
    trimmed = without_row_numbers(frame)
    frame = trimmed if trimmed is frame or _has_labels(trimmed, renames) else frame
    # Beside a named index, a lone column is the count, whatever its name.
    own = list(given.columns) if isinstance(given, pd.DataFrame) else []
    if len(own) == 1 < frame.shape[1] and plain(own[0]) not in VALUE_COLUMNS:
        frame = frame.rename(columns={own[0]: "count"})
    if (
        isinstance(given, pd.Series)
        and frame.shape[1] == 1
        and not isinstance(given.index, pd.RangeIndex)
    ):
        raise InputError(f"{name} is a Series whose index has no name. Name it after its factor.")
    return _renamed(Table(frame, name, renames))


def by_file_names(tables: list[Table], renames: Renames) -> list[Table]:
    """Call a file by its name, and by its place too only if another has the same."""
    files = [table.source.name if table.source else None for table in tables]
    titles = (
        own if own and files.count(own) == 1 else t.title
        for own, t in zip(files, tables, strict=True)
    )
    return [Table(t.frame, title, renames) for t, title in zip(tables, titles, strict=True)]


def _has_labels(frame: pd.DataFrame, renames: Renames) -> bool:
    return _has_count(Table(frame, "", renames)) or (
        len(shape_of(frame, ()).labels) > 0
        and (frame.iloc[:, 0].astype(str).str.contains(r"[^\W\d]{2}").any())
    )


def _has_count(table: Table) -> bool:
    return any(table.find(role) is not None for role in (*VALUE_COLUMNS, "protection"))


def _renamed(table: Table) -> Table:
    ours = {
        column: role
        for role in table.renames
        if role not in VALUE_COLUMNS and (column := table.find(role)) is not None
    }
    return table.with_frame(table.frame.rename(columns=ours)) if ours else table


def long_tables(tables: list[Table], options: Options, account: Account) -> list[Table]:
    known = {plain(name) for name in (*(options.factors or ()), *options.flags)}
    result = []
    for table in tables:
        if MADE_BY_MARGINS not in table.frame.attrs:
            frame, filled = filled_down(table.frame)
            table = table.with_frame(frame)
            if filled:
                account.facts.append(f"A blank in {names_of(filled)} repeats the label above it.")
        table = beside_factors(table, [*(options.factors or ()), *_evident_factors(table)])
        if not _has_count(table):
            table = _with_count(table, known, [t for t in tables if t.name != table.name], account)
        if (table.find("lower") is None) != (table.find("upper") is None):
            table.refuse_misspelt({"lower": (), "upper": ()}, VALUE_COLUMNS)
        result.append(table)
    return _with_shared_names(result, account)


def beside_factors(table: Table, factors: Iterable[Hashable]) -> Table:
    """The table in which none of these factors is taken for the count or one of its bounds."""
    names, renames = [name for name in factors if table.columns_named(name)], dict(table.renames)
    for role in set(VALUE_COLUMNS) & set(map(plain, names)):
        if plain(table.find(role)) == role:
            if table.columns_named(other := result_name(role, names)):
                renames[role] = other
            elif role != "count":
                renames[role] = None
    return Table(table.frame, table.title, renames)


def _evident_factors(table: Table) -> list[Hashable]:
    """Factors named as the count or a bound is, in our results or where they hold words alone."""
    found = list(table.frame.attrs.get(LEVELS_MADE, ()))
    for role in VALUE_COLUMNS:
        for name in table.columns_named(role)[:1]:
            if table.columns_named(f"{role}_"):
                found.append(name)
            elif role != "count" and table.find("count") is not None:
                labels = table.frame[[name]].iloc[:, 0].dropna().astype(str).drop_duplicates()
                if len(labels) > 1 and not labels.str.contains(r"\d").any():
                    found.append(name)
    return found


def _with_count(table: Table, known: set[str], others: list[Table], account: Account) -> Table:
    """Find the count of a table that does not name it, or melt a crosstab."""
    frame = table.frame
    if table.renames.get("count") and not any(map(_has_count, others)):
        table.require("count")
    if not isinstance(frame.index, pd.RangeIndex) and frame.index.dtype.kind == "O":
        frame = frame.reset_index(names=[""] * frame.index.nlevels, allow_duplicates=True)
    shape = shape_of(frame, known)
    names = list(frame.columns[shape.figures])
    usual = [name for name in names if headers.reads_as(headers.COUNT, name)]
    if len(names) == 1 and headers.reads_as(headers.NEVER_COUNT, names[0]):
        table.require("count")
    if len(names) == 1 or len(usual) == 1:
        renames = {**table.renames, "count": (usual or names)[0]}
        return Table(frame, table.title, renames)
    if not names:
        table.require("count")
    labels = {label for other in others for own in _labels(other).values() for label in own}
    if evidence := crosstab_evidence(frame, shape.figures, labels):
        account.facts.append(f"{table.name} is a crosstab: {evidence}.")
        return _renamed(table.with_frame(melted(frame, _without_measures(frame, shape))))
    as_crosstab = spelled("read it with privacy.from_crosstab", "pass --crosstab")
    raise InputError(
        f"{table.name} has several columns that could be the count: "
        f"{listing(map(shown, names), len(names), _MOST_CANDIDATES_NAMED)}. If they are the levels "
        f"of one factor, {as_crosstab}. If they count different things, "
        f"name the one to audit, as in {option_names.count_column(shown(names[0]))}."
    )


def _without_measures(frame: pd.DataFrame, shape: Shape) -> Shape:
    """A population beside a crosstab is none of its levels."""
    measures = [
        k for k in shape.figures if headers.reads_as(r"^(pop|population)$", frame.columns[k])
    ]
    figures = [k for k in shape.figures if k not in measures]
    return replace(shape, figures=figures, derived=shape.derived + measures)


def label_columns(table: Table) -> list[Hashable]:
    """The columns other than the count and its bounds."""
    values = {table.find(role) for role in VALUE_COLUMNS}
    return [column for column in table.frame.columns if column not in values]


def _labels(table: Table) -> dict[Hashable, set[str]]:
    """A sample of each column's labels, totals aside."""
    found = {}
    for column in label_columns(table):
        kinds = pd.Index(table.frame[[column]].iloc[:, 0].dropna().astype(str).unique())
        kinds = kinds[:_LABEL_SAMPLE]
        found[column] = set(map(folded, kinds[total_likeness(kinds) == ORDINARY]))
    return found


def _with_shared_names(tables: list[Table], account: Account) -> list[Table]:
    """A crosstab's unnamed factor is another table's factor if it has the same labels."""
    unnamed = [listed(table.frame.attrs.get(UNNAMED)) for table in tables]
    if len(tables) == 1 or not any(unnamed):
        return tables
    labels = [_labels(table) for table in tables]
    named = [
        (name, own)
        for k in range(len(tables))
        for name, own in labels[k].items()
        if name not in unnamed[k]
    ]
    result = []
    for table, anonymous, own in zip(tables, unnamed, labels, strict=True):
        names: dict[Hashable, Hashable] = {}
        for column in [name for name in anonymous if name in own]:
            taken = {*(set(own) - set(anonymous)), *names.values()}
            twins = [
                name
                for name, other in named
                if name not in taken and 2 * len(own[column] & other) > len(own[column] | other)
            ]
            is_used = any(name == column for name, _ in named)
            names[column] = (
                twins[0] if twins else f"{column} of {table.name}" if is_used else column
            )
            named.append((names[column], own[column]))
            if twins:
                account.facts.append(
                    f"The {column} labels of {table.name} are those of {shown(twins[0])}."
                )
        result.append(table.with_frame(table.frame.rename(columns=names)))
    return result
