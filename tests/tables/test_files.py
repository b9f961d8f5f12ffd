import os
from decimal import Decimal
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from reference import random_program, seeds

from nfold_apps import InputError, core, privacy, read_table, transport
from nfold_apps.disk.atomic_writes import replacing
from nfold_apps.tables.writing import write_csv, write_excel

DATA = Path(__file__).parents[1] / "data"
CLEAN = "supplier,consumer,unit_cost\nNA,Köln,1234.5\n007,Köln,2.25\n"


def flows_with(tmp_path, content, name="costs.csv", **options):
    path = tmp_path / name
    if content is not None:
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
    plan = transport.solve(
        {"NA": 5, "007": 1}, {"Köln": 2}, read_table(path, **options) if options else path
    )
    return plan.cost, plan.flows.supplier.tolist()


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-le"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace("ö", "o\u0308"),
        "sep=;\n" + CLEAN.replace(",", ";"),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", ";").replace(".", ",").replace("1234", "1.234"),
        CLEAN.replace(",", ";").replace(".", ",").replace("1234", "1\u00a0234"),
        CLEAN.replace("1234.5", '"1,234.5"'),
        CLEAN.replace("2.25", "$2.25"),
        "Rates for May\n\n" + CLEAN,
        "Rates for May,,\n,,\n" + CLEAN + ",,\n\n",
        "Exported,today\n" + CLEAN,
        CLEAN.replace("\n", ",\n"),
        CLEAN.replace(",", " , ").replace("supplier", "SUPPLIER"),
        "supplier,Köln\nNA,1234.5\n007,2.25\n",
        ",Köln\nNA,1234.5\n007,2.25\n",
    ],
)
def test_files_as_people_save_them(tmp_path, content):
    assert flows_with(tmp_path, content) == (1236.75, ["NA", "007"])


def test_code_pages(tmp_path):
    with pytest.warns(UserWarning, match="Windows-1252; line 2"):
        assert flows_with(tmp_path, CLEAN.encode("cp1252"))[0] == 1236.75
    assert flows_with(tmp_path, CLEAN.encode("cp850"), encoding="cp850")[0] == 1236.75
    with pytest.raises(InputError, match=r"line 2.*--encoding"):
        flows_with(tmp_path, CLEAN.replace("Köln", "Москва").encode("cp1251"))


def test_an_ambiguous_number_is_refused(tmp_path):
    content = "supplier;consumer;unit_cost\nNA;Köln;1,234\n007;Köln;2\n"
    with pytest.raises(InputError, match=r"line 2: '1,234' is ambiguous.*--decimal"):
        flows_with(tmp_path, content)
    assert flows_with(tmp_path, content, decimal=",")[0] == 2.468


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (None, "Cannot read"),
        ("", "is empty"),
        (CLEAN + "007,Bonn,1,5\n", "line 4: '5' stands under no header"),
        (CLEAN + '007,"Bonn,1\n', "open quote"),
        (CLEAN.replace("2.25", "free"), r"costs \(costs.csv\), column 'unit_cost', line 3: 'free'"),
        (b"PK\x03\x04 cut short", "not a readable xlsx"),
        (b"PAR1 cut short", "Parquet file"),
    ],
)
def test_broken_files(tmp_path, content, words):
    with pytest.raises(InputError, match=words):
        flows_with(tmp_path, content)


def test_workbooks_and_parquet(tmp_path):
    pytest.importorskip("pyarrow")
    costs = pd.DataFrame(
        {"supplier": ["NA", "007"], "consumer": "Köln", "unit_cost": [1234.5, 2.25]}
    )
    costs.set_index("supplier").to_parquet(tmp_path / "c.parquet")
    costs.to_excel(tmp_path / "c.xlsx", index=False, startrow=2, startcol=1)
    for name in ("c.parquet", "c.xlsx"):
        assert flows_with(tmp_path, None, name) == (1236.75, ["NA", "007"])
    with pd.ExcelWriter(tmp_path / "two.xlsx") as book:
        costs[:1].to_excel(book, sheet_name="old", index=False)
        costs.to_excel(book, sheet_name="new", index=False)
    with pytest.raises(InputError, match="the sheets old, new"):
        flows_with(tmp_path, None, "two.xlsx")
    assert flows_with(tmp_path, None, "two.xlsx#new")[0] == 1236.75


def test_numbers_in_a_workbook_are_never_ambiguous(tmp_path):
    pd.DataFrame(
        {"supplier": ["NA", "007"], "consumer": "Köln", "unit_cost": [1.234, 2.125], "note": "1,5"}
    ).to_excel(tmp_path / "c.xlsx", index=False)
    assert flows_with(tmp_path, None, "c.xlsx")[0] == 2.468


def test_1_in_one_file_matches_1_in_another(tmp_path):
    pytest.importorskip("pyarrow")
    pd.DataFrame({"consumer": [1, 2], "quantity": [3, 4]}).to_parquet(tmp_path / "d.parquet")
    pd.DataFrame({"supplier": [1.0], "quantity": [9]}).to_excel(tmp_path / "s.xlsx", index=False)
    (tmp_path / "c.csv").write_text("supplier,consumer,unit_cost\n1,1,1\n1,2,2\n")
    assert (
        transport.solve(*(tmp_path / name for name in ("s.xlsx", "d.parquet", "c.csv"))).cost == 11
    )


def test_jj_cells_are_audited_against_their_protection_levels():
    audit = privacy.audit(DATA / "small.jj")
    hidden = audit.cells[audit.cells.verdict != "published"]
    assert hidden[["cell", "lower", "upper", "verdict"]].to_numpy().tolist() == [
        [4, 0, 7, "exposed"],
        [5, 0, 7, "safe"],
        [7, 5, 12, "safe"],
        [8, 1, 8, "safe"],
    ]
    assert audit.explain(4).cell.tolist() == [3]
    assert audit.witness(4, "upper")["count"].tolist() == [20, 12, 8, 7, 7, 0, 13, 5, 8]


def test_jj_with_decimals(tmp_path):
    lines = [
        "0",
        "3",
        "0 3.75 1 s 0 9 0 0 0",
        "1 1.5 1 u 0 1e14 0.5 0.5 0",
        "2 2.25 1 m 0.5 9 0 0 0",
        "1",
        "0 3 : 0 (-1) 1 (1) 2 (1)",
    ]
    (tmp_path / "a.jj").write_text("\n".join(lines))
    cells = privacy.audit(tmp_path / "a.jj").cells
    assert cells[["lower", "upper"]].to_numpy().tolist() == [[3.75, 3.75], [0, 3.25], [0.5, 3.75]]


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        (" u ", " q ", "line 7: the status 'q'"),
        ("4 2 2", "4 3 2", "line 14: the cells' values sum to 1"),
        ("8 (1)\n0.0 3 : 0", "9 (1)\n0.0 3 : 0", "names cell 9"),
        ("\n6\n", "\n7\n", "ends where relation 7 of 7"),
        ("\n6\n", "\n5\n", "more after the 5 relations"),
    ],
)
def test_broken_jj(tmp_path, old, new, words):
    (tmp_path / "a.jj").write_text((DATA / "small.jj").read_text().replace(old, new))
    with pytest.raises(InputError, match=words):
        privacy.audit(tmp_path / "a.jj")


def test_a_ragged_hrc_hierarchy():
    audit = privacy.audit(DATA / "area.csv", hierarchies=[DATA / "area.hrc"])
    assert audit.cells[["area", "lower", "upper"]].to_numpy().tolist() == [
        ["01", 3, 3],
        ["02", 14, 14],
        ["03", 0, 9],
        ["04", 0, 9],
        ["05", 1191, 1191],
    ]


@given(seeds)
def test_programs_survive_saving(tmp_path, seed):
    program = random_program(seed)
    program.upper[0, 0] = np.inf
    program.save(tmp_path / "p.json")
    loaded = core.Program.load(tmp_path / "p.json")
    for name in ("A1", "A2", "b_link", "b_brick", "lower", "upper"):
        assert np.array_equal(getattr(loaded, name), getattr(program, name))
    assert core.solve(loaded).value == core.solve(program).value


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('"version": 1', '"version": 2', "format version 2"),
        ('"A1"', '"a1"', "missing keys: A1; unknown keys: a1"),
        ("}}", "", "not JSON"),
    ],
)
def test_broken_programs(tmp_path, old, new, words):
    (tmp_path / "p.json").write_text((DATA / "program_v1.json").read_text().replace(old, new))
    with pytest.raises(InputError, match=words):
        core.Program.load(tmp_path / "p.json")


def test_text_is_never_a_formula(tmp_path):
    plan = transport.solve(
        {"=1+1": 2}, {"@x\x01": 1, -5: 1}, {("=1+1", "@x\x01"): -1, ("=1+1", -5): -1}
    )
    plan.to_excel(tmp_path / "p.xlsx")
    cell = openpyxl.load_workbook(tmp_path / "p.xlsx")["flows"]["A2"]
    assert (cell.value, cell.data_type) == ("=1+1", "s")
    write_csv(plan.flows, tmp_path / "p.csv", [])
    assert (tmp_path / "p.csv").read_text().splitlines()[2] == "'=1+1,-5,,1"
    assert read_table(tmp_path / "p.csv").supplier.tolist() == ["=1+1", "=1+1"]


def test_output_is_whole_or_absent_and_never_an_input(tmp_path):
    path = tmp_path / "costs.csv"
    path.write_text(CLEAN, encoding="utf-8")

    def fail_midway():
        with replacing(path) as draft:
            draft.write_text("half")
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        fail_midway()
    # On Windows a symbolic link takes a privilege.
    (os.link if os.name == "nt" else os.symlink)(path, tmp_path / "link.html")
    with pytest.raises(InputError, match="it is an input"):
        transport.solve({"NA": 5, "007": 1}, {"Köln": 2}, path).report(tmp_path / "link.html")
    assert path.read_text(encoding="utf-8") == CLEAN
    assert sorted(file.name for file in tmp_path.iterdir()) == ["costs.csv", "link.html"]


def test_files_saved_by_r(tmp_path):
    (tmp_path / "m.csv").write_text('"","k","count"\n"1","NA",4\n"2","b",NA\n"3","Total",9\n')
    cells = privacy.audit(tmp_path / "m.csv").cells
    assert cells[["k", "lower", "upper"]].to_numpy().tolist() == [["NA", 4, 4], ["b", 5, 5]]


def test_a_hierarchy_may_run_from_coarse_to_fine(tmp_path):
    (tmp_path / "h.csv").write_text("region,town\nN,p\nN,q\n")
    margin = pd.DataFrame({"region": ["N"], "count": [3]})
    assert privacy.audit(margin, hierarchies=[tmp_path / "h.csv"]).cells.town.tolist() == ["p", "q"]


@pytest.mark.parametrize("error", ["#REF!", "#N/A", "#DIV/0!", "#NAME?", "#BEZUG!", "#¡VALOR!"])
@pytest.mark.parametrize("name", ["t.csv", "t.xlsx"])
def test_a_failed_formula_is_pointed_out(tmp_path, name, error):
    save = pd.DataFrame.to_csv if name.endswith("csv") else pd.DataFrame.to_excel
    for frame, line in (
        (pd.DataFrame({"ward": ["#1", error], "count": [2, 30]}), 3),
        (pd.DataFrame({"ward": ["#hash"], "men": 1, error: 2, "No. #": 3}), 1),
    ):
        save(frame, tmp_path / name, index=False)
        with pytest.warns(UserWarning, match="failed formulas") as caught:
            read_table(tmp_path / name)
        assert f": {error} in line {line}. " in str(caught[0].message)


def test_every_kind_of_missing_value_is_written_as_a_blank(tmp_path):
    frame = pd.DataFrame(
        {
            "count": pd.array([None, 1], "Int64"),
            "label": pd.array([None, "=a"], "string"),
            "day": pd.to_datetime([None, "2024-05-01"]),
            "kind": pd.Categorical([None, "k"]),
            "amount": [Decimal("NaN"), Decimal(1)],
            "line": [1, 2],
        }
    )
    write_excel({"t": frame}, tmp_path / "t.xlsx", [])
    first = openpyxl.load_workbook(tmp_path / "t.xlsx")["t"][2]
    assert [cell.value for cell in first] == [None] * 5 + [1]
    write_csv(frame, tmp_path / "t.csv", [])
    assert (tmp_path / "t.csv").read_text().splitlines()[1] == ",,,,,1"
