"""nfold-apps transport"""

from __future__ import annotations

import re
from argparse import Namespace
from typing import Any

import pandas as pd

from nfold_apps import transport
from nfold_apps.cli.files import Files
from nfold_apps.cli.forms import names_in
from nfold_apps.cli.output import DONE, INTERRUPTED, NEGATIVE, UNDECIDED, Answer, with_flags
from nfold_apps.cli.shared import preview, renames_of, solving_options
from nfold_apps.core.runtime import clock
from nfold_apps.errors import InfeasibleError, InputError
from nfold_apps.tables.wording import money, plain


def _network(options: Namespace, files: Files) -> tuple[object, object, object]:
    by_distance = options.rate is not None or options.nearest is not None
    if by_distance != (options.demand is not None and options.costs is None):
        raise InputError(
            "Give SUPPLY DEMAND COSTS, or SUPPLY DEMAND with --rate or --nearest, or one tableau"
        )
    if options.demand is None:
        return transport.from_tableau(files.cells(options.supply))
    supply, demand, costs = map(files.read, (options.supply, options.demand, options.costs))
    if by_distance:
        rate = 1 if options.rate is None else options.rate
        costs = transport.distances(
            supply, demand, rate, options.nearest, columns=renames_of(options)
        )
    return supply, demand, costs


def _network_options(options: Namespace, files: Files, costs: object) -> dict[str, Any]:
    hubs: bool | list[str] | None = options.hubs and True
    if options.hubs and None not in options.hubs:
        texts = (
            costs.select_dtypes(exclude="number")
            if isinstance(costs, pd.DataFrame)
            else pd.DataFrame()
        )
        labels = {plain(label) for column in texts for label in texts[column].unique()}
        hubs = names_in(options.hubs, labels)
    return {
        **{name: files.read(getattr(options, name)) for name in ("sites", "lanes", "commodities")},
        "max_open": options.max_open,
        "hubs": hubs,
        "single_source": {None: False, "consumer": True, "commodity": "commodity"}[
            options.single_source
        ],
        "discounts": options.discounts and options.discounts.replace("-", "_"),
    }


def plan_transport(options: Namespace, files: Files) -> Answer:
    (supply, demand, costs), today = _network(options, files), files.read(options.baseline)
    shared = {"columns": renames_of(options), **_network_options(options, files, costs)}
    files.check_outputs()
    price = options.shortfall_cost
    price = (
        float(price)
        if price and re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", price)
        else price
    )
    baseline, complaint = None, ""
    if today is not None:
        baseline = transport.evaluate(today, supply, demand, costs, price, **shared)
    try:
        plan = transport.solve(
            supply, demand, costs, price, gap=options.gap, **shared, **solving_options(options)
        )
    except InfeasibleError as error:
        if error.plan is None:
            raise
        named = "the plan in --report" if options.report else "the nearest plan"
        plan, complaint = error.plan, with_flags(str(error).replace("this error's .plan", named))
        complaint = complaint.replace("; the nearest plan is the cheapest such", "")
    if options.report:
        plan.report(options.report, baseline=baseline)
    fields = plan._summary()
    if complaint:
        fields |= {
            "status": "infeasible",
            "cost": None,
            "bound": None,
            "gap": None,
            "message": complaint,
        }
        return Answer(
            NEGATIVE, fields, "", complaint + " --out was not written." * bool(options.out)
        )
    if plan.cost is None:
        return Answer(UNDECIDED, fields, str(plan))
    files.write(plan, "flows")
    text = str(plan)
    if baseline is not None:
        fields["baseline_cost"] = baseline.cost
        text += f" Today's plan costs {money(baseline.cost)},"
        text += f" and breaks {len(baseline.violations):,} limits."
    if "open" in fields:
        fields["breakdown"] = plan.breakdown.to_dict()
        text += preview(
            "Cost", plan.breakdown[plan.breakdown != 0].rename_axis("part").reset_index()
        )
        text += preview("Sites", plan.sites) if options.sites else ""
    text += preview("Flows", plan.flows) + preview("Shortfall", plan.shortfall)
    unfinished = INTERRUPTED if plan.proof == clock.INTERRUPTED else UNDECIDED
    return Answer(DONE if plan.gap <= options.gap else unfinished, fields, text)
