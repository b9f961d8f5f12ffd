"""What was released keeps working: names, arguments, flags, columns and stored programs."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import surface

from nfold_apps import InfeasibleError, core, privacy, transport

DATA = Path(__file__).parent / "data"
RELEASES = sorted((DATA / "released").glob("*.json"))


def positional(parameters):
    return [parameter for parameter in parameters if parameter[1] == "POSITIONAL_OR_KEYWORD"]


@pytest.mark.parametrize("path", RELEASES, ids=lambda path: path.stem)
def test_released_names_and_arguments(path):
    today = surface.surface()["names"]
    for name, released in json.loads(path.read_text())["names"].items():
        assert name in today
        now = {parameter[0]: parameter for parameter in today[name]}
        first = [parameter[0] for parameter in positional(released)]
        assert [parameter[0] for parameter in positional(today[name])][: len(first)] == first, name
        for argument, _, default in released:
            assert argument in now, name
            assert default is None or now.pop(argument)[2] == default, (name, argument)
        required = {
            parameter[0]
            for parameter in now.values()
            if parameter[2] is None and "VAR" not in parameter[1]
        }
        assert required <= {parameter[0] for parameter in released}, name


@pytest.mark.parametrize("path", RELEASES, ids=lambda path: path.stem)
def test_released_flags(path):
    today, released = surface.surface()["flags"], json.loads(path.read_text())["flags"]
    for flag, (values, _, choices) in released.items():
        assert flag in today
        assert today[flag][0] in (values, "?" if values is None else values), flag
        assert not today[flag][2] or set(today[flag][2]) >= set(choices), flag
    commands = {flag.split()[1] for flag in released}
    for flag, (_, is_required, _) in today.items():
        if is_required and flag.split()[1] in commands:
            assert released[flag][1], flag


@pytest.mark.parametrize("path", RELEASES, ids=lambda path: path.stem)
def test_released_columns_keep_their_order(path):
    today = surface.surface()["columns"]
    for table, released in json.loads(path.read_text())["columns"].items():
        assert [column for column in today[table] if column in released] == released, table


def test_everything_public_is_held():
    """A new name is released with its commit, so store it: python tests/surface.py latest."""
    assert json.loads((DATA / "released" / "latest.json").read_text()) == surface.surface()


def test_results_have_the_attributes_that_they_document():
    program = core.Program([[1]], [], [1], np.zeros((1, 0)), 0, 1, 0)
    tables = {"A": 1}, {"x": 1}, {("A", "x"): 1}
    counts = pd.DataFrame({"k": ["a", "b"], "count": [2, 9]})
    plan = transport.solve(*tables)
    for result in (
        *(
            plan,
            transport.evaluate(plan, *tables),
            InfeasibleError(""),
            program,
            core.solve(program),
        ),
        *(core.certify(program, [[1]]), core.as_three_way([[1]], [1], upper=1)),
        *(
            privacy.audit(counts),
            privacy.entry_bounds(counts, "a"),
            privacy.protect(counts, threshold=3),
        ),
    ):
        assert all(hasattr(result, name) for name in surface.documented_attributes(type(result)))


def test_a_program_of_format_version_1_opens_whole():
    program = core.Program.load(DATA / "program_v1.json")
    assert (program.A1.tolist(), program.A2.tolist()) == ([[1, 0]], [[1, 1]])
    assert (program.b_link.tolist(), program.b_brick.tolist()) == ([5], [[4], [4]])
    assert (program.lower.tolist(), program.upper.tolist()) == ([[0, 0]] * 2, [[np.inf, 4]] * 2)
    assert program.objective.breaks.tolist() == [[[2], [np.inf]], [[1], [np.inf]]]
    assert program.objective.slopes.tolist() == [[[1, 3.5], [0, 0]], [[2, 3], [0, 0]]]
    assert core.solve(program).value == 10


def test_the_reference_is_made_from_the_docstrings():
    page = (surface.ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    assert page == surface.reference(), "Run python tests/surface.py."
