"""Decomposition by bricks, with no other method beside it, against a plain MILP."""

import math
from dataclasses import replace
from fractions import Fraction

import families
import numpy as np
import pytest
from hypothesis import given
from mixtures import optimum, random_network
from reference import seeds

from nfold_apps import transport
from nfold_apps.core.mip.lagrangian import column_generation, pricing, search
from nfold_apps.core.mip.lagrangian.branch_and_price import BranchAndPrice
from nfold_apps.core.mip.lagrangian.column_generation import ColumnGeneration
from nfold_apps.core.mip.lagrangian.core_proof import CoreProof, ProofEffort
from nfold_apps.core.model.incumbent import IncumbentView
from nfold_apps.core.runtime.clock import Clock
from nfold_apps.core.solver.engine import SolveOptions
from nfold_apps.transport.model.brick_form import BrickForm
from nfold_apps.transport.reading.inputs import read_network
from nfold_apps.transport.reading.options import NetworkOptions
from nfold_apps.transport.search import dispatch
from nfold_apps.transport.search.incumbent import PlanIncumbent

pytestmark = pytest.mark.filterwarnings("ignore:Lanes do not lead|The supply has no row")

# The plain MILP's optimum is accurate to this.
TOLERANCE = 1e-4


class Case:
    """A network as bricks, with an incumbent that takes points as they are."""

    def __init__(self, tables, options, gap=0.0):
        self.network, _ = read_network(tables, None, None, NetworkOptions(**options))
        self.form = BrickForm(self.network)
        self.problem = self.form.problem
        self.incumbent = PlanIncumbent(self.network, gap)
        self.view = IncumbentView(
            self.incumbent, self.submit, Fraction(0), lambda: self.form.point(self.incumbent.x)
        )

    def submit(self, x):
        self.incumbent.submit(np.rint(self.form.shipped(x)).astype(np.int64))

    def run(self, bounds, least=math.inf):
        """Take bounds until the gap is closed. None may exceed the least cost."""
        for bound in bounds:
            assert bound <= least + TOLERANCE
            self.incumbent.update_dual_bound(bound, "")
            if self.incumbent.is_finished:
                break

    def start_from_a_poor_plan(self):
        stocks = self.network.stocks
        costs = np.random.default_rng(0).integers(0, 30, len(stocks)).astype(float)
        other = replace(self.network, stocks=replace(stocks, unit_cost=costs))
        plan = dispatch.solve_network(other, SolveOptions(gap=0.2), Clock()).shipped
        assert self.incumbent.submit(plan)


def check_the_search(case, least):
    case.run(search.dual_bounds(case.problem, case.view, Clock()), least)
    assert case.incumbent.value == pytest.approx(least, abs=TOLERANCE)
    assert case.incumbent.dual_bound == pytest.approx(least, rel=1e-6, abs=TOLERANCE)


def check_the_tree(case, least):
    columns = ColumnGeneration(case.problem, case.view, Clock())
    bound, root = columns.solve_root()
    case.run([case.problem.in_money(bound)], least)
    if root:
        tree = BranchAndPrice(case.problem, columns, root, case.view)
        case.run((tree.step() for _ in range(20) if not tree.is_exhausted), least)


def check_the_core(case, least):
    """From a poor plan, the core must hold the best one, or its bound would be too high."""
    columns = ColumnGeneration(case.problem, case.view, Clock())
    _, root = columns.solve_root()
    case.start_from_a_poor_plan()
    proof = CoreProof(case.problem, columns.unpriced, root, case.view, Clock())
    case.run(proof.dual_bounds(ProofEffort(60, 500, 50)), least)


def check_the_form(case):
    problem, x = case.problem, case.view.best_point()
    assert (case.form.shipped(x) == case.incumbent.x).all()
    assert (problem.matrix @ x <= problem.rhs).all()
    cost = problem.in_money(problem.patterns_at(x).cost.sum())
    assert float(cost) == pytest.approx(float(case.incumbent.value))


def check_all_parts(tables, options, least):
    check_the_search(case := Case(tables, options), least)
    if least < math.inf:
        check_the_form(case)
        check_the_core(Case(tables, options), least)
    check_the_tree(Case(tables, options), least)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(pricing.SETTINGS, "node_limit", 2)
        check_the_tree(Case(tables, options), least)


@given(seeds)
def test_each_part_has_true_bounds_on_random_mixtures(seed):
    tables, options = random_network(seed, consumers=(2, 5), chance=0.4)
    options["sites"] = options["sites"].drop(columns="fixed_cost")
    options.pop("max_open", None)
    least = optimum(*tables, **options)
    check_all_parts(tables, options, math.inf if least is None else least)


@pytest.mark.parametrize("kind", ["single", "lanes", "trucks"])
def test_many_consumers_reach_a_small_gap_and_repeat(kind):
    plans = []
    for _ in range(2):
        case = Case(*families.siting(kind, 1_000, 5), gap=2e-4)
        case.run(search.dual_bounds(case.problem, case.view, Clock()))
        assert case.incumbent.is_finished
        plans.append(case.incumbent.x)
    assert (plans[0] == plans[1]).all()


@pytest.mark.parametrize("kind", ["single", "trucks"])
def test_a_start_from_a_sample_leads_to_the_same_bound(monkeypatch, kind):
    samples, sample = [], column_generation.sample

    def sample_and_count(*arguments):
        samples.append(sample(*arguments))
        return samples[-1]

    monkeypatch.setattr(column_generation, "sample", sample_and_count)
    tables, options = families.siting(kind, 2_000, 4)
    sampled = transport.solve(*tables, **options, gap=1e-3)
    monkeypatch.setattr(column_generation.SETTINGS, "max_stride", 1)
    plain = transport.solve(*tables, **options, gap=1e-3)
    assert [problem.brick_count for problem in samples] == [667]
    assert sampled.bound == pytest.approx(plain.bound, rel=1e-3)
    assert max(sampled.bound, plain.bound) <= min(sampled.cost, plain.cost)
