"""Run the command that the arguments name. Those of the engine are here."""

from __future__ import annotations

from argparse import Namespace

from nfold_apps import core
from nfold_apps.cli.files import Files
from nfold_apps.cli.output import DONE, NEGATIVE, UNDECIDED, Answer
from nfold_apps.cli.privacy_commands import audit_release, bound_cell, protect_table
from nfold_apps.cli.shared import solving_options
from nfold_apps.cli.transport_command import plan_transport
from nfold_apps.cli.wildcards import matching_file, matching_files
from nfold_apps.core.runtime import clock, compile_pool, signatures
from nfold_apps.errors import InputError


def run(options: Namespace) -> Answer:
    commands = {
        "transport": plan_transport,
        "audit": audit_release,
        "bounds": bound_cell,
        "protect": protect_table,
        "solve": _solve,
        "compile": _compile,
    }
    if "margins" in options:
        options.margins = [path for given in options.margins for path in matching_files(given)]
    return commands[options.command](options, Files(options))


def _solve(options: Namespace, _: Files) -> Answer:
    found = core.solve(
        core.Program.load(matching_file(options.program)),
        gap=options.gap,
        limit=options.limit,
        **solving_options(options),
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


def _compile(options: Namespace, _: Files) -> Answer:
    count = len(signatures.listed())
    with clock.Clock(options.time_limit, options.progress) as timer:
        if not compile_pool.compile_all(timer):
            raise InputError(
                "The kernels could not be stored. Set NUMBA_CACHE_DIR to a writable folder."
            )
    return Answer(DONE, {"status": "done", "kernels": count}, f"All {count} kernels are compiled.")
