"""Check a transport plan against a plain model."""

import pytest
from reference import cheapest

from nfold_apps import transport


def assert_optimal(tables):
    plan = transport.solve(*tables)
    assert (plan.status, plan.cost) == ("optimal", pytest.approx(cheapest(*tables), abs=1e-4))
    assert transport.evaluate(plan, *tables).cost == pytest.approx(plan.cost)
    return plan
