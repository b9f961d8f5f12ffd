"""An audit may be right or undecided, but never falsely safe. All figures here are made up."""

import numpy as np
import pandas as pd
import pytest
from helpers import hidden, rows, said
from hypothesis import given
from overlapping import overlapping_release
from published import COUNTY, LEVELS, TOTAL, clean_release
from reference import seeds

from nfold_apps import privacy

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def outcome(seed):
    release = overlapping_release(np.random.default_rng(seed))
    audit = privacy.audit(release.frame, sharp=False, **release.options)
    rows = pd.concat([audit.cells, audit.totals])
    rows = rows if "measure" in rows else rows.assign(measure="pupils")
    verdicts = rows.set_index(["area", "group", "measure"]).verdict.to_dict()
    found = {(pinned, verdicts.get(figure)) for figure, pinned in release.is_pinned.items()}
    if found <= {(True, "exposed"), (False, "safe")} and audit.status != "undecided":
        return "right"
    if (True, "safe") in found and audit.status != "undecided":
        return "falsely safe"
    return "falsely exposed" if (False, "exposed") in found else "undecided"


@given(seeds)
def test_overlapping_sums_and_ratios_are_never_falsely_safe(seed):
    assert outcome(seed) in ("right", "undecided")


def test_most_overlapping_sums_and_ratios_are_read_rightly():
    assert [outcome(seed) for seed in range(20)].count("right") >= 16


def test_a_plain_release_with_a_hidden_rectangle_is_safe_in_silence():
    for seed in range(15):
        clean = clean_release(np.random.default_rng(seed))
        table = clean.rows[~clean.rows.ward.isin(COUNTY.values())].replace(TOTAL, "Total")
        is_hidden = np.all([table[name].isin(LEVELS[name][:2]) for name in clean.factors], axis=0)
        table = table[clean.factors].assign(
            count=table["count"].astype(object).mask(is_hidden, "x")
        )
        assert privacy.audit(table, strict=True).status == "safe"


def test_breakdowns_that_the_figures_allow_but_do_not_show():
    table = rows(
        "category group count",
        ("All", "All", 60),
        *[("Sex", "Female", 57), ("Sex", "Unknown", "*")],
        *[("Meals", "Free", "*"), ("Meals", "Unknown", "*")],
    )
    assert "breakdowns='category'" in said(lambda: privacy.audit(table))
    assert privacy.audit(table).status == "undecided"
    audit = privacy.audit(table, breakdowns="category")
    assert audit.exposed[["category", "group", "upper"]].to_numpy().tolist() == [
        ["Sex", "Unknown", 3]
    ]
    index = {"category": "Meals", "group": "Unknown"}
    assert tuple(privacy.entry_bounds(table, index, breakdowns="category")) == (0, 60)
    assert "must name just one" in said(lambda: audit.explain({"group": "Unknown"}))
    assert "'topic'" in said(lambda: privacy.audit(table, breakdowns="topic"))


def test_breakdowns_in_one_column_with_one_group():
    groups = ("Total", 60), ("Female", 57), ("Male", "<5"), ("Younger", 25), ("Older", 35)
    assert hidden(privacy.audit(rows("group count", *groups))) == [(3, 3, "exposed")]


def test_an_of_which_row_is_no_further_part():
    kinds = ("Total", 60), ("Flats", 20), ("Houses", "x"), ("of which detached", "x")
    assert hidden(privacy.audit(rows("kind count", *kinds))) == [
        (40, 40, "exposed"),
        (0, 40, "safe"),
    ]


def test_overlapping_bands_whose_labels_say_nothing():
    people = np.random.default_rng(0).integers(20, 400, (6, 4))
    bands = {"p": [0], "q": [1], "r": [2], "s": [3], "t": [1, 2], "u": [2, 3], "v": [0, 1]}
    table = pd.DataFrame({band: people[:, ages].sum(axis=1) for band, ages in bands.items()})
    table = table.rename_axis("area").reset_index().melt("area", var_name="band").astype(object)
    table.loc[(table.area == 0) & table.band.isin(list("pqr")), "value"] = "x"
    assert sorted(privacy.audit(table).exposed.lower) == sorted(people[0, :3])


def test_a_label_that_may_be_the_total_leaves_its_figure_undecided():
    table = rows("place count", ("Ash", "x"), ("Elm", 20), ("Northshire", 23))
    audit = privacy.audit(table)
    assert (audit.status, hidden(audit)[0][2]) == ("undecided", "undecided")
    assert privacy.audit(table, total={"place": None}).status == "safe"


def test_a_threshold_exposes_printed_counts():
    table = rows("ward count", ("a", 0), ("b", 3), ("c", 1), ("Total", 4))
    audit = privacy.audit(table, threshold=5)
    assert (audit.exposed.upper.tolist(), audit.totals.verdict.tolist()) == ([1, 3], ["exposed"])
    assert privacy.audit(table, threshold=1).status == "safe"
    assert "threshold must be" in said(lambda: privacy.audit(table, threshold=0))


def test_a_width_as_a_share_and_an_amount_that_is_closely_known():
    table = rows("size turnover", ("small", 1200), ("large", "C"), ("Total", 95000))
    options = {"integer": False, "rounded_to": 100, "judge": "hidden"}
    assert "known to within 1%" in said(lambda: privacy.audit(table, **options))
    # The range is 93,700 to 93,900, which is 0.213% of its middle.
    statuses = [privacy.audit(table, share, **options).status for share in ("0.21%", "0.22%")]
    assert statuses == ["safe", "exposed"]
    assert "min_width must be" in said(lambda: privacy.audit(table, "ten%", **options))


def test_of_which_rows_that_add_up_elsewhere():
    parts = ["of which male", "of which female"]
    labels = ["Violence", *parts, "Theft", *parts, "Total"]
    table = pd.DataFrame({"kind": labels, "count": [90, 87, "*", 55, 40, 15, 145]})
    assert hidden(privacy.audit(table)) == [(3, 3, "exposed")]
    assert privacy.audit(table[:3], total=None).status == "safe"
    assert privacy.audit(table[:3].replace("Violence", "Total")).status == "undecided"
