"""What happens before the kernels are compiled."""

import json
import os
import subprocess
import sys

import families
import pytest
from conftest import ROOT

from nfold_apps import privacy, transport
from nfold_apps.cli import main
from nfold_apps.core import portions
from nfold_apps.core.clock import Clock
from nfold_apps.core.kernels import signatures
from nfold_apps.transport.model.formulation import Formulation
from nfold_apps.transport.reading.inputs import read_network
from nfold_apps.transport.reading.options import NetworkOptions

# Workers that never answer, so that any wait for one would be for ever.
NO_WORKERS = """
from nfold_apps.core.kernels import workshop
workshop._Workshop._serve = lambda self: None
workshop._SECONDS_WITHOUT = 60
"""


def on_a_new_install(tmp_path, code):
    """(what the code prints, as JSON; its standard error)"""
    paths = os.pathsep.join([str(ROOT), str(ROOT / "benchmarks")])
    done = subprocess.run(
        [sys.executable, "-c", f"import families, json\nfrom nfold_apps import *\n{code}"],
        env={**os.environ, "NUMBA_CACHE_DIR": str(tmp_path), "PYTHONPATH": paths},
        capture_output=True,
        text=True,
        timeout=240,
    )
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout), done.stderr


def test_the_default_method():
    assert transport.solve(*families.transport("congested", 10_000)).status == "optimal"


def test_work_that_highs_finishes_does_not_wait(tmp_path):
    code = """
plan = transport.solve(*families.transport("tariff", 300))
tables, options = families.siting("opening", 600)
sited = transport.solve(*tables, **options, gap=1e-4)
audit = privacy.audit(privacy.margins(families.long_table((50, 3, 3))))
print(json.dumps([plan.status, plan.cost, sited.gap <= 1e-4, audit.cells.upper.tolist()]))
"""
    cost = transport.solve(*families.transport("tariff", 300)).cost
    upper = privacy.audit(privacy.margins(families.long_table((50, 3, 3)))).cells.upper.tolist()
    assert on_a_new_install(tmp_path, NO_WORKERS + code) == (["optimal", cost, True, upper], "")


def test_a_time_limit_ends_the_wait_with_a_plan(tmp_path):
    code = """
from nfold_apps.core import routes
routes._QUICK_VARIABLES = 0
tables = families.transport("congested", 1000)
plan = transport.solve(*tables, time_limit=15)
print(json.dumps([plan.status, transport.evaluate(plan, *tables).feasible]))
"""
    printed, notice = on_a_new_install(tmp_path, NO_WORKERS + code)
    assert (printed, notice.count("compiling")) == (["feasible", True], 1)


def test_workers_fill_the_cache_for_the_next_process(tmp_path):
    code = "print(json.dumps(core.graver_basis([[1, 1]]).tolist()))"
    assert on_a_new_install(tmp_path, code)[0] == [[1, -1]]
    assert on_a_new_install(tmp_path, NO_WORKERS + code) == ([[1, -1]], "")


@pytest.mark.skipif("SIGNATURES" in os.environ, reason="the list is being rewritten")
def test_the_compile_command(capsys):
    assert main(["compile", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["kernels"] == len(signatures.listed())
    for signature in signatures.listed():
        kernel, arguments = signatures.read(signature)
        assert signatures.written(kernel.name, arguments) == signature


@pytest.mark.parametrize(
    ("tables", "options"),
    [
        (families.transport("tariff", 700), {}),
        (families.retail(900, 12, 4, 3), {}),
        families.with_feature("hubs", *families.retail(900, 6, 3, 3)),
    ],
)
def test_portions_give_a_plan_near_the_optimum(tables, options):
    model = Formulation(read_network(tables, None, None, NetworkOptions(**options))[0])
    x = portions.good_point(model.region, model.costs, Clock())
    assert model.region.holds(x)
    cost = model.costs.in_money(model.costs.value(x)[0])
    assert cost <= 1.1 * transport.solve(*tables, **options, gap=1e-4).cost
