"""The cheapest whole-number plan from suppliers to very many consumers."""

from nfold_apps.transport.evaluating import evaluate
from nfold_apps.transport.geography import distances
from nfold_apps.transport.results.evaluation import Evaluation
from nfold_apps.transport.results.plan import Plan
from nfold_apps.transport.solving import compare, solve
from nfold_apps.transport.tableau import from_tableau
from nfold_apps.transport.tiers import congestion

__all__ = [
    "Evaluation",
    "Plan",
    "compare",
    "congestion",
    "distances",
    "evaluate",
    "from_tableau",
    "solve",
]
