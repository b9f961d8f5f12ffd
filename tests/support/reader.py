"""The attacker's problem on a published table, as a model that shares no code with the product."""

import itertools

import numpy as np
import pandas as pd
from reference import plain_milp


class Reader:
    """Each row of `table` is the sum of the cells that carry its labels, or their `groups`."""

    def __init__(self, table, factors, levels=None, groups=None, integer=True, negative=False):
        groups = groups or {}
        levels = levels or {
            name: [label for label in table[name].unique() if label not in ("Total", *groups)]
            for name in factors
        }
        self.cells = pd.DataFrame(list(itertools.product(*levels.values())), columns=factors)
        self.integer = integer
        # By cell: its least value.
        self.least = np.full(len(self.cells), -np.inf if negative else 0.0)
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
        most = np.full(len(weights), np.inf)
        for sign in (1, -1):
            # One more row keeps the program bounded.
            rows = np.vstack([self.sums, weights]), np.append(low, -1e9), np.append(high, 1e9)
            bounds.append(sign * plain_milp(sign * weights, *rows, self.least, most, self.integer))
        lower, upper = np.round(bounds) if self.integer else bounds
        return -np.inf if lower < -0.99e9 else lower, np.inf if upper > 0.99e9 else upper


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
    for name, total, parts in hidden_sums(reader, table, low < high, is_primary, tiers):
        if falls_short(reader.sums[parts].max(axis=0), low, high):
            failures.append(("sum", name, total))
    return failures


def hidden_sums(reader, table, is_hidden, is_primary, tiers=()):
    """(factor, row of a total, its hidden or its primary parts), where there are several."""
    factors = list(table.columns[:-1])
    # holds[i, j]: whether row i has all the cells of row j.
    holds = reader.sums @ reader.sums.T == reader.sums.sum(axis=1)
    for name in factors:
        others = table[factors].drop(columns=name).assign(one=1)
        line = others.groupby(list(others), sort=False).ngroup().to_numpy()
        is_above = holds & ~holds.T & (line == line[:, None])
        for total, is_below in enumerate(is_above):
            sums = [is_below & ~is_above[is_below].any(axis=0)]
            # Subtracting all that is printed below the total leaves these.
            is_left = is_below & ~is_above[is_below & ~is_hidden].any(axis=0)
            if name == factors[0]:
                sums += [is_left & table[name].isin(tier).to_numpy() for tier in tiers]
            for is_part, is_chosen in itertools.product(sums, (is_hidden, is_primary)):
                if (parts := is_part & is_chosen).sum() > 1:
                    yield name, total, parts


def judged(records, threshold=0, dominance=(), p_percent=0):
    """The first rule that the sum of `records` fails, or None, and its protection level.

    They have `firm`, `amount`, `weight` and `waiver`. A firm of weight w is written out w times.
    """
    firms = {}
    for record in records.itertuples():
        amount = firms.get(record.firm, [0])[0] + record.amount
        firms[record.firm] = amount, record.weight, record.waiver
    is_few = any(
        len(some) < threshold and not all(waiver for *_, waiver in some)
        for some in (firms.values(), [firm for firm in firms.values() if firm[0]])
    )
    units = sorted((abs(x), waiver) for x, weight, waiver in firms.values() for _ in range(weight))
    total, levels = sum(x for x, _ in units), {"dominance": 0, "p_percent": 0}
    if protected := [unit for unit in units if not unit[1]]:
        units.remove(protected[-1])
        x = [protected[-1][0], *(x for x, _ in reversed(units))]
        levels["dominance"] = max((100 * sum(x[:n]) / k - total for n, k in dominance), default=0)
        levels["p_percent"] = p_percent * x[0] / 100 - (total - sum(x[:2]))
    reasons = ["threshold"] * is_few + [rule for rule, level in levels.items() if level > 0]
    return next(iter(reasons), None), max(0, *levels.values())


def disclosures(table, records, rules, *, counts=False, insiders=True, tiers=(), **structure):
    """Each row's reason by `judged`, and all that a reader learns against the manual's promises.

    With `counts`, each record has the amount 1. `insiders` adds the guards. `structure` is for
    `Reader`.
    """
    factors = list(table.columns[:-1])
    reader = Reader(table, factors, integer=counts, **structure)
    least = records.weight.min() if counts else reader.least[0]
    low, high = what_it_says(table["count"], least)
    is_hidden = low < high
    cell_of = records.merge(reader.cells.reset_index(), how="left", on=factors)["index"].to_numpy()
    members = [records[row[cell_of] > 0] for row in reader.sums]
    values = np.array([inside.amount @ inside.weight for inside in members], float)
    reasons, levels = zip(*(judged(inside, **rules) for inside in members), strict=True)
    is_primary = np.array([reason is not None for reason in reasons])
    # A reader takes a printed 0 for a sum of zeros, unless it is truly one of gains and losses.
    for row, inside in enumerate(members):
        if not is_hidden[row] and not inside.amount.any():
            reader.least[reader.sums[row] > 0] = 0

    def is_short(weights, value, below, above, known=False):
        bounds = (np.where(known, values, bound) for bound in (low, high))
        lower, upper = reader.range_of(weights, *bounds)
        return max(lower - value + below, value + above - upper, 1 - upper + lower) > 1e-4

    found = [("value", row) for row in np.flatnonzero(~is_hidden & ~np.isclose(low, values))]
    for row in np.flatnonzero(is_primary):
        below = min(levels[row], values[row] - least)
        if is_short(reader.sums[row], values[row], below, levels[row]):
            found.append(("primary", row))
    if not insiders:
        return list(reasons), found
    lone = np.array([m.firm.iloc[0] if m.firm.nunique() == 1 else -1 for m in members])
    for firm, row in itertools.product(set(lone[is_hidden]) - {-1}, np.flatnonzero(is_primary)):
        others = members[row][members[row].firm != firm]
        if others.groupby("firm").amount.sum().any() and is_short(
            reader.sums[row], values[row], 0, levels[row], lone == firm
        ):
            found.append(("lone", firm, row))
    for name, total, parts in hidden_sums(reader, table, is_hidden, is_primary, tiers):
        weights, value = reader.sums[parts].max(axis=0), values[parts].sum()
        reason, level = judged(records[weights[cell_of] > 0], **rules)
        level = max(rules["threshold"] - value, 0) if counts else level
        if reason and is_primary[parts].any() and is_short(weights, value, 0, level):
            found.append(("sum", name, total))
    return list(reasons), found
