"""The cheapest whole-number plan from a few suppliers to very many consumers."""

from nfold_apps.transport.evaluating import evaluate
from nfold_apps.transport.results.evaluation import Evaluation
from nfold_apps.transport.results.plan import Plan
from nfold_apps.transport.solving import compare, solve
from nfold_apps.transport.tiers import congestion

__all__ = ["Evaluation", "Plan", "compare", "congestion", "evaluate", "solve"]
