"""The HTML report of a plan: its headline, notes, tables and pictures, on one page."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Protocol

import pandas as pd

from nfold_apps.disk.text import PathLike
from nfold_apps.display.pages import REPORT_ROWS, Section, write_page
from nfold_apps.errors import InputError
from nfold_apps.tables.wording import decimals_for, fixed
from nfold_apps.transport.model.network import Network
from nfold_apps.transport.results.evaluation import Evaluation


class ReportedPlan(Protocol):
    """What the page takes from a Plan."""

    status: str
    cost: float | None
    bound: float

    @property
    def flows(self) -> pd.DataFrame: ...
    @property
    def lanes(self) -> pd.DataFrame: ...
    @property
    def supply(self) -> pd.DataFrame: ...
    @property
    def shortfall(self) -> pd.DataFrame: ...
    @property
    def sites(self) -> pd.DataFrame: ...
    @property
    def breakdown(self) -> pd.Series: ...
    def _headline(self, decimals: int) -> str: ...
    def plot(self, kind: str, ax: Any) -> object: ...


def write_report(
    plan: ReportedPlan,
    network: Network,
    causes: Sequence[str],
    path: PathLike,
    baseline: Evaluation | None,
) -> None:
    if baseline is not None and not isinstance(baseline, Evaluation):
        raise InputError("baseline must be the result of transport.evaluate")
    consumer_count, supplier_count, commodity_count = network.shape
    hub_count = int(network.is_hub().sum())
    counts = {
        "Suppliers": supplier_count - hub_count,
        "Hubs": hub_count,
        "Consumers": consumer_count - hub_count,
        "Commodities": commodity_count,
    }
    notes = [" ".join(f"{name}: {count:,}." for name, count in counts.items() if count), *causes]
    sections = [] if plan.cost is None else _sections(plan, network)
    decimals = _money_decimals(
        sections, [plan.cost or 0, plan.bound, baseline.cost if baseline else 0]
    )
    written = partial(fixed, decimals=decimals)
    if plan.cost is not None:
        if baseline is not None:
            notes.insert(0, _saving(plan.cost, baseline, written))
        if baseline is not None and not baseline.feasible:
            sections.append(Section("What today's plan violates", table=baseline.violations))
    tone = "bad" if causes else "good" if plan.status == "optimal" else "open"
    write_page(
        path,
        network.files,
        title="Transport plan",
        answer=plan._headline(decimals),
        tone=tone,
        notes=notes,
        sections=sections,
        money_decimals=decimals,
    )


def _money_decimals(sections: list[Section], totals: list[float]) -> int:
    """The number of decimals with which all money on the page is written."""
    tables = [section.table.head(REPORT_ROWS) for section in sections if section.table is not None]

    def amounts(*columns: str) -> list[float]:
        present = [table[name] for table in tables for name in columns if name in table]
        return [abs(amount) for column in present for amount in column]

    # Prices come from the relaxation, so their last digits should not widen every sum. Only two
    # digits of the median price count.
    prices = sorted(price for price in amounts("price", "capacity_value") if 0 < price < math.inf)
    median = [float(f"{prices[len(prices) // 2]:.2g}")] if prices else []
    decimals = decimals_for([*totals, *median, *amounts("cost", "marginal_cost")])
    if any(price % 1 for price in prices):
        decimals = max(decimals, 1)
    return 2 if decimals == 1 else decimals


def _saving(cost: float, baseline: Evaluation, written: Callable[[float], str]) -> str:
    saving = float(f"{baseline.cost - cost:.12g}")
    share = f" ({abs(saving / baseline.cost):.1%})" if baseline.cost else ""
    change = (
        f"saves {written(saving)}{share}"
        if saving >= 0
        else f"costs {written(-saving)}{share} more"
    )
    text = f"Today's plan costs {written(baseline.cost)}, so this one {change}."
    if baseline.feasible:
        return text
    if (baseline.violations["kind"] == "closed lane").any():
        text = "Today's plan uses lanes that have no rate, so its cost cannot be compared."
    count = len(baseline.violations)
    limits = "limits" if count > 1 else "limit"
    return f"{text} Today's plan breaks {count:,} {limits}, listed below."


def _sections(plan: ReportedPlan, network: Network) -> list[Section]:
    def largest_first(frame: pd.DataFrame, column: str) -> pd.DataFrame:
        frame = frame.sort_values(column, ascending=False, kind="stable")
        return (
            frame if network.has_commodities else frame.drop(columns="commodity", errors="ignore")
        )

    sites = []
    parts = None
    if network.is_extended:
        table = plan.sites.assign(open=plan.sites["open"].map({True: "open", False: "closed"}))
        text = "A site's cost is for its production and for opening it."
        sites = [
            Section("Sites", text, largest_first(table.rename(columns={"open": "status"}), "load"))
        ]
        parts = plan.breakdown[plan.breakdown != 0].rename_axis("part").reset_index()
    as_chosen = "" if network.is_convex else ", with the sites and lanes as chosen"
    sections = [
        Section("Where goods go", picture=partial(plan.plot, "flows")),
        *sites,
        Section("What it costs", table=parts, picture=partial(plan.plot, "costs")),
        Section("How full the lanes are", picture=partial(plan.plot, "utilisation")),
        Section(
            "Supply",
            f"The price is what one more unit there would save{as_chosen}.",
            largest_first(plan.supply, "price"),
        ),
    ]
    if len(plan.shortfall):
        sections.insert(
            0, Section("Demand left unmet", table=largest_first(plan.shortfall, "quantity"))
        )
    if len(tight := plan.lanes[plan.lanes["capacity_value"] > 0]):
        text = f"The capacity value is what one more unit of capacity would save{as_chosen}."
        sections.append(
            Section("Lanes worth widening", text, largest_first(tight, "capacity_value"))
        )
    return [*sections, Section("Largest flows", table=largest_first(plan.flows, "quantity"))]
