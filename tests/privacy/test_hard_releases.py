"""Suppressed, rounded, hierarchical and sparse releases, against a plain model."""

import itertools

import families
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from reader import Reader
from reference import seeds
from test_privacy import assert_fits, ranges

from nfold_apps import InputError, privacy
from nfold_apps.cli import main
from nfold_apps.core.cell_bounds import first_solution, reduced_system
from nfold_apps.core.cell_bounds.lattice_search import LatticeSearch
from nfold_apps.core.cell_bounds.system import System
from nfold_apps.core.runtime.clock import Clock
from nfold_apps.privacy.auditing.verdicts import Verdicts
from nfold_apps.privacy.reading import support

pytestmark = pytest.mark.filterwarnings("ignore:.*no published sum")


def with_districts(cells):
    """All totals, and subtotals over pairs of the first factor's levels."""
    names = cells["a"].unique()
    lookup = pd.DataFrame(
        {"a": names, "district": [f"district {k // 2}" for k in range(len(names))]}
    )
    upper = families.with_totals(cells.assign(a=cells["a"].map(lookup.set_index("a").district)))
    rows = pd.concat([families.with_totals(cells), upper[upper.a != "Total"]], ignore_index=True)
    return rows, lookup, lookup.groupby("district").a.agg(list).to_dict()


@given(seeds)
def test_ranges_and_verdicts_agree_with_a_plain_model(route, seed):
    rng = np.random.default_rng(seed)
    shape, integer = [(5, 4), (4, 3, 2), (3, 2, 2, 2)][seed % 3], rng.random() < 0.7
    cells = families.long_table(shape, rng.choice([1, 4]), seed)
    rows, lookup, groups = with_districts(
        cells.assign(count=cells["count"] * (1 if integer else 1.37))
    )
    form = {"hierarchies": [lookup], "integer": integer, "suppressed": (0, None)}
    is_hidden = (rng.random(len(rows)) < rng.choice([0.4, 0.7])) & (rows.a != "Total").to_numpy()
    shown, slack = rows["count"].to_numpy(), 0
    if integer and rng.random() < 0.4:
        shown, slack, form["rounded_to"] = (shown + 1) // 3 * 3, 1, 3
    release, width = rows.assign(count=np.where(is_hidden, np.nan, shown)), rng.choice([1, 2.5])
    audit, quick = (privacy.audit(release, width, sharp=sharp, **form) for sharp in (True, False))
    exact, rough = audit._rows, quick._rows
    assert exact.sharp.all()
    assert rough.verdict.equals(exact.verdict)
    assert (rough.lower <= exact.lower + 1e-9).all()
    assert (rough.upper >= exact.upper - 1e-9).all()
    assert np.allclose(ranges(rough[rough.sharp]), ranges(exact[rough.sharp]))

    reader = Reader(rows, list(cells.columns[:-1]), groups=groups, integer=integer)
    low, high = np.where(is_hidden, 0, shown - slack), np.where(is_hidden, np.inf, shown + slack)
    for row in rng.choice(np.flatnonzero(is_hidden), 3):
        expected = reader.range_of(reader.sums[row], low, high)
        assert ranges(exact.iloc[[row]])[0] == pytest.approx(expected, abs=1e-6)
        for result, side in itertools.product((audit, quick), ("lower", "upper")):
            sums = reader.sums @ result.witness(rows.iloc[row, :-1], side)["count"].to_numpy()
            assert ((low - 1e-4 <= sums) & (sums <= high + 1e-4)).all()
            if result is audit:
                assert sums[row] == pytest.approx(exact[side][row], abs=1e-4)


@pytest.mark.parametrize("integer", [True, False])
def test_a_two_way_table_with_a_hierarchy_is_a_network(monkeypatch, integer):
    cells = families.long_table((90, 9), 30)
    rows, lookup, _ = with_districts(cells.assign(count=cells["count"] * (1 if integer else 0.37)))
    release = rows.assign(
        count=rows["count"].mask(np.random.default_rng(0).random(len(rows)) < 0.6)
    )
    form = {"hierarchies": [lookup], "integer": integer, "suppressed": (0, None)}
    by_programs = privacy.audit(release, method="milp", **form)._rows
    monkeypatch.delattr(reduced_system, "BoundLp")
    monkeypatch.delattr(reduced_system, "EjectionChainSearch")
    by_paths = privacy.audit(release, **form)._rows
    assert by_paths.sharp.all()
    assert np.allclose(ranges(by_paths), ranges(by_programs))


@pytest.mark.parametrize("kind", ["suppressed", "rounded", "amounts"])
def test_the_families_at_a_small_size(kind):
    release, form = families.release(kind, 60)
    audit, quick = (privacy.audit(release, sharp=sharp, **form) for sharp in (True, False))
    assert audit._rows.sharp.all()
    assert quick._rows.verdict.equals(audit._rows.verdict)


def test_a_five_way_table_with_its_small_counts_hidden():
    cells = families.long_table((12, 2, 5, 2, 8))
    cells["count"] = np.random.default_rng(0).poisson(np.where(cells.d == "d0", 2, 0.2))
    rows = families.with_totals(cells)
    is_hidden = rows["count"].between(1, 4).to_numpy()
    release = rows.assign(count=rows["count"].mask(is_hidden))
    audit = privacy.audit(release, suppressed=(1, 4), sharp=False)
    found, aggregated = audit._rows, audit._verdicts.ranges._solver._aggregated
    assert 2 * len(aggregated.representatives) < len(aggregated.free)
    assert rows["count"].between(found.lower, found.upper).all()
    assert set(found.verdict[is_hidden]) == {"safe", "exposed"}

    reader = Reader(rows, list("abcde"))
    low, high = np.where(is_hidden, 1, rows["count"]), np.where(is_hidden, 4, rows["count"])
    for row in found[is_hidden & (found.verdict == "exposed")].sample(1, random_state=0).index:
        assert reader.range_of(reader.sums[row], low, high) == pytest.approx([found.lower[row]] * 2)
    for row in found[found.verdict == "safe"].sample(2, random_state=0).index:
        ends = [audit.witness(rows.iloc[row, :-1], side)["count"] for side in ("lower", "upper")]
        sums = np.array([reader.sums @ end.to_numpy() for end in ends])
        assert ((low <= sums) & (sums <= high)).all()
        assert sums[0, row] < sums[1, row]


def test_a_time_limit_costs_sharpness_before_a_verdict(monkeypatch):
    table = families.long_table((2,) * 8)
    margins = privacy.margins(table, list(itertools.combinations("abcdefgh", 3)))
    assert privacy.audit(margins, sharp=False).status == "safe"
    # Time runs out just as the work on sharp ends begins.
    sharpen = Verdicts.sharpen
    monkeypatch.setattr(Verdicts, "sharpen", lambda self, _: sharpen(self, Clock(0)))
    audit = privacy.audit(margins, time_limit=1_000)
    assert audit.status == "safe"
    assert not audit.cells.sharp.all()
    assert table["count"].between(audit.cells.lower, audit.cells.upper).all()
    assert_fits(audit.witness(tuple(table.iloc[7, :-1]), "upper"), margins)


def test_a_first_table_along_the_reduced_basis(monkeypatch):
    monkeypatch.setattr(first_solution, "find_by_local_search", lambda *_: None)
    table = families.long_table((2,) * 8, seed=2)
    margins = privacy.margins(table, list(itertools.combinations("abcdefgh", 3)))
    audit = privacy.audit(margins, sharp=False)
    assert_fits(audit.witness(tuple(table.iloc[0, :-1]), "lower"), margins)


@given(seeds)
def test_the_reduced_basis_spans_every_solution(seed):
    from scipy.sparse import csr_array

    rng = np.random.default_rng(seed)
    matrix, x = rng.integers(0, 3, (2, 5)), rng.integers(0, 4, 5)
    system = System(csr_array(matrix * 1.0), matrix @ x * 1.0, np.zeros(5), np.full(5, 3.0), True)
    reduced = LatticeSearch(system, Clock())
    for point in itertools.product(range(4), repeat=5):
        if (matrix @ point == matrix @ x).all():
            assert reduced.nearest(np.array(point))[:5].tolist() == list(point)


def test_margins_of_a_sparse_cube():
    table = families.long_table((14, 14, 14), mean=0.3)
    margins = privacy.margins(table)
    audit = privacy.audit(margins, sharp=False)
    cells = audit.cells
    assert table["count"].between(cells.lower, cells.upper).all()
    assert set(cells.verdict) == {"safe", "exposed"}
    for row in cells[cells.verdict == "safe"].sample(4, random_state=0).index:
        ends = [audit.witness(cells.loc[row], side) for side in ("lower", "upper")]
        for witness in ends:
            assert_fits(witness, margins)
        assert ends[0]["count"][row] < ends[1]["count"][row]


@given(seeds)
@settings(max_examples=25)
def test_a_sparse_listing_changes_no_result(monkeypatch, seed):
    rng = np.random.default_rng(seed)
    table = families.long_table((6, 5, 4), rng.choice([0.06, 0.15]), seed)
    table.loc[0, "count"] += 2
    rows, lookup, _ = with_districts(table)
    keep = [None, [["a", "b"], ["b", "c"]]][seed % 2]
    release, form = [margin[margin["count"] > 0] for margin in privacy.margins(table, keep)], {}
    if seed % 3 == 0:
        rows = rows[rows["count"] > 0]
        release = [rows.assign(count=rows["count"].mask(rng.random(len(rows)) < 0.7))]
        form = {"hierarchies": [lookup], "suppressed": (1, None)}
    with monkeypatch.context() as patch:
        dense = privacy.audit(release, **form)
        patch.setattr(support.SETTINGS, "few_cells", 0)
        patch.setattr(support.SETTINGS, "dense_share", 1)
        patch.setattr(support.SETTINGS, "batch_size", 7)
        sparse = privacy.audit(release, **form)
        cell = dense.cells.iloc[rng.integers(len(dense.cells))]
        assert tuple(privacy.entry_bounds(release, cell, **form)) == (cell.lower, cell.upper)
    assert sparse._verdicts.variables.release.listed is not None
    for name in ("cells", "totals", "exposed", "_rows"):
        pd.testing.assert_frame_equal(
            getattr(sparse, name), getattr(dense, name), check_index_type=False
        )
    assert str(sparse) == str(dense)
    assert sparse.witness(cell, "lower")["count"][cell.name] == cell.lower


def test_a_table_past_the_limit_lists_what_can_be_non_zero(tmp_path):
    rng = np.random.default_rng(0)
    people = pd.DataFrame(
        {
            name: rng.integers(0, size, 3_000)
            for name, size in zip("abc", (600, 500, 400), strict=True)
        }
    )
    block = pd.DataFrame(
        list(itertools.product([600, 601], [500, 501], [400, 401])), columns=list("abc")
    )
    people = pd.concat([people, block, block[:1]])
    margins = [margin[margin["count"] > 0] for margin in privacy.margins(people, count=None)]
    truth = people.value_counts().rename("count").reset_index()
    audit = privacy.audit(margins, table=truth, ignore_zeros=True)
    both = audit.cells.merge(truth, how="outer").fillna({"count": 0})
    assert len(both) == len(audit.cells) < 4_000
    assert both["count"].between(both.lower, both.upper).all()
    assert (both.verdict == "safe").sum() == 8
    assert "results list only the others" in audit.reading
    assert f"Only the {len(both):,} cells that can be non-zero are listed" in str(audit)
    nowhere = {"a": 600, "b": people.b.iloc[0], "c": 400}
    assert tuple(privacy.entry_bounds(margins, nowhere)) == (0, 0)
    assert audit.explain(nowhere).upper.tolist() == [0]
    audit.report(tmp_path / "audit.html")
    with pytest.raises(InputError, match="a cell that the release gives as 0"):
        privacy.audit(margins, table=pd.concat([truth, pd.DataFrame([nowhere | {"count": 1}])]))


def test_totals_added_to_a_frame_from_margins_are_totals():
    (cells,) = privacy.margins(families.long_table((3, 3), 20), [["a", "b"]])
    rows = families.with_totals(cells)
    rows.attrs = cells.attrs
    assert privacy.audit(rows.assign(count=rows["count"].mask(rows.index == 0))).status == "exposed"


def test_the_releases_own_rows_come_back(tmp_path, examples):
    source, out = examples / "admissions.csv", tmp_path / "rows.csv"
    assert main(["audit", str(source), "--no-sharp", "--rows", "--out", str(out)]) == 1
    rows = pd.read_csv(out)
    assert list(rows.columns[-4:]) == ["lower", "upper", "sharp", "verdict"]
    assert len(rows) == 16
    assert "Rate per 1000" in rows.columns
    exposed = rows[rows.verdict == "exposed"]
    assert exposed[["Ward", "Admissions", "lower"]].to_numpy().tolist() == [["Elmfield", "[c]", 3]]
    privacy.audit(source).to_excel(tmp_path / "audit.xlsx")
    assert pd.read_excel(tmp_path / "audit.xlsx", "rows").verdict.equals(rows.verdict)


def test_rows_of_several_frames_keep_their_own_columns():
    one = pd.DataFrame({"k": ["a", "b"], "lower": [1, 2], "upper": [4, 2]})
    rows = privacy.audit([one, pd.DataFrame({"k": ["Total"], "count": [5]})])._rows
    assert rows.table.tolist() == ["margins[0]", "margins[0]", "margins[1]"]
    assert rows["audit lower"].tolist() == [3, 2, 5]
    assert rows.lower[:2].tolist() == [1, 2]


def test_the_rows_of_a_jj_file_hold_no_hidden_value(request):
    rows = privacy.audit(request.path.parents[1] / "data" / "small.jj")._rows
    assert rows.value.isna().tolist() == (rows.verdict != "published").tolist()


def test_cents_in_a_large_network_of_billions():
    cells = families.long_table((150, 9), 4e10)
    cells.loc[:1, "count"] = 96, 3
    rows = families.with_totals(cells)
    release = rows.assign(
        count=rows["count"].mask(np.random.default_rng(0).random(len(rows)) < 0.4)
    )
    in_cents = privacy.audit(release)._rows
    amounts = privacy.audit(release.assign(count=release["count"] / 100), 0.01, integer=False)._rows
    assert ranges(amounts) == (in_cents[["lower", "upper"]] / 100).to_numpy().tolist()
    assert amounts.verdict.equals(in_cents.verdict)
