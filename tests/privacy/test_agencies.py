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
    # Outer London's percentage narrows its rounded figure, and so pins Harrow's.
    assert (len(audit.cells), audit.exposed.upper.tolist()) == (4650, [38, 0, 0])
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


def hidden_rows(audit):
    rows = pd.concat([audit.cells, audit.totals])
    return rows[rows.verdict != "published"]


def test_civil_service(folder):
    options = {"marks": {"[c]": (1, 4)}, "rounded_to": 10, "judge": "hidden", "sharp": False}
    audit = privacy.audit(f"{folder}/civil_service_2021.ods#Staff_in_post", **options)
    assert audit.exposed.query("Postcode == 'WN25TH'").upper.tolist() == [1, 1, 1, 1]
    assert audit.totals.query("Postcode == 'WN25TH' and verdict == 'exposed'").lower.tolist() == [4]


@pytest.mark.parametrize("shuffled", [False, True])
def test_county_business_patterns(folder, shuffled):
    table = read_table(folder / "cbp12us_sectors_11_21.txt")
    code = "114119"
    if shuffled:  # The codes and the order of the rows then say nothing.
        rng = np.random.default_rng(0)
        names = {old: "".join(rng.choice(list("abcdefgh"), 9)) for old in table.naics.unique()}
        table = table.assign(naics=table.naics.map(names)).sort_values("naics")
        code = names[code]
    options = {"columns": {"count": "emp"}, "flags": {"emp_nf": ["D", "S"]}, "total": {"lfo": "-"}}
    rows = hidden_rows(privacy.audit(table, **options))
    assert rows[(rows.naics == code) & (rows.lfo == "C")].upper.tolist() == [3]
    assert (rows.verdict == "exposed").sum() == 71


def test_connecticut(folder):
    audit = privacy.audit(folder / "ct_enrolment_2015.csv", suppressed=(1, None))
    assert (len(hidden_rows(audit)), audit.exposed.upper.tolist()) == (68, [1] * 8)
    options = {"marks": {"-": (1, None)}, "total": {"Town": None}}
    exposed = privacy.audit(folder / "ct_admissions_fy17.csv", **options).exposed
    assert (len(exposed), exposed.upper.min(), exposed.upper.max()) == (35, 1, 5)


def test_psychological_therapies(folder):
    table = read_table(folder / "nhs_iapt_feb2020.xlsx", sheet="Table 1")
    audit = privacy.audit(
        [table[:1], table[1:]],
        rounded_to=[None, 5],
        judge="hidden",
        suppressed=(0, 4),
        marks={"-": 0},
        columns={"count": "Referrals Received"},
        factors=["CCG Name", "Provider Code"],
        sharp=True,
    )
    rows = hidden_rows(audit)
    assert rows[rows["Provider Code"] == "NDC18"][["lower", "upper"]].to_numpy().tolist() == [
        [0, 1]
    ]


def test_statistics_canada(folder):
    options = {"total": {"GEO": "Canada"}, "integer": False, "rounded_to": 1, "judge": "hidden"}
    rows = hidden_rows(privacy.audit(folder / "statcan_32100260.csv", **options))
    assert (len(rows), np.isinf(rows.upper).all()) == (400, True)


def test_new_zealand_enterprises(folder):
    audit = privacy.audit(
        folder / "statsnz_aes_2011_2013.csv",
        total={"rme_size_grp": ["i_Industry_Total", "j_Grand_Total"], "variable": None},
        negative={"Operating profit before tax": True},
        integer=False,
        rounded_to=1,
        rounding="random",
        judge="hidden",
    )
    sales = audit.totals[audit.totals.variable.str.startswith("Sales")].query("year == '2013'")
    sales = sales[sales.industry_code_ANZSIC.isin(["D", "O"])]
    assert sales.upper.max() + sales.lower.min() == pytest.approx(18_695, abs=40)


def test_genesis(folder):
    audit = privacy.audit(folder / "genesis_cattle.zip", marks={"-": 0, ".": (1, None)})
    rows = hidden_rows(audit)
    in_flensburg = rows[rows["1_variable_attribute_code"] == "01001"]
    assert (audit.status, in_flensburg.upper.tolist()) == ("safe", [81] * 5)
    options = {"integer": False, "total": "Insgesamt", "rounded_to": 0.01, "judge": "hidden"}
    audit = privacy.audit(folder / "genesis_gases.zip", marks={"-": 0, ".": (0, None)}, **options)
    assert hidden_rows(audit).verdict.value_counts().to_dict() == {"safe": 248, "exposed": 42}


def test_saxony_waste(folder):
    count = {"count": "abgelagerte Abfallmenge in Deponien"}
    path = folder / "genesis_saxony_waste.csv"
    audit = privacy.audit(path, marks={"-": 0, ".": (1, None)}, columns=count)
    # Region 146 has four hidden districts, and region 147 has one.
    assert audit.status == "safe"
    assert sorted(zip(audit.totals.lower, audit.totals.upper, strict=True)) == [
        (1, 1_043_559 - 4),
        (4, 1_043_559 - 1),
    ]


def test_eurostat(folder):
    audit = privacy.audit(folder / "eurostat_pop_nuts2.tsv")
    assert (len(audit.cells), len(hidden_rows(audit))) == (324 * 12, 125)
    audit = privacy.audit(f"{folder}/eurostat_gas.xlsx#Sheet 1", integer=False)
    assert (audit.crosstab().shape, len(hidden_rows(audit))) == ((44, 10), 14)
    # The members of the euro area are scattered among the other countries.
    assert "'Euro area - 19 countries  (from 2015)' = 'Belgium'" in audit.reading


def test_australian_industry(folder):
    options = {"columns": {"count": "Employment at end of June"}, "judge": "hidden"}
    audit = privacy.audit(
        f"{folder}/abs_industry.xlsx#Table_1", rounded_to=1, integer=False, **options
    )
    assert audit.status == "safe"
    assert "read as units" in audit.reading
    assert "485" in audit.crosstab().to_numpy()


def test_census_of_agriculture(folder):
    table = read_table(folder / "nass_cache.csv")
    losses = table["Data Item"][table.Value.str.startswith("-")].unique()
    index = {"Program": "CENSUS", "Year": "2017", "Data Item": "CATTLE, COWS, BEEF - INVENTORY"}
    bounds = privacy.entry_bounds(
        table,
        index | {"Domain Category": "INVENTORY OF BEEF COWS: (10 TO 19 HEAD)"},
        breakdowns="Domain",
        total={"Data Item": None},
        integer=False,
        negative=dict.fromkeys(losses, True),
        marks={"(Z)": (0, 0.5)},
    )
    assert tuple(bounds) == (0, 10_192 - 8_886)


def test_labour_force_in_pc_axis(folder):
    options = {"integer": False, "rounded_to": 0.1, "judge": "hidden", "marks": {".": (0, None)}}
    audit = privacy.audit(folder / "ine_epa.px", sharp=False, **options)
    assert hidden_rows(audit).verdict.tolist() == ["exposed"] * 13


def test_files_of_sdctable_and_rtauargus(folder):
    audit = privacy.audit(folder / "sdctable_prob_freqs.jj")
    assert (audit.status, audit.cells.lower[4]) == ("undecided", 2)
    assert tuple(privacy.entry_bounds(folder / "tabdata_7izdkFTvzI.tab", {})) == (5393, 5393)
    options = {"columns": {"count": "VAL"}, "flags": {"Status": ["A", "B", "D"]}}
    rows = hidden_rows(privacy.audit(folder / "argus_output_ex1.csv", **options))
    assert rows.query("SIZE == 'tr1'")[["lower", "upper"]].to_numpy().tolist() == [
        [0, 50],
        [40, 90],
    ]
