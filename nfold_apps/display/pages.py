"""HTML for reports and notebooks. Every text goes through the template's escaping."""

from __future__ import annotations

import base64
import io
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN
from functools import cache, partial
from numbers import Real
from typing import TYPE_CHECKING, Any

import pandas as pd

from nfold_apps.disk.atomic_writes import replacing
from nfold_apps.disk.text import PathLike
from nfold_apps.display.drawing import SIZE
from nfold_apps.tables.wording import decimals_for, fixed

if TYPE_CHECKING:
    from matplotlib.axes import Axes

REPORT_ROWS = 40
_NOTEBOOK_ROWS = 8
_LONGEST_TEXT = 200
# Columns of figures. Those of one kind have the same decimals throughout a page.
_KINDS = {
    **dict.fromkeys(("price", "cost", "marginal_cost", "capacity_value"), "money"),
    **dict.fromkeys(("load", "capacity", "limit", "actual"), "load"),
    **dict.fromkeys(("lower", "upper", "lower_", "upper_", "true value"), "amount"),
    **dict.fromkeys(("quantity", "shipped", "trucks"), "count"),
}
# A range must not look narrower than it is.
# A result's column gets an underscore where a factor has its name.
_ROUNDINGS = {
    **dict.fromkeys(("lower", "lower_"), ROUND_FLOOR),
    **dict.fromkeys(("upper", "upper_"), ROUND_CEILING),
}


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
    money_decimals: int | None = None,
) -> None:
    """`money_decimals` are those that the texts were written with."""
    decimals = _decimals([s.table.head(REPORT_ROWS) for s in sections if s.table is not None])
    decimals |= {} if money_decimals is None else {"money": money_decimals}
    with replacing(path, inputs) as draft:
        shown = [
            {
                "title": section.title,
                "text": section.text,
                "points": section.items,
                "picture": section.picture and _png(section.picture),
                "table": None
                if section.table is None
                else _rows(section.table, REPORT_ROWS, decimals),
            }
            for section in sections
        ]
        page = _template("report.html").render(
            title=title, answer=answer, tone=tone, warnings=warnings, notes=notes, sections=shown
        )
        draft.write_text(page, encoding="utf-8")


def notebook_view(answer: str, table: pd.DataFrame) -> str:
    rows = _rows(table, _NOTEBOOK_ROWS, _decimals([table.head(_NOTEBOOK_ROWS)]))
    return str(_template("notebook.html").render(answer=answer, table=rows))


@cache
def _template(name: str) -> Any:
    import jinja2

    loader = jinja2.PackageLoader("nfold_apps.display")
    return jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True).get_template(name)


def _decimals(tables: Sequence[pd.DataFrame]) -> dict[str, int]:
    figures: dict[str, list[float]] = {kind: [] for kind in _KINDS.values()}
    for table in tables:
        for column, values in table.items():
            if column in _KINDS:
                figures[_KINDS[column]] += [float(own) for own in values if isinstance(own, Real)]
    return {kind: decimals_for(own) for kind, own in figures.items()}


def _rows(frame: pd.DataFrame, most: int, decimals: dict[str, int]) -> dict[str, Any]:
    is_number = [column in _KINDS for column in frame.columns]
    rows = [
        list(map(partial(_cell, decimals), row, frame.columns))
        for row in frame.head(most).itertuples(False, None)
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


def _cell(decimals: dict[str, int], value: object, column: object) -> str:
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return ""
    if isinstance(column, str) and column in _KINDS and isinstance(value, Real):
        if value == float("inf"):
            return "cannot be had" if column == "price" else "no limit"
        return fixed(
            float(value), decimals[_KINDS[column]], _ROUNDINGS.get(column, ROUND_HALF_EVEN)
        )
    text = str(value)
    return text if len(text) <= _LONGEST_TEXT else text[:_LONGEST_TEXT] + "…"


def _png(draw: Callable[[Axes], object]) -> str:
    # A bare Figure needs no display and no global state, so any thread may draw.
    from matplotlib.figure import Figure

    picture, data = Figure(figsize=SIZE, layout="constrained"), io.BytesIO()
    draw(picture.subplots())
    picture.savefig(data, format="png", dpi=120, metadata={"Software": None})
    return base64.b64encode(data.getvalue()).decode()
