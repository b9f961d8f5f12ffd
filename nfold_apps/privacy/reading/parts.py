"""Linked tables as the parts of a reading: one checked Release for each measure.

Tables are brought to long form (tables.py) and split by measure (measures.py). frames.py reads each
measure, and ledger.py accounts for what is left.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

from nfold_apps.errors import InputError
from nfold_apps.privacy.agreement import disagreement
from nfold_apps.privacy.reading import ledger, option_names
from nfold_apps.privacy.reading.argus_tables import metadata_of, with_stated_options
from nfold_apps.privacy.reading.column_figures import figures_in
from nfold_apps.privacy.reading.frames import Part, read_frames
from nfold_apps.privacy.reading.intervals import require_flag_columns
from nfold_apps.privacy.reading.measures import MEASURE, Measure, first_measure, measures_of
from nfold_apps.privacy.reading.notations import Frame, Notations
from nfold_apps.privacy.reading.options import ReadingOptions, ReleaseForm
from nfold_apps.privacy.reading.tables import as_table, long_tables, prepared, titled_by_file
from nfold_apps.privacy.release import Account
from nfold_apps.tables.frames import Table
from nfold_apps.tables.wording import names_of, plain


class Given(NamedTuple):
    """One table of a release. `position` is that of its file or frame among all `inputs`."""

    name: str
    table: object
    position: int
    inputs: int


@dataclass
class Reading:
    """A release as understood. `account` holds what concerns none of the parts alone."""

    parts: list[Part]
    account: Account = field(default_factory=Account)
    cells: ledger.Ledger = field(default_factory=ledger.Ledger)
    # By its description, a function that makes each other plausible reading.
    alternatives: dict[str, Callable[[], Reading]] = field(default_factory=dict)


def read_linked(given: Sequence[Given], form: ReleaseForm, adopted: str | None = None) -> Reading:
    """Read tables that describe one population. `adopted` names an alternative to follow."""
    reading = _LinkedTables(given, form, Account(adopted=adopted)).read()
    for account in (reading.account, *(part.release.account for part in reading.parts)):
        for text, options in account.alternatives.items():
            changed: Any = {**form, **options}
            reading.alternatives[text] = partial(read_linked, given, changed, text)
    return reading


class _LinkedTables:
    def __init__(self, given: Sequence[Given], form: ReleaseForm, account: Account) -> None:
        self._given = given
        self._account = account
        options = ReadingOptions.from_form(form)
        tables = [as_table(entry.table, entry.name, options.renames) for entry in given]
        for metadata in metadata_of(tables):
            form = with_stated_options(form, metadata, account)
            options = ReadingOptions.from_form(form)
        self._form = form
        self._options = options
        self._tables = titled_by_file(tables, options.renames)
        self._notations = Notations(form, given[0].inputs)
        # For each table: the columns that were audited, and those that could not be.
        self._audited: list[set[Hashable]] = [set() for _ in given]
        self._failed: list[set[Hashable]] = [set() for _ in given]

    def read(self) -> Reading:
        options, account = self._options, self._account
        wide = [prepared(table, options, account) for table in self._tables]
        long = long_tables(wide, options, self._notations.usual.marks, account)
        require_flag_columns(long, options.flags)
        by_table = [self._measures(*pair) for pair in zip(wide, long, strict=True)]
        groups = _by_measure(by_table)
        if len(groups) > 1:
            counts = [m for measures in by_table for m in measures if not m.may_be_ratio]
            audited = frozenset(plain(column) for m in counts for column in m.columns)
            self._options = replace(options, audited=audited)
        parts: list[Part] = []
        for group in groups:
            parts += self._read_measure(group, parts)
        cells = ledger.Ledger()
        for table, used, failed in zip(self._tables, self._audited, self._failed, strict=True):
            cells += ledger.count_columns(table, used, failed, parts, options, account)
        # A count that hides nothing is no concern beside a measure that does.
        shown_parts = list(filter(ledger.has_hidden_figures, parts))
        if not shown_parts or len(groups) == 1 or any(part.release.disclosed for part in parts):
            shown_parts = parts
        if len({part.tags.get(MEASURE) for part in shown_parts}) == 1:
            shown_parts = [replace(part, tags={}) for part in shown_parts]
        return Reading(shown_parts, account, cells + ledger.count_figures(parts))

    def _measures(self, wide: Table, long: Table) -> list[Measure]:
        """A table's measures. If the user names the count, the others are only an alternative."""
        measures = measures_of(wide, long, self._options, self._notations)
        first = first_measure(wide, long)
        others = [c for m in measures for c in m.columns if c not in first.columns]
        if others and self._options.renames.get("count") is not None:
            doubt = (
                f"{long.name} has further measures, {names_of(others)}. To see their ranges, audit "
                f"it without {option_names.count_column('...')}."
            )
            if not self._account.adopts(doubt, warns=False):
                self._account.facts.append(doubt)
                return [first]
        return measures

    def _read_measure(self, group: Mapping[int, Measure], earlier: list[Part]) -> list[Part]:
        """The parts of one measure: its counts and its amounts. None, if a further one fails."""
        measure = next(iter(group.values()))
        if measure.may_be_ratio and any(measure.columns[0] in part.ratios for part in earlier):
            return []
        try:
            parts = self._parts(group)
        except InputError as error:
            if measure.is_first:
                raise
            if not measure.may_be_ratio:
                self._account.objections.append(not_audited(names_of(measure.columns), error))
                for k, failed in group.items():
                    self._failed[k].update(failed.columns)
            return []
        if measure.may_be_ratio and not all(map(_adds_up, parts)):
            return []
        for k, audited in group.items():
            self._audited[k].update(audited.columns)
        # Melted measures have a factor that tells them apart.
        tags = {MEASURE: None if measure.factor else measure.columns[0]}
        return [
            replace(
                part, tags=tags, is_further=not measure.is_first, may_be_ratio=measure.may_be_ratio
            )
            for part in parts
        ]

    def _parts(self, group: Mapping[int, Measure]) -> list[Part]:
        measures = list(group.values())
        frames = [self._frame(k, measure) for k, measure in group.items()]
        no_totals = {m.factor: () for m in measures if m.factor and not m.has_sums}
        totals = self._options.totals
        options = replace(
            self._options,
            measures=frozenset(plain(column) for m in measures for column in m.beside),
            totals=replace(totals, by_column={**no_totals, **totals.by_column}),
            factors=self._options.factors
            and (*self._options.factors, *(m.factor for m in measures if m.factor)),
            trusts_print=self._options.trusts_print or self._is_inferred(group, frames),
        )
        by_kind = ([f for frame in frames if (f := frame.of_kind(k))] for k in (True, False))
        kinds = list(filter(None, by_kind)) or [frames]
        hierarchies, adopted = self._form.get("hierarchies"), self._account.adopted
        return [read_frames(kind, hierarchies, options, Account(adopted=adopted)) for kind in kinds]

    def _frame(self, k: int, measure: Measure) -> Frame:
        """A further measure may have decimals or signs that the options, for the count, lack."""
        defaults: dict[str, object] = {}
        if not measure.is_first and not measure.factor:
            printed = figures_in(measure.table, measure.columns[0])
            if printed.most_decimals and self._notations.usual.integer:
                defaults |= {"integer": False, "rounded_to": 10.0**-printed.most_decimals}
            if (printed.numbers < 0).any() and not self._notations.usual.marks:
                defaults["negative"] = True
        return self._notations.frame(measure.table, self._given[k].position, **defaults)

    def _is_inferred(self, group: Mapping[int, Measure], frames: list[Frame]) -> bool:
        """Whether the rounding of these frames is our guess, and not the user's statement."""
        return any(
            frame.notation.rounded_to
            != self._notations.of(self._given[k].position, m.columns).rounded_to
            for (k, m), frame in zip(group.items(), frames, strict=True)
            if not m.factor and not m.is_first
        )


def not_audited(subject: str, error: Exception) -> str:
    return f"The marks in {subject} were not audited. {error}"


def _by_measure(by_table: list[list[Measure]]) -> list[dict[int, Measure]]:
    """For each measure, the tables that have it, by their positions. The count comes first.

    Measures are matched by name. A table's only one is the count, unless it has another's name.
    """
    groups: dict[object, dict[int, Measure]] = {}
    for k, measures in enumerate(by_table):
        for measure in measures if len(measures) > 1 else ():
            groups.setdefault(frozenset(map(plain, measure.columns)), {})[k] = measure
    firsts = (name for name, group in groups.items() if any(m.is_first for m in group.values()))
    count = next(firsts, None)
    for k, (measure, *others) in enumerate(by_table):
        if not others:
            name = frozenset(map(plain, measure.columns))
            groups.setdefault(name if name in groups else count, {})[k] = measure
    ordered = sorted(groups, key=lambda name: name != count)
    return [dict(sorted(groups[name].items())) for name in ordered]


def _adds_up(part: Part) -> bool:
    release = part.release
    has_sums = release.relations or any(b.pattern != release.inner for b in release.blocks)
    return bool(has_sums) and not disagreement(release)
