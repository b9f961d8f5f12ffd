"""The relaxation of a program whose matrix is that of a network. Its optimum is whole."""

from __future__ import annotations

import math

import numpy as np

from nfold_apps.core import arrays
from nfold_apps.core.arrays import Array
from nfold_apps.core.lp.network_simplex import pivoting
from nfold_apps.core.lp.network_simplex.pivoting import IN_TREE, Arcs, Tree, Variables
from nfold_apps.core.lp.solution import LpSolution
from nfold_apps.core.model.constraints import SparseConstraints
from nfold_apps.core.model.objectives import PiecewiseCosts
from nfold_apps.core.runtime.clock import Clock

# Potentials reach a few times the nodes times the largest cost, and must fit in 63 bits.
_PATH_BITS, _COST_BITS = 58, 46
_UNLIMITED = 2**62
# Arcs that are looked at between two looks at the clock.
_EFFORT = 20_000_000
# Pivots are cheap, so blocks are far shorter than the usual square root of the arcs.
_BLOCK = 0.06


def solve(region: SparseConstraints, costs: PiecewiseCosts, clock: Clock) -> LpSolution | None:
    """None if the region is no network. Its bounds must be finite."""
    matrix, lower = region.matrix, region.lower.ravel()
    if region.longest_column > 2 or region.largest_coefficient != 1:
        return None
    signs, (tail, head) = np.empty(region.row_count, np.int8), np.empty((2, len(lower)), np.uint32)
    # Unsigned indices spare the kernel a test for negative ones.
    starts, rows = (
        np.asarray(own, np.int32).view(np.uint32) for own in (matrix.indptr, matrix.indices)
    )
    if not pivoting.orient(starts, rows, matrix.data, signs, tail, head):
        return None
    x = lower.astype(np.int64)
    supply = signs * (region.residual(x) if x.any() else region.rhs)
    if np.abs(supply).sum(dtype=float) >= _UNLIMITED / 2:
        return None

    top = max(arrays.max_abs(costs.slopes), 1.0)
    spare_bits = min(_PATH_BITS - region.row_count.bit_length(), _COST_BITS) - math.frexp(top)[1]
    scale = 2.0 ** (min(spare_bits, 0) if costs.is_integral else spare_bits)
    upper = region.upper.ravel()
    variables = Variables(tail, head, lower, upper, *costs.flat(), scale, np.empty_like(x))
    pivoting.price_entries(variables)
    penalty = 2 * math.ceil(top * scale) * (region.row_count + 1)
    arcs, tree = _start(supply.astype(np.int64), penalty, costs.slopes.size)
    count = _optimise(variables, arcs, tree, clock)

    used = region.row_count + np.flatnonzero(arcs.flow[region.row_count : count])
    np.add.at(x, arcs.variable[used], arcs.flow[used])
    potential = tree.base[tree.anchor] + tree.offset
    level = (potential + penalty // 2) // penalty
    is_infeasible = bool(arcs.flow[: region.row_count].any())
    if is_infeasible:
        potential = level * scale
    elif level.any():
        # The penalty would take up the bits that the proof needs.
        rest = potential - level * penalty
        potential = rest + level * pivoting.least_penalty(variables, x, level, rest)
    prices = signs * potential[:-1] / scale
    return LpSolution(x.reshape(region.lower.shape), prices, looks_infeasible=is_infeasible)


def _start(supply: Array, penalty: int, most_arcs: int) -> tuple[Arcs, Tree]:
    """Every node hangs from the root by an artificial arc, which costs the penalty."""
    root, nodes, gives = len(supply), np.arange(len(supply)), supply >= 0
    kinds = (np.uint32, np.uint32, np.int64, np.int64, np.int64, np.int8, np.uint32)
    arcs = Arcs(*(np.empty(root + most_arcs, kind) for kind in kinds))
    arcs.tail[:root], arcs.head[:root] = np.where(gives, nodes, root), np.where(gives, root, nodes)
    arcs.capacity[:root], arcs.flow[:root], arcs.state[:root] = _UNLIMITED, np.abs(supply), IN_TREE

    def each(value: int, kind: type = np.int32) -> Array:
        return np.full(root + 1, value, kind)

    tree = Tree(
        parent=each(root, np.uint32),
        arc=np.arange(root + 1, dtype=np.uint32),
        points_up=np.append(gives, False),
        children=each(0),
        anchor=each(root, np.uint32),
        offset=np.append(np.where(gives, penalty, -penalty), 0),
        base=each(0, np.int64),
        depth=each(0),
        first_child=each(-1),
        next_sibling=each(-1),
        previous_sibling=each(-1),
    )
    # One child too many, so that the root never counts as a leaf.
    tree.children[root] = root + 1
    return arcs, tree


def _optimise(variables: Variables, arcs: Arcs, tree: Tree, clock: Clock) -> int:
    """Solve on the admitted arcs and admit more, until none would save. Return their number."""
    count = first = len(tree.parent) - 1
    while True:
        at = count
        count = pivoting.admit(variables, arcs, count, tree.base[tree.anchor] + tree.offset)
        if at == count:
            return count
        block = max(int(_BLOCK * math.sqrt(count - first)), 12)
        while at >= 0:
            clock.check()
            at = pivoting.improve(arcs, count, tree, at, block, _EFFORT)
