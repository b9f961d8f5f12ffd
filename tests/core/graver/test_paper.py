import itertools
import shutil
import subprocess

import families
import highspy
import numpy as np
import pytest
from hypothesis import given
from reference import (
    brute_force,
    by_highs,
    cheapest,
    cost_of,
    is_feasible,
    random_program,
    seeds,
    table_program,
)

from nfold_apps import InfeasibleError, InputError, core, privacy, transport
from nfold_apps.privacy.reading.marginals import from_arrays

A3 = core.universal_bimatrix(3)
needs_4ti2 = pytest.mark.skipif(not shutil.which("4ti2-graver"), reason="4ti2 is not installed")


@pytest.fixture
def _no_highs(monkeypatch):
    monkeypatch.delattr(highspy, "Highs")


def both_signs(vectors):
    return {tuple(sign * vector) for vector in np.asarray(vectors) for sign in (1, -1)}


def by_4ti2(matrix, folder):
    np.savetxt(folder / "a.mat", matrix, "%d", header="{} {}".format(*matrix.shape), comments="")
    subprocess.run(["4ti2-graver", "-q", "a"], cwd=folder, check=True, capture_output=True)
    numbers = np.array((folder / "a.gra").read_text().split(), int)
    return numbers[2:].reshape(numbers[:2])


def test_the_papers_figures():
    expected = [(2, -1, 0), (0, -1, 2), (1, 0, -1), (1, -1, 1)]
    assert both_signs(core.graver_basis([[1, 2, 1]])) == both_signs(expected)
    assert 2 * len(core.graver_basis(A3[1])) == 30
    assert core.graver_complexity(*A3) == 9
    space = core.state_space(*A3)
    assert len(space) == 42_931
    assert (space == (9, -2, -7, -4, 5, -1, -5, -3, 8)).all(axis=1).any()
    assert [len(core.state_space(*A3, degree=d)) for d in range(5)] == [1, 31, 217, 811, 2191]


@needs_4ti2
@given(seeds)
def test_bases_equal_4ti2s(tmp_path, seed):
    rng = np.random.default_rng(seed)
    rows = rng.integers(1, 4)
    matrix = rng.integers(-3, 5, (rows, rows + rng.integers(0, 4)))
    ours, theirs = core.graver_basis(matrix), by_4ti2(matrix, tmp_path)
    assert (len(ours), both_signs(ours)) == (len(theirs), both_signs(theirs))


@needs_4ti2
def test_the_basis_of_3x3x3_tables(tmp_path):
    matrix = core.nfold_product(*A3, 3)
    assert len(core.graver_basis(matrix)) == 795
    assert both_signs(core.graver_basis(matrix)) == both_signs(by_4ti2(matrix, tmp_path))


@pytest.mark.parametrize(
    ("A1", "A2"),
    [
        ([[1, 0, 0]], [[1, 1, 1]]),
        (np.eye(3), [[1, 1, 1]]),
        ([[1, 2]], [[0, 0]]),
        ([[0, 0]], [[1, 1]]),
    ],
)
def test_complexity_is_the_most_bricks_in_a_graver_element(A1, A2):
    basis = core.graver_basis(core.nfold_product(A1, A2, 5))
    assert core.graver_complexity(A1, A2) == basis.reshape(len(basis), 5, -1).any(2).sum(1).max()


def test_cached_results_cannot_be_spoiled():
    core.graver_basis([[1, 1]])[:] = 0
    core.state_space([[1, 0]], [[1, 1]])[:] = 7
    assert core.graver_basis([[1, 1]]).tolist() == [[1, -1]]
    assert not core.state_space([[1, 0]], [[1, 1]])[0].any()


def test_limits_name_the_way_out():
    with pytest.raises(InputError, match=r'limit=100 .*degree=.*"auto"'):
        core.graver_basis(core.nfold_product(*A3, 3), limit=100)
    with pytest.raises(InputError, match="state space has more than limit=1,000"):
        core.state_space(*A3, limit=1000)
    with pytest.raises(TimeoutError):
        core.graver_basis(core.nfold_product(*A3, 6), time_limit=0)
    program, _ = table_program(80)
    assert core.certify(program, core.solve(program).x, limit=300).optimal is None


def test_proves_a_100x3x3_table_optimal(monkeypatch):
    program, _ = table_program(100)
    optimum = round(by_highs(program))
    monkeypatch.delattr(highspy, "Highs")
    found = core.solve(program, "graver")
    assert (found.status, found.value) == ("optimal", optimum)
    values = [step.value for step in found.steps]
    assert values == sorted(set(values), reverse=True)
    assert values[-1] == optimum
    assert max(step.size for step in found.steps) > 1
    assert core.certify(program, found.x).optimal is True


@pytest.mark.usefixtures("_no_highs")
def test_corollary_5_1_transport():
    tables = families.transport("tariff", 1000, 2, 2)
    plan = transport.solve(*tables, method="graver")
    assert (plan.status, plan.cost) == ("optimal", pytest.approx(cheapest(*tables)))


def test_corollary_5_2_privacy(monkeypatch):
    margins = privacy.margins(families.long_table((6, 2, 3)))
    expected = privacy.audit(margins).cells
    monkeypatch.delattr(highspy, "Highs")
    assert privacy.audit(margins, method="graver").cells.equals(expected)
    bounds = privacy.entry_bounds(margins, ("a0", "b0", "c1"), method="graver", degree=1)
    assert bounds.lower <= expected.lower[1] <= expected.upper[1] <= bounds.upper


@pytest.mark.usefixtures("_no_highs")
@pytest.mark.parametrize("via", ["hermite", "auxiliary"])
@given(seeds)
def test_feasibility_both_ways(via, seed):
    program = random_program(seed, entry=1)
    x = core.feasible_point(program, via)
    assert brute_force(program) is None if x is None else is_feasible(program, x)


def test_hermite_serves_larger_entries():
    program = core.Program([[7, 11]], [], [1000], np.zeros((4, 0)), 0, 30, [3, 5])
    assert is_feasible(program, core.feasible_point(program))
    assert core.solve(program, "graver").value == round(by_highs(program))


@given(seeds)
def test_certify(seed):
    program = random_program(seed, kinds=("linear", "piecewise", "convex"))
    x, optimum = core.feasible_point(program, "auxiliary"), brute_force(program)
    while optimum is not None and (certificate := core.certify(program, x)).optimal is False:
        assert cost_of(program, x + certificate.step) < cost_of(program, x)
        x = x + certificate.step
    assert optimum is None or (certificate.optimal, cost_of(program, x)) == (
        True,
        pytest.approx(optimum),
    )


def test_a_low_degree_claims_nothing():
    program, _ = table_program(12)
    optimum = core.solve(program).value
    for degree in (1, 2, 3):
        found = core.solve(program, "graver", degree)
        assert (found.status, found.bound) == ("feasible", -np.inf)
        assert found.value >= optimum
    assert core.solve(program, "graver", 9).status == "optimal"
    program.b_link[:] = program.b_link + 500 * core.graver_basis(A3[1])[0]
    assert core.solve(program, "graver", 1).status == "unknown"
    assert core.solve(program, "graver").status == "infeasible"


@pytest.mark.parametrize(
    ("V", "v", "upper"),
    [
        ([[1, 2]], [4], [4, 2]),
        ([[3, -1, 0]], [1], [2, 5, 1]),
        ([[1, 1], [1, -1]], [3, 0], 3),
        ([[2]], [-2], 1),
        ([[1]], [5], 2),
    ],
)
def test_three_way_solutions_correspond_one_to_one(V, v, upper):
    encoded = core.as_three_way(V, v, upper)
    boxes = (range(top + 1) for top in np.broadcast_to(upper, len(V[0])))
    solutions = [y for y in itertools.product(*boxes) if (np.dot(V, y) == v).all()]
    assert encoded.shape[2] == 3
    if not solutions:
        with pytest.raises(InfeasibleError):
            privacy.audit(encoded.margins)
    for j, cell in enumerate(encoded.cells if solutions else ()):
        assert privacy.entry_values(encoded.margins, cell) == sorted({y[j] for y in solutions})
    frames = from_arrays(encoded.margins)
    for y in (
        itertools.product(*(sorted(set(values)) for values in zip(*solutions, strict=True)))
        if solutions
        else ()
    ):
        known = [(*cell, value) for cell, value in zip(encoded.cells, y, strict=True)]
        release = [*frames, type(frames[0])(known, columns=[0, 1, 2, "count"])]
        if y not in solutions:
            with pytest.raises(InfeasibleError):
                privacy.audit(release, absent="unknown")
            continue
        cells = privacy.audit(release, absent="unknown").cells
        assert cells.lower.equals(cells.upper)
        assert tuple(encoded.decode(cells.lower.to_numpy().reshape(encoded.shape))) == y


def test_a_hopeless_program_is_refused_before_any_search(monkeypatch):
    monkeypatch.delattr(core.graver.method, "by_either")
    with pytest.raises(InputError, match="degree="):
        transport.solve(*families.transport("tariff", 50), method="graver")
