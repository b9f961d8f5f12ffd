"""A workbook is audited whole, with what its pages do not show. All figures are made up."""

import openpyxl
import pytest
from helpers import said
from openpyxl.comments import Comment

from nfold_apps import privacy

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

TRUE = [["ward", "count"], ["a", 2], ["b", 3], ["c", 20], ["Total", 25]]
HIDDEN = [TRUE[0], ["a", "x"], ["b", "x"], *TRUE[3:]]


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, lines in sheets.items():
        sheet = book.create_sheet(name)
        for line in lines:
            sheet.append(line)
    return book


@pytest.fixture
def audit_of(tmp_path):
    def audit_of(book, **options):
        book.save(tmp_path / "book.xlsx")
        return privacy.audit(tmp_path / "book.xlsx", **options)

    return audit_of


def test_linked_sheets_pin_what_neither_does_alone(audit_of):
    by_sex = [["ward", "F", "M", "Total"], ["a", "x", "x", "x"], ["b", 1, 2, "x"], ["c", 8, 12, 20]]
    audit = audit_of(workbook(Notes=[["About these tables"]], wards=HIDDEN, sexes=by_sex))
    assert sorted(audit.totals.query("verdict == 'exposed'").lower) == [2, 3]


def test_sheets_of_one_layout_add_up(audit_of):
    def sheet(*counts):
        return [["ward", "count"], *zip("abcd", counts, strict=True)]

    book = workbook(
        Men=sheet("x", 31, 52, 17), Women=sheet(20, 45, 38, 26), All=sheet(23, 76, 90, 43)
    )
    assert audit_of(book).exposed[["sheet", "ward", "upper"]].to_numpy().tolist() == [
        ["Men", "a", 3]
    ]


def test_unrelated_sheets_are_audited_apart(audit_of):
    crops = [["crop", "farms"], ["rye", "x"], ["oats", 60], ["Total", 64]]
    audit = audit_of(workbook(wards=HIDDEN, crops=crops))
    assert audit.exposed[["table", "crop", "upper"]].to_numpy().tolist() == [["crops", "rye", 4]]
    assert audit.explain(audit.exposed.iloc[0]).lower.tolist() == [60, 64]


def test_true_counts_on_a_hidden_sheet(audit_of):
    book = workbook(release=HIDDEN, raw=TRUE)
    book["raw"].sheet_state = "hidden"
    assert audit_of(book).exposed.upper.tolist() == [2, 3]


def test_records_on_a_hidden_sheet(audit_of):
    book = workbook(release=HIDDEN, raw=[["ward", "age"], ["a", 31], ["a", 31], ["b", 52]])
    book["raw"].sheet_state = "hidden"
    audit = audit_of(book)
    assert audit.status == "undecided"
    assert "hidden sheet" in audit.reading


def test_figures_under_a_format_and_in_hidden_rows(audit_of):
    book = workbook(release=TRUE)
    book.active["B2"].number_format = '[<5]"x";0'
    book.active.row_dimensions[3].hidden = True
    assert audit_of(book).exposed.upper.tolist() == [2, 3]


def test_true_counts_in_a_hidden_column(audit_of):
    book = workbook(release=[[*shown, true[1]] for shown, true in zip(HIDDEN, TRUE, strict=True)])
    book.active["C1"] = "raw"
    book.active.column_dimensions["C"].hidden = True
    assert audit_of(book).status != "safe"


def test_a_comment_is_a_warning_which_strict_makes_undecided(audit_of):
    book = workbook(release=HIDDEN)
    book.active["B2"].comment = Comment("really 2", "made up")
    assert "comment" in said(lambda: audit_of(book))
    assert [audit_of(book, strict=strict).status for strict in (False, True)] == [
        "safe",
        "undecided",
    ]


def test_a_copy_under_other_headers(audit_of):
    true = [["a", 2, 30, 32], ["b", 3, 41, 44], ["c", 120, 95, 215], ["Total", 125, 166, 291]]
    shown = [["a", "x", "x", 32], ["b", "x", "x", 44], *true[2:]]
    headers = ["ward", "Male", "Female", "Total"], ["ward", "Men", "Women", "All"]
    assert audit_of(workbook(one=[headers[0], *shown], two=[headers[1], *true])).status != "safe"
