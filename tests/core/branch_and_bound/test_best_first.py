import itertools
import math
from fractions import Fraction

import numpy as np
import pytest

from nfold_apps.core.branch_and_bound.best_first import NodeQueue


@pytest.mark.parametrize(("newest_first", "expected"), [(True, "bdcae"), (False, "bacde")])
def test_the_least_bound_comes_first_and_ties_go_by_age(newest_first, expected):
    queue = NodeQueue(newest_first=newest_first)
    # Dictionaries have no order, so comparing two nodes would raise.
    for name, bound in zip("abcde", [2, -math.inf, 2.0, Fraction(2), 10**400], strict=True):
        queue.push(bound, {"name": name})
    assert "".join(queue.pop()[1]["name"] for _ in range(len(queue))) == expected


def test_closed_nodes_still_count_toward_the_dual_bound():
    queue = NodeQueue(newest_first=True)
    assert queue.dual_bound == math.inf
    queue.push(3, "open")
    queue.close(5)
    queue.close(7)
    assert queue.dual_bound == 3
    assert queue.pop() == (3, "open")
    assert not queue
    assert queue.dual_bound == 5


@pytest.mark.parametrize("gap", [0, 6])
@pytest.mark.parametrize("seed", range(10))
def test_the_dual_bound_never_passes_the_optimum_of_a_knapsack(seed, gap):
    rng = np.random.default_rng(seed)
    costs, weights = -rng.integers(1, 20, 7), rng.integers(1, 10, 7)
    capacity = weights.sum() // 2
    optimum = min(costs @ x for x in itertools.product((0, 1), repeat=7) if weights @ x <= capacity)

    queue, incumbent = NodeQueue(newest_first=bool(seed % 2)), 0
    queue.push(costs.sum(), ())
    while queue:
        bound, fixed = queue.pop()
        depth = len(fixed)
        incumbent = min(incumbent, costs[:depth] @ fixed)
        if bound >= incumbent - gap:
            queue.close(bound)
        else:
            for child in ((*fixed, 0), (*fixed, 1)):
                if weights[: depth + 1] @ child <= capacity:
                    queue.push(costs[: depth + 1] @ child + costs[depth + 1 :].sum(), child)
        assert queue.dual_bound <= optimum
    assert queue.dual_bound >= incumbent - gap
