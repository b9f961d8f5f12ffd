"""Weights, summed tables, waivers, negative amounts and singletons in privacy.protect.

The worked examples are from section 4.2 of the Handbook on Statistical Disclosure Control.
"""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from reader import disclosures
from reference import seeds

from nfold_apps import InputError, privacy
from nfold_apps.cli import main
from nfold_apps.core.suppression.settings import SETTINGS


def first_cell(amounts, options, **columns):
    """The reason and the upper protection level of a cell, beside one that is safe and large."""
    cell = pd.DataFrame({"k": "a", "v": amounts, **columns})
    others = pd.DataFrame({"k": ["b"] * 30, "v": 10**6, **dict.fromkeys(columns, 1)})
    if "waiver" in columns:
        others["waiver"] = 0
    release = privacy.protect(pd.concat([cell, others]), value="v", factors=["k"], **options)
    level = release._requirements.protection_levels[1, release._confidential.variable_of_row[0]]
    reason = release.cells.reason[0]
    return None if pd.isna(reason) else reason, level


@pytest.mark.parametrize(
    ("amounts", "rule", "reason", "level"),
    [
        # Example 1d.
        ([4950, *[1] * 50], {"threshold": 3}, None, 0),
        ([4950, *[1] * 50], {"threshold": 3, "dominance": (1, 90)}, "dominance", 500),
        # Example 1: the second largest can tell the largest to within 2%.
        ([50_000, 49_000, 1_000], {"dominance": (1, 90)}, None, 0),
        ([50_000, 49_000, 1_000], {"p_percent": 2}, None, 0),
        ([50_000, 49_000, 1_000], {"p_percent": 3}, "p_percent", 500),
        # Example 2.
        ([52_000, 50_000, 8_000], {"p_percent": 10}, None, 0),
        ([52_000, 50_000, 8_000], {"dominance": (2, 100 / 1.1)}, "dominance", 2_200),
        # Example 4.
        ([300, 20, 10], {"dominance": (1, 85)}, "dominance", 352.94 - 330),
        ([300, 20], {"dominance": (1, 85), "threshold": 3}, "threshold", 352.94 - 320),
    ],
)
def test_the_handbooks_examples(amounts, rule, reason, level):
    expected = (reason, pytest.approx(level, abs=0.005))
    assert first_cell(amounts, rule) == expected
    signs = [(-1) ** k for k in range(len(amounts))]
    assert first_cell(np.multiply(amounts, signs), rule | {"negative": True}) == expected


@pytest.mark.parametrize(
    ("amounts", "weights", "rule", "level"),
    [
        # The cell is 470, and its two largest units are 100 each.
        ([100, 10], [4, 7], {"p_percent": 270}, 0),
        ([100, 10], [4, 7], {"p_percent": 280}, 10),
        ([100, 10], [4, 7], {"dominance": (2, 40)}, 30),
        ([100, 100], [1, 9], {"p_percent": 25}, 0),
        # The cell is 203, and sensitive for any p above 3.
        ([100, 1], [2, 3], {"p_percent": 3}, 0),
        ([100, 1], [2, 3], {"p_percent": 4}, 1),
        # Not the Handbook's: the second unit is half of 100 and half of 10, which leaves 15.
        ([100, 10], [1.5, 2], {"p_percent": 20}, 5),
    ],
)
def test_the_handbooks_examples_with_weights(amounts, weights, rule, level):
    reason, found = first_cell(amounts, rule | {"weights": "w"}, w=weights)
    assert (reason, found) == (next(iter(rule)) if level else None, pytest.approx(level))


@pytest.mark.parametrize(
    ("waivers", "by_p_percent", "by_dominance"),
    [
        ([0, 0, 0, 0], 200 - 30, 1200 / 0.8 - 1230),
        # The second largest needs protection, and from the largest.
        ([1, 0, 0, 0], 40 - 30, 1200 / 0.8 - 1230),
        ([1, 1, 0, 0], 0, 1020 / 0.8 - 1230),
        ([1, 1, 1, 1], 0, 0),
    ],
)
def test_the_handbooks_rules_with_waivers(waivers, by_p_percent, by_dominance):
    for rule, level in (({"p_percent": 20}, by_p_percent), ({"dominance": (2, 80)}, by_dominance)):
        found = first_cell([1000, 200, 20, 10], rule | {"waivers": "waiver"}, waiver=waivers)
        assert found == (next(iter(rule)) if level else None, pytest.approx(level))


def random_case(seed):
    """Records; the structure as `protect` and as the reader take it: flat, ragged or linked."""
    rng = np.random.default_rng(seed)
    levels = {"a": list("pqrst"), "b": list("xyz")}
    options, structure = {}, {"levels": levels}
    if rng.random() < 0.35:
        levels |= {"b": list("xy"), "c": list("uv")}
        options["keep"] = [["a", "b"], ["a", "c"], ["b", "c"]][: rng.integers(2, 4)]
    if rng.random() < 0.65:
        lookup = pd.DataFrame({"a": levels["a"], "sector": ["PQ", "PQ", *["RST"] * 3]})
        if rng.random() < 0.5:
            lookup = lookup.assign(sector=["p", "QR", "QR", "ST", "ST"], part=["p", *["QRST"] * 4])
        options["hierarchies"] = [lookup]
        groups = {g: list(a) for column in lookup.columns[1:] for g, a in lookup.groupby(column).a}
        structure |= {"groups": groups, "tiers": [lookup[column] for column in lookup]}
    size = rng.integers(25, 70)
    records = pd.DataFrame(
        {name: [*of, *rng.choice(of, size - len(of))] for name, of in levels.items()}
    )
    amounts = np.ceil(rng.lognormal(4, 1.4, size)) * (rng.random(size) < 0.93)
    records = records.assign(firm=np.arange(size), amount=amounts, weight=1, waiver=False)
    return rng, records, options | {"factors": list(levels)}, structure


def random_rules(rng):
    rules = {"threshold": 3, "dominance": [(1, 70.3), (3, 96.1)], "p_percent": 20.3}
    return {rule: rules[rule] for rule in rng.choice(list(rules), 2).tolist()}


def assert_withstands(release, records, rules, **reading):
    reasons, found = disclosures(release.table, records, rules, **reading)
    assert release.cells.reason.fillna("").tolist() == [reason or "" for reason in reasons]
    assert not found


@pytest.fixture
def choose_search(monkeypatch):
    """Send half of the seeds the way of a large table."""

    def choose(seed):
        monkeypatch.setattr(SETTINGS, "tiny_table_cells", 300 * (seed % 2))
        monkeypatch.setattr(SETTINGS, "long_move_cells", 0)
        monkeypatch.setattr(SETTINGS, "max_rounds", 2)
        monkeypatch.setattr(SETTINGS, "pools", 2)

    return choose


quietly = pytest.mark.filterwarnings("ignore:Some levels of")


@quietly
@pytest.mark.parametrize("option", ["weights", "waivers", "negative"])
@given(seeds)
@settings(max_examples=2)
def test_records_withstand_the_reader(choose_search, option, seed):
    choose_search(seed)
    rng, records, options, structure = random_case(seed)
    size, rules = len(records), random_rules(rng)
    if rng.random() < 0.5:
        records["firm"], options["contributor"] = rng.integers(0, size, size), "firm"
    if option == "weights" or rng.random() < 0.3:
        records["weight"] = rng.choice([1, 1, 1, 2, 5], size)[records.firm]
        options["weights"] = "weight"
    if option == "waivers" or rng.random() < 0.3:
        records["waiver"], options["waivers"] = (rng.random(size) < 0.4)[records.firm], "waiver"
    if option == "negative" or rng.random() < 0.3:
        records["amount"] *= rng.choice([1, 1, -1], size)
        options["negative"] = structure["negative"] = True
    release = privacy.protect(records, value="amount", **rules, **options)
    assert_withstands(release, records, rules, **structure)


def summed(records, factors, ranks):
    rows = []
    for labels, cell in records.groupby(factors):
        top = cell.sort_values("amount", key=abs, ascending=False)[:ranks]
        row = dict(zip(factors, labels, strict=True)) | {"sum": cell.amount.sum(), "n": len(cell)}
        row |= {f"x{k}": x for k, x in enumerate(top.amount)}
        rows.append(row | {f"w{k}": waiver for k, waiver in enumerate(top.waiver)})
    columns = [f"{kind}{k}" for kind in "xw" for k in range(ranks)]
    return pd.DataFrame(rows, columns=[*factors, "sum", "n", *columns])


@quietly
@given(seeds)
@settings(max_examples=3)
def test_a_summed_table_withstands_a_reader_who_has_its_records(seed):
    rng, records, options, structure = random_case(seed)
    records["amount"] += 1
    rules = random_rules(rng)
    if has_waivers := rng.random() < 0.3:
        records["waiver"] = rng.random(len(records)) < 0.3
        options["waivers"] = ["w0", "w1", "w2"]
    if is_signed := rng.random() < 0.3:
        records["amount"] *= rng.choice([1, 1, -1], len(records))
        options["negative"] = structure["negative"] = True
    table = summed(records, options["factors"], 3)
    top = ["x0", "x1", "x2"]
    release = privacy.protect(table, value="sum", top=top, contributors="n", **rules, **options)
    if has_waivers or is_signed:
        # The table does not tell all of its smaller contributions, so it may have more primaries.
        assert not disclosures(release.table, records, rules, **structure)[1]
    else:
        assert_withstands(release, records, rules, **structure)


@quietly
@pytest.mark.parametrize("form", ["records", "counts", "weights"])
@given(seeds)
@settings(max_examples=2)
def test_counts_withstand_those_who_are_alone(choose_search, form, seed):
    choose_search(seed)
    rng, records, options, structure = random_case(seed)
    table = records = records.assign(amount=1)
    rules = {"threshold": int(rng.integers(3, 6))}
    if form == "counts":
        table = records.value_counts(options["factors"], sort=False)
    else:
        options["count"] = None
    if form == "weights":
        records["weight"], options["weights"] = rng.integers(2, 9, len(records)), "weight"
    release = privacy.protect(table, singletons=True, **rules, **options)
    assert_withstands(release, records, rules, counts=True, **structure)


@pytest.mark.parametrize("counts", [[1, 4, 20, 30], [2, 2, 20, 30]])
def test_singletons_and_small_sums_take_another_cell(counts):
    table = pd.DataFrame({"k": list("abcd"), "count": counts})
    people = table.loc[table.index.repeat(counts), ["k"]].reset_index(drop=True)
    people = people.assign(firm=people.index, amount=1, weight=1, waiver=False)
    plain = privacy.protect(table, threshold=5).table
    assert plain["count"].tolist()[:4] == ["x", "x", 20, 30]
    found = disclosures(plain, people, {"threshold": 5}, counts=True)[1]
    assert {kind for kind, *_ in found} == {"lone" if counts[0] == 1 else "sum"}
    guarded = privacy.protect(table, threshold=5, singletons=True).table
    assert guarded["count"].tolist()[:4] == ["x", "x", "x", 30]


def test_a_named_figure_has_its_own_reason():
    table = pd.DataFrame({"reason": list("abc"), "count": [2, 10, 20]})
    cells = privacy.protect(table, threshold=5, sensitive=table[["reason"]][:2]).cells
    assert cells.reason_.fillna("").tolist() == ["threshold", "sensitive", "", ""]


def test_fractional_weights_give_estimates_but_respondents_are_counted():
    people = pd.DataFrame({"k": list("aabbbcccc"), "w": [50.5, 60.25, *[1.1] * 3, *[30.0] * 4]})
    release = privacy.protect(people, count=None, weights="w", threshold=3)
    assert release.cells["count"].tolist() == [110.75, 3.3, 120, 234.05]
    assert release.table["count"].tolist() == ["x", "x", 120, 234.05]


def test_negative_amounts_are_rounded():
    records = pd.DataFrame({"a": list("ppqq"), "b": list("xyxy"), "v": [-13, 4, 22, -8]})
    cells = privacy.protect(records, value="v", negative=True, method="round", base=5).cells
    grid = cells.rounded.to_numpy().reshape(3, 3)
    assert ((cells.rounded - cells["count"]).abs() < 5).all()
    assert (grid[:2].sum(axis=0) == grid[2]).all()
    assert (grid[:, :2].sum(axis=1) == grid[:, 2]).all()


RECORDS = pd.DataFrame({"k": list("aab"), "v": [7717, 20, 30]})
SUMMED = pd.DataFrame({"k": ["a", "b"], "v": [7717, 90], "x": [7000, 40], "y": [500, 30], "n": 3})
TOP = {"top": ["x", "y"], "contributors": "n"}


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (RECORDS.assign(w=[1, 0, 2]), {"weights": "w"}, "'w', row 1: the value is not above 0"),
        (RECORDS.assign(w=[-7717, 1, 2]), {"weights": "w"}, "row 0: the value is not above 0"),
        (RECORDS.assign(w=[1, None, 2]), {"weights": "w"}, "'w', row 1: the value is missing"),
        (RECORDS.assign(w=[1, np.inf, 2]), {"weights": "w"}, "'w', row 1"),
        (RECORDS, {"weights": "w"}, "weights= names 'w', but the columns"),
        (RECORDS, {"weights": "v"}, "which value= names already"),
        (RECORDS.assign(v=[-7717, 1, 2]), {}, "is negative. If amounts may be, pass negative=True"),
        (RECORDS, {"negative": "yes"}, "True or False"),
        (RECORDS.assign(c=["yes", "perhaps", "no"]), {"waivers": "c"}, "neither true nor false"),
        (RECORDS.assign(c=[True, None, False]), {"waivers": "c"}, "row 1: the value is missing"),
        (
            RECORDS.assign(c=[1, 0, 0], firm=["A", "A", "B"]),
            {"waivers": "c", "contributor": "firm"},
            "row 1: the value differs from that in row 0, which is the same contributor's",
        ),
        (SUMMED.assign(y=[800, 30]), TOP, "'v', row 0: .* less than its largest contributions"),
        (SUMMED.assign(y=[500, 45]), TOP, "'y', row 1: the value is larger than that in 'x'"),
        (SUMMED.assign(y=[500, None]), TOP, "row 1: the value is not the sum of its contributions"),
        (SUMMED.assign(n=[1, 3]), TOP, "'n', row 0: .* less than the number of contributions"),
        (SUMMED.assign(y=[100, 30]), TOP, "'n', row 0: the value is too few contributors"),
        (SUMMED.assign(n=["A", "B"]), TOP, "pass contributor="),
        (SUMMED, TOP | {"dominance": (3, 90)}, "must name 3 of their columns, not 2"),
        (SUMMED, {"top": ["x", "y"], "threshold": 3}, "needs each cell's number of contributors"),
        (SUMMED, TOP | {"contributor": "k"}, "Pass only one of them"),
        (SUMMED, TOP | {"weights": "n"}, "weights= goes with records"),
        (SUMMED.assign(z=[200, 20]), TOP, "'z' is not needed to tell the cells apart"),
        (RECORDS, {"singletons": True, "method": "round"}, "singletons=True does not go with"),
    ],
)
def test_bad_input_names_its_cause_and_no_amount(table, options, message):
    with pytest.raises(InputError, match=message) as caught:
        privacy.protect(table, **{"value": "v", "p_percent": 10, **options})
    assert "7717" not in str(caught.value).replace(",", "")


SURVEY = pd.DataFrame(
    {
        "k": list("aabbccc"),
        "v": [90, -5, 80, 7, 3, 4, 5],
        "w": [1, 2] * 3 + [3],
        "c": list("nnyynnn"),
    }
)


@pytest.mark.parametrize(
    ("table", "flags", "options"),
    [
        (
            SURVEY,
            "--value v --weights w --waivers c --negative --p-percent 15",
            {"value": "v", "weights": "w", "waivers": "c", "negative": True, "p_percent": 15},
        ),
        (
            SUMMED.assign(c=["no", "yes"]),
            "--value v --top x,y --contributors n --waivers c --p-percent 10",
            {"value": "v", "waivers": ["c"], "p_percent": 10, **TOP},
        ),
        (
            pd.DataFrame({"k": list("abcd"), "count": [1, 4, 20, 30]}),
            "--threshold 5 --singletons",
            {"threshold": 5, "singletons": True},
        ),
    ],
)
def test_each_option_is_a_flag(tmp_path, table, flags, options):
    table.to_csv(source := tmp_path / "table.csv", index=False)
    assert main(["protect", str(source), *flags.split(), "--out", str(tmp_path / "out.csv")]) == 0
    expected = privacy.protect(table, **options).table["count"].astype(str).tolist()
    assert "x" in expected
    assert pd.read_csv(tmp_path / "out.csv", dtype=str)["count"].tolist() == expected
