"""Dantzig-Wolfe decomposition by bricks: heuristics and branch and price, in turns.

The linking rows leave about one brick fractional each, so the gap does not grow with the number of
bricks (Shapley and Folkman; see Aubin and Ekeland, "Estimates of the duality gap in nonconvex
optimization", 1976). With many bricks the root's bound is enough, and the work lies in finding a
plan. With few, or with some very large ones, the tree must raise the bound.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

from nfold_apps.core.mip.lagrangian.branch_and_price import BranchAndPrice
from nfold_apps.core.mip.lagrangian.column_generation import ColumnGeneration
from nfold_apps.core.mip.lagrangian.heuristics import Effort, Heuristics
from nfold_apps.core.mip.lagrangian.problem import BrickProblem
from nfold_apps.core.model.incumbent import IncumbentView, Value
from nfold_apps.core.runtime.clock import Clock
import time,os
def LOG(*a):
    if os.environ.get("V"): print("  %.2f"%time.process_time(),*a)


@dataclass
class DecompositionSettings:
    # The heuristics' effort in each round.
    efforts: tuple[Effort, ...] = (
        Effort(3, 0.25, 12, 30, 3, 15),
        Effort(6, 1.0, 20, 200, 6, 30),
        Effort(10, 4.0, 25, 600, 10, 50),
        Effort(12, 16.0, 30, 1_500, 16, 100),
        Effort(20, 64.0, 40, 4_000, 30, 300),
    )
    # After each round the tree branches so many times, by the round's number squared.
    branchings: int = 10
    # It does so again while that closes at least this share of the gap.
    good_progress: float = 0.1
    # The search ends after so many rounds.
    rounds: int = 8


SETTINGS = DecompositionSettings()


def dual_bounds(problem: BrickProblem, incumbent: IncumbentView, clock: Clock) -> Iterator[Value]:
    """A point is the units on each arc. The gap may stay open."""
    with clock.stage("relax"):
        columns = ColumnGeneration(problem, incumbent, clock)
        root_bound, root = columns.solve_root()
    yield (bound := problem.in_money(root_bound))
    if root is None:
        return
    LOG("CG",float(bound+incumbent.offset))
    tree = BranchAndPrice(problem, columns, root, incumbent)
    yield bound
    efforts = itertools.chain(SETTINGS.efforts, itertools.repeat(SETTINGS.efforts[-1]))
    for number, effort in zip(range(1, SETTINGS.rounds + 1), efforts, strict=False):
        with clock.stage("plans from patterns"):
            heuristics = Heuristics(problem, tree.latest, effort, incumbent, clock)
            LOG("listed")
            heuristics.search_locally()
            LOG("LS",float(incumbent.incumbent.value))
            yield bound
            yield from (bound for _ in heuristics.solve_core())
            LOG("core",float(incumbent.incumbent.value))
        with clock.stage("branch and price"):
            is_progressing = True
            while is_progressing:
                gap = incumbent.value - bound
                for _ in range(SETTINGS.branchings * number**2):
                    if not tree.queue:
                        return
                    yield (bound := tree.step())
                LOG("tree",float(bound+incumbent.offset),float(incumbent.incumbent.value),len(tree.queue))
                is_progressing = incumbent.value - bound < (1 - SETTINGS.good_progress) * gap
