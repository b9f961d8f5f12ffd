"""Transport's input as planners keep it."""

import json
import tracemalloc

import numpy as np
import openpyxl
import pandas as pd
import pytest
from helpers import rows, said, written

from nfold_apps import InfeasibleError, InputError, read_table, transport
from nfold_apps.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

SUPPLY, DEMAND = {"Ash": 5, "Elm": 5}, {"p": 4, "q": 5}
RATES = pd.DataFrame([[1, 3], [4, 2]], list(SUPPLY), list(DEMAND))
LONG = RATES.stack().rename_axis(["supplier", "consumer"]).reset_index(name="unit_cost")


def test_merged_cells(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["supplier", "consumer", "unit_cost", "capacity"])
    for row in [["a", "p", 1, 2], ["a", "q", 1], ["b", "p", 5], ["b", "q", 5]]:
        book.active.append(row)
    book.active.merge_cells("D2:D3")
    book.save(tmp_path / "c.xlsx")
    assert transport.solve({"a": 19, "b": 19}, {"p": 5, "q": 5}, tmp_path / "c.xlsx").cost == 34


def test_a_format_far_from_the_data(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["ward", "count"])
    book.active.append(["ash", 1])
    book.active["XFD1000"].number_format = "0.0"
    book.save(tmp_path / "far.xlsx")
    tracemalloc.start()
    shape, peak = read_table(tmp_path / "far.xlsx").shape, tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert shape == (1, 2)
    assert peak < 30e6


def test_a_tableau(tmp_path):
    path = written(tmp_path / "t.csv", ",p,q,Supply\nAsh,1,-,5\nElm,4,2,5\nDemand,4,5,\n")
    assert transport.solve(*transport.from_tableau(path)).cost == 14


@pytest.mark.parametrize(
    "tables",
    [
        (SUPPLY, DEMAND, RATES.replace(3, np.inf)),
        (SUPPLY, DEMAND, RATES.T),
        (np.array([5, 5]), np.array([4, 5]), RATES.to_numpy()),
        ({"Ash": np.inf, "Elm": 5}, DEMAND, RATES),
        (SUPPLY, {"p": 4, "q": 5.000000000000001}, RATES),
    ],
    ids=["closed by inf", "consumers down", "arrays", "unlimited supply", "float noise"],
)
def test_ordinary_forms(tables):
    assert transport.solve(*tables).cost == 14


def test_coordinates_are_not_commodities():
    supply = rows("supplier units x y", ("Ash", 9, 8, 8))
    demand = rows("consumer units x y", ("Shop", 4, 2, 3))
    assert transport.solve(supply, demand, {("Ash", "Shop"): 1}).cost == 4


def test_a_total_row_is_not_a_consumer():
    plan = transport.solve(SUPPLY, {**DEMAND, "Total": 9}, RATES, shortfall_cost=100)
    assert plan.cost == 14


def test_a_column_that_would_change_the_model_is_pointed_out():
    supply = rows("supplier quantity fixed_cost", ("Ash", 5, 100), ("Elm", 5, 0))
    assert "fixed_cost" in said(lambda: transport.solve(supply, DEMAND, RATES))


def test_a_hub_is_pointed_out():
    lanes = {("Mill", "Hub"): 1, ("Hub", "Shop"): 1, ("Mill", "Shop"): 5}
    assert "hub" in said(lambda: transport.solve({"Mill": 4}, {"Shop": 4}, lanes))


def test_the_price_of_demand():
    lanes = {("Ash", "p"): 1, ("Elm", "p"): 4}
    plan = transport.solve({"Ash": 3, "Elm": 50}, {"p": 4}, lanes)
    assert plan.demand.price.tolist() == [4]


TABLEAUS = {
    "title and notes": "Plan 2026\n\n,,p,q,Output:,,to check\n"
    ",Ash,1,3,5\n,Elm,4,2,5,,new\n,Needed:,4,5\nSource: ours",
    "a total in the corner": "From / To;p;q;Capacity\nAsh;1,0;3,5;5\nElm;4;2;5\nDemand;4;5;10",
    "consumers down": ",Ash,Elm,Demand\np,1,4,4\nq,3,2,5\nSupply,5,5,",
    "margins first": ",Supply,p,q\nDemand,,4,5\nAsh,5,1,3\nElm,5,4,2",
    "names that span": ",,To,,Supply\n,,p,q,\nFrom,Ash,1,3,5\n,Elm,4,2,5\nDemand,,4,5,",
    "numbers for names": ",1,2,Supply\n1,1,3,5\n2,4,2,5\nDemand,4,5,",
    "right to left": "Supply,q,p,\n5,3,1,Ash\n5,2,4,Elm\n,5,4,Demand",
    "a row of units": ",p,q,Supply\n,-,,-\nAsh,1,3,5\nElm,4,2,5\nDemand,4,5,",
    "no known words": ",p,q,Tarjonta\nAsh,1,3,5\nElm,4,2,5\nKysyntä,4,5,",
    "blank and endless": ",p,q,Supply\nAsh,1,,inf\nElm,4,2,5\nDemand,4,5,",
    "a second grid below": ",p,q,Supply\nAsh,1,3,5\nElm,4,2,5\nDemand,4,5,\n\n"
    "Shipped,p,q\nAsh,0,0\nElm,0,0",
}


@pytest.mark.parametrize("form", TABLEAUS)
def test_forms_of_a_tableau(tmp_path, form):
    tables = transport.from_tableau(written(tmp_path / "t.csv", TABLEAUS[form]))
    assert [len(table) for table in tables[:2]] == [2, 2]
    assert transport.solve(*tables).cost == 14


def test_a_tableau_in_memory():
    grid = RATES.assign(Supply=5)
    grid.loc["Demand"] = [4, 5, None]
    for table in (grid, grid.T, grid.reset_index(), grid.to_numpy(), grid.to_numpy().tolist()):
        assert transport.solve(*transport.from_tableau(table)).cost == 14


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (",p,q,Supply\nAsh,1,3,\nElm,4,2,5\nDemand,4,5,", "supply in the tableau.*line 2.*missing"),
        (",p,q,Supply\nAsh,1,3,5\nElm,4,2,\nDemand,4,5,", "supply in the tableau.*line 3.*missing"),
        (",p,q,Supply\nAsh,1,3,5\nElm,4,2,5\nDemand,,5,", "demand in the tableau.*missing"),
        (",p,q,Supply\nAsh,1,dear,5\nElm,4,2,5\nDemand,4,5,", "column 3, line 2: 'dear' is not"),
        (",p,q,Supply\nAsh,1,3,5\nOak,M,M,5\nElm,4,2,5\nDemand,4,5,", "line 3: 'M' is not"),
        (",p,q,r\nAsh,1,3,5\nElm,4,2,5\nOak,4,5,1", "No supply column"),
        ("p,q,Supply\n1,3,5\n4,2,5\n4,5,", "have no names"),
    ],
)
def test_a_faulty_tableau(tmp_path, text, words):
    with pytest.raises(InputError, match=words):
        transport.from_tableau(written(tmp_path / "t.csv", text))


def with_totals(grid):
    grid = grid.assign(Total=grid.sum(axis=1))
    return pd.concat([grid, grid.sum().to_frame("Total").T])


@pytest.mark.parametrize(
    "tables",
    [
        (SUPPLY, DEMAND, LONG.rename(columns={"unit_cost": "Unit Cost ($)"})),
        (SUPPLY, DEMAND, RATES.T.stack()),
        (SUPPLY, DEMAND, RATES.T.rename_axis("consumer").reset_index()),
        (SUPPLY, DEMAND, [[1, 3], [4, 2]]),
        (SUPPLY, DEMAND, RATES.rename(columns=str.upper).assign(Remarks=["checked", None])),
        (rows("supplier quantity", (None, "-"), *SUPPLY.items()), DEMAND, RATES),
        ([5, 5], [4, 5], RATES),
        ([5, 5, 0], [4, 5], np.array([[1, 4, 0], [3, 2, 0]])),
        (SUPPLY, DEMAND, RATES.astype(object).replace(3, "-")),
        (SUPPLY, DEMAND, with_totals(RATES)),
        ({**SUPPLY, "Total": 10}, {**DEMAND, "Total": 9}, with_totals(RATES)),
        (
            SUPPLY,
            DEMAND,
            rows("supplier consumer unit_cost", *LONG.to_numpy(), ("Total", None, 10)),
        ),
        (SUPPLY, {"p": 4, "North total": 4, "q": 5, "South total": 5, "Grand total": 9}, RATES),
        (SUPPLY, rows("consumer quantity", ("p", 4), ("q", 5), (None, 9)), RATES),
        (
            rows("supplier quantity", (None, "tonnes"), ("Ash", "5"), ("Elm", "\uff15")),
            DEMAND,
            RATES,
        ),
        (rows("Supplier Supply", *SUPPLY.items()), rows("Consumer Demand", *DEMAND.items()), RATES),
        (
            with_totals(pd.DataFrame({"oil": [5, 5], "gas": [1, 0]}, list(SUPPLY))),
            with_totals(pd.DataFrame({"oil": [4, 5], "gas": [0, 0]}, list(DEMAND))),
            RATES,
        ),
    ],
)
def test_more_ordinary_forms(tables):
    plan = transport.solve(*tables, shortfall_cost=100)
    assert (plan.cost, plan.flows.quantity.sum()) == (14, 9)


def test_a_supplier_called_total_is_kept():
    rates = RATES.rename(index={"Elm": "Total"})
    assert transport.solve({"Ash": 5, "Total": 5}, DEMAND, rates).cost == 14


def test_totals_are_passed_over_aloud():
    assert "as totals" in said(lambda: transport.solve(SUPPLY, {**DEMAND, "Total": 9}, RATES))
    wrong = said(lambda: transport.solve(SUPPLY, {**DEMAND, "Total": 8}, RATES, 1))
    assert "8 is not the sum" in wrong


def test_x_and_y_can_be_commodities():
    supply, demand = rows("supplier x y z", ("a", 9, 9, 9)), rows("consumer x y z", ("p", 1, 2, 3))
    assert transport.solve(supply, demand, {("a", "p"): 1}).cost == 6


def test_a_code_that_is_text_in_one_table_and_a_number_in_another():
    supply = rows("supplier commodity quantity", ("Ash", "0701.50", 9))
    demand = rows("consumer commodity quantity", ("p", 701.5, 4))
    assert transport.solve(supply, demand, RATES).cost == 4


def test_an_infinite_rate_closes_a_tier_or_a_commodity():
    header = "supplier consumer commodity unit_cost up_to"
    costs = rows(
        header,
        ("a", "p", None, 1, 3),
        ("a", "p", None, np.inf, None),
        ("a", "p", "gas", np.inf, None),
        ("b", "p", None, 10, None),
    )
    supply = rows("supplier oil gas", ("a", 9, 9), ("b", np.inf, 9))
    assert transport.solve(supply, rows("consumer oil gas", ("p", 2, 2)), costs).cost == 22
    assert transport.solve(supply, rows("consumer oil gas", ("p", 5, 0)), costs).cost == 23
    with pytest.raises(InfeasibleError, match="has no lane"):
        transport.solve(SUPPLY, DEMAND, RATES.assign(q=np.inf))


@pytest.mark.parametrize("column", ["unit_cost", "Capacity", "Fixed cost"])
def test_options_in_a_wide_supply_are_not_commodities(column):
    supply = rows("supplier oil gas", ("Ash", 9, 9), ("Elm", 9, 9)).assign(**{column: 1.5})
    demand = rows("consumer oil gas", ("p", 1, 1))
    assert f"no account of {column!r}" in said(lambda: transport.solve(supply, demand, RATES))


def test_distances():
    supply = rows("supplier quantity lon lat", ("pole", 9, 0, 90), ("east", 9, 179, 0))
    demand = rows("consumer commodity lon lat", ("west", "oil", -179, 0), ("west", "gas", -179, 0))
    degree = 6371.0088 * np.pi / 180
    costs = transport.distances(supply, demand, rate=2)
    assert costs.unit_cost.tolist() == pytest.approx([180 * degree, 4 * degree])
    assert transport.distances(supply, demand, nearest=1).supplier.tolist() == ["east"]
    flat = rows("supplier x y", ("a", 0, 0)), rows("consumer x y", ("p", 3, 4))
    assert transport.distances(*flat, nearest=5).to_numpy().tolist() == [["a", "p", 5]]
    for wrong, words in (
        (demand.assign(lat=[0, 1]), "differs"),
        (demand.assign(lat=179), "between -90 and 90"),
        (demand.assign(lat=np.nan), "missing"),
        (flat[1], "lon and lat, or x and y"),
    ):
        with pytest.raises(InputError, match=words):
            transport.distances(supply, wrong)


def test_the_command_line(tmp_path, capsys):
    def run(*arguments):
        code = main(["transport", *map(str, arguments)])
        return code, capsys.readouterr()

    tableau = written(tmp_path / "t.csv", TABLEAUS["title and notes"])
    assert json.loads(run(tableau, "--json")[1].out)["cost"] == 14
    supply = written(tmp_path / "s.csv", "supplier,quantity,x,y\n007,9,0,0\nfar,9,50,50")
    demand = written(tmp_path / "d.csv", "consumer,quantity,x,y\np,10,3,4")
    assert run(supply, demand, "--rate", 2)[0] == 0
    code, printed = run(supply, demand, "--nearest", 1)
    assert (code, "--report" in printed.err, "shortfall is 1" in printed.err) == (1, False, True)
    assert run(supply, demand)[0] == 2
