"""Percentages and rates as evidence: find what each column divides, and turn it into constraints.

Every column of numbers that was left out is tried, and so are shares printed after a figure, as in
"12 (4.3%)". A ratio is accepted if the full rows bear it out. With no full row, one that nothing
contradicts is an alternative reading, if the column's header calls it a ratio.
"""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from difflib import SequenceMatcher
from functools import cache

import numpy as np
import pandas as pd

from nfold_apps.core.arrays import Array
from nfold_apps.errors import InputError
from nfold_apps.privacy.reading import headers, marks, option_names
from nfold_apps.privacy.reading import ratio_evidence as evidence
from nfold_apps.privacy.reading.column_figures import ColumnFigures, parse_figures
from nfold_apps.privacy.reading.evidence import SumFit
from nfold_apps.privacy.reading.options import ReadingOptions, StatedRatio
from nfold_apps.privacy.reading.ratio_bases import Base, FigureRows, Terms
from nfold_apps.privacy.reading.ratio_evidence import RatioBounds
from nfold_apps.privacy.reading.ratio_relations import ratio_relations
from nfold_apps.privacy.release import Relations, Release
from nfold_apps.spelling import option
from nfold_apps.tables.frames import Table
from nfold_apps.tables.wording import figure, names_of, plain, shown

# The printed rows on which a ratio is tested, and as many hidden ones.
_SAMPLE_ROWS = 200
# A column whose header calls it a ratio is accepted at this level, with no correction.
_NAMED_LEVEL = 0.05
# The alternatives for one column, each of which costs an audit.
_MOST_ALTERNATIVES = 3
# The columns of a crosstab that are tried as the numerator of one ratio, the likeliest first.
_MOST_NUMERATORS = 12
# The bases for which complements and the like are tried too.
_MOST_VARIED = 12


@dataclass(frozen=True)
class _Ratio:
    """A reading of a column. `offset` picks one column of a melted crosstab as its figure."""

    offset: int | None
    base: Base
    scale: float
    precision: int
    fit: SumFit
    # True if the base is printed nowhere, and is taken from the other rows that share it.
    is_implied: bool = False


class RatioFinder:
    """Reads the ratios in one frame. `columns` are its columns of numbers that were left out.

    Afterwards, `ratios` are those that were read as one, and `bases` those that they divide by.
    """

    def __init__(
        self, release: Release, table: Table, columns: Sequence[Hashable], options: ReadingOptions
    ) -> None:
        self._figures = FigureRows(release, table)
        self._table = table
        self._columns = columns
        self._options = options
        self._account = release.account
        self._integer = release.integer
        self._count = table.find("count")
        self._sample = cache(self._sampled_rows)
        self._terms = cache(self._sampled_terms)
        self.ratios: set[Hashable] = set()
        self.bases: set[Hashable] = set()

    def relations(self) -> Iterator[Relations]:
        has_shares = self._count is not None and self._shares(self._sample(None)).any()
        for column in (*self._columns, *[self._count][: bool(has_shares)]):
            stated = self._options.ratios.get(plain(column), ())
            if stated is None:
                continue
            found = self._stated(column, stated) if stated else self._found(column)
            if found:
                self.ratios.add(column)
                self.bases.add(found.base.column)
                reason = f"it holds in {found.fit.matches:,} printed rows"
                reason = reason if found.fit.matches else "no figure contradicts it"
                self._account.facts.append(f"{self._describe(column, found, 'is')}: {reason}.")
                yield from self._constraints(column, found)
            elif column == self._count:
                self._doubt_shares()

    def _doubt_shares(self) -> None:
        rows = np.flatnonzero(~self._figures.own(self._rows(None)).is_printed)
        for row in rows[self._shares(rows).to_numpy(bool)][:1]:
            self._account.doubts.append(
                f"{self._table.name}, {self._table.row(row)}: a percentage is printed beside a "
                f"hidden count, in {self._table.frame[self._count].iloc[row]!r}. It can give the "
                "count away, but its base was not found."
            )

    def _rows(self, offset: int | None) -> Array:
        step = 1 if offset is None else len(self._figures.melted)
        return np.arange(offset or 0, len(self._table), step)

    def _sampled_rows(self, offset: int | None) -> Array:
        """Printed and hidden rows, spread over the frame in short runs that share totals."""
        rows = self._rows(offset)
        is_printed = self._figures.own(rows).is_printed
        kinds = rows[is_printed], rows[~is_printed]
        return np.concatenate(
            [r[np.arange(len(r)) // 10 % (len(r) // _SAMPLE_ROWS + 1) == 0] for r in kinds]
        )

    def _sampled_terms(self, offset: int | None, base: Base) -> tuple[Terms, Terms]:
        return self._top_and_bottom(base, self._sample(offset))

    def _top_and_bottom(self, base: Base, rows: Array) -> tuple[Terms, Terms]:
        own, other = self._figures.own(rows), self._figures.other(base, rows)
        return (other, own) if base.is_numerator else (own, other)

    def _shares(self, rows: Array) -> pd.Series:
        """The share that is printed after each of these figures, or an empty text."""
        codes, texts = pd.factorize(self._table.frame[self._count].iloc[rows])
        shares = [
            marks.without_annotation(t.strip())[1] if isinstance(t, str) else "" for t in texts
        ]
        return pd.Series(np.array([*shares, ""], object)[codes], dtype=object)

    def _printed(self, column: Hashable, rows: Array) -> ColumnFigures:
        is_inline = column == self._count
        cells = self._shares(rows) if is_inline else self._table.frame[[column]].iloc[rows, 0]
        printed = parse_figures(cells, self._table)
        if not self._options.flags:
            return printed
        # Where a flag hides a figure, the other measures of its row are printed as 0.
        is_false = (printed.high == 0) & ~self._figures.own(rows).is_printed
        low, high = (np.where(is_false, np.nan, end) for end in (printed.low, printed.high))
        return replace(printed, low=low, high=high)

    def _offsets(self, column: Hashable) -> Sequence[int | None]:
        """The columns of a crosstab that a ratio may belong to, those with like headers first."""
        melted = self._figures.melted
        if not melted or column == self._count:
            return [None]
        likeness = [SequenceMatcher(None, plain(column), plain(name)).ratio() for name in melted]
        return sorted(range(len(melted)), key=lambda k: -likeness[k])[:_MOST_NUMERATORS]

    def _tested(
        self, printed: ColumnFigures, offset: int | None, base: Base, scale: float
    ) -> _Ratio:
        """The reading at the finest precision that has no more misses than the coarsest."""
        best = None
        for precision in evidence.PRECISIONS[::-1]:
            bounds = RatioBounds.of(printed, scale, precision, printed.most_decimals)
            terms = self._terms(offset, base.plain)
            fit = evidence.ratio_fit(bounds.as_quotient(base), *terms, self._integer)
            if best and fit.misses > best.fit.misses:
                break
            best = _Ratio(offset, base, scale, precision, fit)
            if fit.misses > fit.matches:
                break
        assert best is not None
        return best

    def _stands_beside_hidden(self, column: Hashable) -> bool:
        rows = self._sample(None)
        hidden = rows[~self._figures.own(rows).is_printed]
        return not np.isnan(self._printed(column, hidden).low).all()

    def _found(self, column: Hashable) -> _Ratio | None:
        named_scale = self._named_scale(column)
        if not (named_scale or self._stands_beside_hidden(column)):
            return None
        bases = [base for base in self._figures.bases(self._columns) if base.column != column]
        tries = len(bases) * len(evidence.SCALES) * len(self._offsets(column))

        def is_accepted(fit: SumFit, tries: int) -> bool:
            is_named = named_scale and fit.holds and fit.p_value < _NAMED_LEVEL
            return bool(
                is_named or (fit.is_proven(1 if named_scale else tries) and fit.matches > 1)
            )

        for offset in self._offsets(column):
            printed = self._printed(column, self._sample(offset))
            readings = [
                self._tested(printed, offset, base, scale)
                for base in bases
                if (scale := evidence.estimated_scale(printed, *self._terms(offset, base)))
            ]
            accepted = [reading for reading in readings if is_accepted(reading.fit, tries)]
            if not accepted and named_scale in (1, 100):
                variants = (v for base in bases[:_MOST_VARIED] for v in base.variants())
                readings = [self._tested(printed, offset, v, named_scale) for v in variants]
                accepted = [r for r in readings if r.fit.is_proven(len(readings))]
            if accepted:
                return min(accepted, key=lambda r: (r.fit.misses, r.precision, -r.fit.matches))
        offset = self._offsets(column)[0]
        printed = self._printed(column, self._sample(offset))
        if np.isnan(printed.low).all():
            return None
        plausible = (self._tested(printed, offset, base, named_scale or 1.0) for base in bases)
        holding = [r for r in plausible if r.fit.holds and self._applies(r)] if named_scale else []
        implied = [self._implied(printed, offset, b, named_scale) for b in bases if b.axes]
        for reading in sorted(implied, key=lambda r: -r.fit.matches):
            if is_accepted(reading.fit, len(implied)):
                # Where the total has a row, that hidden figure is the base.
                is_total = any(other.base == reading.base for other in holding)
                has_rows = self._figures.has_rows(self._terms(offset, reading.base)[1])
                doubt = (
                    f"{self._describe(column, replace(reading, is_implied=False), 'may be')}, "
                    f"though that total is not printed. If it is, say so with {option('ratios')}."
                )
                is_sum = is_total and (has_rows or self._account.adopts(doubt, warns=False))
                return replace(reading, is_implied=not is_sum)
        for reading in sorted(holding, key=lambda r: -r.fit.matches)[:_MOST_ALTERNATIVES]:
            doubt = (
                f"{self._describe(column, reading, 'may be')}, but too few rows show it. Say what "
                f"it is with {option('ratios')}, or pass {option_names.ratio(column, None)}."
            )
            if self._account.adopts(doubt, warns=False):
                return reading
        return None

    def _applies(self, reading: _Ratio) -> bool:
        top, bottom = self._terms(reading.offset, reading.base)
        return not (reading.base.is_numerator or top.is_same(bottom).all())

    def _implied(
        self, printed: ColumnFigures, offset: int | None, base: Base, scale: float | None
    ) -> _Ratio:
        top, total = self._terms(offset, base)
        bounds = RatioBounds.of(printed, scale or 1.0, evidence.CELL_DIGITS, 0)
        _, fit = evidence.implied_bases(bounds, top, _identities(total))
        return _Ratio(offset, base, scale or 1.0, evidence.CELL_DIGITS, fit, is_implied=True)

    def _named_scale(self, column: Hashable) -> float | None:
        """The scale that a header or a per cent sign suggests; None if neither suggests a ratio."""
        source = self._table.source
        if source and column in source.percent_columns:
            return 1.0
        cells = self._table.frame[[column]].iloc[self._sample(None), 0]
        if column == self._count or cells.astype(str).str.endswith("%").any():
            return 100.0
        if per := re.search(r"(?i)(?:per|/|je|pour|por)[ _]?(10[0,. ]*0)(k?)\b", str(column)):
            return float(re.sub(r"\D", "", per[1])) * (1000 if per[2] else 1)
        if not headers.reads_as(headers.RATIO, column):
            return None
        is_fraction = not (self._printed(column, self._sample(None)).numbers > 1).any()
        return 1.0 if is_fraction and not headers.reads_as(headers.PERCENT, column) else 100.0

    def _stated(self, column: Hashable, stated: StatedRatio) -> _Ratio | None:
        """The reading that `ratios=` gives; None if it concerns another measure."""
        figures = self._figures
        if stated.factors:
            base = Base(tuple(map(self._axis, stated.factors)))
            offsets, scale = self._offsets(column), self._named_scale(column) or 100.0
        else:
            own = figures.melted or (self._count,)
            names = {plain(name): name for name in (*self._columns, *own)}
            top, bottom = (
                names.get(plain(name)) for name in (stated.numerator, stated.denominator)
            )
            if top is None or bottom is None or not {top, bottom} & set(own):
                return None
            mine, other = (top, bottom) if top in own else (bottom, top)
            base = Base(column=other, is_numerator=mine != top)
            offsets, scale = [own.index(mine) if figures.melted else None], stated.scale
        readings = []
        for offset in offsets:
            printed = self._printed(column, self._sample(offset))
            shown_scale = evidence.estimated_scale(printed, *self._terms(offset, base))
            is_fraction = bool(stated.factors) and shown_scale == 1
            readings.append(self._tested(printed, offset, base, 1.0 if is_fraction else scale))
        best = min(readings, key=lambda reading: reading.fit.misses)
        if not (best.fit.holds or best.fit.is_proven(1)):
            if stated.factors and self._options.audited:
                return None
            rows = self._sample(best.offset)
            bounds = RatioBounds.of(self._printed(column, rows), best.scale, evidence.WHOLE_UNIT, 0)
            terms = self._terms(best.offset, base)
            row = int(rows[evidence.is_contradicted(bounds, *terms, self._integer)].min())
            why = f"does not fit {option('ratios')}, by which {self._describe(column, best, 'is')}"
            self._table.fail(column, row, why)
        return best

    def _axis(self, name: Hashable) -> int:
        factors = self._figures.release.factors
        for axis, factor in enumerate(factors):
            if any(plain(naming.column) == plain(name) for naming in factor.namings):
                return axis
        known = names_of([factor.name for factor in factors])
        raise InputError(f"{option('ratios')} names {shown(name)}, but the factors are {known}")

    def _describe(self, column: Hashable, ratio: _Ratio, verb: str) -> str:
        figures = self._figures
        subject = "The share after a figure" if column == self._count else shown(column)
        own = "the figure" if ratio.offset is None else shown(figures.melted[ratio.offset])
        other = figures.describe(ratio.base)
        if ratio.is_implied:
            return f"{subject} {verb} in proportion to {own} within {other}"
        top, bottom = (other, own) if ratio.base.is_numerator else (own, other)
        if ratio.base.is_rest:
            bottom = f"its sum with {bottom}"
        if ratio.base.is_complement:
            top = f"the complement of {top}"
        return f"{subject} {verb} {top} over {bottom}, times {figure(ratio.scale)}"

    def _constraints(self, column: Hashable, ratio: _Ratio) -> Iterator[Relations]:
        rows = self._rows(ratio.offset)
        sampled = self._printed(column, self._sample(ratio.offset))
        if not ratio.is_implied:  # Only the rows with something hidden need to be parsed.
            own = self._figures.own(rows)
            is_open = own.lower < own.upper
            if ratio.base.column not in self._columns:
                other = self._figures.other(ratio.base, rows)
                is_open |= other.lower < other.upper
            rows = rows[is_open]
        printed = self._printed(column, rows)
        bounds = RatioBounds.of(printed, ratio.scale, ratio.precision, sampled.most_decimals)
        bounds = bounds.as_quotient(ratio.base)
        top, bottom = self._top_and_bottom(ratio.base, rows)
        if ratio.is_implied:
            bottom, _ = evidence.implied_bases(bounds, top, _identities(bottom))
        elif (
            ratio.scale == 100
            and ratio.base == ratio.base.plain
            and not (np.append(sampled.numbers, printed.numbers) > 100).any()
        ):
            # A part is at most its whole, also where its percentage is hidden.
            is_mark = np.isnan(bounds.lower) & (ratio.base.column is not None)
            bounds = replace(
                bounds,
                lower=np.where(is_mark, -np.inf, bounds.lower),
                upper=np.where(is_mark, 1.0, np.minimum(bounds.upper, 1.0)),
            )
        if self._is_from_rounded(sampled, ratio):
            # It then tells only what the figure would be, were it rounded and printed.
            errors = (top.upper - top.lower)[top.is_printed].max(initial=0) / 2
            with np.errstate(divide="ignore", invalid="ignore"):
                slack = np.where(bottom.is_printed & ~top.is_printed, errors / bottom.lower, np.nan)
            bounds = replace(bounds, lower=bounds.lower - slack, upper=bounds.upper + slack)
        yield from ratio_relations(self._figures, column, rows, bounds, top, bottom)

    def _is_from_rounded(self, printed: ColumnFigures, ratio: _Ratio) -> bool:
        """Whether the figures are rounded, and the ratio fits them just as they are printed."""
        top, bottom = self._terms(ratio.offset, ratio.base)
        is_rounded = top.is_printed & (top.lower < top.upper)
        if ratio.is_implied or not is_rounded.any():
            return False

        def as_printed(terms: Terms) -> Terms:
            is_middle = terms.is_printed & (terms.lower > 0)
            middle = (np.maximum(terms.lower, 0) + terms.upper) / 2
            lower, upper = (np.where(is_middle, middle, end) for end in (terms.lower, terms.upper))
            return replace(terms, lower=lower, upper=upper)

        bounds = RatioBounds.of(printed, ratio.scale, ratio.precision, printed.most_decimals)
        fit = evidence.ratio_fit(
            bounds.as_quotient(ratio.base), as_printed(top), as_printed(bottom), False
        )
        return fit.holds or fit.is_proven(1)


def _identities(terms: Terms) -> Array:
    """A number for each row, equal where the term is the same sum."""
    return np.asarray(terms.places * (terms.patterns.max(initial=0) + 2) + terms.patterns)
