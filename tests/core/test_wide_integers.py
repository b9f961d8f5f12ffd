"""Numbers past 32 bits, the size of the default integer of numpy 1 on Windows."""

import numpy as np

from nfold_apps import core


def test_a_convex_cost_over_a_range_past_32_bits():
    best = 3 * 10**9
    cost = core.Convex(lambda x: np.abs(x - best))
    found = core.solve(core.Program([[1, 1]], [], [2 * best], np.zeros((1, 0)), 0, 2 * best, cost))
    assert (found.status, found.x.tolist()) == ("optimal", [[best, best]])
