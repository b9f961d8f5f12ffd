"""A reader of a published table, as a plain model that shares no code with the product."""

import itertools

import numpy as np
import pandas as pd
from reference import plain_milp


class Reader:
    """Each row of `table` is the sum of the cells that carry its labels, or their `groups`."""

    def __init__(self, table, factors, levels=None, groups=None, integer=True):
        groups = groups or {}
        levels = levels or {
            name: [own for own in table[name].unique() if own != "Total" and own not in groups]
            for name in factors
        }
        self.cells = pd.DataFrame(list(itertools.product(*levels.values())), columns=factors)
        self.sums, self.integer = np.ones((len(table), len(self.cells))), integer
        for name in factors:
            for label in table[name].unique():
                if label != "Total":
                    is_in = self.cells[name].isin(groups.get(label, [label])).to_numpy()
                    self.sums[(table[name] == label).to_numpy()] *= is_in

    def range_of(self, weights, low, high):
        """Of a weighted sum of cells, where each row lies from low to high."""
        ends, zeros = [], np.zeros(len(weights))
        for sign in (1, -1):
            # One more row keeps the program bounded.
            rows = np.vstack([self.sums, weights]), np.append(low, -1e9), np.append(high, 1e9)
            ends.append(
                sign * plain_milp(sign * weights, *rows, zeros, zeros + np.inf, self.integer)
            )
        lower, upper = np.round(ends) if self.integer else ends
        return lower, np.inf if upper > 0.99e9 else upper


def what_it_says(counts, least=1):
    """Each row's range, where "x" hides a figure of at least `least`."""
    is_hidden = (counts == "x").to_numpy()
    printed = counts.mask(is_hidden, 0).to_numpy(float)
    return np.where(is_hidden, least, printed), np.where(is_hidden, np.inf, printed)
