import json
from pathlib import Path

import pytest

from nfold_apps.cli import main

FILES = {
    "supply.csv": "supplier,quantity\na,50\nb,50\n",
    "demand.csv": "consumer,quantity\np,30\n",
    "costs.csv": "supplier,consumer,unit_cost\na,p,1\nb,p,2\n",
    "grid.csv": "supplier,p\na,100\nb,10\n",
    "long.csv": "supplier,consumer,fixed_cost\na,p,100\nb,p,10\n",
    "fixed_cost=2.csv": "supplier,consumer,fixed_cost\na,p,2\nb,p,2\n",
}


@pytest.fixture
def solve(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name, text in FILES.items():
        Path(name).write_text(text)

    def solve(*lanes, more=()):
        flags = [word for given in lanes for word in ("--lanes", given)]
        code = main(["transport", "supply.csv", "demand.csv", "costs.csv", *flags, *more, "--json"])
        printed = capsys.readouterr()
        return code, json.loads(printed.out).get("cost"), printed.err

    return solve


@pytest.mark.parametrize(
    ("lanes", "cost"),
    [
        (["long.csv"], 30 * 2 + 10),
        (["fixed_cost=grid.csv"], 30 * 2 + 10),
        (["Fixed Cost=gr?d.csv"], 30 * 2 + 10),
        (["fixed_cost=grid.csv", "truck_size=24", "truck_cost=7.5"], 30 * 2 + 10 + 2 * 7.5),
        (["fixed_cost=5"], 30 + 5),
        (["fixed_cost=2.csv"], 30 + 2),
        (["fixed_cost=*2.csv"], 30 + 2),
    ],
)
def test_lanes_as_one_table_or_by_term(solve, lanes, cost):
    assert solve(*lanes) == (0, cost, "")


@pytest.mark.filterwarnings("always")
def test_the_last_of_two_long_tables_counts_with_a_warning(solve):
    code, cost, complaint = solve("fixed_cost=2.csv", "long.csv")
    assert (code, cost, "not 'fixed_cost=2.csv'" in complaint) == (0, 70, True)


@pytest.mark.parametrize(
    ("lanes", "cause"),
    [
        (["long.csv", "truck_size=24"], "long.csv names no term"),
        (["fixed_cost=1", "fixed-cost=2"], "fixed_cost twice"),
        (["toll=grid.csv"], "'toll' is none of the terms"),
        (["fixed_cost="], "needs a file or a number"),
        (["fixed_cost=absent.csv"], "Cannot read absent.csv"),
        (["fixed_cost=-1"], "is negative"),
    ],
)
def test_mistakes_in_lanes(solve, lanes, cause):
    code, _, complaint = solve(*lanes)
    assert (code, cause in complaint) == (2, True)


def test_a_grid_is_not_overwritten(solve):
    code, _, complaint = solve("fixed_cost=grid.csv", more=["--out", "grid.csv"])
    assert (code, "it is an input" in complaint) == (2, True)
