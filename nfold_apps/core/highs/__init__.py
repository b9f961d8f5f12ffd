"""The interface to the HiGHS solver, and the only package that calls it.

Callers verify every point. `branch` and `Simplex` pass on a dual bound from branching, or
"infeasible", only as far as `numerics/tolerances.py` allows. The caller of `mixed_run` or
`steps` must apply those limits itself.
"""

from nfold_apps.core.highs.integer import branch, mixed_run, root_effort
from nfold_apps.core.highs.linear import Simplex
from nfold_apps.core.highs.session import Model, RunOutcome, solve_without_columns
from nfold_apps.core.highs.stepwise import Background, steps

__all__ = [
    "Background",
    "Model",
    "RunOutcome",
    "Simplex",
    "branch",
    "mixed_run",
    "root_effort",
    "solve_without_columns",
    "steps",
]
