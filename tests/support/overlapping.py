"""Made-up releases with breakdowns, ratios, several measures and labels that say nothing.

Each comes with the figures that a reader who understands it can pin, by a plain HiGHS model.
"""

import string
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.optimize import Bounds, LinearConstraint, milp

_LARGE = 10**5


@dataclass
class Overlapping:
    frame: pd.DataFrame
    options: dict
    # For each hidden figure, by (area, group, measure): whether it has just one possible value.
    is_pinned: dict


def _words(rng, count):
    return ["".join(rng.choice(list(string.ascii_lowercase), 7)).title() for _ in range(count)]


def _sums(rng, shape):
    """Each label's members among 60 kinds of people, and each label's category."""
    kinds = np.arange(60)
    members, categories = [kinds], ["All"]
    for k in range(1 if shape == "subtotals" else rng.integers(2, 4)):
        cuts = np.sort(rng.choice(np.arange(5, 60, 5), rng.integers(1, 4), replace=False))
        for group in np.split(rng.permutation(kinds), cuts):
            has_parts = shape == "subtotals"
            for part in [group, *(np.array_split(group, 2) if has_parts else ())]:
                members.append(part)
                categories.append(f"Kind {'ABC'[k]}")
    return np.array([np.isin(kinds, group) for group in members]), categories


def _equations(holds, categories, shape):
    """The sums among the labels, as the rows of a matrix."""
    unit, rows = np.eye(len(holds)), []
    if shape == "subtotals":
        within = np.array([[(a <= b).all() and (a != b).any() for a in holds] for b in holds])
        for head in np.flatnonzero(within.any(axis=1)):
            rows.append((within[head] & ~within[within[head]].any(axis=0)) - unit[head])
    else:
        rows = [(np.array(categories) == kind) - unit[0] for kind in set(categories[1:])]
    return np.array(rows)


def _pinned(values, is_hidden, equations, percents):
    """Which of one area's hidden figures are pinned. `percents` are of its first figure."""
    unit = np.eye(len(values))
    rows = [LinearConstraint(equations, 0, 0)]
    for k in np.flatnonzero(~np.isnan(percents)):
        tenths = round(10 * percents[k])
        rows.append(LinearConstraint(2000 * unit[k] - (2 * tenths - 1) * unit[0], lb=0))
        rows.append(LinearConstraint(2000 * unit[k] - (2 * tenths + 1) * unit[0], ub=0))
    bounds = Bounds(np.where(is_hidden, 0, values), np.where(is_hidden, _LARGE, values))

    def least(cost):
        options = {"mip_rel_gap": 0}
        return round(
            milp(cost, constraints=rows, integrality=1, bounds=bounds, options=options).fun
        )

    return {k: least(unit[k]) == -least(-unit[k]) for k in np.flatnonzero(is_hidden)}


def overlapping_release(rng):
    shape = rng.choice(["category column", "one column", "subtotals"])
    holds, categories = _sums(rng, shape)
    equations = _equations(holds, categories, shape)
    areas = _words(rng, rng.integers(1 if shape == "category column" else 6, 14))
    groups = _words(rng, len(holds))
    if shape == "category column" or rng.random() < 0.6:
        groups[0] = "Total"
    frame = pd.DataFrame(
        [(area, *pair) for area in areas for pair in zip(categories, groups, strict=True)],
        columns=["area", "category", "group"],
    )
    is_pinned = {}
    measures = ["pupils", "lessons"][: rng.integers(1, 3)]
    has_percents = len(measures) == 1 and rng.random() < 0.5
    for measure in measures:
        people = rng.poisson(rng.uniform(0, rng.choice([4, 60]), (len(areas), 60))) + 1
        values = people @ holds.T
        # Without a column of categories, only printed figures can show the sums.
        is_full = (np.arange(len(areas)) < 5) & (shape != "category column")
        is_hidden = (rng.random(values.shape) < rng.choice([0.15, 0.4])) & ~is_full[:, None]
        is_hidden[:, 0] &= rng.random(len(areas)) < 0.3
        is_hidden[-1, -1] = True
        percents = np.round(100 * values / values[:, :1], 1)
        is_withheld = (is_hidden & (rng.random(values.shape) < 0.8)) | (not has_percents)
        percents[is_withheld] = np.nan
        frame[measure] = np.where(is_hidden, "*", values.astype(str)).ravel()
        if has_percents:
            frame["percent"] = ["*" if np.isnan(p) else f"{p:.1f}" for p in percents.ravel()]
        for area, *figures in zip(areas, values, is_hidden, percents, strict=True):
            found = _pinned(figures[0], figures[1], equations, figures[2])
            is_pinned |= {(area, groups[k], measure): pinned for k, pinned in found.items()}
    if shape != "category column":
        frame = frame.drop(columns="category")
        if rng.random() < 0.4:
            order = dict(zip(groups, rng.permutation(len(groups)), strict=True))
            frame = frame.sort_values("group", key=lambda labels: labels.map(order))
    return Overlapping(frame, {"suppressed": (0, None)}, is_pinned)
