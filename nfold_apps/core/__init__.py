"""The engine: n-fold integer programs, on integers and arrays alone."""

from nfold_apps.core.graver.toolbox import (
    Certificate,
    certify,
    feasible_point,
    graver_basis,
    graver_complexity,
    nfold_product,
    state_space,
    universal_bimatrix,
)
from nfold_apps.core.graver.universality import ThreeWay, as_three_way
from nfold_apps.core.model.objectives import Convex, Piecewise
from nfold_apps.core.model.program import Program
from nfold_apps.core.model.solution import Solution
from nfold_apps.core.solver.engine import solve

__all__ = [
    "Certificate",
    "Convex",
    "Piecewise",
    "Program",
    "Solution",
    "ThreeWay",
    "as_three_way",
    "certify",
    "feasible_point",
    "graver_basis",
    "graver_complexity",
    "nfold_product",
    "solve",
    "state_space",
    "universal_bimatrix",
]
