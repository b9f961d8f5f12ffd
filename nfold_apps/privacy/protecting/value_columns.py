"""Read the columns of the input that are not factors: counts, amounts, weights and waivers."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.errors import InputError
from nfold_apps.privacy.protecting import input_warnings
from nfold_apps.privacy.protecting.confidential_source import ConfidentialSource
from nfold_apps.privacy.protecting.responses import Responses
from nfold_apps.privacy.protecting.summed_table import summed_responses
from nfold_apps.privacy.reading.options import as_tuple
from nfold_apps.spelling import option, spelled
from nfold_apps.tables.frames import Table
from nfold_apps.tables.wording import names_of, plain, shown

# Numbers with up to this many decimals are taken to be exact decimal numbers.
_MOST_DECIMALS = 9


@dataclass(frozen=True)
class ValueColumns:
    """The arguments of `protect` that say what the rows hold, as the user gave them."""

    count: Hashable | None
    value: Hashable | None
    contributor: Hashable | None
    weights: Hashable | None
    top: object
    contributors: Hashable | None
    waivers: object
    negative: bool

    @property
    def is_summed(self) -> bool:
        return self.top is not None or self.contributors is not None

    @property
    def is_magnitude_table(self) -> bool:
        return self.value is not None or self.is_summed

    @property
    def has_row_per_cell(self) -> bool:
        """Whether the input is long counts or a summed table, and so not records."""
        return self.is_summed or (self.count is not None and self.value is None)

    @property
    def given(self) -> list[str]:
        """The names of the arguments that were passed, but for `count`, which has a default."""
        names = ("value", "contributor", "weights", "top", "contributors", "waivers")
        given = [name for name in names if getattr(self, name) is not None]
        return given + ["negative"] * self.negative

    def check(self) -> None:
        """Refuse arguments that do not go together."""
        summed = option("top" if self.top is not None else "contributors")
        if self.is_summed and self.contributor is not None:
            raise InputError(
                f"{option('contributor')} says whose a record is, and {summed} is for a table that "
                "is summed already. Pass only one of them."
            )
        if self.is_summed and self.weights is not None:
            raise InputError(
                f"{option('weights')} goes with records, and {summed} with a table that is summed "
                "already. Give that table's amounts as they are to be printed."
            )
        if self.top is not None and not as_tuple(self.top):
            raise InputError(f"{option('top')} names no column")
        for name in ("contributor", "negative"):
            if name in self.given and not self.is_magnitude_table:
                raise InputError(
                    f"{_flag(name)} goes with {option('value')}, the column of each record's amount"
                )
        if self.weights is not None and self.has_row_per_cell:
            raise InputError(
                f"{option('weights')} goes with records. To count them, pass {_as_records()}; to "
                f"add up their amounts, name that column with {option('value')}."
            )
        waivers = as_tuple(self.waivers)
        if self.is_summed and len(waivers) > len(as_tuple(self.top)):
            raise InputError(
                f"In a table that is summed already, {option('waivers')} names at most one column "
                f"for each of {option('top')}, in the same order"
            )
        if self.waivers is not None and not self.is_summed and len(waivers) != 1:
            raise InputError(
                f"{option('waivers')} names one column, unless it goes with {option('top')}"
            )


@dataclass(frozen=True)
class RowValues:
    """What the rows hold beside their labels."""

    # By row: what it adds to its cell.
    amounts: Array
    # Their places are rows.
    responses: Responses
    # The columns that they were read from. That of the amounts or counts comes first.
    columns: list[Hashable]
    # How many decimals an exact sum of the amounts has; None if there is no such number.
    decimals: int | None
    # What one person adds to a count at least: 1, or the least weight. It is 0 for amounts.
    least_count: float


def read_values(source: ConfidentialSource, arguments: ValueColumns) -> RowValues:
    named = _named_columns(source, arguments)
    arguments_in_order = sorted(named, key=lambda argument: argument not in ("value", "count"))
    columns = [column for argument in arguments_in_order for column in named[argument]]
    if arguments.is_summed:
        amounts = source.amounts(named["value"][0], negative=arguments.negative)
        responses = summed_responses(source, amounts, named, negative=arguments.negative)
        return RowValues(amounts, responses, columns, _decimals(amounts), 0.0)

    rows = contributors = np.arange(len(source))
    amounts = respondents = np.ones(len(source))
    has_waiver = np.zeros(len(source), bool)
    if "value" in named:
        amounts = source.amounts(named["value"][0], negative=arguments.negative)
    elif "count" in named:
        amounts = respondents = _counts(source, named["count"][0])
    if "contributor" in named:
        coded = source.coded(named["contributor"][0])
        contributors = coded.codes
        input_warnings.warn_of_lookalike_contributors(source, named["contributor"][0], coded)
    if "waivers" in named:
        has_waiver = _waivers(source, named["waivers"][0], contributors)
    responses = Responses(rows, contributors, amounts, np.abs(amounts), respondents, has_waiver)
    least_count = 0.0 if arguments.is_magnitude_table else 1.0
    values = RowValues(amounts, responses, columns, _decimals(amounts), least_count)
    return _weighted(values, source, named["weights"][0]) if "weights" in named else values


def _named_columns(
    source: ConfidentialSource, arguments: ValueColumns
) -> dict[str, list[Hashable]]:
    """By argument, the columns that it names. `count` is there only for long counts."""
    named: dict[str, list[Hashable]] = {}
    argument_of: dict[Hashable, str] = {}
    for argument in arguments.given:
        given = getattr(arguments, argument)
        if argument == "negative":
            continue
        for name in as_tuple(given) if argument in ("top", "waivers") else [given]:
            column = source.column_of(argument, name)
            if column in argument_of:
                raise InputError(
                    f"{option(argument)} names {shown(column)}, which "
                    f"{option(argument_of[column])} names already"
                )
            argument_of[column] = argument
            named.setdefault(argument, []).append(column)
    count = None if arguments.count is None else source.find(plain(arguments.count))
    has_count = count is not None and count not in argument_of
    if arguments.value is not None:
        if has_count:
            advice = (
                f"If it holds the number of contributors, name it with {option('contributors')}. "
                f"If not, pass {spelled('count=None', '--records')} and {option('factors')}."
                if arguments.is_summed
                else f"If each row is one record all the same, pass {_as_records()} and "
                f"{option('factors')}."
            )
            needs = "names the amounts" if arguments.is_summed else "needs one record a row"
            raise InputError(
                f"{option('value')} {needs}, but {source.name} has a column {shown(count)}. "
                + advice
            )
    elif has_count:
        named["value" if arguments.is_summed else "count"] = [count]
    elif arguments.is_summed:
        raise InputError(f"Name the column of each cell's amount with {option('value')}")
    elif arguments.count is not None:
        source.refuse_record_as_header()
        raise InputError(
            f"{source.name} has no column {shown(arguments.count)}. Its columns are "
            f"{names_of(source.frame.columns)}. Name the counts with {option('count')}, or pass "
            f"{_as_records()} if each row is one record. If it is a crosstab, "
            f"{spelled('read it with privacy.from_crosstab', 'pass --crosstab')}."
        )
    return named


def _counts(source: ConfidentialSource, column: Hashable) -> Array:
    why = (
        "is not a whole number. For amounts, give the records, and name their column with "
        f"{option('value')}."
    )
    counts = source.to_integers(source.signed_numbers(column), column, why)
    # No true count is negative, so quoting a negative integer discloses nothing.
    if (is_negative := counts < 0).any():
        Table.fail(source, column, int(is_negative.argmax()), "is negative")
    return counts


def _waivers(source: ConfidentialSource, column: Hashable, contributors: Array) -> Array:
    """A waiver is a contributor's, so all of their records must agree on it."""
    has_waiver = source.flags(column)
    first_rows = np.unique(contributors, return_index=True)[1][contributors]
    if (differs := has_waiver != has_waiver[first_rows]).any():
        row = int(differs.argmax())
        why = f"differs from that in {source.row(first_rows[row])}, which is the same contributor's"
        source.fail(column, row, why)
    return has_waiver


def _weighted(values: RowValues, source: ConfidentialSource, column: Hashable) -> RowValues:
    weights = source.signed_numbers(column)
    source.refuse(weights <= 0, column, "is not above 0, as a sampling weight must be")
    amounts = values.amounts * weights
    decimals = None
    if values.decimals is not None and (of_weights := _decimals(weights)) is not None:
        decimals = values.decimals + of_weights
    responses = replace(values.responses, amounts=amounts)
    least_count = values.least_count * float(weights.min())
    return RowValues(amounts, responses, values.columns, decimals, least_count)


def _decimals(numbers: Array) -> int | None:
    for decimals in range(_MOST_DECIMALS + 1):
        if (np.round(numbers, decimals) == numbers).all():
            return decimals
    return None


def _as_records() -> str:
    return spelled("count=None", "--records")


def _flag(name: str) -> str:
    return spelled("negative=True", "--negative") if name == "negative" else option(name)
