"""HTML for reports and notebooks. Every text goes through the template's escaping."""

from __future__ import annotations

import base64
import io
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Context
from functools import cache
from numbers import Real
from typing import TYPE_CHECKING, Any

import pandas as pd

from nfold_apps.disk.drafts import replacing
from nfold_apps.disk.text import PathLike
from nfold_apps.display.drawing import SIZE
from nfold_apps.tables.wording import figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_REPORT_ROWS = 40
_NOTEBOOK_ROWS = 8
_LONGEST_TEXT = 200
_DIGITS = 13
_NUMBERS = (
    *("quantity", "shipped", "price", "load", "capacity", "cost", "marginal_cost"),
    *("capacity_value", "limit", "actual", "lower", "upper", "true value", "trucks"),
)


@dataclass(frozen=True)
class Section:
    title: str
    text: str = ""
    table: pd.DataFrame | None = None
    picture: Callable[[Axes], object] | None = None
    items: Sequence[str] = ()


def write_page(
    path: PathLike,
    inputs: Iterable[PathLike],
    *,
    title: str,
    answer: str,
    tone: str,
    notes: Sequence[str],
    sections: Sequence[Section],
    warnings: Sequence[str] = (),
) -> None:
    with replacing(path, inputs) as draft:
        shown = [
            {
                "title": section.title,
                "text": section.text,
                "points": section.items,
                "picture": section.picture and _png(section.picture),
                "table": None if section.table is None else _rows(section.table, _REPORT_ROWS),
            }
            for section in sections
        ]
        page = _template("report.html").render(
            title=title, answer=answer, tone=tone, warnings=warnings, notes=notes, sections=shown
        )
        draft.write_text(page, encoding="utf-8")


def notebook_view(answer: str, table: pd.DataFrame) -> str:
    return str(_template("notebook.html").render(answer=answer, table=_rows(table, _NOTEBOOK_ROWS)))


@cache
def _template(name: str) -> Any:
    import jinja2

    loader = jinja2.PackageLoader("nfold_apps.display")
    return jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True).get_template(name)


def _rows(frame: pd.DataFrame, most: int) -> dict[str, Any]:
    is_number = [column in _NUMBERS for column in frame.columns]
    rows = [
        list(map(_cell, row, frame.columns)) for row in frame.head(most).itertuples(False, None)
    ]
    columns = [
        str(column).replace("_", " ") if number else column
        for column, number in zip(frame.columns, is_number, strict=True)
    ]
    return {
        "columns": columns,
        "is_number": is_number,
        "rows": rows,
        "more": f"{len(frame) - most:,}" * (len(frame) > most),
    }


def _cell(value: object, column: object) -> str:
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return ""
    if column in _NUMBERS and isinstance(value, Real):
        if value == float("inf"):
            return "cannot be had" if column == "price" else "no limit"
        if isinstance(value, float) and math.isfinite(value) and value != int(value):
            # A range must not look narrower than it is.
            way = {"lower": ROUND_FLOOR, "upper": ROUND_CEILING}.get(str(column), ROUND_HALF_EVEN)
            return figure(float(Context(_DIGITS, way).create_decimal(repr(float(value)))))
        return figure(float(value))
    text = str(value)
    return text if len(text) <= _LONGEST_TEXT else text[:_LONGEST_TEXT] + "…"


def _png(draw: Callable[[Axes], object]) -> str:
    # A bare Figure needs no display and no global state, so any thread may draw.
    from matplotlib.figure import Figure

    picture, data = Figure(figsize=SIZE, layout="constrained"), io.BytesIO()
    draw(picture.subplots())
    picture.savefig(data, format="png", dpi=120, metadata={"Software": None})
    return base64.b64encode(data.getvalue()).decode()
