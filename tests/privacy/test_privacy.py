import itertools

import families
import numpy as np
import pandas as pd
import pytest
from helpers import rows as frame
from hypothesis import given
from reference import ranges_by_highs, seeds

from nfold_apps import InfeasibleError, InputError, core, privacy


def ranges(cells):
    return cells[["lower", "upper"]].to_numpy().tolist()


def assert_fits(witness, margins):
    for margin in margins:
        factors = list(margin.columns[:-1])
        sums = witness.groupby(factors)["count"].sum()
        assert sums.to_dict() == margin.set_index(factors)["count"].to_dict()


@pytest.mark.parametrize(
    ("name", "keep"), [("czech_autoworkers", ["BF", "ABCE", "ADE"]), ("gss_age", None)]
)
@pytest.mark.parametrize("method", ["auto", "milp"])
def test_public_bounds(cases, name, keep, method):
    table, known = (
        pd.read_csv(cases / "privacy" / name / f"{part}.csv") for part in ("table", "bounds")
    )
    margins = privacy.margins(table, keep and list(map(list, keep)))
    audit = privacy.audit(margins, method=method)
    both = known.merge(audit.cells, on=list(table.columns[:-1]))
    assert len(both) == len(known) == len(audit.cells)
    assert both.sharp.all()
    assert (
        both[["lower_x", "upper_x"]].to_numpy().tolist()
        == both[["lower_y", "upper_y"]].to_numpy().tolist()
    )
    for *index, lower, upper in known.sample(5, random_state=0).itertuples(index=False):
        bounds = privacy.entry_bounds(margins, tuple(index), method=method)
        assert (*bounds, bounds.sharp) == (lower, upper, True)
        for witness, value in (
            (bounds.witness("upper"), upper),
            (audit.witness(tuple(index), "lower"), lower),
        ):
            assert_fits(witness, margins)
            assert witness.set_index(list(table.columns[:-1]))["count"][tuple(index)] == value


def test_public_oddities(cases, route):
    folder = cases / "privacy"
    with pytest.raises(InfeasibleError, match="Only a fractional table fits"):
        privacy.audit(sorted((folder / "no_integer_table").glob("*.csv")))
    gap = privacy.margins(pd.read_csv(folder / "value_gap" / "table.csv"))
    assert privacy.entry_values(gap, (1, 1, 1)) == [0, 2]
    assert tuple(privacy.entry_bounds(folder / "tau_argus_manual" / "published.csv", (1, 1))) == (
        3,
        6,
    )


@given(seeds)
def test_any_margins_agree_with_highs(route, seed):
    rng = np.random.default_rng(seed)
    shape = tuple(rng.integers(1, 4, rng.integers(2, 5)))[: 3 + (seed % 3 == 0)]
    table = families.long_table(shape, rng.choice([0.7, 3, 500]), seed)
    names = list(table.columns[:-1])
    keep = [[name for name in names if rng.random() < 0.6] for _ in range(3)] + [
        [name] for name in names
    ]
    margins = privacy.margins(table, keep if seed % 2 else None)
    cells = privacy.audit(margins).cells
    chosen = rng.choice(len(table), 4)
    assert cells.sharp.all()
    assert cells[names].equals(table[names])
    assert (
        ranges(cells.iloc[chosen]) == ranges_by_highs(table, margins, cells=chosen).round().tolist()
    )


@pytest.mark.parametrize("shape", [(3, 150, 3), (12, 4, 4), (12, 3, 3, 3), (40, 6, 5), (2,) * 8])
def test_larger_tables(route, shape):
    table = families.long_table(shape, mean=3 if len(shape) < 8 else 9)
    margins = privacy.margins(table)
    audit = privacy.audit(margins)
    cells = audit.cells
    assert cells.sharp.all()
    assert table["count"].between(cells.lower, cells.upper).all()
    chosen = (cells.upper - cells.lower).nlargest(2).index
    assert (
        ranges(cells.loc[chosen]) == ranges_by_highs(table, margins, cells=chosen).round().tolist()
    )
    assert_fits(audit.witness(tuple(table.iloc[chosen[0], :-1]), "upper"), margins)


def written(rng, count, base):
    """A way to publish a count, and what a reader learns from it."""
    low, high = max(count - rng.integers(3), 0), count + rng.integers(3)
    forms = [
        (f"<{high + 1}", 0, high),
        (f"<={high}", 0, high),
        (f"{low}-{high}", low, high),
        (f"{low}+", low, 99),
    ]
    forms += [(mark, 0, 99) for mark in (None, rng.choice(["x", "*", ":", "..", "[c]"]))]
    if base is None:
        exact = count, count, count
    elif base == "nearest":
        exact = (shown := (count + 1) // 3 * 3), shown - 1, shown + 1
    else:
        exact = (shown := (count + rng.integers(3)) // 3 * 3), shown - 2, shown + 2
    return exact if rng.random() < 0.6 else forms[rng.integers(len(forms))]


@given(seeds)
def test_every_form_agrees_with_enumeration(route, seed):
    rng = np.random.default_rng(seed)
    truth = rng.multinomial(rng.integers(2, 7), np.full(6, 1 / 6)).reshape(3, 2)
    towns = {"p": [0], "q": [1], "r": [2], "north": [0, 1], "south": [2], "Total": [0, 1, 2]}
    sexes = {"f": [0], "m": [1], "All": [0, 1]}
    rounding, absent = rng.choice([None, "nearest", "random"]), rng.choice(["zero", "unknown"])
    tables = np.array([t for t in itertools.product(range(8), repeat=6) if sum(t) <= 7]).reshape(
        -1, 3, 2
    )
    rows, fits = [], np.ones(len(tables), bool)
    for (town, in_town), (sex, other) in itertools.product(towns.items(), sexes.items()):
        count, sums = (
            truth[in_town][:, other].sum(),
            tables[:, in_town][:, :, other].sum(axis=(1, 2)),
        )
        text, low, high = written(rng, count, rounding)
        if (town, sex) == ("Total", "All"):
            text, low, high = "<8", 0, 7
        elif town == "q" and absent == "unknown" and rng.random() < 0.5:
            continue
        elif town == "q" and absent == "zero" and count == 0:
            fits &= sums == 0
            continue
        rows.append((town, sex, text))
        fits &= (low <= sums) & (sums <= high)
    release, possible = [frame("town sex count", *rows)], tables[fits]
    form = {
        "hierarchies": [frame("town region", ("p", "north"), ("q", "north"), ("r", "south"))],
        "absent": absent,
    }
    form |= {"rounded_to": 3, "rounding": rounding} if rounding else {}

    audit = privacy.audit(release, min_width=2, **form)
    for row in pd.concat([audit.cells, audit.totals]).itertuples():
        values = possible[:, towns[row.town]][:, :, sexes[row.sex]].sum(axis=(1, 2))
        assert (row.lower, row.upper, row.sharp) == (values.min(), values.max(), True)
        assert row.verdict in ("published", "safe" if np.ptp(values) >= 2 else "exposed")
    assert privacy.entry_values(release, {"town": "p"}, **form) == sorted(
        set(possible[:, 0].sum(axis=1))
    )
    for side, end in (("lower", np.min), ("upper", np.max)):
        witness = audit.witness({"town": "p", "sex": "m"}, side)["count"].to_numpy().reshape(3, 2)
        assert (possible == witness).all(axis=(1, 2)).any()
        assert witness[0, 1] == end(possible[:, 0, 1])
    for cell in audit.exposed[:1].itertuples():
        index = {"town": cell.town, "sex": cell.sex}
        enough = pd.concat(
            [audit.explain(index), frame("town sex lower", ("p", "f", 0), ("p", "m", 0))]
        )
        parts = [enough[k : k + 1] for k in range(len(enough))]
        lower, upper = privacy.entry_bounds(
            parts, index, hierarchies=form["hierarchies"], absent="unknown"
        )
        assert upper - lower < 2


@given(seeds)
def test_amounts_agree_with_linear_programs(route, seed):
    table = families.long_table((3, 3, 2), seed=seed)
    table["count"] = table["count"] * np.random.default_rng(seed).choice([0.01, 1 / 3, 1234.56])
    margins = privacy.margins(table)
    cells = privacy.audit(margins, integer=False).cells
    assert cells.sharp.all()
    expected = ranges_by_highs(table, margins, integer=False, cells=range(6))
    assert np.array(ranges(cells[:6])) == pytest.approx(expected, abs=1e-6)


def test_suppressed_cells_are_pinned_by_what_a_reader_knows():
    row = frame("k count", ("a", 21), ("b", 6), ("c", "x"), ("d", "x"), ("Total", 29))
    assert privacy.audit([row]).exposed.empty
    audit = privacy.audit([row], suppressed=(1, 4))
    assert ranges(audit.exposed) == [[1, 1], [1, 1]]
    assert audit.cells.verdict.tolist() == ["published", "published", "exposed", "exposed"]
    assert ranges(
        privacy.audit([frame("k count", ("a", "<6"), ("b", 212), ("Total", 216))]).exposed
    ) == [[4, 4]]


def test_linked_tables_are_unsafe_together():
    towns = list("pqrst")
    hierarchies = [
        pd.DataFrame({"town": towns, "county": list("AABBB")}),
        pd.DataFrame({"town": towns, "zone": list("XXXYY")}),
    ]
    one, other = (
        frame("county count", ("A", 9), ("B", 15)),
        frame("zone count", ("X", 12), ("Y", 12)),
    )
    for alone in (one, other):
        assert privacy.audit([alone], hierarchies=hierarchies).exposed.empty
    audit = privacy.audit([one, other], hierarchies=hierarchies)
    assert audit.exposed[["town", "lower", "upper"]].to_numpy().tolist() == [["r", 3, 3]]
    assert len(audit.explain("r")) == 2
    assert tuple(privacy.entry_bounds([one], {"zone": "X"}, hierarchies=hierarchies)) == (9, 24)


def test_a_hierarchy_on_the_long_factor(route):
    table = families.long_table((60, 2, 3), mean=2)
    regions = pd.DataFrame({"a": table.a.unique(), "region": np.arange(60) // 6})
    table = table.merge(regions)
    margins = privacy.margins(table, [["a", "b"], ["a", "c"], ["region", "b", "c"]])
    cells = privacy.audit(margins, hierarchies=[regions]).cells
    assert ranges(cells[:12]) == ranges_by_highs(table, margins, cells=range(12)).round().tolist()


def test_a_fine_and_a_coarse_column_together():
    regions = frame("town region", ("p", "N"), ("q", "N"), ("r", "S"))
    rows = frame(
        "region town count",
        ("N", "p", "x"),
        ("N", "q", 2),
        ("N", "Total", 5),
        ("S", "r", 1),
        ("S", "Total", 1),
    )
    assert ranges(privacy.audit([rows], hierarchies=[regions]).exposed) == [[3, 3]]
    with pytest.raises(InputError, match="row 3: 'N' does not fit this row's 'town'"):
        privacy.audit([rows.assign(region=list("NNNNS"))], hierarchies=[regions])


def test_an_insider_is_one_more_frame():
    margins = [frame("a count", (1, 3), (2, 3)), frame("b count", ("u", 2), ("v", 4))]
    assert privacy.audit(margins).exposed.empty
    audit = privacy.audit(
        [*margins, frame("a b count", (1, "u", 2))], absent=["zero", "zero", "unknown"]
    )
    assert audit.exposed.lower.tolist() == [1, 3, 0]
    assert (
        len(
            privacy.audit(
                [*margins, frame("a b count", (1, "u", 2))], absent="unknown", ignore_zeros=True
            ).exposed
        )
        == 2
    )


def test_hidden_totals_and_cells_with_no_limit(route):
    audit = privacy.audit([frame("k count", ("a", "10+"), ("b", 2), ("Total", None))])
    assert ranges(audit.cells) == [[10, np.inf], [2, 2]]
    assert audit.totals.to_numpy().tolist() == [["Total", 12, np.inf, True, "safe"]]
    with pytest.raises(InputError, match="no upper bound"):
        audit.witness("a", "upper")
    assert privacy.audit([frame("k count", ("a", 1), ("b", 2), ("Total", "x"))]).status == "exposed"


def test_crosstabs_series_arrays_and_people():
    people = families.long_table((4, 2, 3), mean=1)
    people = (
        people.loc[people.index.repeat(people["count"])]
        .drop(columns="count")
        .reset_index(drop=True)
    )
    expected = (
        privacy.audit(privacy.margins(people, count=None))
        .cells.set_index(["a", "b", "c"])
        .sort_index()
    )
    pairs = list(itertools.combinations("abc", 2))
    for release in (
        [people.groupby(list(pair)).size() for pair in pairs],
        [privacy.from_crosstab(pd.crosstab(people[x], people[y], margins=True)) for x, y in pairs],
        [
            privacy.from_crosstab(people.assign(n=1).pivot_table(["n"], x, y, "sum", fill_value=0))
            for x, y in pairs
        ],
    ):
        assert privacy.audit(release).cells.set_index(["a", "b", "c"]).sort_index().equals(expected)
    whole = privacy.from_crosstab(pd.crosstab([people.a, people.b], people.c, margins=True))
    assert privacy.audit(whole).cells.lower.sum() == len(people)
    counts = np.arange(24).reshape(2, 3, 4) % 5
    by_arrays = privacy.entry_bounds([counts.sum(axis) for axis in range(3)], (1, 2, 0))
    assert tuple(by_arrays) == tuple(privacy.entry_bounds(privacy.margins(counts), (1, 2, 0)))


def test_labels_are_opaque_in_what_margins_made():
    table = frame("g h count", ("All", "NA", 1), ("Total", "007", 2))
    assert privacy.audit(privacy.margins(table)).cells.g.tolist() == [
        "All",
        "All",
        "Total",
        "Total",
    ]


def test_a_tuple_needs_one_factor_order():
    margins = [frame("a count", (1, 3), (2, 3)), frame("b count", (1, 2), (2, 4))]
    with pytest.raises(InputError, match="Pass a dict"):
        privacy.entry_bounds(margins, (1, 2))
    with pytest.raises(InputError, match="'b' has no label 9"):
        privacy.entry_bounds(margins, {"a": 1, "b": 9})


@pytest.mark.parametrize(("V", "step"), [([[1, 1]], 1), ([[1, 2]], 2)])
def test_wide_sets_of_values_take_few_solves(route, monkeypatch, V, step):
    solves, solve = [], core.cell_bounds.value_set._next_solution
    monkeypatch.setattr(
        core.cell_bounds.value_set, "_next_solution", lambda *a: solves.append(1) or solve(*a)
    )
    encoded = core.as_three_way(V, [5000], 5000)
    assert privacy.entry_values(encoded.margins, encoded.cells[0]) == list(range(0, 5001, step))
    assert len(solves) < 20


def test_protection():
    table = frame("a b count", (1, 1, 10), (1, 2, 2), (2, 1, 30), (2, 2, 40))
    margins = privacy.margins(table)
    assert privacy.audit(margins, table=table, protection=2).status == "safe"
    assert privacy.audit(margins, table=table, protection=3).cells.verdict.tolist() == [
        "exposed",
        "safe",
        "exposed",
        "exposed",
    ]
    sensitive = frame("a b protection", (1, 1, "20%"), (2, 2, "20%"))
    assert privacy.audit(margins, table=table, protection=sensitive).exposed.index.tolist() == [3]
    with pytest.raises(
        InputError, match=r"does not fit the release. For b=1 it has 41, .* says 40"
    ):
        privacy.audit(margins, table=table.assign(count=[11, 1, 30, 40]))


def test_after_a_time_limit_nothing_is_safe_without_witnesses():
    margins = privacy.margins(families.long_table((50, 3, 3)))
    cut, full = privacy.audit(margins, time_limit=0).cells, privacy.audit(margins).cells
    assert set(cut.verdict) == {"exposed", "undecided"}
    assert ((cut.lower <= full.lower) & (full.upper <= cut.upper)).all()
    with pytest.raises(TimeoutError):
        privacy.entry_values(margins, ("a0", "b0", "c0"), time_limit=0)


@pytest.mark.parametrize(
    ("margins", "words"),
    [
        (
            [frame("a count", (1, 3), (2, 4)), frame("b count", (1, 9))],
            r"margins\[0\] gives 7 \(row 0 and row 1\), but margins\[1\] gives 9 .*difference of 2",
        ),
        (
            [frame("a count", (1, 3), (2, 4)), frame("a b count", (1, 1, 3))],
            'a=2.*\n.*absent="unknown"',
        ),
        (
            [frame("a count", ("All", 3), ("Some", 4))],
            "difference of 1.*\n.*'All' was read as a total",
        ),
        (
            [
                frame("a b count", (0, 0, 1), (1, 1, 1)),
                frame("b c count", (0, 0, 1), (1, 1, 1)),
                frame("a c count", (0, 1, 1), (1, 0, 1)),
            ],
            r"These rows conflict, by a difference of 1: .*margins\[\d\] row \d \(",
        ),
    ],
)
def test_conflicts_name_rows_and_difference(margins, words):
    with pytest.raises(InfeasibleError, match=words):
        privacy.audit(margins)


@pytest.mark.parametrize(
    ("rows", "form", "words"),
    [
        ([("a", 1), ("a", 2)], {}, "row 0 and row 1 are duplicates"),
        ([("a", -1)], {}, "-1 is negative"),
        ([("a", 1.5)], {}, "integer=False"),
        ([("a", "few")], {}, "row 0: 'few' is not a count"),
        ([("a", "4-1")], {}, "'4-1' is not a count"),
        ([(None, 1)], {}, "column 'k', row 0: .*missing"),
        ([("a", 7)], {"rounded_to": 5}, "7 is not a multiple"),
        ([("a", 7)], {"suppressed": (4, 1)}, "suppressed must be"),
        ([("a", 7)], {"absent": "none"}, "absent must be"),
        ([("z", 7)], {"hierarchies": [frame("k g", ("a", "A"))]}, "'z' is not in the hierarchy"),
        ([("a", 7)], {"hierarchies": [frame("k g", ("a", "A"), ("a", "B"))]}, "more than one 'g'"),
    ],
)
def test_bad_releases(rows, form, words):
    with pytest.raises(InputError, match=words):
        privacy.audit([frame("k count", *rows)], **form)


def test_too_many_cells_are_refused_before_allocating():
    margins = [pd.DataFrame({f"f{k}": range(100), "count": 1}) for k in range(10)]
    with pytest.raises(InputError, match=r"100,000,000,000,000,000,000, and the limit is"):
        privacy.audit(margins)


def test_likely_slips_are_pointed_out():
    rows = frame("k count", ("a", 1), ("b", 2), ("c", 3))
    assert "of no effect: 'note'" in privacy.audit([rows.assign(note="final")]).reading
    with pytest.warns(UserWarning, match="'West' and 'WEST'"):
        privacy.audit(
            [rows], hierarchies=[frame("k g", ("a", "West"), ("b", "WEST"), ("c", "East"))]
        )


@pytest.mark.parametrize(
    "levels",
    [
        pd.cut([5, 15, 25], [0, 10, 20, 30]),
        pd.date_range("2020-01-01", periods=3),
        pd.period_range("2020-01", periods=3, freq="M"),
        [(1, 2), (1, 3), (2, 2)],
        [1, "one", 2.5],
        pd.array([3, 1, 2], "Int64"),
    ],
)
def test_labels_of_any_type(levels):
    table = pd.DataFrame(
        {"g": pd.Series(levels).repeat(2), "h": [True, False] * 3, "count": [1, 2, 3, 4, 0, 9]}
    )
    plain = [table.groupby(name, sort=False, observed=True)["count"].sum() for name in "gh"]
    for release in (privacy.margins(table), plain):
        assert privacy.audit(release).cells.g.tolist() == table.g.tolist()
        assert tuple(privacy.entry_bounds(release, {"g": levels[2], "h": False})) == (5, 9)
