"""The commands."""

from __future__ import annotations

import re
from argparse import Namespace
from pathlib import Path
from typing import Any

import pandas as pd

from nfold_apps import core, privacy, transport
from nfold_apps.cli.forms import hierarchy, names_in, release_form
from nfold_apps.cli.output import DONE, INTERRUPTED, NEGATIVE, UNDECIDED, Answer, with_flags
from nfold_apps.core import clock
from nfold_apps.core.kernels import signatures, workshop
from nfold_apps.disk.drafts import check_target
from nfold_apps.errors import InfeasibleError, InputError
from nfold_apps.privacy.reading.jj import is_jj
from nfold_apps.tables.files import read_cells, read_table
from nfold_apps.tables.source import source_of, with_source
from nfold_apps.tables.wording import figure, interval, listing, plain
from nfold_apps.tables.writing import write_csv

_ROWS_SHOWN = 12


def run(options: Namespace) -> Answer:
    commands = {
        "transport": _transport,
        "audit": _audit,
        "bounds": _bounds,
        "protect": _protect,
        "solve": _solve,
        "compile": _compile,
    }
    return commands[options.command](options, _Files(options))


class _Files:
    """Reads the inputs, and remembers them so that no output takes their place."""

    def __init__(self, options: Namespace) -> None:
        self._options, self._inputs = options, list[Path]()

    def read(self, path: str | None) -> pd.DataFrame | str | None:
        if path is None or path.lower().endswith(".hrc") or is_jj(path):
            self._inputs += [Path(path)] if path else []
            return path
        frame = read_table(path, encoding=self._options.encoding, decimal=self._options.decimal)
        self._inputs += [source.path] if (source := source_of(frame)) else []
        return frame

    def read_if_there(self, given: str | None) -> pd.DataFrame | str | None:
        """For an option that takes a word or a file."""
        return self.read(given) if given and Path(given).is_file() else given

    def cells(self, path: str) -> pd.DataFrame:
        """All of a file's cells, with no header picked."""
        cells, source = read_cells(
            path, encoding=self._options.encoding, decimal=self._options.decimal
        )
        self._inputs.append(source.path)
        return with_source(cells, source)

    def check_outputs(self, *, takes_jj: bool = False) -> None:
        """Before the work, so that a slip in a name does not waste it."""
        out, report = self._options.out, self._options.report
        if out is not None and not out.lower().endswith((".csv", ".xlsx", *[".jj"] * takes_jj)):
            raise InputError(f"--out must end in .csv or .xlsx, not {out!r}")
        if out is not None and report is not None and Path(out).resolve() == Path(report).resolve():
            raise InputError("--out and --report name the same file")
        for path in (out, report):
            if path is not None:
                check_target(path, self._inputs)

    def write(self, result: transport.Plan | privacy.Audit | privacy.Protected, table: str) -> None:
        if (out := self._options.out) and out.lower().endswith(".xlsx"):
            result.to_excel(out)
        elif out:
            write_csv(getattr(result, table), out, self._inputs)


def _solving(options: Namespace) -> dict[str, Any]:
    return {name: getattr(options, name) for name in ("method", "degree", "time_limit", "progress")}


def _columns(options: Namespace) -> dict[str, list[str] | None]:
    pairs = options.column or []
    return {
        ours: [name for role, name in pairs if role == ours and name] or None for ours, _ in pairs
    }


def _preview(title: str, frame: pd.DataFrame) -> str:
    if frame.empty:
        return ""
    more = f"\n... and {len(frame) - _ROWS_SHOWN:,} more rows; --out writes them all."
    rows = frame.head(_ROWS_SHOWN).to_string(index=False)
    return f"\n\n{title}:\n{rows}{more * (len(frame) > _ROWS_SHOWN)}"


def _network(options: Namespace, files: _Files) -> tuple[object, object, object]:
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
            supply, demand, rate, options.nearest, columns=_columns(options)
        )
    return supply, demand, costs


def _network_options(options: Namespace, files: _Files, costs: object) -> dict[str, Any]:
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


def _transport(options: Namespace, files: _Files) -> Answer:
    (supply, demand, costs), today = _network(options, files), files.read(options.baseline)
    shared = {"columns": _columns(options), **_network_options(options, files, costs)}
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
            supply, demand, costs, price, gap=options.gap, **shared, **_solving(options)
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
        text += f" Today's plan costs {figure(baseline.cost)},"
        text += f" and breaks {len(baseline.violations):,} limits."
    if "open" in fields:
        fields["breakdown"] = plan.breakdown.to_dict()
        text += _preview(
            "Cost", plan.breakdown[plan.breakdown != 0].rename_axis("part").reset_index()
        )
        text += _preview("Sites", plan.sites) if options.sites else ""
    text += _preview("Flows", plan.flows) + _preview("Shortfall", plan.shortfall)
    unfinished = INTERRUPTED if plan.proof == clock.INTERRUPTED else UNDECIDED
    return Answer(DONE if plan.gap <= options.gap else unfinished, fields, text)


def _release(options: Namespace, files: _Files) -> tuple[list[Any], dict[str, Any]]:
    """The parts of a release, and the arguments that say how it is written."""
    parts: list[Any] = list(map(files.read, options.margins))
    if options.crosstab:
        parts = list(map(privacy.from_crosstab, parts))
    renames = _columns(options)
    names = [name for part in parts for name in getattr(part, "columns", ())]
    form = release_form(options, {plain(name) for name in (*names, *renames)}, files.read)
    return parts, form | ({"columns": renames} if renames else {})


def _audit(options: Namespace, files: _Files) -> Answer:
    (margins, form), table = _release(options, files), files.read(options.table)
    protection = files.read_if_there(options.protection)
    files.check_outputs()
    if options.true_values and not options.report:
        raise InputError("--true-values goes with --report")
    if options.rows and not options.out:
        raise InputError("--rows goes with --out")
    audit = privacy.audit(
        margins,
        options.min_width,
        table=table,
        protection=protection,
        ignore_zeros=options.ignore_zeros,
        sharp=options.sharp,
        **_solving(options),
        **form,
    )
    if options.report:
        audit.report(options.report, true_values=options.true_values)
    files.write(audit, "_rows" if options.rows else "cells")
    totals = audit.totals[audit.totals["verdict"] == "exposed"]
    exposed = audit._verdicts.listed_exposed
    text = str(audit) + _preview("Exposed cells", exposed) + _preview("Exposed totals", totals)
    # The warnings went to standard error already.
    facts = [line for line in audit.reading.split("\n") if not line.startswith("Warning: ")]
    text += "\n\nHow the release was read:\n" + "\n".join(f"- {with_flags(f)}" for f in facts)
    reading = {
        "reading": with_flags(audit.reading),
        "warnings": list(map(with_flags, audit._doubts)),
    }
    return Answer(
        {"safe": DONE, "exposed": NEGATIVE, "undecided": UNDECIDED}[audit.status],
        audit._summary() | reading,
        text,
    )


def _protect(options: Namespace, files: _Files) -> Answer:
    table = files.read(options.table)
    columns = set(map(plain, getattr(table, "columns", ())))
    same = "value contributor threshold dominance p_percent min_width zeros method base gap"
    arguments: dict[str, Any] = {
        **{name: getattr(options, name) for name in (*same.split(), "time_limit", "progress")},
        **{name: files.read(getattr(options, name)) for name in ("sensitive", "publish", "hide")},
        **{name: files.read_if_there(getattr(options, name)) for name in ("protection", "cost")},
        "count": None if options.records else options.count,
        "factors": options.factors and names_in(options.factors, columns),
        "keep": options.keep and [names_in([own], columns) for own in options.keep],
        "hierarchies": options.hierarchy
        and [hierarchy(own, files.read) for own in options.hierarchy],
        "columns": _columns(options) or None,
    }
    files.check_outputs(takes_jj=is_jj(options.table))
    release = privacy.protect(table, **arguments)
    if release.table is None:
        return Answer(UNDECIDED, release._summary(), str(release))
    if options.report:
        release.report(options.report)
    text = str(release)
    if options.out and options.out.lower().endswith(".jj"):
        release.to_jj(options.out)
        text += " The JJ file holds the true values, so do not publish it."
    else:
        files.write(release, "table")
    return Answer(DONE, release._summary(), text + _preview("The release", release.table))


def _bounds(options: Namespace, files: _Files) -> Answer:
    (margins, form), index = _release(options, files), dict(options.cell)
    if len(index) < len(options.cell):
        raise InputError("--cell names a factor twice")
    settings = {**_solving(options), **form}
    fields: dict[str, Any] = {}
    if options.values:
        fields["values"] = values = privacy.entry_values(margins, index, **settings)
        lower, upper, sharp = float(values[0]), float(values[-1]), True
        fields |= {"lower": values[0], "upper": values[-1]}
    else:
        bounds = privacy.entry_bounds(margins, index, **settings)
        (lower, upper), sharp = bounds, bounds.sharp
        fields |= {"lower": lower, "upper": upper}
    cell = ", ".join(f"{factor}={label}" for factor, label in index.items())
    text = (
        f"{cell}: {'exactly ' * (lower == upper)}{interval(lower, upper)}"
        + " (proven, but maybe not sharp)" * (not sharp)
    )
    if options.values:
        text += f"\nValues: {listing(map(str, values), len(values), 1000)}"
    code, status = (DONE, "done") if sharp else (UNDECIDED, "undecided")
    if lower == upper:
        code, status = NEGATIVE, "exposed"
    return Answer(code, {"status": status, "sharp": sharp, **fields}, text)


def _solve(options: Namespace, _: _Files) -> Answer:
    found = core.solve(
        core.Program.load(options.program),
        gap=options.gap,
        limit=options.limit,
        **_solving(options),
    )
    fields = {name: getattr(found, name) for name in ("status", "value", "bound", "proof")}
    text = "\n".join(f"{name}: {value}" for name, value in fields.items())
    code = {"optimal": DONE, "infeasible": NEGATIVE, "unbounded": NEGATIVE}.get(
        found.status, UNDECIDED
    )
    if found.status == "feasible" and found.value is not None:
        code = DONE if found.value - found.bound <= options.gap * abs(found.value) else code
    if found.x is not None:
        text += f"\nx:\n{found.x}"
    return Answer(code, {**fields, "x": None if found.x is None else found.x.tolist()}, text)


def _compile(options: Namespace, _: _Files) -> Answer:
    count = len(signatures.listed())
    with clock.Clock(options.time_limit, options.progress) as timer:
        if not workshop.compile_all(timer):
            raise InputError(
                "The kernels could not be stored. Set NUMBA_CACHE_DIR to a writable folder."
            )
    return Answer(DONE, {"status": "done", "kernels": count}, f"All {count} kernels are compiled.")
