"""Reading of Excel's binary workbooks, xls and xlsb, with calamine.

It gives values, hidden sheets and the merges of xls, but no styles. A doubt says so.
"""

from __future__ import annotations

import io
from collections.abc import Iterable

from nfold_apps.tables.workbooks.sheets import Sheet, Workbook, require_cells, unread_contents


def open_binary(data: bytes, name: str, contents: Iterable[str] = ()) -> Workbook:
    """`contents` is what the file is known to hold outside its cells."""
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    book = CalamineWorkbook.from_filelike(io.BytesIO(data))

    def read_sheet(title: str) -> Sheet:
        stored = book.get_sheet_by_name(title)
        require_cells(stored.height * stored.width, name)
        first_row, first_column = stored.start or (0, 0)
        sheet = Sheet()
        for row, values in enumerate(stored.to_python(), first_row + 1):
            for column, value in enumerate(values, first_column + 1):
                if value != "":
                    sheet.put((row, column), value, "General")
        for (top, left), (bottom, right) in stored.merged_cell_ranges or ():
            sheet.merges.append((left + 1, top + 1, right + 1, bottom + 1))
        return sheet

    doubt = (
        f"{name} is a binary workbook, whose hidden rows and columns, number formats and comments "
        "cannot be inspected. Every stored value was read as printed. Save it as xlsx or ods."
    )
    return Workbook(
        {
            sheet.name: sheet.visible != SheetVisibleEnum.Visible
            for sheet in book.sheets_metadata
            if sheet.typ == SheetTypeEnum.WorkSheet
        },
        read_sheet,
        (doubt, *unread_contents(name, contents)),
    )
