"""The interface to the HiGHS solver, and the only package that calls it.

Callers verify every point. `branch` and `Simplex` pass on a dual bound from branching, or
"infeasible", only as far as `numerics/tolerances.py` allows. The caller of `branch_mixed` must
apply those limits itself.
"""

from nfold_apps.core.highs.integer import branch, branch_mixed
from nfold_apps.core.highs.linear import Simplex
from nfold_apps.core.highs.session import Model, RunOutcome

__all__ = ["Model", "RunOutcome", "Simplex", "branch", "branch_mixed"]
