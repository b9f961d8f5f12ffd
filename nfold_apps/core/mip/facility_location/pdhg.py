"""The primal-dual hybrid gradient method on `site_lp.py`: the kernels of `lagrangian_dual.py`.

The iteration is Halpern's, with reflection (Lu and Yang, "Restarted Halpern PDHG for linear
programming", 2024), and the steps are Pock and Chambolle's diagonal ones. In ours, the primal step
projects each site onto ``0 <= x <= z <= 1``, so the variable upper bounds need no duals. A restart
works only on the columns that are in use or nearly pay, and gives those in use the longer steps.

Indices are unsigned in hot loops, which spares numba's check for negative ones.
"""

from __future__ import annotations

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.core.mip.facility_location.problem import CLOSED, FREE
from nfold_apps.core.mip.facility_location.site_lp import SiteColumns, SiteRows
from nfold_apps.core.runtime.jit import fast_kernel, kernel

# Far above the relative rounding error of the sums that make a bound.
ROUNDING_MARGIN = 1e-9
_PROJECTION_STEPS = 8
_PROJECTION_TOLERANCE = 1e-6


@kernel
def price(
    columns: SiteColumns, duals: Array, states: Array, reduced_costs: Array, site_values: Array
) -> None:
    """Compute the reduced costs, and the least Lagrangian cost of each site if it opens.

    Both are lowered by a margin for rounding. Closed sites are passed over.
    """
    costs, starts, rows, values = columns.costs, columns.starts, columns.rows, columns.values
    for site in range(len(states)):
        first, total = columns.firsts[site], 0.0
        for k in range(first, columns.firsts[site + 1] if states[site] != CLOSED else 0):
            j = np.uint64(k)
            reduced_cost, magnitude = costs[j], abs(costs[j])
            for e in range(starts[j], starts[j + np.uint64(1)]):
                term = duals[rows[e]] * values[e]
                reduced_cost -= term
                magnitude += abs(term)
            reduced_costs[j] = reduced_cost = reduced_cost - ROUNDING_MARGIN * magnitude
            total += reduced_cost if k == first else min(reduced_cost, 0.0)
        site_values[site] = total


@kernel
def restrict(
    columns: SiteColumns,
    states: Array,
    x: Array,
    reduced_costs: Array,
    threshold: float,
    least_scale: float,
    kept: SiteColumns,
    indices: Array,
    row_norms: Array,
) -> int:
    """Copy into `kept` the columns in use, or whose reduced cost per mass is below the threshold.

    Return their number, and put their places in `indices`. Each one's step is scaled by its x plus
    `least_scale`. That divides its mass, and weighs its entries in `row_norms`.
    """
    count = entries = 0
    for site in range(len(states)):
        first = columns.firsts[site]
        kept.firsts[site] = count
        for k in range(first, columns.firsts[site + 1] if states[site] != CLOSED else 0):
            j = np.uint64(k)
            if k == first or x[j] > 0 or reduced_costs[j] < threshold * columns.masses[j]:
                scale = min(x[j] + least_scale, 1.0)
                indices[count] = k
                kept.costs[count] = columns.costs[j]
                kept.masses[count] = columns.masses[j] / scale
                kept.starts[count] = entries
                for e in range(columns.starts[j], columns.starts[j + np.uint64(1)]):
                    kept.rows[entries] = columns.rows[e]
                    kept.values[entries] = columns.values[e]
                    row_norms[columns.rows[e]] += scale * abs(columns.values[e])
                    entries += 1
                count += 1
    kept.firsts[len(states)] = count
    kept.starts[count] = entries
    return count


@kernel
def iterate(
    columns: SiteColumns,
    site_rows: SiteRows,
    states: Array,
    primal_steps: Array,
    dual_steps: Array,
    x_anchor: Array,
    y_anchor: Array,
    iterations: int,
    x: Array,
    y: Array,
    trial: Array,
    residual: Array,
) -> None:
    """Advance x and y, which start at their anchors. `trial` and `residual` are scratch space."""
    costs, starts, rows, values = columns.costs, columns.starts, columns.rows, columns.values
    for iteration in range(iterations):
        # The last step is a plain one, which leaves x and y within their bounds.
        is_last = iteration == iterations - 1
        weight = (iteration + 1) / (iteration + 2)
        for i in range(len(y)):
            residual[i] = site_rows.rhs[i]
        for site in range(len(states)):
            if states[site] == CLOSED:
                continue
            first, stop = np.uint64(columns.firsts[site]), np.uint64(columns.firsts[site + 1])
            for j in range(first, stop):
                reduced_cost = costs[j]
                for e in range(starts[j], starts[j + np.uint64(1)]):
                    reduced_cost -= y[rows[e]] * values[e]
                trial[j] = x[j] - primal_steps[j] * reduced_cost
            z = 1.0
            if states[site] == FREE:
                z = _projected_opening(trial[first:stop], columns.masses[first:stop], x[first])
            trial[first] = z
            for j in range(first, stop):
                projected = min(max(trial[j], 0.0), z)
                reflected = 2 * projected - x[j]
                for e in range(starts[j], starts[j + np.uint64(1)]):
                    residual[rows[e]] -= values[e] * reflected
                x[j] = projected if is_last else weight * reflected + (1 - weight) * x_anchor[j]
        for i in range(len(y)):
            projected = min(y[i] + dual_steps[i] * residual[i], site_rows.max_duals[i])
            reflected = 2 * projected - y[i]
            y[i] = projected if is_last else weight * reflected + (1 - weight) * y_anchor[i]


@fast_kernel
def _projected_opening(trial: Array, masses: Array, guess: float) -> float:
    """The z of the nearest point with ``x <= z``, by Newton's method.

    It is the weighted mean of its own trial value, which comes first, and of those above it.
    """
    z = min(max(guess, 0.0), 1.0)
    for _ in range(_PROJECTION_STEPS):
        mass, moment = masses[0], masses[0] * trial[0]
        for k in range(1, len(trial)):
            j = np.uint64(k)
            above = masses[j] if trial[j] > z else 0.0
            mass += above
            moment += above * trial[j]
        previous, z = z, min(max(moment / mass, 0.0), 1.0)
        if abs(z - previous) < _PROJECTION_TOLERANCE:
            break
    return z
