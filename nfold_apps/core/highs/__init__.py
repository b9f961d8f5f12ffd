"""The one package that talks to HiGHS.

Callers verify every point. A bound or an "infeasible" comes back only as far as `trust.py` allows.
"""

from nfold_apps.core.highs.integer import branch, branch_mixed
from nfold_apps.core.highs.linear import Simplex
from nfold_apps.core.highs.session import Model, Outcome

__all__ = ["Model", "Outcome", "Simplex", "branch", "branch_mixed"]
