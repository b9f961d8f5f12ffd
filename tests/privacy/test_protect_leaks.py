"""What a reader learns from privacy.protect beside the figures. All data is made up."""

import calendar
import re
import warnings
from dataclasses import replace
from fractions import Fraction

import families
import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given, settings
from reader import Reader, guard_failures, what_it_says
from reference import seeds

from nfold_apps import InputError, privacy
from nfold_apps.privacy.protecting import given_totals, suppression
from nfold_apps.privacy.protecting.guards import Guards

TREES = ["oak", "ash", "yew", "elm", "fir", "box", "lime", "pine"]


def labels_of(release, name):
    return [label for label in release.table[name].unique() if label != "Total"]


def with_warnings(table, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return privacy.protect(table, **options), [str(warning.message) for warning in caught]


def grid(rng, *sizes, high=40):
    levels = [rng.permutation(TREES)[:size] for size in sizes]
    cells = pd.MultiIndex.from_product(levels, names=list("abc")[: len(sizes)]).to_frame(
        index=False
    )
    is_small = rng.random(len(cells)) < 0.25
    is_small[rng.integers(len(cells))] = True
    small, large = rng.integers(1, 5, len(cells)), rng.integers(5, high, len(cells))
    return cells.assign(count=np.where(is_small, small, large))


# The order of rows


def by_margin(cells, ascending):
    sizes = cells.groupby("a")["count"].transform("sum")
    return cells.loc[sizes.sort_values(ascending=ascending, kind="stable").index]


SORTS = {
    "by count": lambda cells, ascending: cells.sort_values("count", ascending=ascending),
    "by margin": by_margin,
    "within the last factor": lambda cells, ascending: cells.sort_values(
        [*cells.columns[1:-1], "count"], ascending=ascending
    ),
}


@pytest.mark.parametrize("sort", SORTS)
@given(seeds)
@settings(max_examples=25)
def test_rows_sorted_by_size_do_not_rank_hidden_figures(sort, seed):
    rng = np.random.default_rng(seed)
    cells = grid(rng, *[(5,), (2,), (4, 3), (2, 2), (3, 2, 2)][seed % 5], high=9)
    given_rows, options = SORTS[sort](cells, bool(rng.integers(2))), {}
    if rng.random() < 0.3:
        towns = given_rows[["a"]].drop_duplicates()
        options["hierarchies"] = [towns.assign(county=np.where(towns.a < "g", "East", "West"))]
    if rng.random() < 0.3:
        options |= {"method": "round", "base": 5}
    else:
        options["threshold"] = 5
    release = with_warnings(given_rows, **options)[0]
    figures = release.table[release.table.a.isin(TREES)]
    if sort == "by margin":
        figures = figures[(figures.iloc[:, 1:-1] == "Total").all(axis=1)]
    if "base" in options:
        # Two figures that are printed alike could be ranked by their order.
        is_at_risk = figures.duplicated(list(figures.columns[1:]))
        is_at_risk &= sort == "by margin" or (figures.iloc[:, 1:-1] != "Total").all(axis=1)
    else:
        is_at_risk = figures["count"] == "x"
    if is_at_risk.any():
        assert list(figures.a.unique()) == sorted(set(cells.a))
    # The rows moved with their figures.
    truth = families.with_totals(cells).merge(release.cells, on=list(cells.columns[:-1]))
    assert truth.count_x.tolist() == truth.count_y.tolist()
    if "threshold" in options:
        is_printed = release.table["count"] != "x"
        assert (release.table["count"] == release.cells["count"])[is_printed].all()


@given(seeds)
@settings(max_examples=25)
def test_tables_that_print_alike_come_in_one_order(seed):
    rng = np.random.default_rng(seed)
    labels, counts = rng.permutation(TREES)[:6], rng.integers(5, 90, 6)
    labels = pd.Categorical(labels, labels) if seed % 2 else labels
    hidden, tables = rng.choice(6, 2, replace=False), []
    for pair in ([1, 4], [4, 1]):
        counts[hidden] = pair
        tables.append(with_warnings({"a": labels, "count": counts}, threshold=5)[0].table)
    assert tables[0].equals(tables[1])


@given(seeds)
@settings(max_examples=10)
def test_the_order_of_records_does_not_show(seed):
    rng = np.random.default_rng(seed)
    labels = [*TREES[:4], 7] if seed % 2 else TREES[:5]
    people, tables = pd.DataFrame({"a": pd.Series(labels).repeat([30, 2, 9, 14, 1])}), []
    for _ in range(2):
        people = people.sample(frac=1, random_state=rng)
        towns = people.drop_duplicates()
        lookup = [towns.assign(county=np.where(towns.a.isin(TREES[:2]), "West", "East"))]
        for options in ({}, {"hierarchies": lookup}):
            tables.append(privacy.protect(people, count=None, threshold=5, **options).table)
    assert [list(table.a) for table in tables[:2]] == [list(table.a) for table in tables[2:]]


def test_absent_rows_do_not_show_in_the_order():
    # In the order of first appearance, v before u would show that the hidden (p, u) is zero.
    cells = pd.DataFrame({"a": list("ppqqq"), "b": list("vwuvw"), "count": [2, 9, 8, 7, 30]})
    assert labels_of(privacy.protect(cells, threshold=5, zeros="hide"), "b") == list("uvw")


@pytest.mark.parametrize(
    "labels",
    [
        calendar.month_abbr[1:7],
        ["Nov 2023", "Dec 2023", "Jan 2024", "Feb 2024"],
        list(calendar.day_name),
        ["Under 5", "5-9", "10-14", "15 to 64", "65+", "Unknown"],
        ["<500", "500-999", "1,000-4,999", "over 5,000"],
        ["low", "medium", "high"],
        ["Very low", "Low", "Medium", "High", "Very high"],
        ["(-inf, -10]", "(-10, -5]", "(-5, 0]", "(0, 5]", "(5, 10]", "(10, inf]"],
        ["<500", "500-1k", "1k-5k", "5k-10k", "10k-1m", "1m+"],
        ["Q3 2020", "Q4 2020", "Q1 2021", "Q2 2021"],
        [8, 9, 10, 11],
        pd.Categorical(TREES, TREES, ordered=True),
    ],
    ids=str,
)
def test_an_order_with_a_meaning_survives_even_where_sizes_follow_it(labels):
    counts = [2, 11, 23, 47, 95, 191, 383, 767][: len(labels)]
    release = privacy.protect({"a": labels, "count": counts}, threshold=5)
    assert labels_of(release, "a") == list(labels)
    records = pd.DataFrame({"a": labels}).sample(frac=1, random_state=0)
    release = privacy.protect(records.loc[records.index.repeat(6)], count=None, threshold=5)
    assert labels_of(release, "a") == list(labels)


def test_any_order_survives_that_print_shows_not_to_be_by_size():
    cells = pd.DataFrame({"a": TREES[:6], "count": [40, 2, 91, 8, 17, 63]})
    assert labels_of(privacy.protect(cells, threshold=5), "a") == TREES[:6]
    lookup = pd.DataFrame({"a": TREES[5::-1], "county": ["West"] * 2 + ["East"] * 4})
    release = privacy.protect(cells, threshold=5, hierarchies=[lookup])
    assert labels_of(release, "a") == [*lookup.a, "West", "East"]
    few = cells[:5].astype({"a": pd.CategoricalDtype(TREES[:5])})
    assert labels_of(privacy.protect(few, threshold=5), "a") == TREES[:5]


@pytest.mark.parametrize(
    ("labels", "counts"),
    [
        ([*TREES[:5], "Other"], [40, 30, 6, 6, 1, 50]),
        (["Unknown", *TREES[:5]], [10, 40, 30, 6, 6, 1]),
        ([*TREES, "abroad"], [90, 80, 70, 40, 30, 6, 6, 1, 50]),
        (pd.Categorical(TREES[:4], TREES[:4]), [30, 6, 6, 1]),
    ],
)
def test_an_order_by_size_is_seen_beside_a_residual_and_in_few_categories(labels, counts):
    # In the order given, x, 6, x with a sum of 7 could only be 6, 6, 1.
    release = privacy.protect({"a": labels, "count": counts}, threshold=5)
    expected = sorted(labels, key=lambda label: (label in ("Other", "Unknown"), label))
    assert labels_of(release, "a") == expected


def test_other_orders_by_size_are_seen_in_print():
    cells = pd.DataFrame({"a": TREES, "count": [90, 41, 23, 2, 77, 52, 18, 3]})
    lookup = cells[["a"]].assign(county=["East"] * 4 + ["West"] * 4)
    within_groups = privacy.protect(cells, threshold=5, hierarchies=[lookup])
    cells = cells.sort_values("count")
    categories = privacy.protect(cells.astype({"a": pd.CategoricalDtype(cells.a)}), threshold=5)
    years = pd.concat([cells.assign(b=1), cells.assign(b=2, count=[70, 9, 88, 6, 31, 12, 64, 20])])
    for release in (within_groups, categories, privacy.protect(years, threshold=5)):
        assert labels_of(release, "a")[:8] == sorted(TREES)


# What a label tells


@given(seeds)
@settings(max_examples=15)
def test_a_reader_knows_that_a_label_from_records_counts_someone(seed):
    rng = np.random.default_rng(seed)
    people = pd.DataFrame({"a": np.repeat(TREES[:4], [25, 1, 1, rng.choice([1, 2, 9])])})
    if seed % 2:
        people["b"] = rng.choice(["u", "v"], len(people))
    table = {"table": people, "count": None} if seed % 3 else {"table": people.value_counts()}
    release, _ = with_warnings(**table, threshold=5, zeros="hide")
    reader, (low, high) = (
        Reader(release.table, list(people)),
        what_it_says(release.table["count"], 0),
    )
    is_margin = (release.table[list(people)] != "Total").sum(axis=1) == 1
    for row in np.flatnonzero(release.cells["count"].between(1, 4)):
        lower, upper = reader.range_of(reader.sums[row], np.maximum(low, is_margin), high)
        assert lower < upper


def refused_or_released(table):
    """The release or None, and the error or the warnings."""
    try:
        release, said = with_warnings(table, threshold=5)
    except InputError as error:
        return None, str(error)
    return release, " ".join(said)


def assert_protected_with(groups, release):
    table = release.table
    reader = Reader(table, list(table.columns[:-1]), groups=groups)
    for row in np.flatnonzero(release.cells.status == "primary")[:3]:
        lower, upper = reader.range_of(reader.sums[row], *what_it_says(table["count"]))
        assert lower < upper


@given(seeds)
@settings(max_examples=10)
def test_subtotals_under_any_name_are_noticed(seed):
    rng = np.random.default_rng(seed)
    cells = grid(rng, *[(6,), (6, 3), (8, 2, 2)][seed % 3], high=200)
    others, towns = list(cells.columns[1:-1]), cells.a.unique()
    parts = [cells[cells.a.isin(group)] for group in np.split(towns, [rng.integers(2, 5)])]
    sums = [
        part.assign(a=name).groupby(["a", *others], sort=False, as_index=False).sum()
        for part, name in zip(parts, ["North", "South"], strict=True)
    ]
    layouts = [
        [parts[0], sums[0], parts[1], sums[1]],
        [sums[0], parts[0], sums[1], parts[1]],
        [*parts, *sums],
        [*sums, *parts],
    ]
    for layout in layouts:
        release, said = refused_or_released(pd.concat(layout, ignore_index=True))
        if said:
            assert re.search(r"of 'a' (is a|may be sums)", said)
            # A warning comes with a table, in which the sum may have a hidden part.
            assert release is None or not re.search("North|South", said)
        else:
            groups = {"North": parts[0].a.unique(), "South": parts[1].a.unique()}
            assert_protected_with(groups, release)


@pytest.mark.parametrize(
    "table",
    [
        {"Leeds": 2, "York": 4017, "Hull": 2210, "Yorkshire": 6229, "Bath": 3011, "Wells": 1723},
        {"Leeds": 2, "York": 4017, "North": 4019, "Bath": 3011, "Wells": 1723},
        {"Bath": 301, "England": 873, "Leeds": 2, "Wells": 170, "York": 400},
        {"0-4": 2, "5-15": 40, "16-64": 100, "65+": 33, "Under 16": 42},
        {"14": 2, "15": 9, "16": 20, "17": 33, "<16": 11},
        {"0-64": 90, "65-79": 20, "80+": 3, "over 64": 23},
        {"EU": 45, "of which France": 40, "of which Malta": 2, "Asia": 33},
    ],
    ids=str,
)
def test_a_single_sum_among_the_levels_is_noticed(table):
    with (
        warnings.catch_warnings(action="error"),
        pytest.raises((InputError, UserWarning), match=r"is a subtotal|may be sums|no hierarchy"),
    ):
        privacy.protect(table, threshold=5)


def test_tables_without_sums_seldom_get_a_warning():
    rng, warned = np.random.default_rng(0), 0
    for _ in range(200):
        size = rng.integers(3, 9)
        counts = np.ceil(rng.lognormal(rng.uniform(2, 8), rng.uniform(0.2, 2), size))
        counts[rng.integers(size)] = rng.integers(1, 5)
        with warnings.catch_warnings(record=True, action="always") as caught:
            given_totals.refuse_totals(pd.DataFrame({"a": TREES[:size]}), counts, integer=True)
        warned += bool(caught)
    assert warned <= 2
    leukaemias = {"ALL": 12, "AML": 30, "CLL": 3, "CML": 21}
    assert not with_warnings(leukaemias, threshold=5)[1]
    assert with_warnings(leukaemias | {"ALL": 60}, threshold=5)[1]


# The guards


def level_of(records):
    """By the p% rule, with p = 20."""
    shares = np.append(records.groupby("firm").amount.sum().nlargest(2), [0, 0])
    return max(0.2 * shares[0] - (records.amount.sum() - shares[:2].sum()), 0)


def ragged_case(seed):
    """Records, their hierarchy and its groups. One firm dominates the trades that lack a group."""
    rng = np.random.default_rng(seed)
    trades, size = list("pqrstuv"), 45
    lookup = pd.DataFrame({"a": trades, "sector": [*"pq", "RS", "RS", "t", "UV", "UV"]})
    if seed % 2:
        lookup["division"] = [*"pq", *["RST"] * 3, "UV", "UV"]
    records = pd.DataFrame({"a": [*trades, *rng.choice(trades[2:], size - 7)]})
    records = records.assign(firm=rng.integers(1, 30, size), amount=rng.integers(50, 150, size))
    large = [0, 1, *rng.integers(2, size, 2)]
    records.loc[large, "amount"], records.loc[large[: rng.integers(1, 5)], "firm"] = 900, 0
    if seed % 3 == 0:
        records.insert(1, "b", rng.choice(["y", "z"], size))
    groups = {
        group: list(members)
        for column in lookup.columns[1:]
        for group, members in lookup.groupby(column).a
        if len(members) > 1
    }
    return records, lookup, groups


def protected(records, lookup):
    options = {"value": "amount", "contributor": "firm", "p_percent": 20}
    return privacy.protect(records, hierarchies=[lookup], **options)


def leaks_of(records, lookup, groups):
    tiers = [lookup[column] for column in lookup]
    return guard_failures(protected(records, lookup).table, records, level_of, groups, tiers=tiers)


@given(seeds)
@settings(max_examples=12)
def test_the_guards_hold_in_a_ragged_hierarchy(seed):
    records, lookup, groups = ragged_case(seed)
    assert not leaks_of(records, lookup, groups)


@given(seeds)
@settings(max_examples=12)
def test_a_sum_across_branches_of_a_hierarchy_is_guarded(seed):
    rng = np.random.default_rng(seed)
    lookup = pd.DataFrame({"a": list("pqrstu"), "sector": ["PQ", "PQ", "RS", "RS", "TU", "TU"]})
    if seed % 2:
        lookup["division"] = ["PQ", "PQ", *["RSTU"] * 4] if seed % 4 == 1 else "Economy"
    # One firm dominates r and t, and their sectors. Those hide each other, but not r + t.
    rows = [("r", 0, 8000), ("r", 1, 4), ("r", 2, 3), ("t", 0, 7000), ("t", 3, 5), ("t", 4, 2)]
    rows += [(a, 10 * ord(a) + k, rng.integers(200, 300)) for a in "pqsu" for k in range(6)]
    records = pd.DataFrame(rows, columns=["a", "firm", "amount"])
    if seed % 3 == 0:
        others = records.assign(firm=records.firm + 5, amount=2 * records.amount)
        records = pd.concat([records.assign(b="y"), others.assign(b="z")])
    groups = {g: list(a) for column in lookup.columns[1:] for g, a in lookup.groupby(column).a}
    assert not leaks_of(records, lookup, groups)


def test_the_proof_refuses_a_sum_across_branches(monkeypatch):
    lookup = pd.DataFrame({"a": list("pqrst"), "sector": ["PQ", "PQ", "RS", "RS", "T"]})
    rows = [("r", 0, 800), ("r", 1, 4), ("t", 2, 5), ("t", 0, 200)]
    rows += [(a, 10 * ord(a) + k, 170 + ord(a)) for a in "pqs" for k in range(6)]
    records = pd.DataFrame(rows, columns=["a", "firm", "amount"])
    groups = {group: list(members) for group, members in lookup.groupby("sector").a}
    assert not leaks_of(records, lookup, groups)
    monkeypatch.setattr(Guards, "_on_sum", lambda *_: ())
    with pytest.raises(ArithmeticError, match="a sum or a lone contributor"):
        protected(records, lookup)


@pytest.mark.parametrize("guard", [("_on_sum", lambda *_: ()), ("insiders", None)])
@given(seeds)
@settings(max_examples=10)
def test_the_proof_refuses_just_what_a_search_without_a_guard_gives_away(guard, seed):
    records, lookup, groups = ragged_case(seed)
    verdicts, check = [], suppression.unguarded_figures

    def only_noted(*arguments):
        verdicts.append(check(*arguments))
        return verdicts[-1] & False

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Guards, *guard)
        patch.setattr(suppression, "unguarded_figures", only_noted)
        leaks = leaks_of(records, lookup, groups)
        assert verdicts[0].any() == bool(leaks)
        if leaks:
            patch.setattr(suppression, "unguarded_figures", check)
            with pytest.raises(ArithmeticError, match="The audit refused the pattern"):
                protected(records, lookup)


@pytest.mark.parametrize("moves", [[{0: 1e4}, {0: -50}], [{0: 50, 1: -50}, {0: -50, 1: 50}]])
def test_the_proof_takes_no_move_of_a_printed_amount(monkeypatch, moves):
    search = suppression.find_pattern

    def with_primaries_alone(problem, *rest):
        choice = search(problem, *rest)
        choice.is_hidden[:], choice.moves = problem.is_always_hidden, moves
        return choice

    monkeypatch.setattr(suppression, search.__name__, with_primaries_alone)
    records = pd.DataFrame({"a": list("prrrrsssss"), "amount": [50, *[30] * 4, *[41] * 5]})
    with pytest.raises(ArithmeticError, match="The audit refused the pattern, for"):
        privacy.protect(records, value="amount", p_percent=20)


@pytest.mark.parametrize("is_safe", [True, False])
@pytest.mark.parametrize("moves", [[], [{0: 1e4}], [{0: 1e4, 1: -1e4}, {1: 1e4, 0: -1e4}]])
def test_the_proof_takes_no_move_on_trust(monkeypatch, moves, is_safe):
    search = suppression.find_pattern

    def with_other_moves(problem, requirements, guards, *rest):
        if not is_safe:
            problem, guards = replace(problem, insiders=None), None
        choice = search(problem, requirements, guards, *rest)
        choice.moves = moves
        return choice

    monkeypatch.setattr(suppression, search.__name__, with_other_moves)
    records = pd.DataFrame({"a": list("pqrrrrsssss"), "amount": [50, 60, *[30] * 4, *[41] * 5]})
    if is_safe:
        release = privacy.protect(records, value="amount", p_percent=20)
        assert release.table["count"].tolist() == ["x", "x", "x", 205, 435]
    else:
        with pytest.raises(ArithmeticError, match="a lone contributor gives away"):
            privacy.protect(records, value="amount", p_percent=20)


@given(seeds)
@settings(max_examples=15)
def test_amounts_of_zero_neither_shield_nor_get_hidden_for_others(seed):
    rng = np.random.default_rng(seed)
    records = pd.DataFrame({"a": rng.choice(list("pqrs"), 45), "b": rng.choice(list("uvw"), 45)})
    records["amount"] = rng.integers(1, 500, 45) * (rng.random(45) < 0.7) * (records.a != "p")
    cells = with_warnings(records, value="amount", threshold=3)[0].cells
    reader = Reader(cells, ["a", "b"])
    amounts = [records.merge(reader.cells[row > 0]).amount for row in reader.sums]
    is_few = np.array([0 < len(a) < 3 or 0 < (a > 0).sum() < 3 for a in amounts])
    assert (cells.status == "primary").tolist() == is_few.tolist()
    for row in np.flatnonzero((cells.status == "secondary") & (cells["count"] == 0)):
        assert (is_few & (reader.sums <= reader.sums[row]).all(axis=1)).any()


def test_a_firm_is_not_kept_from_a_total_that_is_all_its_amount():
    records = pd.DataFrame({"a": list("ppqqqqqqqq"), "b": list("uvuuuuvvvv")})
    records["amount"] = [900, 0, 51, 62, 73, 84, 55, 66, 77, 88]
    table = privacy.protect(records, value="amount", p_percent=10).table
    assert table["count"][:3].tolist() == ["x", 0, "x"]


# Summaries, warnings and errors


@given(seeds)
@settings(max_examples=15)
def test_roundings_that_print_alike_are_described_alike(seed):
    counts = 10 * np.random.default_rng(seed).integers(1, 50, 4)
    views = []
    for small in (0, 1):
        table = {"a": list("pqrst"), "count": [small, *counts]}
        release, said = with_warnings(table, threshold=5, method="round", base=10)
        views.append(
            (release.table.to_csv(), str(release), release._repr_html_(), release._summary())
        )
        assume(not said)
    assert views[0] == views[1]


def test_hidden_decimals_do_not_show_in_printed_amounts():
    def printed(*hidden):
        records = pd.DataFrame({"a": list("ppqqrrrsss"), "amount": [*hidden, 7, 8, 9, 20, 30, 41]})
        return privacy.protect(records, value="amount", threshold=3).table.to_csv()

    assert printed(1.0, 2.0, 3.0, 4.0) == printed(1.5, 2.0, 2.5, 4.0)


FIRMS = pd.DataFrame({"a": list("ppqq"), "firm": ["Zeta", "Yara", "Xeno", "Wolt"], "amount": 4711})


@pytest.mark.parametrize(
    ("table", "options", "place"),
    [
        (FIRMS.assign(firm=["Zeta", "Yara", "ZETA ", "Wolt"]), {}, "row 0 and row 2"),
        (FIRMS.assign(amount=[1, -4711, 2, 3]), {}, "row 1: the value is negative"),
        (FIRMS.assign(amount=[1, "4711 EUR", 2, 3]), {}, "row 1: the value is not a number"),
        (
            FIRMS.assign(amount=["1", "4,711", "2,5", "3.5"]),
            {},
            "row 1: the value is ambiguous. Name",
        ),
        (FIRMS.assign(amount=[1, 4711e18, 2, 3]), {}, "row 1: the value is past the limit"),
        (FIRMS.assign(amount=4711.5), {"count": "amount"}, "row 0: the value is not a whole"),
        (FIRMS.assign(firm="Zeta"), {"count": "amount"}, "row 0 and row 1 are duplicates"),
    ],
)
def test_a_message_gives_the_row_but_no_name_or_amount(table, options, place):
    options = options or {"value": "amount", "contributor": "firm"}
    with (
        warnings.catch_warnings(action="error"),
        pytest.raises((InputError, UserWarning), match=place) as info,
    ):
        privacy.protect(table, factors=["a"], threshold=3, **options)
    assert not re.search(r"(?i)zeta|4\W?711", str(info.value))


@pytest.mark.parametrize("options", [{"value": "amount"}, {}])
def test_a_first_record_is_not_quoted_as_the_header(options, tmp_path):
    FIRMS.assign(amount=4711.5).to_csv(tmp_path / "firms.csv", index=False, header=False)
    with pytest.raises(InputError, match="seems to have no header") as info:
        privacy.protect(tmp_path / "firms.csv", threshold=3, **options)
    assert not re.search(r"(?i)zeta|4\W?711", str(info.value))


def test_the_only_factor_is_not_taken_for_names():
    towns = pd.DataFrame({"a": TREES[:6], "amount": [2.5, 40.1, 49.6, 30.2, 17.1, 57.9]})
    assert not with_warnings(towns, value="amount", sensitive={"a": "oak"})[1]


@pytest.mark.parametrize(("name", "labels"), [("who", TREES), ("Company name", TREES[:2] * 4)])
def test_a_column_of_names_is_pointed_out(name, labels):
    records = pd.DataFrame({"a": list("ppppqqqq"), name: labels, "amount": 2 ** np.arange(8) + 700})
    for options in ({"value": "amount"}, {"count": None}):
        table = records if "value" in options else records.drop(columns="amount")
        assert any(
            f"{name!r} seem to name" in s for s in with_warnings(table, threshold=3, **options)[1]
        )
        assert not with_warnings(table, threshold=3, factors=["a"], **options)[1]


@given(seeds)
@settings(max_examples=8)
def test_an_earlier_release_of_other_figures_is_pointed_out(seed):
    rng = np.random.default_rng(seed)
    cells = grid(rng, 3, 3)
    earlier, said = with_warnings(cells, threshold=5)
    assert with_warnings(cells, threshold=5, publish=earlier.table)[1] == said
    assume(earlier.table["count"].iloc[-1] != "x")
    cells.loc[cells["count"].idxmax(), "count"] += 1
    with pytest.warns(UserWarning, match="publish has other figures than this table"):
        privacy.protect(cells, threshold=5, publish=earlier.table)


def test_a_bound_is_rounded_down(monkeypatch, tmp_path):
    suppress, bound = suppression.protect_by_suppression, 2 / 3

    def unfinished(*arguments, **options):
        return replace(suppress(*arguments, **options), bound=bound, is_optimal=False)

    monkeypatch.setattr(suppression, "protect_by_suppression", unfinished)
    release = privacy.protect({"p": 2, "q": 10, "r": 20}, threshold=5)
    release.report(tmp_path / "page.html")
    stated = re.search(r"gets below (0\.\d+)", (tmp_path / "page.html").read_text("utf-8"))[1]
    assert bound - 1e-9 < release.bound <= bound
    assert Fraction(stated) <= Fraction(bound)


# Names of factors


@pytest.mark.parametrize(
    "name", ["count", "status", "Lower", "upper", "sharp", "verdict", "rounded", "cost"]
)
def test_a_factor_may_have_the_name_of_a_result(name, tmp_path):
    plain = grid(np.random.default_rng(1), 3, 3).rename(columns={"count": "n"})
    named = plain.rename(columns={"a": name})

    def assert_renamed(frame, expected):
        names = {"a": name, name.lower(): f"{name.lower()}_"}
        assert frame.equals(expected.rename(columns=names))

    for options in ({"method": "round"}, {"threshold": 5}):
        ours, theirs = (privacy.protect(table, count="n", **options) for table in (named, plain))
        assert_renamed(ours.table, theirs.table)
        assert_renamed(ours.cells, theirs.cells)
        assert_renamed(ours.audit.cells, theirs.audit.cells)
    costs = ours.table.iloc[:, :2].assign(**{"cost_" if name == "cost" else "cost": 2})
    again = privacy.protect(named, count="n", threshold=5, publish=ours.table, cost=costs)
    assert (again.table.equals(ours.table), again.cost) == (True, 2 * ours.cost)
    assert_renamed(privacy.audit(ours.table).cells, privacy.audit(theirs.table).cells)

    margins, expected = (privacy.margins(table, count="n") for table in (named, plain))
    assert_renamed(*(next(m for m in both if "b" not in m) for both in (margins, expected)))
    audit, reference = privacy.audit(margins, 1000), privacy.audit(expected, 1000)
    assert_renamed(audit.exposed, reference.exposed)
    row, cell = audit.exposed.iloc[0], reference.exposed.iloc[0]
    assert_renamed(audit.witness(row, "upper"), reference.witness(cell, "upper"))
    assert_renamed(audit.explain(row), reference.explain(cell))
    assert tuple(privacy.entry_bounds(margins, row)) == (cell["lower"], cell["upper"])
    if name in ("status", "Lower", "upper"):
        ours.report(tmp_path / "protect.html")
        audit.report(tmp_path / "audit.html")
        assert all(f">{name}<" in page.read_text("utf-8") for page in tmp_path.iterdir())
