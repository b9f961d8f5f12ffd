"""The words "optimal", "infeasible" and "safe" where large and small numbers meet."""

import magnitudes
import numpy as np
import pandas as pd
import pytest
from helpers import hidden, rows
from hypothesis import given, settings
from reference import seeds

from nfold_apps import InfeasibleError, core, privacy, transport

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.mark.parametrize("kind", ["transport", "program", "planted", "amounts"])
@given(seed=seeds)
def test_mixed_magnitudes(kind, seed):
    assert getattr(magnitudes, f"check_{kind}")(seed)


@settings(max_examples=settings().max_examples // 4)
@given(seeds)
def test_mixed_magnitudes_on_hundreds_of_consumers(seed):
    assert magnitudes.check_transport(seed, consumers=(150, 400))


def test_one_prohibitive_rate():
    costs = pd.DataFrame([[9.05, 9.08, 6.15], [3.86, 1.54, 1e14]], ["a", "b"], list("pqr"))
    plan = transport.solve({"a": 2, "b": 2}, dict.fromkeys("pqr", 1), costs)
    assert (plan.status, plan.cost) == ("optimal", pytest.approx(11.55))


def test_a_penalty_that_is_never_paid():
    rates = (0.075 + 0.03 * np.random.default_rng(0).random((5, 600))).round(4)
    costs = pd.DataFrame(rates, list("abcde"), [f"pump{j}" for j in range(600)])
    tables = dict.fromkeys("abcde", 1_300_000), dict.fromkeys(costs, 10_000), costs.stack()
    plan = transport.solve(*tables, shortfall_cost=1e12)
    assert (plan.status, plan.cost) == ("optimal", pytest.approx(478_860))


def test_large_coefficients_are_not_infeasible():
    A1, A2 = [[75081, -765353], [631512, -320925]], [[614466, -120159]]
    sides = [-11645000, -82704], [[2845683], [147501]]
    solution = core.solve(core.Program(A1, A2, *sides, 0, np.inf, [[4, 4], [5, 5]]))
    assert (solution.status, solution.value) == ("optimal", 107)


@pytest.mark.parametrize(
    ("large", "small", "verdict"), [(2e11, 0.96, "exposed"), (2e14, 40, "safe")]
)
def test_a_small_amount_beside_a_large_one(large, small, verdict):
    groups = rows("firm group", ("a", "P"), ("b", "P"), ("c", "Q"))
    totals = rows("group count", ("P", small), ("Q", large))
    cell = privacy.audit(totals, hierarchies=[groups], integer=False).cells.iloc[0]
    assert (cell.upper, cell.verdict) == (pytest.approx(small), verdict)


def test_a_conflict_among_small_amounts_is_not_lost_beside_a_large_one():
    cells = rows("a b count", (0, 0, "x"), (0, 1, "x"), (1, 1, "x"), (2, 2, "x"))
    by_a = rows("a count", (0, 0.25), (1, 0.5), (2, 2e13))
    by_b = rows("b count", (0, 0.5), (1, 0.25), (2, 2e13))
    with pytest.raises(InfeasibleError):
        privacy.audit([cells, by_a, by_b], integer=False, factors=["a", "b"])


def test_a_small_amount_by_subtraction():
    table = rows("firm count", ("a", "x"), ("b", "x"), ("c", 2e11), ("Total", 200000000000.96))
    audit = privacy.audit(table, integer=False)
    assert hidden(audit) == [(0, 0.96, "exposed")] * 2
    assert audit.witness("a", "upper")["count"].tolist() == [0.96, 0, 2e11]
    assert audit.explain("a").firm.tolist() == ["c", "Total"]


def test_totals_that_were_added_in_floating_point():
    amounts = np.random.default_rng(0).lognormal(0, 9, (6, 5))
    grid = pd.DataFrame(amounts, list("abcdef"), list("vwxyz"))
    grid["Total"] = grid.sum(axis=1)
    grid.loc["Total"] = grid.sum()
    grid.iloc[:2, :2] = grid.iloc[4, 3] = None
    cells = privacy.audit(privacy.from_crosstab(grid), integer=False).cells
    slack = 1e-12 * amounts.sum()
    assert (cells.lower - slack <= amounts.ravel()).all()
    assert (amounts.ravel() <= cells.upper + slack).all()
    assert cells.verdict[4 * 5 + 3] == "exposed"


def test_large_counts():
    grid = pd.DataFrame(
        [["x", "x", 4 * 10**14 + 1], ["x", "x", 3], [4 * 10**14, 4, 4 * 10**14 + 4]],
        index=["a", "b", "Total"],
        columns=["y", "z", "Total"],
    )
    ends = [cell[:2] for cell in hidden(privacy.audit(privacy.from_crosstab(grid)))]
    assert ends == [(4 * 10**14 - 3, 4 * 10**14), (1, 4), (0, 3), (0, 3)]


def test_a_program_past_the_limit_on_size():
    with pytest.raises(ValueError, match="Bricks x variables"):
        core.Program(np.ones((1, 10**5)), [], [1], np.zeros((10**5, 0)), 0, 1, 1)
