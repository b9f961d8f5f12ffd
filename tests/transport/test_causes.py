import pytest
from helpers import rows as frame
from hypothesis import given
from reference import cheapest, random_transport, seeds

from nfold_apps import InfeasibleError, transport


def refusal(*tables):
    with pytest.raises(InfeasibleError) as caught:
        transport.solve(*tables)
    return str(caught.value), caught.value.plan


def lanes(*rows):
    return frame(
        "supplier consumer capacity min_load", *((*row, None, None)[:4] for row in rows)
    ).assign(unit_cost=1)


def test_a_short_commodity():
    supply = frame("supplier commodity quantity", ("A", "oil", 7), ("A", "gas", 50))
    demand = frame("consumer commodity quantity", ("x", "oil", 10), ("x", "gas", 1))
    message, plan = refusal(supply, demand, lanes("Ax"))
    assert "Supply of 'oil' is short by 3: demand is 10 and supply is 7." in message
    assert (plan.shortfall.to_numpy().tolist(), plan.cost) == ([["x", "oil", 3]], 8)


def test_a_consumer_with_no_lane_and_a_lookalike():
    message, _ = refusal({"A": 9}, {"Leeds": 4}, lanes(("A", "leeds ")))
    assert "Consumer 'Leeds' needs 4, but has no lane." in message
    assert "'Leeds' and 'leeds '" in message


def test_lanes_that_carry_too_little():
    message, _ = refusal({"A": 9, "B": 9}, {"x": 8}, lanes(("A", "x", 2), ("B", "x", 3)))
    assert "Consumer 'x' needs 8, but its lanes carry at most 5: short by 3." in message


def test_a_commodity_that_no_lane_carries():
    supply = frame("supplier oil gas", ("A", 5, 5))
    message, _ = refusal(
        supply, frame("consumer oil gas", ("x", 1, 2)), lanes("Ax").assign(commodity="oil")
    )
    assert "Consumer 'x' needs 2 of 'gas', but no lane carries it there." in message


def test_a_minimum_cut():
    costs = lanes("Ax", "Ay", "Bz", ("B", "y", 1))
    message, plan = refusal({"A": 5, "B": 99}, {"x": 4, "y": 5, "z": 1}, costs)
    assert (
        "Consumers 'x' and 'y' together need 9, but can reach only 6: 5 at 'A', and 1 over"
        in message
    )
    assert "short by 3" in message
    assert plan.shortfall.quantity.sum() == 3


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        (
            [("A", "x", 2, 3), "Bx", "By"],
            "Lane 'A' -> 'x' has a minimum load of 3, but its capacity is 2.",
        ),
        (
            [("A", "x", 9, 3), ("B", "x", 9, 4), "By"],
            "into consumer 'x' (from 'A' and 'B') add up to 7, but its demand is 5.",
        ),
        (
            [("A", "x", 9, 4), ("A", "y", 9, 4), "Bx", "By"],
            "out of supplier 'A' (to 'x' and 'y') add up to 8, but its supply is 6.",
        ),
    ],
)
def test_minimum_loads(rows, words):
    message, plan = refusal({"A": 6, "B": 20}, {"x": 5, "y": 5}, lanes(*rows))
    assert words in message
    assert plan is None


def test_minimum_loads_that_compete_for_one_commodity():
    supply = frame("supplier oil gas", ("A", 5, 50), ("B", 50, 0))
    demand = frame("consumer oil gas", ("x", 4, 0), ("y", 4, 0))
    message, _ = refusal(supply, demand, lanes(("A", "x", 9, 4), ("A", "y", 9, 3), "Bx", "By"))
    assert "'A' -> 'x' (4) and 'A' -> 'y' (3) cannot all be met" in message
    assert "missed by 2" in message


def test_lanes_and_supplies_that_bind_together():
    supply = frame("supplier oil gas tar", ("A", 9, 9, 0), ("B", 1, 1, 50))
    demand = frame("consumer oil gas tar", ("x", 4, 4, 0))
    message, _ = refusal(supply, demand, lanes(("A", "x", 5), "Bx"))
    assert (
        "bind together: the full lanes 'A' -> 'x' (5); the used-up supplies at 'B' (1 of 'oil')"
        in message
    )
    assert "'x' short by 1" in message


@given(seeds)
def test_least_shortfall_plans_agree_with_highs(route, seed):
    supply, demand, costs = random_transport(seed, consumers=(2, 15), plenty=1.2)
    least = cheapest(supply, demand, costs.assign(unit_cost=0), shortfall_cost=1)
    if least is not None and least < 0.5:
        return
    message, plan = refusal(supply, demand, costs)
    assert "\n- " in message
    if least is None:
        assert plan is None
        return
    assert (plan.status, plan.shortfall.quantity.sum()) == ("optimal", round(least))
    expected = cheapest(supply, demand, costs, shortfall_cost=0, most_shortfall=round(least))
    assert plan.cost == pytest.approx(expected, abs=1e-5)
