"""Activity-based bound propagation on equations, which loses no solution.

See Savelsbergh, "Preprocessing and probing techniques for mixed integer programming problems",
1994. On the sums of a table this is the shuttle algorithm. Ours runs in doubles, and stays exact
for integers by treating very large bounds as infinite and skipping rows whose sums could round.
"""

from __future__ import annotations

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.core.runtime.jit import inline_kernel, light_kernel

# Below this, sums of integers and the floors of their quotients are exact in doubles.
_EXACT_LIMIT = 2.0**51
# What `propagate` returns when no bound can be tightened further.
FIXED_POINT = -1
# What it returns when the sweeps ran out while bounds were still changing.
SWEEP_LIMIT = -2


@light_kernel
def propagate(
    starts: Array,
    columns: Array,
    values: Array,
    rhs: Array,
    lower: Array,
    upper: Array,
    sweeps: int,
    tolerance: float,
) -> int:
    """Tighten, in place, the bounds of several systems that share one sparsity pattern.

    `starts` and `columns` are the pattern, in compressed rows. `values` is (systems, entries), or
    (1, entries) if they are shared too. `rhs` is (systems, rows), and the bounds are
    (systems, variables). A tolerance of 0 means that the variables are integers.

    Return FIXED_POINT, SWEEP_LIMIT, or the index of a row that cannot be satisfied.
    """
    status = FIXED_POINT
    # Rows whose terms add up to more than this could round by more than the tolerance.
    magnitude_limit = tolerance * _EXACT_LIMIT / 2 if tolerance else _EXACT_LIMIT
    term_limit = magnitude_limit / 64
    for i in range(len(lower)):
        coefficients = values[i % len(values)]
        low, high = lower[i], upper[i]
        changed = True
        for _ in range(sweeps):
            if not changed:
                break
            changed = False
            for row in range(len(starts) - 1):
                # The range of activity - rhs over the finite terms. Infinite ones are counted.
                min_excess = max_excess = -rhs[i, row]
                infinite_below = infinite_above = 0
                magnitude = abs(min_excess)
                widest_term = 0.0
                for e in range(starts[row], starts[row + 1]):
                    term_min, term_max = _term_range(
                        coefficients[e], low[columns[e]], high[columns[e]], term_limit
                    )
                    widest_term = max(widest_term, term_max - term_min)
                    infinite_below += term_min == -np.inf
                    infinite_above += term_max == np.inf
                    term_min = 0.0 if term_min == -np.inf else term_min
                    term_max = 0.0 if term_max == np.inf else term_max
                    min_excess += term_min
                    max_excess += term_max
                    magnitude += max(-term_min, term_max)
                if magnitude > magnitude_limit:
                    continue
                if min_excess > tolerance and not infinite_below:
                    return row
                if max_excess < -tolerance and not infinite_above:
                    return row
                # No bound can change if the slack on both sides covers the widest term.
                if widest_term <= min(-min_excess, max_excess) + tolerance:
                    continue
                for e in range(starts[row], starts[row + 1]):
                    a, j = coefficients[e], columns[e]
                    term_min, term_max = _term_range(a, low[j], high[j], term_limit)
                    implied_max = _implied_maximum(term_min, min_excess, infinite_below)
                    implied_min = -_implied_maximum(-term_max, -max_excess, infinite_above)
                    if a != 0 and (
                        implied_max < term_max - tolerance or implied_min > term_min + tolerance
                    ):
                        if a > 0:
                            new_low, new_high = implied_min / a, implied_max / a
                        else:
                            new_low, new_high = implied_max / a, implied_min / a
                        if tolerance == 0:
                            new_low, new_high = np.ceil(new_low), np.floor(new_high)
                        if min(high[j], new_high) < max(low[j], new_low) - tolerance:
                            return row
                        changed |= new_high < high[j] or new_low > low[j]
                        high[j] = max(min(high[j], new_high), low[j])
                        low[j] = min(max(low[j], new_low), high[j])
        if changed:
            status = SWEEP_LIMIT
    return status


@inline_kernel
def _term_range(a: float, low: float, high: float, limit: float) -> tuple[float, float]:
    """The least and greatest value of a * x. Those past `limit` count as infinite."""
    if a == 0:
        return 0.0, 0.0
    least, greatest = (a * low, a * high) if a > 0 else (a * high, a * low)
    return -np.inf if least < -limit else least, np.inf if greatest > limit else greatest


@inline_kernel
def _implied_maximum(term_min: float, min_excess: float, infinite_terms: int) -> float:
    """The greatest value of a term, when all other terms of its row are at their least."""
    if term_min == -np.inf:
        return -min_excess if infinite_terms == 1 else np.inf
    return term_min - min_excess if infinite_terms == 0 else np.inf
