"""Every price of a plan, against solving a plain LP again with one more unit."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import rows
from hypothesis import assume, given, settings
from mixtures import random_network, relaxation_as_chosen
from reference import seeds

from nfold_apps import InfeasibleError, transport
from nfold_apps.transport.results import prices

pytestmark = pytest.mark.filterwarnings("ignore:Lanes do not lead|The supply has no row")
fewer = settings(max_examples=settings().max_examples // 2)


@pytest.fixture(params=["solving again", "shortest paths"])
def method(request, monkeypatch):
    if request.param == "shortest paths":
        monkeypatch.setattr(prices.SETTINGS, "max_reoptimisation_work", 0)


def lanes(*given):
    return rows("supplier consumer unit_cost", *given)


def prices_of(plan):
    return np.concatenate([plan.supply.price, plan.demand.price, plan.lanes.capacity_value])


def by_solving_again(plan, tables, options, change):
    """The prices from a unit more (`change` is 1) or a unit less (-1), in `prices_of`'s order."""
    supply, demand, costs = tables

    def cost(supply=supply, demand=demand, costs=costs):
        if min(supply.quantity.min(), demand.quantity.min()) < 0:
            return np.inf
        return relaxation_as_chosen(
            plan.flows, supply, demand, costs, **options, original_demand=tables[1]
        )

    def changed(table, column, row, *keys):
        is_row = np.all([table[key] == getattr(row, key) for key in keys], axis=0)
        return table.assign(**{column: table[column] + change * is_row})

    base = cost()
    supplies = [
        base - cost(supply=changed(supply, "quantity", row, "supplier", "commodity"))
        for row in plan.supply.itertuples()
    ]
    demands = [
        cost(demand=changed(demand, "quantity", row, "consumer", "commodity")) - base
        for row in plan.demand.itertuples()
    ]
    capacities = [
        base - cost(costs=changed(costs, "capacity", row, "supplier", "consumer"))
        if np.isfinite(row.capacity)
        else 0
        for row in plan.lanes.itertuples()
    ]
    return change * np.array([*supplies, *demands, *capacities])


def solved(tables, options):
    try:
        return transport.solve(*tables, **options)
    except InfeasibleError:
        assume(False)


@fewer
@given(seeds)
def test_prices_of_random_mixtures(seed):
    tables, options = random_network(seed, local=0.6)
    plan = solved(tables, options)
    unpriced, more = pickle.dumps(plan), by_solving_again(plan, tables, options, 1)
    assert prices_of(plan) == pytest.approx(more, rel=1e-5, abs=1e-4)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(prices.SETTINGS, "max_reoptimisation_work", 0)
        by_paths = prices_of(pickle.loads(unpriced))
    if by_paths != pytest.approx(more, rel=1e-5, abs=1e-4):
        less = by_solving_again(plan, tables, options, -1)
        assert (by_paths >= np.minimum(less, more) - 1e-4).all()
        assert (by_paths <= np.maximum(less, more) + 1e-4).all()


@fewer
@given(seeds)
def test_paths_give_exact_prices_of_supply_and_demand_for_one_commodity(monkeypatch, seed):
    monkeypatch.setattr(prices.SETTINGS, "max_reoptimisation_work", 0)
    tables, options = random_network(seed, local=0.6)
    *tables, sites = (
        table[table.commodity.fillna("k0") == "k0"] for table in (*tables, options["sites"])
    )
    # A hub's minimum load ties its lane to itself to both its supply and its demand.
    is_hub = sites.site.isin(options["hubs"])
    options |= {"sites": sites.assign(min_load=sites.min_load.mask(is_hub)), "commodities": None}
    assume(len(tables[1]))
    plan = solved(tables, options)
    count = len(plan.supply) + len(plan.demand)
    more = by_solving_again(plan, tables, options, 1)
    assert prices_of(plan)[:count] == pytest.approx(more[:count], rel=1e-5, abs=1e-4)


@fewer
@given(seeds)
def test_marginal_costs_of_random_mixtures(seed):
    (supply, demand, costs), options = random_network(seed)
    plan = solved((supply, demand, costs), options)
    size = options.get("commodities", dict.fromkeys(supply.commodity, 1))
    shipped = plan.flows.set_index(["supplier", "consumer", "commodity"]).quantity

    def next_rate(tiers, amount):
        tiers = tiers.assign(up_to=tiers.up_to.fillna(np.inf)).sort_values("up_to")
        return [*tiers.unit_cost[tiers.up_to > amount], 0][0]

    for lane in plan.lanes.itertuples():
        tiers = costs[(costs.supplier == lane.supplier) & (costs.consumer == lane.consumer)]
        charges = [
            next_rate(tiers[tiers.commodity == k], shipped.get((*lane[1:3], k), 0)) / size[k]
            for k in size
        ]
        expected = next_rate(tiers[tiers.commodity.isna()], lane.load) + min(charges)
        assert lane.marginal_cost == pytest.approx(expected)


@given(seeds)
def test_the_flows_of_a_plan_evaluate_to_its_cost(seed):
    tables, options = random_network(seed, consumers=(1, 3), chance=0.6, local=0.9)
    plan = solved(tables, options)
    checked = transport.evaluate(plan.flows, *tables, **options)
    assert (checked.feasible, checked.cost) == (True, pytest.approx(plan.cost))


@pytest.mark.parametrize(("fine", "cost"), [(1, 10 + 20), (50, 30 + 20)])
def test_a_hub_serves_itself_only_where_that_beats_the_shortfall(fine, cost):
    demand = rows("consumer quantity shortfall_cost", ("Dock", 10, fine), ("Inn", 5, None))
    tables = {"Mill": 100, "Dock": 20}, demand, lanes(("Mill", "Dock", 5), ("Dock", "Inn", 1))
    options = {"hubs": ["Dock"], "sites": {"unit_cost": {"Dock": 3}}}
    flows = rows("supplier consumer quantity", ("Dock", "Inn", 5))
    assert transport.solve(*tables, **options).cost == cost
    assert transport.evaluate(flows, *tables, **options).cost == cost


def test_a_consumer_with_one_lane_pays_its_rate(method):
    plan = transport.solve({"Ash": 10}, {"Inn": 5, "Pub": 0}, [[3, 4]])
    assert plan.demand.price.tolist() == [3, 4]
    assert transport.solve({"Ash": 5}, {"Inn": 5}, [[3]]).demand.price.tolist() == [np.inf]


def test_prices_at_and_behind_a_hub(method):
    costs = lanes(("Mill", "Dock", 7), ("Dock", "Inn", 3))
    for held, expected in ((0, [7, 10]), (9, [7, 10]), (10, [0, 3])):
        plan = transport.solve({"Mill": 99, "Dock": held}, {"Dock": 4, "Inn": 5}, costs, hubs=True)
        assert plan.demand.price.tolist() == expected
        assert plan.supply.price.tolist() == [0, 7 if held < 9 else 0]


def test_single_sourced_shops_pay_their_lanes_rate(method, examples):
    depots, shops = (pd.read_csv(examples / f"{name}.csv") for name in ("depots", "shops"))
    costs = transport.distances(depots, shops, rate=0.01).round(2)
    plan = transport.solve(depots, shops, costs, sites=depots, single_source=True)
    used = plan.demand.merge(plan.flows.merge(costs), on="consumer")
    assert used.price.tolist() == used.unit_cost.tolist()


def test_capacity_is_worth_nothing_past_the_last_truck(method):
    costs = lanes(("Ash", "Inn", 1), ("Elm", "Inn", 9)).assign(capacity=[10, None])
    for truck_size, value in ((10, 0), (11, 8)):
        trucks = costs[:1].assign(truck_size=truck_size, truck_cost=2).drop(columns="capacity")
        plan = transport.solve(
            {"Ash": 50, "Elm": 50}, {"Inn": 15}, costs, lanes=trucks.drop(columns="unit_cost")
        )
        assert plan.lanes.capacity_value.tolist() == [value, 0]


@pytest.mark.parametrize("quantity", [1, 10**12])
@pytest.mark.parametrize("money", [1e-7, 1, 1e9])
def test_prices_at_any_magnitude(method, quantity, money):
    costs = np.array([[1.0, 1e5], [4.25, 2.5]]) * money
    plan = transport.solve([3 * quantity, 50 * quantity], [4 * quantity, quantity], costs)
    expected = np.array([3.25, 0, 4.25, 2.5, 0, 0, 0, 0]) * money
    assert prices_of(plan) == pytest.approx(expected, rel=1e-6, abs=1e-6 * money)


@pytest.mark.parametrize(("prohibitive", "unit"), [(1e9, 1), (1e15, 1), (1e13, 0.01)])
def test_a_unit_that_needs_a_prohibitive_lane(method, prohibitive, unit):
    costs = [[unit, prohibitive], [prohibitive, 3 * unit]]
    plan = transport.solve([45, 50], [45, 40], costs)
    assert plan.demand.price.tolist() == pytest.approx([prohibitive, 3 * unit], rel=1e-9)
    assert transport.solve([45, 40], [45, 40], costs).demand.price.tolist() == [np.inf] * 2


def test_a_plan_whose_prices_were_read_can_be_pickled():
    plan = transport.solve({"Ash": 3, "Elm": 9}, {"Inn": 5}, [[3], [5]])
    assert plan.supply.price.tolist() == [2, 0]
    assert pickle.loads(pickle.dumps(plan)).demand.price.tolist() == [5]
