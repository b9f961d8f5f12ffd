"""An audit may be right or undecided, but never falsely safe. All figures here are made up."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from overlapping import overlapping_release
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
