"""The attacker's LP, the incremental audit and elimination, against plain models on HiGHS."""

import families
import numpy as np
import pytest
from hypothesis import given, settings
from reader import Reader
from reference import seeds
from scipy.optimize import linprog
from scipy.sparse import csr_array

from nfold_apps.core.runtime.clock import Clock
from nfold_apps.core.suppression import cuts
from nfold_apps.core.suppression.attacker_lp import AttackerLp
from nfold_apps.core.suppression.gauss import GaussSuppression
from nfold_apps.core.suppression.incremental_audit import IncrementalAudit, Need
from nfold_apps.core.suppression.problem import Requirement, SuppressionProblem
from nfold_apps.core.suppression.sequential_lps import SequentialLps
from nfold_apps.core.suppression.settings import SETTINGS, Attempt

IN_FULL = Attempt(10**9, hidden_price=1e-9)


def made_up(shape, mean, seed, *, integer, least=0):
    """A problem whose first two cells are always hidden, a reader of it, and its values."""
    rows = families.with_totals(families.long_table(shape, mean, seed))
    reader, values = Reader(rows, list(rows.columns[:-1]), integer=integer), rows["count"] + 0.0
    size, values = len(reader.cells), values.to_numpy()
    matrix = csr_array(np.hstack([reader.sums[size:], -np.eye(len(rows) - size)]))
    is_asked = np.arange(len(rows)) < 2
    slacks = np.array([(values - least).clip(0), values + np.inf])
    return SuppressionProblem(matrix, slacks, integer, is_asked, ~is_asked), reader, values


def cheapest(problem, prices, may_change, cells, shift):
    """The cost of the cheapest move, or None."""
    rows = np.vstack([problem.matrix.toarray(), np.isin(np.arange(len(prices)), cells)])
    fall, rise = np.where(may_change, problem.slacks, 0)
    bounds = [(0, slack) for slack in (*rise, *fall)]
    rhs = np.append(np.zeros(len(rows) - 1), shift)
    return linprog([*prices, *prices], A_eq=np.hstack([rows, -rows]), b_eq=rhs, bounds=bounds).fun


def as_vector(problem, move, cells, shift):
    changes = np.bincount(list(move), list(move.values()), problem.matrix.shape[1])
    assert problem.matrix @ changes == pytest.approx(0, abs=1e-8)
    assert (changes >= -problem.slacks[0]).all()
    assert changes[list(cells)].sum() == pytest.approx(shift)
    return changes


@pytest.fixture
def _by_kernels(monkeypatch):
    monkeypatch.setattr(SETTINGS, "tiny_table_cells", 0)


@pytest.mark.usefixtures("_by_kernels")
@given(seeds)
@settings(max_examples=15)
def test_the_dual_simplex_method_finds_the_cheapest_move(seed):
    rng = np.random.default_rng(seed)
    problem, _, values = made_up((4, 3, 3), 400, seed, integer=False)
    problem.slacks[0] += 1
    prices, audit = 1 + rng.random(len(values)), IncrementalAudit(problem, [])
    audit.hide(np.flatnonzero(rng.random(len(values)) < 0.3).tolist())
    # No slack is below this shift, so no price has a surcharge.
    cells, shift = (0, 1)[: rng.integers(1, 3)], rng.choice([-1.0, 1.0])
    need = Need(Requirement(cells, 0, 1, 1), (shift,))
    move = AttackerLp(audit, prices, Clock()).solve(need, shift, IN_FULL, may_hide=True).move
    paid = prices * ~audit.is_hidden
    cost = paid @ np.abs(as_vector(problem, move, cells, shift))
    assert cost == pytest.approx(cheapest(problem, paid, True, cells, shift), abs=1e-5)


@pytest.mark.usefixtures("_by_kernels")
@pytest.mark.parametrize("long_row", [2, 200])
@given(seeds)
@settings(max_examples=15)
def test_hidden_cells_give_a_move_or_a_cut(monkeypatch, long_row, seed):
    monkeypatch.setattr(SETTINGS, "long_row_cells", long_row)
    rng = np.random.default_rng(seed)
    problem, _, values = made_up((5, 3, 2), 20, seed, integer=False)
    audit, level = IncrementalAudit(problem, []), rng.uniform(1, 30)
    audit.hide(np.flatnonzero(rng.random(len(values)) < 0.75).tolist())
    lp, requirement = AttackerLp(audit, values + 1, Clock()), Requirement((0,), 0, level, 0)
    need, attempt = Need(requirement, (level,)), IN_FULL._replace(sample_size=1)
    answer = lp.solve(need, level, attempt, may_hide=False)
    assert bool(answer.move) == (cheapest(problem, values, audit.is_hidden, [0], level) is not None)
    if not answer.move:
        (cut,), _ = cuts.cuts_from_rays(problem, requirement, {1: answer.ray})
        assert not cut.is_satisfied_by(audit.is_hidden)
        assert cut.is_satisfied_by(np.ones(len(values)))
        return
    # A repair finds a move just where a fresh start would.
    audit.publish([cell for cell in answer.move if cell > 1][:1])
    move = lp.solve(need, level, attempt, may_hide=False, start=answer.move).move
    assert bool(move) == (cheapest(problem, values, audit.is_hidden, [0], level) is not None)
    assert not move or not as_vector(problem, move, [0], level)[~audit.is_hidden].any()


@given(seeds)
@settings(max_examples=15)
def test_the_incremental_audit_follows_one_cell_at_a_time(seed):
    rng = np.random.default_rng(seed)
    problem, reader, values = made_up((3, 3, 2), 3, seed, integer=True)
    audit, clock = IncrementalAudit(problem, [Requirement((k,), 0, 0, 2) for k in (0, 1)]), Clock()
    audit.hide(np.flatnonzero(rng.random(len(values)) < 0.7).tolist())
    lps = SequentialLps(audit, AttackerLp(audit, values + 1, clock), clock)
    for cell in rng.integers(2, len(values), 5).tolist():
        (audit.publish if audit.is_hidden[cell] else audit.hide)([cell])
        low, high = np.where(audit.is_hidden, 0, values), np.where(audit.is_hidden, np.inf, values)
        for k in range(2):
            lower, upper = reader.range_of(reader.sums[k], low, high)
            assert (lps.meet_exactly(k) is None) == (upper - lower >= 2)


@pytest.mark.parametrize("level", [0, 3])
@given(seeds)
@settings(max_examples=8)
def test_elimination_leaves_room_for_cells_of_1_and_for_levels(level, seed):
    problem, _, values = made_up((4, 3, 3), 300 if level else 3, seed, integer=True, least=1)
    problem.slacks[0] += level
    is_sensitive = (values == 1) | problem.is_always_hidden
    problem.is_always_hidden[:], problem.is_candidate[:] = is_sensitive, ~is_sensitive
    sensitive = np.flatnonzero(is_sensitive).tolist()
    requirements = [Requirement((cell,), level, level, 1) for cell in sensitive]
    is_hidden = GaussSuppression(problem, requirements, values * 0 + 1, Clock()).first_pattern()
    assert not is_hidden.all()
    for cell in sensitive:
        for shift in (level, -level) if level else (1e-3,) * int(not problem.slacks[0, cell]):
            is_possible = cheapest(problem, values, True, [cell], shift) is not None
            assert (cheapest(problem, values, is_hidden, [cell], shift) is not None) == is_possible
