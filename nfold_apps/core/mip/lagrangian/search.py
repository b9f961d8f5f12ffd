"""Dantzig-Wolfe decomposition by bricks: heuristics, a core problem and a tree, in turns.

The linking rows leave about one brick fractional each, so the gap does not grow with the number of
bricks (Shapley and Folkman; see Aubin and Ekeland, "Estimates of the duality gap in nonconvex
optimization", 1976). With many bricks the root's bound is enough, and the work lies in finding a
plan. With few, or with some very large ones, the core problem or the tree must raise the bound.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from nfold_apps.core.mip.lagrangian.branch_and_price import BranchAndPrice
from nfold_apps.core.mip.lagrangian.column_generation import ColumnGeneration
from nfold_apps.core.mip.lagrangian.core_proof import CoreProof, ProofEffort
from nfold_apps.core.mip.lagrangian.heuristics import Effort, Heuristics
from nfold_apps.core.mip.lagrangian.problem import BrickProblem
from nfold_apps.core.model.incumbent import IncumbentView, Value
from nfold_apps.core.runtime.clock import Clock


class Round(NamedTuple):
    plan: Effort
    proof: ProofEffort
    branchings: int


@dataclass
class DecompositionSettings:
    rounds: tuple[Round, ...] = (
        Round(Effort(3, 0.25, 12, 30, 3, 15), ProofEffort(30, 1_000, 30), 5),
        Round(Effort(6, 1.0, 20, 200, 6, 30), ProofEffort(100, 5_000, 300), 30),
        Round(Effort(10, 4.0, 25, 600, 10, 50), ProofEffort(100, 8_000, 600), 80),
        Round(Effort(12, 16.0, 30, 1_500, 16, 100), ProofEffort(200, 12_000, 2_000), 150),
        Round(Effort(20, 64.0, 40, 4_000, 30, 300), ProofEffort(400, 50_000, 10_000), 300),
        Round(Effort(30, 256.0, 60, 10_000, 60, 1_000), ProofEffort(1_000, 200_000, 10**9), 1_000),
    )
    # With more bricks than this a node takes longer and gains less, so there are fewer.
    few_bricks: int = 500
    # The tree gets a round's branchings again for as long as they close this share of the gap.
    good_progress: float = 0.1


SETTINGS = DecompositionSettings()


def dual_bounds(problem: BrickProblem, incumbent: IncumbentView, clock: Clock) -> Iterator[Value]:
    """A point is the units on each arc. The search may end with the gap still open."""
    with clock.stage("relax"):
        columns = ColumnGeneration(problem, incumbent, clock)
        root_bound, root = columns.solve_root()
    yield (bound := problem.in_money(root_bound))
    if root is None:
        return
    tree = BranchAndPrice(problem, columns, root, incumbent)
    proof = CoreProof(problem, columns.unpriced, root, incumbent, clock)
    if incumbent.is_closed_by(bound):
        yield bound
    tree_share = min(SETTINGS.few_bricks / problem.brick_count, 1)
    for effort in SETTINGS.rounds:
        with clock.stage("plans from patterns"):
            heuristics = Heuristics(problem, tree.latest, effort.plan, incumbent, clock)
            if heuristics.search_locally():
                yield bound
            elif incumbent.value == math.inf:
                # With its decisions rounded up, the relaxation often leaves a plan.
                incumbent.submit(tree.latest.weights @ tree.latest.support.units)
                yield bound
            yield from (bound for _ in heuristics.solve_core())
        with clock.stage("core problem"):
            for proven in proof.dual_bounds(effort.proof):
                yield (bound := max(bound, proven))
        with clock.stage("branch and price"):
            is_progressing = True
            while is_progressing:
                gap = incumbent.value - bound
                for _ in range(math.ceil(effort.branchings * tree_share)):
                    if tree.is_exhausted:
                        return
                    yield (bound := max(bound, tree.step()))
                is_progressing = incumbent.value - bound < (1 - SETTINGS.good_progress) * gap
