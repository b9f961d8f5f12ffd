import os
from pathlib import Path

import matplotlib
import pytest
from hypothesis import HealthCheck, settings
from matplotlib import pyplot

from nfold_apps.core.cell_bounds.settings import SETTINGS as CELL_BOUNDS
from nfold_apps.core.mip import portfolio
from nfold_apps.core.runtime import jit, signatures
from nfold_apps.core.solver import dispatch
from nfold_apps.transport.search import dispatch as network_dispatch

matplotlib.use("Agg")
# EXAMPLES=1000 makes a longer search.
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=int(os.environ.get("EXAMPLES", 40)),
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

ROOT = Path(__file__).parent.parent


@pytest.fixture
def cases():
    folder = ROOT.parent / "shared" / "cases"
    if not folder.is_dir():
        pytest.skip("the public cases are not here")
    return folder


@pytest.fixture
def examples():
    return ROOT / "examples" / "data"


@pytest.fixture(params=["as it comes", "fast path"])
def route(request, monkeypatch):
    """Run once as a user would, and once with small inputs sent the way of large ones."""
    if request.param == "fast path":
        monkeypatch.setattr(dispatch.SETTINGS, "tiny_variables", 0)
        monkeypatch.setattr(CELL_BOUNDS, "few_bricks", 0)
        monkeypatch.setattr(CELL_BOUNDS, "few_variables", 0)
        monkeypatch.setattr(CELL_BOUNDS, "max_lp_variables", 6)
        monkeypatch.setattr(CELL_BOUNDS, "partner_variables", 1)


@pytest.fixture
def special_search_first(monkeypatch):
    """Send small networks the way of large ones."""
    monkeypatch.setattr(network_dispatch.SETTINGS, "small_routes", 0)
    monkeypatch.setattr(portfolio.SETTINGS, "small_variables", -1)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(autouse=True, scope="session")
def _only_listed_kernels():
    """`nfold-apps compile` must cover every signature that is used.

    With SIGNATURES set to a folder, they are written there instead, for `make signatures`.
    """
    used, call = set(), jit.Kernel.__call__

    def noting(called, *arguments):
        with jit.compiling():
            count = len(called.dispatcher.signatures)
            result = call(called, *arguments)
        if len(called.dispatcher.signatures) > count:
            used.add(signatures.format_signature(called.name, arguments))
        return result

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(jit.Kernel, "__call__", noting)
        yield
    if folder := os.environ.get("SIGNATURES"):
        Path(folder, str(os.getpid())).write_text("".join(f"{line}\n" for line in used))
    else:
        missing = "\n".join(sorted(used - set(signatures.listed())))
        assert not missing, f"Run make signatures. The list lacks:\n{missing}"
