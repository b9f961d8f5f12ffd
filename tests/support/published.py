"""A made-up release, its ranges by a plain HiGHS model, and the forms that agencies give it."""

import itertools
from dataclasses import dataclass, field

import numpy as np
import openpyxl
import pandas as pd
from scipy.optimize import Bounds, LinearConstraint, milp

LEVELS = {
    "ward": ["Ash", "Elm", "Fir", "Oak", "Yew", "Box"],
    "cause": ["fall", "fire", "flood", "theft"],
    "shift": ["day", "night", "dawn"],
}
COUNTY = dict(zip(LEVELS["ward"], ["Upland"] * 2 + ["Vale"] * 4, strict=True))
TOTAL = "<total>"
TOTALS = ["Total", "Grand Total", "All groups", "Insgesamt", "Ensemble", "合計", "_T", "Razem"]
MARKS = ["x", "c", "[c]", "Suppressed", "(D)", "*", "..", ":", "[REDACTED]", "F"]
COUNTS = ["count", "Count", "OBS_VALUE", "n", "Cases", "Anzahl"]


@dataclass
class Clean:
    """`rows` has a column for each factor, `count` and `hidden`. Totals are among them."""

    factors: list[str]
    rows: pd.DataFrame
    has_counties: bool

    def shows_a_subtotal(self):
        """Whether some county is printed with all of its wards. Else nothing tells them apart."""
        county = self.rows.ward.map(COUNTY).fillna(self.rows.ward)
        families = self.rows[county != TOTAL].groupby([county, *self.factors[1:]])
        return not families.hidden.any().all()

    def ranges(self):
        """The sorted ranges of the hidden cells."""
        rows = self.rows
        cells = rows[~rows[self.factors].isin([TOTAL, *COUNTY.values()]).any(axis=1)]
        holds = np.ones((len(rows), len(cells)), bool)
        for name in self.factors:
            label, level = rows[name].to_numpy(object)[:, None], cells[name].to_numpy(object)
            county = np.array([COUNTY.get(ward, "") for ward in level], object)
            holds &= (label == TOTAL) | (label == level) | (label == county)
        shown = ~rows.hidden.to_numpy()
        sums = LinearConstraint(holds[shown].astype(float), *[rows["count"][shown]] * 2)

        def least(cost):
            found = milp(cost, constraints=sums, integrality=1, bounds=Bounds(0, 10**6))
            return np.inf if found.fun < -(10**5) else abs(round(found.fun))

        units = np.eye(len(cells))[cells.hidden.to_numpy()]
        return sorted((least(unit), least(-unit)) for unit in units)


def clean_release(rng):
    factors = list(LEVELS)[: rng.integers(1, 4)]
    has_counties = rng.random() < 0.4
    levels = [LEVELS[f][: rng.integers(4 if f == "ward" else 2, 7)] for f in factors]
    cells = pd.DataFrame(itertools.product(*levels), columns=factors)
    cells["count"] = rng.poisson(rng.choice([6, 40, 900]) * rng.uniform(0.2, 2, len(cells))) + 1
    wards = [[w] for w in levels[0]]
    if has_counties:
        wards = [[*(w for w in levels[0] if COUNTY[w] == c), c] for c in ("Upland", "Vale")]
        wards = [names[-1:] + names[:-1] for names in wards] if rng.random() < 0.5 else wards
    labels = [[*names, TOTAL] for names in [list(itertools.chain(*wards)), *levels[1:]]]
    rows = pd.DataFrame(itertools.product(*labels), columns=factors)
    named = cells.assign(county=cells.ward.map(COUNTY))
    counts = []
    for row in rows.itertuples(index=False):
        within = np.ones(len(cells), bool)
        for name, label in zip(factors, row, strict=True):
            within &= (label == TOTAL) | (named[name] == label) | (named.county == label)
        counts.append(cells["count"][within].sum())
    is_cell = ~rows.isin([TOTAL, *COUNTY.values()]).any(axis=1)
    hidden = rng.random(len(rows)) < np.where(is_cell, rng.choice([0.1, 0.3, 0.5]), 0.03)
    hidden[np.flatnonzero(is_cell)[0]], hidden[-1] = True, False
    return Clean(factors, rows.assign(count=counts, hidden=hidden), has_counties)


@dataclass
class Written:
    """`causes` are words of which a message must hold one, if it is to excuse a misreading."""

    margins: object = None
    options: dict = field(default_factory=dict)
    causes: set = field(default_factory=set)


def in_some_form(clean, rng, folder):
    result, frame = Written(), clean.rows[clean.factors].astype(object)
    is_crosstab = len(clean.factors) > 1 and rng.random() < 0.35
    if clean.has_counties:
        frame = _with_counties(frame, clean.shows_a_subtotal(), result, rng)
    for name in clean.factors:
        frame = _with_total(frame, name, result, rng, is_plain=is_crosstab)
    count = "count" if is_crosstab else rng.choice(COUNTS)
    frame[count] = _figures(clean.rows, result, rng)
    if is_crosstab:
        stub = [name for name in frame if name not in (count, clean.factors[-1])]
        across = frame.groupby(clean.factors[-1], sort=False)[count]
        grid = frame[stub].drop_duplicates().reset_index(drop=True)
        frame = grid.assign(**{label: column.to_numpy() for label, column in across})
        result.causes.add("from_crosstab")
    else:
        frame = _with_further_columns(frame, count, clean.rows, result, rng)
    result.margins = _saved(frame, rng, folder, as_file=is_crosstab)
    return result


def _with_counties(frame, may_be_unmarked, result, rng):
    way = rng.choice(["column", "lookup", "levels"][: 2 + may_be_unmarked])
    if way == "column":
        is_county = frame.ward.isin(COUNTY.values())
        frame.insert(0, "county", frame.ward.map(COUNTY).fillna(frame.ward))
        frame["ward"] = frame.ward.where(~is_county, TOTAL)
        return _with_total(frame, "county", result, rng, is_plain=True)
    if way == "lookup":
        wards = [ward for ward in frame.ward.unique() if ward in COUNTY]
        lookup = pd.DataFrame({"ward": wards, "county": map(COUNTY.get, wards)})
        result.options["hierarchies"] = [lookup]
    else:
        result.causes |= {"hierarchies=", "total="}
    return frame


def _with_total(frame, name, result, rng, *, is_plain):
    label = str(rng.choice(TOTALS))
    way = rng.choice(["named", "nameless", "stated", "blank"], p=[0.55, 0.15, 0.1, 0.2])
    if way == "blank" and not is_plain:
        label = None
    elif way in ("nameless", "stated") and "county" not in frame:
        label = f"Northshire {name}"
        if way == "stated":
            result.options.setdefault("total", {})[name] = label
        result.causes |= {"total="}
    codes = pd.factorize(frame[name])[0]
    is_total = frame[name] == TOTAL
    frame[name] = frame[name].where(~is_total, label)
    if not is_plain and rng.random() < 0.3:
        coded = pd.Series([f"E{7 * code + 101}" for code in codes], dtype=object)
        at = frame.columns.get_loc(name) + rng.integers(2)
        frame.insert(at, f"{name} code", coded.where(~is_total, label and "K0"))
    return frame


def _figures(rows, result, rng):
    figures, mark = rows["count"].astype(object), str(rng.choice([*MARKS, "-", "§"]))
    if rng.random() < 0.15:
        figures = figures.map(lambda n: f"{n} ({100 * n / rows['count'].max():.1f}%)")
    if mark not in MARKS:
        result.causes.add("marks=")
        if rng.random() < 0.7:
            result.options["marks"] = {mark: (0, None)}
    return figures.where(~rows.hidden, mark)


def _with_further_columns(frame, count, rows, result, rng):
    if rng.random() < 0.2:
        frame[count] = frame[count].where(~rows.hidden, 0)
        frame["status"] = np.where(rows.hidden, "N", None)
        result.options["flags"] = {"status": "N"}
    if rng.random() < 0.3:
        shares = (100 * rows["count"] / rows["count"].max()).round(1).astype(object)
        frame["percent"] = shares.where(~rows.hidden, "x")
    if rng.random() < 0.3:
        frame.insert(0, "Year", 2024)
    if rng.random() < 0.2:
        frame["Notes"] = np.where(rng.random(len(frame)) < 0.2, "revised", None)
    return frame.sample(frac=1, random_state=rng) if rng.random() < 0.15 else frame


def _saved(frame, rng, folder, *, as_file):
    kind = rng.choice(["csv", "tsv", "xlsx", "frame"][: 4 - as_file])
    if kind == "frame":
        return frame
    above = [["Table 1: made-up cases"], []] if rng.random() < 0.5 else []
    below = [[], ["Source: made up."]] if rng.random() < 0.5 else []
    body = frame.astype(object).where(frame.notna(), None).to_numpy().tolist()
    lines, path = [*above, list(frame), *body, *below], folder / f"release.{kind}"
    if kind == "xlsx":
        book = openpyxl.Workbook()
        for line in lines:
            book.active.append(line)
        book.save(path)
    else:
        gap = "\t" if kind == "tsv" else rng.choice([",", ";"])
        texts = (gap.join("" if cell is None else str(cell) for cell in line) for line in lines)
        path.write_text("\n".join(texts), encoding="utf-8")
    return path
