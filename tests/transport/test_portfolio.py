"""HiGHS beside a special search, and what a long search tells the user."""

import math
import os
import signal
import sys
import threading

import families
import pytest
import textbook

from nfold_apps import transport
from nfold_apps.core.highs import runners
from nfold_apps.core.mip import portfolio
from nfold_apps.core.model.incumbent import Incumbent
from nfold_apps.core.runtime.clock import Clock
from nfold_apps.transport import solving
from nfold_apps.transport.search import dispatch


@pytest.fixture
def processes(monkeypatch, special_search_first):
    """HiGHS joins at once, and this lists its processes."""
    started, start = [], runners.start_module

    def start_and_list(*arguments, **options):
        started.append(start(*arguments, **options))
        return started[-1]

    monkeypatch.setattr(runners, "start_module", start_and_list)
    monkeypatch.setattr(portfolio.SETTINGS, "least_head_start", 0)
    monkeypatch.setattr(portfolio.SETTINGS, "head_start", 0)
    return started


@pytest.mark.parametrize(
    ("time_limit", "has_interpreter"), [(None, True), (600, True), (None, False), (600, False)]
)
def test_highs_ends_a_search_that_never_yields(monkeypatch, processes, time_limit, has_interpreter):
    def stalled(problem):
        while True:
            problem.clock.check()
        yield

    monkeypatch.setattr(dispatch, "_dual_bounds", stalled)
    monkeypatch.setattr(sys, "frozen", not has_interpreter, raising=False)
    tables, options = families.siting("opening", 40, 8)
    plan = transport.solve(*tables, **options, time_limit=time_limit)
    expected = textbook.solve(tables, options, 0, 60)["cost"]
    assert (plan.status, plan.cost) == ("optimal", pytest.approx(expected))
    assert plan.proof == "branch and bound on the whole model"
    assert bool(processes) == has_interpreter
    assert all(process.poll() is not None for process in processes)


def test_the_special_search_goes_on_if_the_process_dies(monkeypatch, processes):
    start = runners.start_module

    def start_and_kill(*arguments, **options):
        (process := start(*arguments, **options)).kill()
        return process

    monkeypatch.setattr(runners, "start_module", start_and_kill)
    tables, options = families.siting("opening", 40, 8)
    plan = transport.solve(*tables, **options)
    expected = textbook.solve(tables, options, 0, 60)["cost"]
    assert (plan.status, plan.cost, len(processes)) == ("optimal", pytest.approx(expected), 1)


def test_results_repeat_with_no_time_limit(processes):
    tables, options = families.siting("both", 80, 8)
    first, second = (transport.solve(*tables, **options, gap=1e-3) for _ in range(2))
    assert len(processes) >= 2
    assert (first.cost, first.bound, first.proof) == (second.cost, second.bound, second.proof)
    assert first.flows.equals(second.flows)


@pytest.mark.parametrize(("options", "notices"), [({}, 1), ({"gap": 1e-9}, 0)])
def test_an_open_ended_search_speaks_once(monkeypatch, capsys, processes, options, notices):
    monkeypatch.setattr(solving.SETTINGS, "seconds", 0)
    monkeypatch.setattr(solving.SETTINGS, "seconds_without_plan", math.inf)
    monkeypatch.setattr(portfolio.SETTINGS, "least_head_start", math.inf)
    tables, sites = families.siting("opening", 200, 12)
    transport.solve(*tables, **sites, **options)
    heard = capsys.readouterr().err
    assert heard.count("Press Ctrl-C to accept it, or pass gap=") == notices


@pytest.mark.skipif(os.name != "posix", reason="sends a POSIX signal")
def test_ctrl_c_keeps_the_plan_of_a_plain_solve(monkeypatch):
    if threading.current_thread() is not threading.main_thread():
        pytest.skip("only the main thread gets signals")
    submit = Incumbent.submit

    def interrupt_at_the_first_plan(incumbent, x):
        is_feasible = submit(incumbent, x)
        if is_feasible and signal.getsignal(signal.SIGINT) != signal.default_int_handler:
            signal.raise_signal(signal.SIGINT)
        return is_feasible

    monkeypatch.setattr(Incumbent, "submit", interrupt_at_the_first_plan)
    tables = families.transport("tariff", 300)
    outer = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        plan = transport.solve(*tables)
    finally:
        signal.signal(signal.SIGINT, outer)
    assert plan.bound <= plan.cost == transport.evaluate(plan, *tables).cost


def test_an_interleaved_task_has_the_outer_deadline():
    clock, seen = Clock(1_000), []

    def task(is_counted):
        seen.append((is_counted, clock.seconds_left > 100))

    with clock.interleaving(task), clock.at_most(50):
        clock.check()
        clock.poll()
        assert clock.seconds_left <= 50
    clock.check()
    assert seen == [(True, True), (False, True)]
