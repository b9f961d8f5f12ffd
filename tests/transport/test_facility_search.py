"""The tree on sites or lanes, with no help from HiGHS, against the textbook model."""

import json
import math

import jobs
import numpy as np
import pandas as pd
import pytest
import textbook
from hypothesis import given, settings
from reference import seeds

from nfold_apps import InfeasibleError, transport
from nfold_apps.core.mip import portfolio
from nfold_apps.core.mip.facility_location import site_tree


@pytest.fixture(autouse=True)
def _alone(monkeypatch, special_search_first):
    monkeypatch.setattr(portfolio.SETTINGS, "least_head_start", math.inf)


def quantities(role, prefix, values):
    return pd.DataFrame({role: [f"{prefix}{i}" for i in range(len(values))], "quantity": values})


def lanes_between(rng, suppliers, consumers):
    starts, ends = rng.random((len(suppliers), 1, 2)), rng.random((len(consumers), 2))
    lanes = pd.MultiIndex.from_product([suppliers, consumers], names=["supplier", "consumer"])
    distances = np.rint(100 * np.linalg.norm(starts - ends, axis=2)).ravel()
    return pd.DataFrame({"unit_cost": distances}, lanes).reset_index()


def p_median(rng):
    demand = quantities("consumer", "c", rng.integers(1, 9, 25))
    room = rng.choice([demand.quantity.sum(), demand.quantity.sum() // 4 + 3])
    supply = quantities("supplier", "s", np.full(12, room))
    sites = pd.DataFrame({"site": supply.supplier, "fixed_cost": 0})
    costs = lanes_between(rng, supply.supplier, demand.consumer)
    return (supply, demand, costs), {"sites": sites, "max_open": 4}


def covering(rng):
    demand = quantities("consumer", "c", rng.integers(1, 10_000, 40))
    supply = quantities("supplier", "s", np.full(20, np.inf))
    costs = lanes_between(rng, supply.supplier, demand.consumer)
    is_near = costs.unit_cost <= costs.groupby("consumer").unit_cost.transform("min").clip(25)
    sites = pd.DataFrame({"site": supply.supplier, "fixed_cost": 1})
    return (supply, demand, costs[is_near].assign(unit_cost=0)), {"sites": sites}


def two_echelons(rng):
    demand = quantities("consumer", "c", rng.integers(5, 20, 15))
    supply = quantities("supplier", "p", rng.integers(60, 120, 5))
    hubs = [f"h{i}" for i in range(8)]
    costs = [lanes_between(rng, supply.supplier, hubs), lanes_between(rng, hubs, demand.consumer)]
    capacity = np.append(supply.quantity, rng.integers(40, 80, 8))
    sites = pd.DataFrame({"site": [*supply.supplier, *hubs], "capacity": capacity})
    sites["fixed_cost"] = rng.integers(1_000, 3_000, len(sites))
    return (supply, demand, pd.concat(costs)), {"sites": sites, "hubs": True}


def mesh(rng):
    """One commodity, so that the textbook's continuous flows come out whole."""
    nodes = [f"n{i}" for i in range(6)]
    costs = lanes_between(rng, nodes, nodes).query("supplier != consumer")
    costs = costs.assign(capacity=rng.integers(4, 20, len(costs)))
    supply = pd.DataFrame({"supplier": nodes[:2], "quantity": 20})
    demand = pd.DataFrame({"consumer": nodes[2:], "quantity": rng.integers(1, 10, 4)})
    lanes = costs[["supplier", "consumer"]].assign(fixed_cost=rng.integers(50, 400, len(costs)))
    return (supply, demand, costs), {"lanes": lanes, "hubs": True}


@pytest.mark.parametrize("family", [p_median, covering, two_echelons, mesh])
@settings(max_examples=settings().max_examples // 8 + 1)
@given(seeds)
def test_standard_problems_are_proven_by_the_tree(family, seed):
    tables, options = family(np.random.default_rng(seed))
    expected = textbook.solve(tables, options, 0, 60)
    if not expected["is_done"]:
        with pytest.raises(InfeasibleError):
            transport.solve(*tables, **options)
        return
    plan = transport.solve(*tables, **options)
    assert (plan.status, plan.cost) == ("optimal", pytest.approx(expected["cost"]))
    assert "with bounds from prices" in plan.proof


def test_children_may_share_their_parents_start(monkeypatch):
    monkeypatch.setattr(site_tree.SETTINGS, "max_stored_numbers", 0)
    tables, options = two_echelons(np.random.default_rng(1))
    plan = transport.solve(*tables, **options)
    assert plan.cost == pytest.approx(textbook.solve(tables, options, 0, 60)["cost"])


@pytest.mark.parametrize("name", ["pmed5", "us_cities_25_of_100", "us_cities_cover", "canad_c33"])
def test_public_optima(cases, name):
    folder = cases / "hard_networks" / name
    tables, options = jobs.with_options(str(folder))
    plan = transport.solve(*tables, **options)
    expected = json.loads((folder / "expected.json").read_text())["cost"]
    assert (plan.status, plan.cost) == ("optimal", expected)
