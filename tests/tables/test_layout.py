"""Layouts of made-up tables, and of the agencies' own files."""

import random

import openpyxl
import pytest
from hypothesis import given
from reference import seeds

from nfold_apps import read_table
from nfold_apps.tables.files import read_tables
from nfold_apps.tables.source import source_of

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def as_text(frame):
    return " / ".join(",".join(row) for row in [frame.columns, *frame.fillna("").to_numpy()])


def saved(folder, text):
    (folder / "t.csv").write_text(text.replace(" / ", "\n") + "\n", encoding="utf-8")
    return folder / "t.csv"


def tables(folder, text):
    return [as_text(table) for table in read_tables(saved(folder, text))]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("k,a,b / ,t,t / N,x,2 / S,1,2", "k,a,b / N,x,2 / S,1,2"),
        ("k,a,b / Unit,'000,$m / N,x,2", "k,a,b / N,x,2"),
        ("k,a,b / ,n,% / N,x,2", "k,a,b / N,x,2"),
        ("T,1,2 / GEO (Labels),, / N,:,2", "T,1,2 / N,:,2"),
        ("k,a,b / N,:,2 / Special value,, / :,not available,", "k,a,b / N,:,2"),
        ("k,a / N,1 / Available flags: / b,break in series / c,confidential", "k,a / N,1"),
        ("k,a,,b, / N,:,c,2,p / S,1,,3, / W,,c,4,", "k,a,b / N,: c,2 p / S,1,3 / W,c,4"),
        ("k,a,,b / N,:,c,2 / S,1,,3", "k,a,b / N,: c,2 / S,1,3"),
        ("sex,geo\\time\t2020\t2021 / F,XA\t: c\t1", "sex,geo,2020,2021 / F,XA,: c,1"),
        (
            "k,n / Total,9 / Sex, / F,x / M,5 / Age, / Young,4 / Old,5",
            "heading,k,n / Total,Total,9 / Sex,F,x / Sex,M,5 / Age,Young,4 / Age,Old,5",
        ),
        (
            "k,n / A, / F,1 / M,5 / B, / F,4 / M,5 / Total,15",
            "heading,k,n / A,F,1 / A,M,5 / B,F,4 / B,M,5 / Total,Total,15",
        ),
        (
            "k,a,b / U,, / A,, / F,1,2 / B,, / F,3,4 / V,, / A,, / F,5,6",
            "heading,heading 2,k,a,b / U,A,F,1,2 / U,B,F,3,4 / V,A,F,5,6",
        ),
        ("k,a,b / N,1,2 / k,a,b / S,3,4", "k,a,b / N,1,2 / S,3,4"),
    ],
)
def test_layouts(tmp_path, text, expected):
    assert tables(tmp_path, text) == [expected]


@pytest.mark.parametrize(
    "text",
    [
        "k,a,b / ,x,x / N,1,2",
        "k,a,b / ,Suppressed,Suppressed / N,1,2",
        "k,a,b / ,$5,7% / N,1,2",
        "k,a,b / N,1,2 /  / Isle of Wight,Suppressed,Suppressed",
        "k,a,b / N,1,2 / * Other areas,x,5",
        "k,a,b / N,1,2 /  / S,x,[c] / W,3,4",
        "k,n / N,1 /  / *,x",
        "k,2020,n / N,1,x / S,2,x",
        # Blanks that hide figures.
        "k,a,b / N,, / S,1,2 / E,3,4 / W,, / C,5,6 / D,7,8 / Total,20,30",
        "k,n / Total,23 / a, / b,20 / c,x",
    ],
)
def test_rows_that_stay_data(tmp_path, text):
    assert tables(tmp_path, text) == [text.replace(" /  / ", " / ")]


def test_a_plain_table_keeps_its_blank_rows_and_unnamed_columns(tmp_path):
    text = "k,n / A, / F,1 / M,5 / B, / F,4 / M,5"
    assert as_text(read_table(saved(tmp_path, text))) == text
    table = read_table(saved(tmp_path, "k,a,,b / N,1,e,2 / S,1,,3"))
    assert as_text(table) == "k,a,column 3,b / N,1,e,2 / S,1,,3"


def test_flags_under_merged_years(tmp_path):
    book = openpyxl.Workbook()
    for row in (
        ["Frequency", None, "Annual"],
        [],
        ["TIME", "2020", None, "2021"],
        ["GEO (Labels)"],
        ["North", ":", "c", 12],
        ["South", 7, None, 14, "p"],
    ):
        book.active.append(row)
    for merge in ("B3:C3", "D3:E3"):
        book.active.merge_cells(merge)
    book.save(tmp_path / "t.xlsx")
    table = read_table(tmp_path / "t.xlsx")
    assert as_text(table) == "TIME,2020,2021 / North,: c,12 / South,7,14 p"
    assert source_of(table).positions == (0, 1, 3)


@given(seeds)
def test_stacked_tables_are_found_and_each_cell_is_accounted_for(tmp_path, seed):
    rng = random.Random(seed)
    lines = []
    expected = []
    for k in range(rng.randint(1, 3)):
        width = rng.randint(1, 5)
        header = [f"factor{k}", *(f"measure{k}{j}" for j in range(width))]
        body = [
            [f"row{i}", *(rng.choice(["x", "..", "<5", "0", "17", "230"]) for _ in range(width))]
            for i in range(rng.randint(2, 5))
        ]
        if width == 1 or rng.random() < 0.5:
            lines += [[f"Table {k}: things"], *[[]] * rng.randint(0, 1)]
        lines += [header, *[["", *["t"] * width]] * rng.randint(0, 1), *body]
        lines += [*[["Source: made up"]] * rng.randint(0, 1), []]
        expected.append(" / ".join(map(",".join, [header, *body])))
    text = " / ".join(",".join(line + [""] * (6 - len(line))) for line in lines)
    found = read_tables(saved(tmp_path, text))
    assert list(map(as_text, found)) == expected
    count = 0
    for table in found:
        source = source_of(table)
        count += table.size + source.header_cells + sum(len(row) for _, row in source.passed_over)
        for line, row in table.iterrows():
            assert [lines[line - 1][k] for k in source.positions] == row.tolist()
    assert count == sum(map(bool, (cell for line in lines for cell in line)))
    assert len({source_of(table).title for table in found}) == len(found)


@pytest.mark.parametrize(
    ("name", "count", "shape", "mark", "marks"),
    [
        ("abs_industry.xlsx", 7, (209, 10), "np", 0),
        ("eurostat_gas.xlsx", 4, (44, 11), ":", 14),
        ("eurostat_pop_nuts2.tsv", 1, (324, 16), ":", 125),
        ("genesis_gases.zip", 1, (2240, 21), ".", 290),
        ("genesis_saxony_waste.csv", 1, (17, 8), ".", 7),
        ("ine_epa.px", 1, (3 * 5 * 6 * 26, 5), ".", 13),
        ("tabdata_7izdkFTvzI.tab", 1, (15, 6), "S", 15),
    ],
)
def test_the_agencies_files(cases, name, count, shape, mark, marks):
    found = read_tables(cases / "agencies" / name)
    assert (len(found), found[0].shape) == (count, shape)
    assert (found[0] == mark).to_numpy().sum() == marks


def test_an_agencys_ods_file(cases):
    staff, leavers = read_tables(cases / "agencies" / "civil_service_2021.ods")
    assert (source_of(staff).part, source_of(leavers).part) == ("Staff_in_post", "Leavers")
    assert staff[staff.Postcode == "WN25TH"].isin(["[c]"]).sum(axis=1).max() == 5
