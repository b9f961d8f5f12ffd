"""The attacker's problem on a published table, as a model that shares no code with the product."""

import itertools

import numpy as np
import pandas as pd
from reference import plain_milp


class Reader:
    """Each row of `table` is the sum of the cells that carry its labels, or their `groups`."""

    def __init__(self, table, factors, levels=None, groups=None, integer=True):
        groups = groups or {}
        levels = levels or {
            name: [label for label in table[name].unique() if label not in ("Total", *groups)]
            for name in factors
        }
        self.cells = pd.DataFrame(list(itertools.product(*levels.values())), columns=factors)
        self.integer = integer
        # Shape (rows, cells): 1 where the row holds the cell.
        self.sums = np.ones((len(table), len(self.cells)))
        for name in factors:
            for label in table[name].unique():
                if label != "Total":
                    is_in = self.cells[name].isin(groups.get(label, [label])).to_numpy()
                    self.sums[(table[name] == label).to_numpy()] *= is_in

    def range_of(self, weights, low, high):
        """The feasibility interval of a weighted sum of cells, if each row is from low to high."""
        bounds = []
        zeros = np.zeros(len(weights))
        for sign in (1, -1):
            # One more row keeps the program bounded.
            rows = np.vstack([self.sums, weights]), np.append(low, -1e9), np.append(high, 1e9)
            bounds.append(
                sign * plain_milp(sign * weights, *rows, zeros, zeros + np.inf, self.integer)
            )
        lower, upper = np.round(bounds) if self.integer else bounds
        return lower, np.inf if upper > 0.99e9 else upper


def what_it_says(counts, least=1):
    """Each row's range, where "x" hides a figure of at least `least`."""
    is_hidden = (counts == "x").to_numpy()
    printed = counts.mask(is_hidden, 0).to_numpy(float)
    return np.where(is_hidden, least, printed), np.where(is_hidden, np.inf, printed)


def guard_failures(table, records, level_of, groups=None, levels=None, tiers=()):
    """The primaries that a singleton's firm narrows down, and the hidden sums that anyone does.

    `records` have the table's factors, `firm` and `amount`. `level_of(records)` says how far the
    range of their sum must reach above it. `groups` has the levels of each subtotal, and `tiers`
    the labels in each column of the first factor's hierarchy.
    """
    factors, groups = list(table.columns[:-1]), groups or {}
    reader = Reader(table, factors, levels, groups, integer=False)
    low, high = what_it_says(table["count"], 0)
    cell_of = records.merge(reader.cells.reset_index(), how="left", on=factors)["index"].to_numpy()

    def falls_short(weights, low, high):
        inside = records[weights[cell_of] > 0]
        level = level_of(inside)
        return level and reader.range_of(weights, low, high)[1] < inside.amount.sum() + level - 1e-4

    members = [records[row[cell_of] > 0] for row in reader.sums]
    values = np.array([inside.amount.sum() for inside in members])
    # By row: the firm of a singleton, or -1.
    lone = np.array([m.firm.iloc[0] if m.firm.nunique() == 1 else -1 for m in members])
    is_primary = np.array([level_of(inside) > 0 for inside in members])
    failures = []
    for firm in {-1, *lone}:
        known = [np.where((lone == firm) & (firm >= 0), values, bound) for bound in (low, high)]
        rows = np.flatnonzero(is_primary & ((lone != firm) | (firm < 0)))
        failures += [("lone", firm, row) for row in rows if falls_short(reader.sums[row], *known)]
    # holds[i, j]: whether row i has all the cells of row j.
    holds = reader.sums @ reader.sums.T == reader.sums.sum(axis=1)
    for name in factors:
        others = table[factors].drop(columns=name).assign(one=1)
        line = others.groupby(list(others), sort=False).ngroup().to_numpy()
        is_above = holds & ~holds.T & (line == line[:, None])
        for total, is_below in enumerate(is_above):
            sums = [is_below & ~is_above[is_below].any(axis=0)]
            # Subtracting all that is printed below the total leaves these.
            is_left = is_below & ~is_above[is_below & (low == high)].any(axis=0)
            if name == factors[0]:
                sums += [is_left & table[name].isin(tier).to_numpy() for tier in tiers]
            for is_part, is_chosen in itertools.product(sums, (low < high, is_primary)):
                parts = is_part & is_chosen
                if parts.sum() > 1 and falls_short(reader.sums[parts].max(axis=0), low, high):
                    failures.append(("sum", name, total))
    return failures
