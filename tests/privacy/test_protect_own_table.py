"""privacy.protect on tables that come with their totals, and files in their layout. All made up."""

import re
import warnings
import zipfile

import families
import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from openpyxl.comments import Comment
from reader import Reader, what_it_says
from reference import seeds

from nfold_apps import InputError, privacy, read_table
from nfold_apps.cli import main
from nfold_apps.privacy.protecting.free_text import without_figures
from nfold_apps.privacy.results import protected

WARDS = [
    ["Ward", "Women", "Men", "Total"],
    ["Oak", 2, 7717, 7719],
    ["Ash", 40, 9000, 9040],
    ["Yew", 9300, 9500, 18800],
    ["Elm", 9100, 9200, 18300],
    ["Total", 18442, 35417, 53859],
]
MARKED = [WARDS[0], ["Oak", "x", "x", 7719], ["Ash", "x", "x", 9040], *WARDS[3:]]


def frame_of(rows):
    return pd.DataFrame(rows[1:], columns=rows[0])


def workbook(path, rows, edit=None):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    if edit:
        edit(book)
    book.save(path)
    return path


def rows_in(path):
    (sheet,) = openpyxl.load_workbook(path).worksheets
    return [list(row) for row in sheet.values]


def in_same_layout(table, folder, **options):
    privacy.protect(table, **{"threshold": 5, **options}).to_excel(folder / "out.xlsx", "same")
    return rows_in(folder / "out.xlsx")


def figures_of(release, factors):
    return release.cells.set_index(factors)[["count", "status"]].sort_index()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", ["frame", "indexed", "csv", "xlsx"])
def test_a_crosstab_comes_back_as_it_came(tmp_path, form):
    table = frame_of(WARDS)
    if form == "indexed":
        table = table.set_index("Ward")
    elif form == "csv":
        table.to_csv(table := tmp_path / "in.csv", index=False, sep=";")
    elif form == "xlsx":
        table = workbook(tmp_path / "in.xlsx", WARDS)
    assert in_same_layout(table, tmp_path) == MARKED
    assert privacy.audit(tmp_path / "out.xlsx", suppressed=(1, None)).status == "safe"


@pytest.mark.parametrize("height", [5, 6])
def test_a_crosstab_that_must_be_named_as_one(tmp_path, height):
    rows = [["Sales"], ["Ward", "red", "blue"], *(row[:3] for row in WARDS[1:height])]
    source, out = workbook(tmp_path / "in.xlsx", rows), tmp_path / "out.xlsx"
    flags = ["--threshold", "5", "--crosstab", "--layout", "same", "--out", str(out)]
    assert main(["protect", str(source), *flags]) == 0
    second = ["Oak", "x", "x" if height == 5 else 7717]
    assert rows_in(out)[:3] == [["Sales", None, None], rows[1], second]


def test_the_release_as_a_grid():
    release = privacy.protect(frame_of(WARDS), threshold=5)
    grid = release.crosstab()
    assert grid.loc[[row[0] for row in WARDS[1:]], WARDS[0][1:]].equals(
        frame_of(MARKED).set_index("Ward").astype(object)
    )
    assert release.crosstab(across="ward").equals(grid.T)
    with pytest.raises(InputError, match="across names 'age'"):
        release.crosstab(across="age")


def assert_safe(release):
    table = release.table
    reader = Reader(table, list(table.columns[:-1]))
    for row in np.flatnonzero(release.cells.status == "primary"):
        lower, upper = reader.range_of(reader.sums[row], *what_it_says(table["count"]))
        assert lower < upper


@pytest.mark.parametrize("options", [{}, {"singletons": True}, {"zeros": "hide"}])
def test_only_the_given_totals_are_published_unless_a_guard_needs_all(options):
    release = privacy.protect(frame_of(WARDS[:5]), threshold=5, **options)
    assert (release.table["count"] == "x").sum() == (4 if options else 2)
    assert ("Total" in set(release.table.Ward)) == bool(options)
    assert_safe(release)


def test_an_index_of_integers_and_another_name_for_counts():
    table = pd.DataFrame({"male": [2, 30, 41], "female": [9, 12, 77]}, [6, 9, 12])
    assert privacy.protect(table, threshold=5).crosstab().loc[12].sum() == 2 * 118
    coded = pd.DataFrame({"code": ["E1", "E2", "E3"], "name": list("abc"), "n": [2, 9, 30]})
    assert privacy.protect(coded, threshold=5).table.to_numpy().tolist()[1:] == [
        ["E2", "b", "x"],
        ["E3", "c", 30],
        ["Total", "Total", 41],
    ]


def test_a_pivot_table_with_levels_on_both_sides(tmp_path):
    cells = families.long_table((3, 2, 2, 2), 40, seed=2)
    pivot = cells.pivot_table("count", ["a", "b"], ["c", "d"], "sum", margins=True)
    release = privacy.protect(pivot, threshold=12)
    both = release.cells.merge(families.with_totals(cells), on=list("abcd"))
    assert len(both) == len(release.table) == pivot.size
    assert both.count_x.tolist() == both.count_y.tolist()
    assert_safe(release)
    release.to_excel(tmp_path / "out.xlsx", layout="same")
    rows = rows_in(tmp_path / "out.xlsx")
    assert rows[0] == [None, None, "c0", "c0", "c1", "c1", "All"]
    assert rows[1] == ["a", "b", "d0", "d1", "d0", "d1", None]
    body = np.array(rows[2:], object)[:, 2:]
    assert ((body == "x") | (body == pivot.to_numpy())).all()
    assert (body == "x").sum() == (release.table["count"] == "x").sum()
    assert (body[(pivot.to_numpy() > 0) & (pivot.to_numpy() < 12)] == "x").all()


def random_table(seed):
    """Cells, their hierarchy, and rows with all sums, in which each subtotal follows its parts."""
    rng = np.random.default_rng(seed)
    towns = rng.permutation(["oak", "ash", "yew", "elm", "fir", "box", "lime"])
    lookup = pd.DataFrame({"a": towns, "region": ["North"] * 3 + ["South"] * 4})
    if rng.random() < 0.4:
        lookup.loc[6, "region"] = towns[6]
    counts = np.where(rng.random((7, 3)) < 0.15, 1 + rng.integers(0, 4, (7, 3)), 0)
    counts = np.where(counts, counts, rng.integers(5, 900, (7, 3)))
    counts[rng.integers(7), 0] = 1
    wide = pd.DataFrame(counts, pd.Index(towns, name="a"), pd.Index(list("uvw"), name="b"))
    parts = []
    for region, members in lookup.groupby("region", sort=False).a:
        parts.append(wide.loc[members])
        if len(members) > 1:
            parts.append(wide.loc[members].sum().to_frame(region).T)
    full = pd.concat([*parts, wide.sum().to_frame("Total").T]).rename_axis("a")
    return wide.stack().rename("count").reset_index(), lookup, full.assign(Total=full.sum(axis=1))


@pytest.mark.parametrize("form", ["wide", "long"])
@given(seeds)
@settings(max_examples=2)
def test_no_reader_of_the_file_pins_a_primary(tmp_path, form, seed):
    cells, lookup, full = random_table(seed)
    truth = full.stack().rename("count").reset_index()
    release = privacy.protect(full if form == "wide" else truth, threshold=5)
    plain = privacy.protect(cells, threshold=5, hierarchies=[lookup])
    assert figures_of(release, ["a", "b"])["count"].equals(figures_of(plain, ["a", "b"])["count"])
    with warnings.catch_warnings(action="ignore"):
        release.to_excel(path := tmp_path / "out.xlsx", layout="same")
        audit = privacy.audit(path, suppressed=(1, None), hierarchies=[lookup])
    read = frame_of(rows_in(path))
    if form == "wide":
        read = read.set_index("a").rename_axis(columns="b").stack().rename("count").reset_index()
    assert read[["a", "b"]].to_numpy().tolist() == truth[["a", "b"]].to_numpy().tolist()
    assert ((read["count"] == "x") | (read["count"] == truth["count"])).all()
    groups = {g: list(a) for g, a in lookup.groupby("region").a if len(a) > 1}
    reader = Reader(read, ["a", "b"], groups=groups)
    for row in np.flatnonzero(truth["count"] < 5):
        lower, upper = reader.range_of(reader.sums[row], *what_it_says(read["count"]))
        assert lower < upper
        assert audit._rows.verdict[row] == "safe"


def test_codes_and_nested_columns_are_kept(tmp_path):
    rows = [
        ["Year", "Region", "Code", "Town", "Cases"],
        [2024, "North", "007", "Leeds", 2],
        [2024, "North", "008", "York", 140],
        [2024, "North", "009", "Hull", 350],
        [2024, "North", "Total", "Total", 492],
        [2024, "South", "011", "Bath", 730],
        [2024, "South", "012", "Wells", 61],
        [2024, "South", "Total", "Total", 791],
        [2024, "Total", "Total", "Total", 1283],
    ]
    release = privacy.protect(frame_of(rows), threshold=5)
    assert list(release.table.columns) == [*rows[0][:-1], "count"]
    assert [2024, "North", "007", "Leeds", "x"] in release.table.to_numpy().tolist()
    assert len(release.table) == len(rows) - 1
    expected = [[*row[:-1], "x" if row[-1] in (2, 140) else row[-1]] for row in rows]
    assert in_same_layout(frame_of(rows), tmp_path) == expected
    again = privacy.protect(frame_of(rows), threshold=5, publish=release.table)
    assert again.table.equals(release.table)
    with pytest.raises(InputError, match="'North' does not go with a total"):
        privacy.protect(frame_of(rows), sensitive=frame_of(rows).iloc[[3], :-1])


def test_the_file_holds_nothing_but_the_page(tmp_path):
    rows = [["Table 4: Cases by ward, 2024"], ["Draft for Smith"], []]
    rows += [[*WARDS[0], "% women", "Remarks"]]
    rows += [[*row, round(100 * row[1] / row[3], 3), "checked"] for row in WARDS[1:]]
    rows += [[], ["Note: Oak has two women, and 7,717 men."], ["Source: census of 21 March 2021"]]

    def edit(book):
        sheet = book.active
        sheet.title = "Cases"
        sheet["C5"].comment = Comment("was 7717", "Smith")
        sheet.row_dimensions[2].hidden = True
        book.properties.creator = "Smith"
        book.create_sheet("About").append(["Oak has 7717 men, says Smith."])
        raw = book.create_sheet("raw")
        raw.sheet_state = "hidden"
        for row in WARDS:
            raw.append(row)

    source = workbook(tmp_path / "in.xlsx", rows, edit)
    with pytest.warns(UserWarning, match="so are left out: 'Remarks' and '% women'"):
        release = privacy.protect(source, threshold=5)
    with pytest.warns(
        UserWarning, match="blank: '% women' and 'Remarks'. In line 2 and 11, .* Other sheets"
    ):
        release.to_excel(out := tmp_path / "out.xlsx", layout="same")
    written = rows_in(out)
    assert written[0][0] == rows[0][0]
    assert written[3] == rows[3]
    assert written[4:9] == [[*row, None, None] for row in MARKED[1:]]
    assert [row[0] for row in written[10:]] == ["Note: Oak has x women, and x men.", rows[-1][0]]
    with zipfile.ZipFile(out) as archive:
        parts = [name for name in archive.namelist() if "theme" not in name]
        text = "".join(archive.read(name).decode() for name in parts)
    assert 'name="Cases"' in text
    assert not re.search(r'7,?717|Smith|<f[ >]|"hidden"|hidden="[1t]|omment', text)
    assert privacy.audit(out, suppressed=(1, None)).status == "safe"
    assert (
        main(["protect", str(source), "--threshold", "5", "--out", str(out), "--layout", "same"])
        == 0
    )
    assert rows_in(out) == written
    with pytest.raises(InputError, match="it is an input"):
        release.to_excel(source, layout="same")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("Table 2.1: People aged 16 to 64 with COVID-19, Q3 2023/24 [1]", None),
        ("1. Rates per 100,000, in £000, on 1 April 2024 or 2024-04-02", None),
        ("Note 3 cases were late, or 4.5% of n=66", "Note x cases were late, or x% of n=x"),
        ("Elm (3), Oak: 12,019, Ash 2019.5, twenty-one", "Elm (x), Oak: x, Ash x, x-x"),
    ],
)
def test_numbers_in_notes(text, expected):
    assert without_figures(text) == (expected or text)


def test_an_order_by_size_is_audited(tmp_path):
    # In 30, x, 6, x with a total of 43, the two x can only be 6 and 1.
    rows = [["Ward", "Cases"], ["Oak", 30], ["Yew", 6], ["Elm", 6], ["Ash", 1], ["Total", 43]]
    with pytest.raises(InputError, match=r"sorted by size.*gives away \(Ward 'Ash'\)"):
        in_same_layout(frame_of(rows), tmp_path, publish={"Ward": "Elm"})
    assert not list(tmp_path.iterdir())
    rows[2:] = [["Yew", 20], ["Elm", 9], ["Ash", 2], ["Total", 61]]
    with pytest.warns(UserWarning, match="sorted by size.*keeps its protection level"):
        assert [row[1] for row in in_same_layout(frame_of(rows), tmp_path)[1:]] == [
            30,
            20,
            "x",
            "x",
            61,
        ]


def test_breakdowns_of_one_total_are_refused(tmp_path):
    rows = [["Characteristic", "Group", "count"], ["Sex", "Men", 2], ["Sex", "Women", 9800]]
    rows += [["Age", "Young", 4001], ["Age", "Old", 5801], ["Work", "Paid", 7000]]
    rows += [["Work", "Unpaid", 2802]]
    with pytest.raises(InputError, match="form no hierarchy"):
        privacy.protect(frame_of([*rows, ["Total", "Total", 9802]]), threshold=5)
    # Without a total it passes for inner cells, but a reader of the page subtracts 9800.
    women = {"Characteristic": "Sex", "Group": "Women"}
    with (
        warnings.catch_warnings(action="ignore"),
        pytest.raises(InputError, match=r"finds sums in it .* Group 'Men'"),
    ):
        in_same_layout(frame_of(rows), tmp_path, publish=women)
    assert not list(tmp_path.iterdir())


def test_a_hidden_zero_needs_a_row(tmp_path):
    table = pd.DataFrame({"a": list("ppq"), "b": list("uvu"), "count": [2, 50, 60]})
    with pytest.raises(InputError, match=r"lack of a row .*\(a 'q', b 'v'\)"):
        in_same_layout(table, tmp_path, zeros="hide", hide={"a": "q", "b": "v"})


def test_a_file_that_differs_from_the_release_is_not_kept(tmp_path, monkeypatch):
    monkeypatch.setattr(protected, "write_excel_page", lambda _, __, path: workbook(path, WARDS))
    with pytest.raises(ArithmeticError, match="does not read back"):
        in_same_layout(frame_of(WARDS), tmp_path)
    assert not list(tmp_path.iterdir())


def test_long_counts_keep_their_layout_without_other_figures(tmp_path):
    table = pd.DataFrame({"k": list("cab"), "count": [2, 30, 10], "share": [5, 71, 24]})
    with pytest.warns(UserWarning, match="left blank: 'share'"):
        rows = in_same_layout(table, tmp_path, factors=["k"])
    assert rows[1:] == [["c", "x", None], ["a", 30, None], ["b", "x", None]]


@pytest.mark.parametrize("name", ["No", "Level 1", "Day cases", "Rank"])
def test_figures_under_a_name_like_that_of_labels_are_not_published(tmp_path, name):
    rows = [
        ["Ward", name, "count"],
        ["a", 7717, 2],
        ["b", 3, 30],
        ["c", 50, 9],
        ["Total", 7770, 41],
    ]
    with pytest.warns(UserWarning, match=f"(left out|left blank): '{name}'"):
        written = in_same_layout(frame_of(rows), tmp_path)
    assert [row[1] for row in written[1:]] == [None] * 4


def test_rows_that_were_filtered_out_stay_out(tmp_path):
    rows = [["Title"], ["k", "count"], ["a", 2], ["b", 30], ["secret", 1], ["c", 10]]
    table = read_table(workbook(tmp_path / "in.xlsx", rows))
    assert in_same_layout(table[table.k != "secret"], tmp_path)[1:] == [
        ["a", "x"],
        ["b", 30],
        ["c", "x"],
    ]


def test_blanks_are_zero_where_the_totals_say_so(tmp_path):
    rows = [["k", "u", "v", "Total"], ["a", None, 20, 20], ["b", 9, "-", 9], ["c", 7, 8, 15]]
    assert in_same_layout(frame_of(rows), tmp_path)[1:3] == [["a", 0, 20, 20], ["b", 9, 0, 9]]


def test_rounding_and_the_command_line(tmp_path):
    lines = ["Fälle;;;", *(";".join(map(str, row)) for row in WARDS)]
    (source := tmp_path / "in.csv").write_text("\n".join(lines), encoding="latin-1")
    flags = ["--method", "round", "--base", "10", "--encoding", "latin-1", "--layout", "same"]
    assert main(["protect", str(source), *flags, "--out", str(tmp_path / "out.csv")]) == 0
    assert (tmp_path / "out.csv").read_text(encoding="utf-8").startswith("Fälle,,,\nWard,Women")
    grid = pd.read_csv(tmp_path / "out.csv", skiprows=1, index_col=0).to_numpy()
    assert not (grid % 10).any()
    assert (np.abs(grid - [row[1:] for row in WARDS[1:]]) < 10).all()
    assert (grid[:-1].sum(axis=0) == grid[-1]).all()
    assert main(["protect", str(source), *flags]) == 2


SUMMED = frame_of(
    [
        ["trade", "sales", "x1", "x2", "n"],
        ["mines", 330.5, 300, 20, 3],
        ["mills", 900.25, 200, 150, 12],
        ["shops", 2000, 150, 140, 40],
        ["Total", 3230.75, 300, 200, 55],
    ]
)
TOP = {"value": "sales", "top": ["x1", "x2"], "contributors": "n", "dominance": (1, 85)}


def test_amounts_with_their_totals(tmp_path):
    with pytest.warns(UserWarning, match="left blank: 'x1', 'x2' and 'n'"):
        rows = in_same_layout(SUMMED, tmp_path, threshold=None, **TOP)
    assert [row[1:] for row in rows[1:]] == [
        [x, None, None, None] for x in ("x", "x", 2000, 3230.75)
    ]
    wide = (frame_of(WARDS).set_index("Ward") / 4).reset_index()
    named = {"sensitive": {"Ward": "Oak", "column": "Men"}, "threshold": None}
    assert in_same_layout(wide, tmp_path, **named)[1] == ["Oak", 0.5, "x", "x"]


def changed(row, column, cell, rows=WARDS):
    table = frame_of(rows).astype(object)
    table.iloc[row, column] = cell
    return table


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (
            changed(0, 3, 7720),
            {},
            "row 0: the total for Ward 'Oak', .* does not add up: it is more",
        ),
        (changed(0, 1, 3), {}, "does not add up: it is less"),
        (changed(4, 3, 53860), {}, "row 4: .* does not add up"),
        (changed(0, 3, 7720)[:4].rename(columns={"Total": "Summe"}), {}, "does not add up"),
        (changed(0, 1, "x"), {}, "row 0: .* has a blank or a mark"),
        (changed(0, 1, None), {}, "does not add up"),
        (changed(0, 2, 7717.5), {}, "the value is not a whole number"),
        (changed(0, 2, -7717), {}, "the value is negative"),
        (
            frame_of([*WARDS[:5], ["Percent", 34, 66, 100]]),
            {},
            "'Percent' of 'Ward' seems to be worked out",
        ),
        (frame_of(WARDS).rename(columns={"Men": "Men (n=35417)"}), {}, "A label holds a figure"),
        (SUMMED.assign(n=[3, 12, 40, 54]), TOP, "'n', row 3: the value does not follow from"),
        (SUMMED[["trade", "sales"]], {"value": "sales"}, "'Total' of 'trade' is a total"),
    ],
)
def test_bad_tables_name_their_cause_and_no_figure(table, options, message):
    with pytest.raises(InputError, match=message) as caught:
        privacy.protect(table, threshold=5, **options)
    assert not re.search("7,?7[12]", str(caught.value))


def test_layouts_that_cannot_be_kept(tmp_path):
    with pytest.raises(InputError, match="Records and JJ problems have no layout"):
        in_same_layout(pd.DataFrame({"k": list("aab")}), tmp_path, count=None)
    with pytest.raises(InputError, match="rows that are not in the release"):
        in_same_layout(frame_of(WARDS), tmp_path, keep=[["Ward"], ["column"]])
    with pytest.raises(InputError, match='layout must be "long" or "same"'):
        privacy.protect(frame_of(WARDS), threshold=5).to_excel(tmp_path / "out.xlsx", "wide")
    rows = [["Oak has 2019 men"], ["k", "count"], ["Oak", 2019], ["Ash", 2], ["Elm", 9000]]
    with pytest.raises(InputError, match="reads like a year"):
        in_same_layout(workbook(tmp_path / "in.xlsx", rows), tmp_path)


BY_SEX = pd.DataFrame(
    [["ash", 3, 31, 34], ["elm", 17, 23, 40], ["oak", 45, 52, 97], ["Total", 65, 106, 171]],
    columns=["ward", "female", "male", "Total"],
)


@pytest.mark.parametrize("form", ["{female}/{Total}", "{female}:{male}", "{female} women"])
def test_figures_that_are_written_as_text_are_left_out(tmp_path, form):
    texts = [form.format(**row) for _, row in BY_SEX.iterrows()]
    BY_SEX.assign(detail=texts).to_csv(tmp_path / "wards.csv", index=False)
    with warnings.catch_warnings(action="ignore"):
        release = privacy.protect(tmp_path / "wards.csv", threshold=5)
        release.to_excel(tmp_path / "out.xlsx", layout="same")
    assert "detail" not in release.table
    assert pd.read_excel(tmp_path / "out.xlsx", engine="openpyxl").detail.isna().all()


@pytest.mark.parametrize("label", ["ash (3 women)", "ash (8.8% female)"])
def test_a_figure_in_a_label_gets_a_warning(label):
    with pytest.warns(UserWarning, match="column 1 holds a number"):
        privacy.protect(BY_SEX.replace("ash", label), threshold=5)
