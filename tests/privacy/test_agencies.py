"""Public tables as their publishers saved them, each audited by one call."""

import numpy as np
import pandas as pd
import pytest
from helpers import said

from nfold_apps import InfeasibleError, privacy, read_table

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
# The options for the ONS tables of international trade in services: rounded magnitude tables.
ITIS = {"integer": False, "negative": True, "rounded_to": 1, "judge": "hidden"}


@pytest.fixture
def folder(cases):
    return cases / "agencies"


def test_cdc_wonder(folder):
    path = folder / "wonder_sex_year.txt"
    assert "'Deaths' and 'Population'" in said(lambda: privacy.audit(path))
    audit = privacy.audit(path, columns={"count": "Deaths"})
    plain = pd.read_csv(path, sep="\t").dropna(subset=["Sex", "Year"])
    assert audit.cells.lower.tolist() == plain.Deaths.tolist()
    assert "The total of 'Year' is a blank" in audit.reading


def test_census(folder):
    path = folder / "ons_census_ethnic_reg.csv"
    assert privacy.audit(path).cells.lower.tolist() == pd.read_csv(path).Observation.tolist()


def test_care_leavers(folder):
    table = read_table(folder / "dfe_care_leavers.csv")
    assert "marks={'z'" in said(lambda: privacy.audit(table))
    assert "rounded_to=" in said(lambda: privacy.audit(table, marks={"z": 0}))
    is_local = table.geographic_level == "Local authority"
    audit = privacy.audit(
        [table[~is_local], table[is_local]], marks={"z": 0}, rounded_to=[10, None], judge="hidden"
    )
    assert (len(audit.cells), audit.exposed.upper.tolist()) == (4650, [0, 0])
    assert "'Suitability total'" in audit.reading
    # By subtraction: a lone hidden count under a printed total.
    local = table[is_local].set_index(["time_period", "la_name", "care_leaver_age", "breakdown"])
    counts = pd.to_numeric(local.care_leaver_count.replace("z", "0"), errors="coerce").unstack()
    total = counts.pop("Suitability total")
    assert ((counts.isna().sum(axis=1) == 1) & total.notna()).sum() <= len(audit.exposed)


@pytest.mark.parametrize(
    "sheet",
    ["1. NUTS1, industry", "2. NUTS1, industry, destination", "5. NUTS3, destination", "8. Travel"],
)
def test_trade_in_services(folder, sheet):
    table = read_table(folder / "ons_itis_2018.xlsx", sheet=sheet)
    audit = privacy.audit(table, marks={"n/a": None}, **ITIS)
    assert "is a crosstab" in audit.reading
    assert "The total of" in audit.reading
    assert (audit.cells.verdict != "published").sum() <= (table == "..").sum().sum()


def test_trade_in_services_with_a_true_conflict(folder):
    with pytest.raises(InfeasibleError, match=r"a difference of 0\.5"):
        privacy.audit(f"{folder}/ons_itis_2018.xlsx#7. City Region, industry, dest.", **ITIS)


def test_qcew(folder):
    table = read_table(folder / "qcew_salem_2016.csv")
    # Domains and supersectors are a second breakdown of the same total.
    table = table[~table.agglvl_code.astype(int).isin([72, 73]) & (table.qtr.astype(int) == 1)]
    options = {"columns": {"count": "month1_emplvl"}, "suppressed": (0, None)}
    assert "flags={'disclosure_code': 'N'}" in said(lambda: privacy.audit(table, **options))
    audit = privacy.audit(table, flags={"disclosure_code": "N"}, **options)
    hidden = audit.cells[audit.cells.verdict != "published"]
    is_finest = table.agglvl_code.astype(int) == 78
    assert len(hidden) == (is_finest & (table.disclosure_code == "N")).sum()
    assert np.isfinite(hidden.upper).all()


def test_tau_argus(folder):
    audit = privacy.audit(folder / "argus_pp.tab", hierarchies=[folder / "argus_region2.hrc"])
    assert (len(audit.cells), len(audit.exposed)) == (104, 6)
    # The file holds this hidden cell's value. Its smallest ones do not add up.
    assert audit.exposed.iloc[-1][["lower", "upper"]].tolist() == [11968, 11968]
