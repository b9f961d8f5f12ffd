"""The Schur complement system, by both of its solvers."""

import families
import pytest
from hypothesis import given, settings
from optima import assert_optimal
from reference import seeds

from nfold_apps.core.lp.ipm.settings import SETTINGS
from nfold_apps.core.solver import dispatch

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
fewer = settings(max_examples=settings().max_examples // 4)


@pytest.fixture(autouse=True)
def _no_input_is_tiny(monkeypatch):
    monkeypatch.setattr(dispatch.SETTINGS, "tiny_variables", 0)


@pytest.mark.parametrize("by_gradients", [False, True])
@fewer
@given(seeds)
def test_many_linking_rows(monkeypatch, by_gradients, seed):
    monkeypatch.setattr(SETTINGS, "panel_rows", 8)
    monkeypatch.setattr(SETTINGS, "max_private_schur_entries", 0)
    monkeypatch.setattr(SETTINGS, "max_factor_entries", 0 if by_gradients else 10**9)
    tables = families.retail(60, 8, 6, 3, 0.5, seed=seed)
    assert "(simplex)" not in assert_optimal(tables).proof
