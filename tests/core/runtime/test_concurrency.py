import multiprocessing
import os
import pickle
import signal
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import families
import pytest

import nfold_apps
from nfold_apps import InfeasibleError, InputError, privacy, transport


def scenarios():
    supply, demand, costs = families.transport("tariff", 200)
    return {
        "base": (supply, demand, costs),
        "strike": (supply.assign(quantity=supply.quantity // 2), demand, costs),
        "dearer": (supply, demand, costs.assign(unit_cost=2 * costs.unit_cost)),
    }


def releases():
    margins = privacy.margins(families.long_table((200, 3, 3)))
    clash = [margins[0].assign(count=1), margins[1]]
    return {"all": margins, "fewer": {"margins": margins[:1], "ignore_zeros": True}, "clash": clash}


def assert_same_as_here(executor):
    for compare, inputs in ((transport.compare, scenarios()), (privacy.compare, releases())):
        here, there = compare(inputs), compare(inputs, executor)
        assert there.iloc[:, :-1].equals(here.iloc[:, :-1])


def test_an_infeasible_scenario_is_a_row():
    table = transport.compare(scenarios())
    assert table.status.tolist() == ["optimal", "infeasible", "optimal"]
    assert table.cost["dearer"] == 2 * table.cost["base"]
    assert table.plan["strike"].shortfall.quantity.sum() == table.shortfall["strike"] > 0
    assert privacy.compare(releases()).status.tolist() == ["exposed", "safe", "infeasible"]
    with pytest.raises(InputError, match="In scenario 'odd'"):
        transport.compare({"odd": (1, 2, 3)})


def test_threads():
    with ThreadPoolExecutor(3) as executor:
        assert_same_as_here(executor)


def test_highs_with_workers_of_its_own_lets_threads_end():
    """On two cores HiGHS starts none unasked. On Windows, their scheduler can hang a thread."""
    code = """
import threading, numpy as np
from scipy.sparse import csc_array
from nfold_apps.core import highs
from nfold_apps.core.runtime.clock import Clock
from nfold_apps.core.highs import integer, linear, session

def with_workers(*arguments):
    solver = session.loaded(*arguments)
    solver.setOptionValue("threads", 4)
    return solver

def solve():
    values.append(highs.Simplex(model, Clock()).solve().x.tolist())
    values.append(highs.branch(model, Clock(), absolute_gap=0.5).x.tolist())

integer.loaded = linear.loaded = with_workers
cost, side, values = np.array([1.0, 3.0]), np.array([5.0]), []
model = highs.Model(cost, np.zeros(2), np.full(2, 9.0), csc_array([[2.0, 1.0]]), side, side)
for _ in range(10):
    thread = threading.Thread(target=solve)
    thread.start()
    thread.join()
solve()
print(values == 11 * [[2.5, 0], [2, 1]])
"""
    process = python(code)
    try:
        assert process.communicate(timeout=120) == ("True\n", "")
    finally:
        process.kill()


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize(
    "method", sorted({"fork", "spawn"} & set(multiprocessing.get_all_start_methods()))
)
def test_processes(method):
    transport.solve(*families.transport("tariff", 3000))  # The thread pool is now running.
    with ProcessPoolExecutor(2, multiprocessing.get_context(method)) as executor:
        assert_same_as_here(executor)
        assert (
            executor.submit(transport.solve, *families.transport("tariff", 3000)).result().gap == 0
        )


def test_dask_with_a_worker_killed_on_the_way(tmp_path):
    distributed = pytest.importorskip("distributed")
    marker = tmp_path / "killed"

    class Fatal(dict):
        """Ends the first worker that reads it."""

        def values(self):
            if not marker.exists():
                marker.touch()
                os._exit(1)
            return super().values()

    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path)}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        inputs = {**scenarios(), "fatal": (Fatal(A=2), {"x": 2}, {("A", "x"): 3})}
        table = transport.compare(inputs, client.get_executor())
        assert marker.exists()
        assert table.cost["fatal"] == 6
        assert table.plan["base"].flows.equals(transport.solve(*inputs["base"]).flows)
        assert_same_as_here(client.get_executor())


def test_results_and_errors_survive_pickling():
    with pytest.raises(InfeasibleError) as caught:
        transport.solve(*scenarios()["strike"])
    error = pickle.loads(pickle.dumps(caught.value))
    assert (str(error), error.plan.cost) == (str(caught.value), caught.value.plan.cost)
    audit, cell = privacy.audit(releases()["all"]), ("a1", "b1", "c1")
    assert (
        pickle.loads(pickle.dumps(audit))
        .witness(cell, "upper")
        .equals(audit.witness(cell, "upper"))
    )


def python(code, **environment):
    folders = os.pathsep.join(
        [str(Path(families.__file__).parent), str(Path(nfold_apps.__file__).parent.parent)]
    )
    return subprocess.Popen(
        [sys.executable, "-c", code],
        env={**os.environ, "PYTHONPATH": folders, **environment},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def test_kernels_run_where_no_folder_is_writable():
    # Root may write anywhere, so take away the places for a cache instead.
    code = """
from nfold_apps.core.runtime import jit_cache as cache
cache._candidates = lambda: []
from nfold_apps import core
print(core.graver_basis([[1, 1]]).tolist())
"""
    printed, notice = python(code).communicate(timeout=120)
    assert printed == "[[1, -1]]\n"
    assert notice.count("compiling") == 1


def test_small_inputs_load_nothing_heavy(examples):
    code = f"""
import sys, pathlib
from nfold_apps import core, privacy, transport
print(sorted({{"numba", "scipy", "highspy", "matplotlib"}} & set(sys.modules)))
data = pathlib.Path({str(examples)!r})
transport.solve(data / "supply.csv", data / "demand.csv", data / "costs.csv").lanes
privacy.audit(sorted(data.glob("*_by_*.csv")))
print("numba" in sys.modules)
"""
    assert python(code).communicate(timeout=120)[0] == "[]\nFalse\n"


@pytest.mark.skipif(os.name != "posix", reason="sends a POSIX signal")
def test_ctrl_c_stops_a_search_that_would_take_hours():
    code = """
import signal, threading, numpy as np
from nfold_apps import core
signal.signal(signal.SIGINT, signal.default_int_handler)
A = np.random.default_rng(0).integers(0, 100, (6, 50))
threading.Timer(1.5, lambda: print("searching", flush=True)).start()
core.solve(core.Program(A, [], A.sum(1) // 2, np.zeros((1, 0)), 0, 1, 0), "milp")
"""
    process = python(code)
    try:
        assert process.stdout.readline() == "searching\n"
        process.send_signal(signal.SIGINT)
        assert "KeyboardInterrupt" in process.communicate(timeout=60)[1]
    finally:
        process.kill()
