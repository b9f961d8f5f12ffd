import itertools

import numpy as np
import pytest
from scipy.sparse import csc_array

from nfold_apps.core import highs
from nfold_apps.core.lp.piecewise_model import PiecewiseModel
from nfold_apps.core.mip.no_good_cuts import NoGoodCut, add_no_good_cuts
from nfold_apps.core.model.constraints import SparseConstraints
from nfold_apps.core.model.objectives import PiecewiseCosts
from nfold_apps.core.runtime.clock import Clock


@pytest.mark.parametrize("seed", range(3))
def test_cutting_off_each_optimum_lists_every_point_once_in_order_of_cost(seed):
    # Two general integers, a binary, and a fixed variable.
    lower, upper = np.array([-1.0, 2, 0, 5]), np.array([2.0, 5, 1, 5])
    box = SparseConstraints(csc_array(np.ones((1, 4))), np.array([9]), 0, lower, upper)
    cost = np.random.default_rng(seed).integers(-9, 10, 4)
    pieces = PiecewiseModel(box, PiecewiseCosts.linear(cost), lower.astype(np.int64))
    variables = np.arange(4)

    # This assignment is outside the bounds, so its cut must remove nothing.
    cuts, found = [NoGoodCut(variables, np.array([0, 3, 1, 6]))], []
    for _ in range(20):
        model, is_integer = add_no_good_cuts(
            pieces.model, np.ones(3, bool), cuts, box, pieces.variable_of_column
        )
        outcome = highs.mixed_run(model, is_integer, absolute_gap=0.0).solve(
            Clock(), confirm_infeasible=True
        )
        if outcome.x is None:
            break
        x = pieces.point(outcome.x[:3])
        found.append(tuple(x))
        cuts.append(NoGoodCut(variables, x))

    grid = itertools.product(range(-1, 3), range(2, 6), range(2), [5])
    assert sorted(found) == [x for x in grid if sum(x) == 9]
    values = [cost @ x for x in found]
    assert values == sorted(values)
