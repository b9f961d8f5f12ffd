"""Each format gives the frame that the same made-up table gives as CSV, or is refused by name."""

import bz2
import gzip
import io
import lzma
import pickle
import struct
import zipfile
from pathlib import Path

import pandas as pd
import pytest
import xlwt

from nfold_apps import InputError, privacy, read_table
from nfold_apps.tables import formats
from nfold_apps.tables.files import read_tables
from nfold_apps.tables.source import source_of

DATA = Path(__file__).parents[1] / "data"
ROWS = [["area", "count"], ["007", "x"], ["Köln", "20"], ["Total", "23"]]
CSV = "".join(",".join(row) + "\n" for row in ROWS).encode()
PX = """CHARSET="ANSI";
CODEPAGE="iso-8859-15";
NOTE="A note; with = signs";
STUB="area (2020)";
HEADING="sex";
STUB[en]="place";
VALUES("area (2020)")="Köln, " "city","Ash","Ash";
VALUES[en]("place")="Cologne","Ash","Ash";
CODES("area (2020)")="1","2","3";
VALUES("sex")="F",
"M";
DATA=
1 ".."
3.5,4
"-" 6;
"""


def rows_of(frame):
    return [list(frame), *frame.fillna("").to_numpy().tolist()]


def saved(folder, data, name="table"):
    (folder / name).write_bytes(data)
    return folder / name


def zipped(members):
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return data.getvalue()


def written_by(method, **options):
    data = io.BytesIO()
    getattr(pd.DataFrame(ROWS[1:], columns=ROWS[0]), method)(data, **options)
    return data.getvalue()


def xls():
    book = xlwt.Workbook()
    sheet = book.add_sheet("one")
    for line, row in enumerate(ROWS):
        for k, text in enumerate(row):
            sheet.write(line + 2, k + 1, int(text) if k and text.isdigit() else text)
    book.save(data := io.BytesIO())
    return data.getvalue()


FILES = {
    "gz": lambda: gzip.compress(CSV),
    "bz2": lambda: bz2.compress(CSV),
    "xz": lambda: lzma.compress(CSV),
    "zip": lambda: zipped({"a/t.csv": CSV, "__MACOSX/a/._t.csv": b"\0"}),
    "zipped xlsx": lambda: zipped({"t.xlsx": written_by("to_excel", index=False)}),
    "xls": xls,
    "Stata 114": lambda: written_by("to_stata", write_index=False),
    "Stata 118": lambda: written_by("to_stata", write_index=False, version=118),
}


@pytest.mark.parametrize("kind", FILES)
def test_a_format_is_known_by_its_content(tmp_path, kind):
    path = saved(tmp_path, FILES[kind]())
    assert rows_of(read_table(path)) == ROWS
    assert [rows_of(table) for table in read_tables(path)] == [ROWS]


@pytest.mark.parametrize("kind", FILES)
def test_a_file_that_is_cut_short_is_refused(tmp_path, kind):
    data = FILES[kind]()
    with pytest.raises(InputError, match="not a readable"):
        read_table(saved(tmp_path, data[: len(data) // 3]))


def test_a_binary_workbook_owns_up_to_what_was_not_seen(tmp_path):
    source = source_of(read_table(saved(tmp_path, xls())))
    assert "hidden rows" in source.doubts[0]
    assert source.positions == (1, 2)


def test_a_failed_formula_in_a_binary_workbook_is_not_lost_in_silence(tmp_path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("one")
    for line, k, value in ((0, 0, "to"), (0, 1, "cost"), (1, 0, "a"), (2, 0, "b"), (2, 1, 4)):
        sheet.write(line, k, value)
    sheet.row(1).set_cell_error(1, "#REF!")
    book.save(tmp_path / "t.xls")
    with pytest.warns(UserWarning, match="in line 2. In this format a failed formula"):
        read_table(tmp_path / "t.xls")


def test_members_of_an_archive(tmp_path):
    members = {"a.csv": CSV, "b.csv": b"k,n\nu,1\n", "guide.pdf": b"%PDF-1.7", "read.me": b"Hello"}
    path = saved(tmp_path, zipped(members), "t.zip")
    first, second = map(source_of, read_tables(path))
    assert (first.title, second.title) == ("t.zip#a.csv", "t.zip#b.csv")
    assert first.skipped == (("guide.pdf", ()), ("read.me", ((1, ("Hello",)),)))
    assert ["PDF" in doubt for doubt in first.doubts] == [True]
    assert rows_of(read_table(f"{path}#a.csv")) == ROWS
    with pytest.raises(InputError, match=r"members a.csv, b.csv.*t.zip#MEMBER"):
        read_table(path)


@pytest.mark.parametrize("kind", ["gz", "zip"])
def test_unpacking_is_limited(tmp_path, monkeypatch, kind):
    monkeypatch.setattr(formats.SETTINGS, "max_bytes", 10)
    with pytest.raises(InputError, match="Unpacked bytes"):
        read_table(saved(tmp_path, FILES[kind]()))


def test_a_number_behind_a_stata_label_is_a_doubt(tmp_path):
    frame = pd.DataFrame({"sex": [1, 2], "n": [3, 20]})
    labels = {"sex": {1: "F", 2: "M"}, "n": {3: "<5"}}
    frame.to_stata(tmp_path / "t.dta", write_index=False, value_labels=labels)
    table = read_table(tmp_path / "t.dta")
    assert rows_of(table) == [["sex", "n"], ["F", "<5"], ["M", "20"]]
    assert "numbers of 'n'." in source_of(table).doubts[0]


def test_a_sas_transport_file_keeps_its_zeros(tmp_path):
    def header(kind, digits="0" * 30):
        return f"HEADER RECORD*******{kind:8}HEADER RECORD!!!!!!!{digits}"

    day = "01JAN20:00:00:00"
    records = [
        header("LIBRARY"),
        f"{'SAS     SAS     SASLIB  9.1':64}{day}",
        day,
        header("MEMBER", "000000000000000001600000000140"),
        header("DSCRPTR"),
        f"{'SAS     T       SASDATA 9.1':64}{day}",
        day,
        header("NAMESTR", "0000000001" + "0" * 20),
    ]
    variable = struct.pack(">hhhh8s", 1, 0, 8, 1, b"N       ").ljust(140, b"\0").ljust(160)
    # 0 and 23 in IBM's floating point.
    values = bytes(8) + b"\x42\x17" + bytes(6)
    data = "".join(record.ljust(80) for record in records).encode() + variable
    data += header("OBS").ljust(80).encode() + values.ljust(80)
    assert rows_of(read_table(saved(tmp_path, data))) == [["N"], ["0"], ["23"]]


@pytest.mark.parametrize("encoding", ["iso-8859-15", "utf-8", "utf-8-sig"])
def test_pc_axis(tmp_path, encoding):
    assert rows_of(read_table(saved(tmp_path, PX.encode(encoding)))) == [
        ["area (2020)", "sex", "value"],
        ["Köln, city", "F", "1"],
        ["Köln, city", "M", ".."],
        ["2 Ash", "F", "3.5"],
        ["2 Ash", "M", "4"],
        ["3 Ash", "F", "-"],
        ["3 Ash", "M", "6"],
    ]


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        (" 6;", ";", "has 5 figures.*call for 6"),
        ('VALUES("sex")', 'VALUES("age")', "no VALUES for 'sex'"),
        ("DATA=", 'KEYS("sex")=VALUES;DATA=', "sparse"),
        ("HEADING=", "HEADING ", "line 5"),
    ],
)
def test_broken_pc_axis(tmp_path, old, new, words):
    with pytest.raises(InputError, match=words):
        read_table(saved(tmp_path, PX.replace(old, new).encode()))


REFUSED = {
    "PDF": b"%PDF-1.4\n",
    "SPSS": b"$FL2@(#) IBM",
    "R data": gzip.compress(b"RDX3\nX\n\0\0\0\3"),
    "pickle": pickle.dumps([1]),
    "JSON-stat": b'{"dimension": {}, "value": [1, 2]}',
    "SDMX-JSON": b'{"dataSets": []}',
    "JSON file": b'{"a": 1, "b": 2}\n{"a": 3, "b": 4}\n',
    "SDMX-ML": b'<?xml version="1.0"?>\n<m:Data xmlns:m="urn:sdmx:org"/>',
    "XML": b'<?xml version="1.0"?>\n<rows/>',
    "HTML": b"\n<table><tr><td>1</td></tr></table>",
    "Word": zipped({"[Content_Types].xml": "x", "word/document.xml": "x"}),
    "Numbers": zipped({"Index/Document.iwa": "x"}),
}


@pytest.mark.parametrize("name", REFUSED)
def test_other_formats_are_refused_by_name(tmp_path, name):
    with pytest.raises(InputError, match=f"{name}.*which is not read. [A-Z]"):
        read_tables(saved(tmp_path, REFUSED[name], "t.xls"))


@pytest.mark.parametrize("first", ["<5", "[area]", "{x}", "<table> name", "FEA1", "RDX", "X"])
def test_text_is_not_taken_for_another_format(tmp_path, first):
    path = saved(tmp_path, f"{first},n\na,1\n".encode())
    assert rows_of(read_table(path)) == [[first, "n"], ["a", "1"]]


def test_the_names_that_sdctable_gives_its_files(tmp_path):
    rda = '<SEPARATOR> ","\narea\n <RECODEABLE>\nstate\n <STATUS>\nfreq\n <NUMERIC>\n'
    saved(tmp_path, rda.encode(), "metadata_k1.rda")
    table = read_table(saved(tmp_path, b"Ash,U,3\n", "tabdata_k1.tab"))
    assert rows_of(table) == [["area", "state", "freq"], ["Ash", "U", "3"]]


def test_copies_of_a_jj_problem(tmp_path):
    text = (DATA / "small.jj").read_bytes()
    once = privacy.audit(DATA / "small.jj").cells
    assert privacy.audit(saved(tmp_path, text * 3, "t.jj")).cells.equals(once)
    with pytest.raises(InputError, match="no copy of the problem"):
        privacy.audit(saved(tmp_path, text + text.replace(b" u ", b" s "), "t.jj"))
    with pytest.raises(InputError, match="only a part"):
        privacy.audit(saved(tmp_path, text + b"0\n9\n", "t.jj"))


def test_a_jj_problem_with_no_statuses(tmp_path):
    text = b"0\n2\n0 5 1 0 9 1 1 0\n1 5 1 0 9 1 1 0\n1\n0 2 : 0 (-1) 1 (1)\n"
    with pytest.warns(UserWarning, match="gives no statuses"):
        assert privacy.audit(saved(tmp_path, text)).cells.lower.tolist() == [5, 5]
    with pytest.raises(InputError, match=r"line 4.*8 fields"):
        privacy.audit(saved(tmp_path, text.replace(b"1 5 1", b"1 5 1 u")))
