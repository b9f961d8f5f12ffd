"""Reading of xlsx workbooks, with openpyxl in its streaming mode.

That mode gives cells and their styles alone. Merges, hidden rows and columns, and conditional
formats are taken from the sheet's XML.
"""

from __future__ import annotations

import io
import re
import zipfile
from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any
from xml.etree import ElementTree

from nfold_apps.tables.workbooks.number_formats import COMPARISONS, CONDITION, number_format
from nfold_apps.tables.workbooks.sheets import (
    INVISIBLE_FONT,
    WHITE,
    Address,
    Sheet,
    Workbook,
    unread_contents,
)

_LAST_COLUMN = 16_384
_MERGE = re.compile(rb'<(?:\w+:)?mergeCell\s+ref="([A-Z]+\d+:[A-Z]+\d+)"')
# The end of a formula that no value follows.
_BARE_FORMULA = re.compile(rb"(?:</(?:\w+:)?f>|<(?:\w+:)?f(?:\s[^>]*)?/>)(?!\s*<(?:\w+:)?v>[^<])")
_ATTRIBUTE = re.compile(rb"""([\w:]+)\s*=\s*["']([^"']*)""")
_UNSEEN = re.compile(rb"""hidden\s*=\s*["'][1t]|\s(?:ht|width)\s*=\s*["']0*(?:\.\d+)?["']""")
_CONDITIONAL = re.compile(rb"(?s)<((?:\w+:)?conditionalFormatting)[\s>].*?</\1>")
# Parts of the package that keep figures outside the cells, and what shows that they do.
_OTHER_CONTENTS = (
    (r"(?i)xl/.*comments?[^/]*\.(xml|bin)$", b"", "comments"),
    (r"xl/pivotCache/", b"", "the caches of pivot tables"),
    (r"xl/charts/chart[^/]*\.xml", rb"num(Cache|Lit)>|numDim", "charts with a copy of their data"),
    (r"xl/externalLinks/[^/]*$", rb"<(\w+:)?v>|\x00", "figures copied from linked workbooks"),
    (r"xl/(embeddings|model)/.", b"", "embedded files"),
    (r"xl/revisions/.", b"", "tracked changes"),
)
# The operators of a conditional format, as comparisons with its one or two formulas.
_OPERATORS = {
    "lessThan": ["<"],
    "lessThanOrEqual": ["<="],
    "greaterThan": [">"],
    "greaterThanOrEqual": [">="],
    "equal": ["="],
    "notEqual": ["<>"],
    "between": [">=", "<="],
}


def open_xlsx(data: bytes, name: str) -> Workbook:
    book = _load(data, values=True)
    return Workbook(
        {sheet.title: sheet.sheet_state != "visible" for sheet in book.worksheets},
        partial(_read_sheet, book, data, name),
        unread_contents(name, contents_outside_cells(data)),
    )


def contents_outside_cells(data: bytes) -> Iterator[str]:
    """What an xlsx or xlsb package holds that may give figures away."""
    with zipfile.ZipFile(io.BytesIO(data)) as package:
        for part in package.namelist():
            for path, evidence, what in _OTHER_CONTENTS:
                if re.match(path, part) and (
                    not evidence or re.search(evidence, package.read(part))
                ):
                    yield what


def _load(data: bytes, *, values: bool) -> Any:
    """With `values`, a formula's cell holds its stored result, and else the formula."""
    import openpyxl

    return openpyxl.load_workbook(
        io.BytesIO(data), read_only=True, data_only=values, keep_links=False
    )


def _read_sheet(book: Any, data: bytes, name: str, title: str) -> Sheet:
    from openpyxl.utils import range_boundaries

    sheet = Sheet()
    styles: dict[int, tuple[str, bool]] = {}
    for cell in _filled_cells(book[title]):
        if (style := styles.get(cell._style_id)) is None:
            style = styles[cell._style_id] = _style_of(cell)
        sheet.put((cell.row, cell.column), "" if cell.value is None else cell.value, *style)
    with book[title]._get_source() as source:
        xml = source.read()
    if _BARE_FORMULA.search(xml):
        with_formulas = _filled_cells(_load(data, values=False)[title])
        sheet.uncomputed = {(cell.row, cell.column) for cell in with_formulas} - sheet.cells.keys()
    sheet.merges = [range_boundaries(reference.decode()) for reference in _MERGE.findall(xml)]
    if _UNSEEN.search(xml):
        _find_hidden_lines(sheet, xml)
    if b"conditionalFormatting" in xml:
        _apply_conditional_formats(sheet, xml, book, f"{name}#{title}")
    return sheet


def _filled_cells(worksheet: Any) -> Iterator[Any]:
    """The cells with a value. A formula whose result is empty text counts."""
    worksheet.reset_dimensions()
    for row in worksheet.iter_rows():
        yield from (cell for cell in row if cell.value is not None or cell.data_type == "str")


def _style_of(cell: Any) -> tuple[str, bool]:
    """A cell's number format, and whether its font has the colour of its background."""
    try:
        code, font, fill = cell.number_format, cell.font, cell.fill
    except IndexError:  # Some writers leave out the styles that they refer to.
        return "General", False
    pattern = getattr(fill, "patternType", "gradient")
    background = _colour(fill.fgColor) if pattern == "solid" else pattern or WHITE
    return code or "General", (_colour(font.color) or "000000") == background


def _colour(colour: Any) -> str | None:
    """A colour as RRGGBB where that is known, and else as a text that equal colours share."""
    from openpyxl.styles.colors import COLOR_INDEX

    if colour is None or colour.type == "auto":
        return None
    plain = f"{colour.type} {colour.value}"
    if colour.type == "rgb":
        plain = colour.value[-6:].upper()
    elif colour.type == "indexed" and colour.value < 64:
        plain = COLOR_INDEX[colour.value][-6:]
    elif colour.type == "theme" and colour.value < 2:
        plain = (WHITE, "000000")[colour.value]
    return f"{plain} {colour.tint:.2f}" if colour.tint else plain


def _find_hidden_lines(sheet: Sheet, xml: bytes) -> None:
    """Rows and columns that are hidden, or less than a point high or a character wide."""
    row = 0
    for kind, text in re.findall(rb"<(?:\w+:)?(row|col)(\s[^>]*|/?)>", xml):
        attributes = dict(_ATTRIBUTE.findall(text))
        if kind == b"row":
            row = int(float(attributes.get(b"r", row + 1)))
            if _UNSEEN.search(text):
                sheet.hidden_rows.add(row)
        elif _UNSEEN.search(text):
            last = min(int(attributes[b"max"]), _LAST_COLUMN)
            sheet.hidden_columns.update(range(int(attributes[b"min"]), last + 1))


def _apply_conditional_formats(sheet: Sheet, xml: bytes, book: Any, name: str) -> None:
    """Mask the numbers that a rule conceals. A rule that we cannot evaluate becomes a doubt."""
    numbers: dict[int, list[tuple[int, float]]] = defaultdict(list)
    for (row, column), text in sheet.cells.items():
        if re.fullmatch(r"-?\d+(\.\d+)?", text):
            numbers[column].append((row, float(text)))
    for ranges, rule, code, is_invisible in _concealing_rules(xml, book):
        if (applies := _condition_of(rule, ranges)) is None:
            sheet.doubts.append(
                f"{name} has a conditional format that can keep the values in {ranges} off the "
                "page. They were audited as printed, since the file holds them."
            )
            continue
        for address, value in _numbers_within(ranges, numbers):
            reason = INVISIBLE_FONT if is_invisible else number_format(code).concealment(value)
            if reason and applies(value):
                sheet.masked[address] = reason


def _concealing_rules(xml: bytes, book: Any) -> Iterator[tuple[str, Any, str, bool]]:
    """Each such rule's ranges, element and number format, and whether its font is invisible."""
    from openpyxl.styles.differential import DifferentialStyle

    for found in _CONDITIONAL.finditer(xml):
        # The prefixes are declared outside this piece.
        block = ElementTree.fromstring(re.sub(rb"(</?|\s)\w+:(?=\w+[\s=/>])", rb"\1", found[0]))
        for rule in block.iter("cfRule"):
            if (inline := rule.find("dxf")) is not None:
                style = DifferentialStyle.from_tree(inline)
            elif 0 <= (index := int(rule.get("dxfId", -1))) < len(book._differential_styles.styles):
                style = book._differential_styles[index]
            else:
                continue
            code = style.numFmt.formatCode if style.numFmt else "General"
            background = _colour(getattr(style.fill, "bgColor", None)) or WHITE
            is_invisible = _colour(getattr(style.font, "color", None)) == background
            if is_invisible or number_format(code).can_conceal:
                yield block.get("sqref") or block.findtext("sqref", ""), rule, code, is_invisible


def _condition_of(rule: Any, ranges: str) -> Callable[[float], bool] | None:
    """A rule's test, if it only compares the cell itself with constants."""
    formulas = [(child.text or "").strip() for child in rule if child.tag in ("formula", "f")]
    if rule.get("type") == "cellIs":
        signs = _OPERATORS.get(rule.get("operator"), [])
        terms = [sign + formula for sign, formula in zip(signs, formulas, strict=False)]
    elif rule.get("type") == "expression" and formulas:
        # A formula is written for the first cell of the ranges.
        corner = re.split("[: ]", ranges)[0]
        conjunction = re.sub(r"^AND\((.*)\)$", r"\1", formulas[0].replace(" ", ""))
        terms = [term.removeprefix(corner) for term in conjunction.split(",")]
    else:
        return None
    tests = [found for term in terms if (found := re.fullmatch(CONDITION, term))]
    if not tests or len(tests) < len(terms):
        return None
    return lambda value: all(COMPARISONS[test[1]](value, float(test[2])) for test in tests)


def _numbers_within(
    ranges: str, numbers: dict[int, list[tuple[int, float]]]
) -> Iterator[tuple[Address, float]]:
    """`numbers` has each column's rows and values, from the top down."""
    from openpyxl.utils import range_boundaries

    for left, top, right, bottom in map(range_boundaries, ranges.split()):
        for column in range(left or 1, (right or _LAST_COLUMN) + 1):
            cells = numbers.get(column, [])
            start = bisect_left(cells, top or 1, key=lambda cell: cell[0])
            stop = bisect_right(cells, bottom, key=lambda cell: cell[0]) if bottom else len(cells)
            yield from (((row, column), value) for row, value in cells[start:stop])
