"""The bricks' part of the Newton step: three passes, each fused over the batches `first` to `end`.

Symbols and equation numbers are those of the package's docstring. Each number here stands for all
bricks of a batch (`intrinsics.py`), so the code reads as if for one brick. Variable j has the
segments ``segment_starts[j]`` to ``segment_starts[j + 1]``. They share its column, so products
with A take sums over them. Vectors over the linking rows are in the order of S. A pass adds to its
output arrays.

A brick may lack a segment that others in its batch have. That segment's width is 0, and
``keep_if_positive(..., segment[WIDTH])`` leaves it out.
"""

from __future__ import annotations

from typing import NamedTuple

from nfold_apps.core.arrays import Array
from nfold_apps.core.lp.ipm.batches import (
    COST,
    COUPLINGS_AT,
    DUAL,
    DX,
    DX_AFFINE,
    FIELDS,
    PRIMAL,
    ROWS_AT,
    SEGMENTS_AT,
    THETA,
    WIDTH,
    Z_LOWER,
    Z_UPPER,
    Batches,
    S,
    Scratch,
    X,
)
from nfold_apps.core.lp.ipm.block_factors import (
    Indices,
    Number,
    Numbers,
    SchurView,
    add_column,
    add_to_schur,
    cholesky_solve,
    clear,
    column_dot,
    eliminate_local_rows,
    gather,
    pattern_list,
    pattern_size,
    scatter,
    store_link_columns,
    views_of,
)
from nfold_apps.core.lp.ipm.intrinsics import (
    keep_if_positive,
    lane_sum,
    maximum,
    minimum,
    pointer,
    prefetch,
    zero,
)
from nfold_apps.core.lp.ipm.sparsity_patterns import SEGMENT_STARTS, VARIABLES
from nfold_apps.core.runtime.jit import inline_kernel, kernel

# The entries of the `measures` of `step_and_factor`.
COMPLEMENTARITY = 0  # x'z_lower + s'z_upper
GAP = 1  # (c - A'y)'x less its minimum within the bounds: the duality gap, once A x = b
OBJECTIVE = 2  # c'x
FARKAS = 3  # b2'y2 less the maximum of y'A x within the bounds
SQUARED_RESIDUAL = 4  # the largest square in b2 - A2 x, added up over the lanes and the calls
MEASURES = 5

# Avoids a division by zero for a brick that no bound blocks.
_TINY = 1e-150
# The cap on theta / u, for costs of about 1. It keeps the last iterations accurate.
_MAX_THETA = 1e10
# Segments are fetched from memory 24 ahead of their use.
_PREFETCH_DISTANCE = 24 * FIELDS


class PendingStep(NamedTuple):
    """How to move along the corrector that the batches hold."""

    sigma_mu: float
    alpha_primal: float
    alpha_dual: float
    fraction_to_boundary: float
    # 1.0 if the ratio test ignored some bricks, and otherwise 0.0.
    has_outliers: float


@kernel
def step_and_factor(
    batches: Batches,
    first: int,
    end: int,
    scratch: Scratch,
    y_link: Array,
    step: PendingStep,
    schur_bases: Array,
    panel_rows: int,
    schur_values: Array,
    link_sums: Array,
    measures: Array,
) -> None:
    """Take the pending step, compute theta and (6), and form the predictor's system (8).

    Parameters
    ----------
    y_link : (linking rows,)
        y1, which has taken the step already.
    schur_bases, panel_rows, schur_values
        S, laid out as in `SchurComplement`. Batches that do not store their couplings add their
        terms of (7) to it, except for the diagonal of A1 theta A1'.
    link_sums : (3 * linking rows,)
        Gets that diagonal, then the right-hand side of (8) without b1 - A1 x, and then A1 x.
    measures : (MEASURES,)
        Gets the sums that are listed above.
    """
    sigma_mu, common_alpha_primal, common_alpha_dual, fraction_to_boundary, has_outliers = step
    theta = pointer(scratch.by_variable, 0)
    local_rhs = pointer(scratch.by_row, 0)
    y1 = pointer(scratch.by_slot, 0)
    schur = SchurView(pointer(schur_values, 0), pointer(schur_bases, 0), panel_rows)
    zeros = zero(theta)
    complementarity = gap = objective = farkas = squared_residual = zeros
    for batch in range(first, end):
        A1, A2, L, slots = views_of(batches, batch)
        segment_starts, segments, first_row = _segments_of(batches, batch)
        y2 = pointer(batches.y, first_row)
        residual = pointer(batches.residual, first_row)
        ratios = pointer(batches.ratios, 2 * batch)
        link_diagonal = pointer(y1, slots.size)
        link_rhs = pointer(y1, 2 * slots.size)
        link_activity = pointer(y1, 3 * slots.size)
        gather(slots, pointer(y_link, 0), y1)
        clear(link_diagonal, 3 * slots.size)  # This clears all three.

        # An outlier takes a shorter step than the common one.
        alpha_primal = minimum(fraction_to_boundary / (ratios[PRIMAL] + _TINY), common_alpha_primal)
        alpha_dual = minimum(fraction_to_boundary / (ratios[DUAL] + _TINY), common_alpha_dual)
        for row in range(L.rows):
            y2[row] += alpha_dual * pointer(batches.dy, first_row)[row]
            residual[row] = pointer(batches.rhs, first_row)[row]
            local_rhs[row] = zeros
            farkas += y2[row] * residual[row]

        # Move and measure each segment, and accumulate A x and A theta r.
        for j in range(pattern_size(batches, batch, VARIABLES)):
            ATy = column_dot(A1, y1, j) + column_dot(A2, y2, j)
            x_j = theta_j = theta_r = zeros
            for k in range(segment_starts[j], segment_starts[j + 1]):
                segment = pointer(segments, k * FIELDS)
                prefetch(pointer(segment, _PREFETCH_DISTANCE), FIELDS)
                reduced_cost = segment[COST] - ATy
                _move(segment, reduced_cost * has_outliers, alpha_primal, alpha_dual, sigma_mu)
                x = keep_if_positive(segment[X], segment[WIDTH])
                s = keep_if_positive(segment[S], segment[WIDTH])
                segment[THETA] = _theta(segment)
                complementarity += x * segment[Z_LOWER] + s * segment[Z_UPPER]
                gap += maximum(reduced_cost * x, 0.0 - reduced_cost * s)
                objective += segment[COST] * x
                farkas -= maximum(ATy, 0.0) * segment[WIDTH]
                x_j += x
                theta_j += segment[THETA]
                theta_r += segment[THETA] * reduced_cost
            theta[j] = theta_j
            for e in range(A2.starts[j], A2.starts[j + 1]):
                residual[A2.rows[e]] -= A2.values[e] * x_j
                local_rhs[A2.rows[e]] += A2.values[e] * theta_r
            for e in range(A1.starts[j], A1.starts[j + 1]):
                link_diagonal[A1.rows[e]] += A1.values[e] * A1.values[e] * theta_j
                link_rhs[A1.rows[e]] += A1.values[e] * theta_r
                link_activity[A1.rows[e]] += A1.values[e] * x_j
        for row in range(L.rows):
            local_rhs[row] += residual[row]
            squared_residual = maximum(squared_residual, residual[row] * residual[row])

        # Compute (6). Then add the terms of (7) to S, or store them for `schur_terms`.
        stored_at = batches.table[batch, COUPLINGS_AT]
        W = pointer(scratch.temporary, 0) if stored_at < 0 else pointer(scratch.store, stored_at)
        eliminate_local_rows(batches, batch, theta, local_rhs, link_rhs, W)
        if stored_at < 0:
            add_to_schur(batches, batch, theta, W, schur)
        else:
            store_link_columns(batches, batch, theta, W)
        for part in range(3):
            by_slot = pointer(link_diagonal, part * slots.size)
            scatter(slots, by_slot, pointer(link_sums, part * len(y_link)))
    for k, measure in enumerate((complementarity, gap, objective, farkas, squared_residual)):
        measures[k] += lane_sum(measure)


@kernel
def predictor(
    batches: Batches,
    first: int,
    end: int,
    scratch: Scratch,
    new_y_link: Array,
    link_sums: Array,
    changes: Array,
) -> None:
    """Find dx_affine and each brick's ratio test, and prepare the corrector's system (8).

    Parameters
    ----------
    new_y_link : (linking rows,)
        y1 + dy1, for the predictor's dy1.
    link_sums : (2 * linking rows,)
        Gets what (4) adds to the right-hand side of (8): the second-order term, and then the
        centring term for sigma_mu = 1. They are kept apart since sigma is not known yet.
    changes : (3,)
        Gets the change in complementarity along the step, as the coefficients of alpha_primal, of
        alpha_dual and of their product.
    """
    theta = pointer(scratch.by_variable, 0)
    dy2 = pointer(scratch.by_row, 0)
    new_y1 = pointer(scratch.by_slot, 0)
    zeros = zero(theta)
    primal_change = dual_change = cross_change = zeros
    for batch in range(first, end):
        A1, A2, L, slots = views_of(batches, batch)
        segment_starts, segments, first_row = _segments_of(batches, batch)
        variables = pattern_size(batches, batch, VARIABLES)
        y2 = pointer(batches.y, first_row)
        ATy = pointer(theta, variables)
        # Each of these holds the second-order term, and then the centring term.
        local_terms = pointer(dy2, L.rows)
        link_terms = pointer(new_y1, slots.size)
        gather(slots, pointer(new_y_link, 0), new_y1)
        clear(local_terms, 2 * L.rows)
        clear(link_terms, 2 * slots.size)

        # Solve (9).
        for row in range(L.rows):
            dy2[row] = pointer(batches.residual, first_row)[row]
        for j in range(variables):
            ATy[j] = column_dot(A2, y2, j) + column_dot(A1, new_y1, j)
            theta_j = theta_r = zeros
            for k in range(segment_starts[j], segment_starts[j + 1]):
                segment = pointer(segments, k * FIELDS)
                theta_j += segment[THETA]
                theta_r += segment[THETA] * (segment[COST] - ATy[j])
            theta[j] = theta_j
            add_column(A2, j, theta_r, dy2)
        cholesky_solve(L, dy2)

        # Get dx from (2) and dz from (1), and accumulate A theta (v_upper - v_lower) from (4).
        primal_ratio = dual_ratio = zeros
        for j in range(variables):
            new_ATy = ATy[j] + column_dot(A2, dy2, j)
            second_order = centring = zeros
            for k in range(segment_starts[j], segment_starts[j + 1]):
                segment = pointer(segments, k * FIELDS)
                # The next batch's segments follow this one's.
                prefetch(pointer(segment, segment_starts[variables] * FIELDS), FIELDS)
                dx = segment[THETA] * (new_ATy - segment[COST])
                segment[DX_AFFINE] = dx
                inverse_xs = 1.0 / (segment[X] * segment[S])
                dx_over_x = dx * segment[S] * inverse_xs
                dx_over_s = dx * segment[X] * inverse_xs
                # A *ratio* is -dz / z, and a *drop* is -dz.
                lower_ratio = keep_if_positive(1.0 + dx_over_x, segment[WIDTH])
                upper_ratio = keep_if_positive(1.0 - dx_over_s, segment[WIDTH])
                lower_drop = segment[Z_LOWER] * lower_ratio
                upper_drop = segment[Z_UPPER] * upper_ratio
                primal_change += dx * (segment[Z_LOWER] - segment[Z_UPPER])
                dual_change -= segment[X] * lower_drop + segment[S] * upper_drop
                cross_change += dx * (upper_drop - lower_drop)
                primal_ratio = maximum(primal_ratio, maximum(0.0 - dx_over_x, dx_over_s))
                dual_ratio = maximum(dual_ratio, maximum(lower_ratio, upper_ratio))
                lower_drop = minimum(lower_drop, 2.0 * segment[Z_LOWER])
                upper_drop = minimum(upper_drop, 2.0 * segment[Z_UPPER])
                second_order -= segment[THETA] * (dx_over_x * lower_drop + dx_over_s * upper_drop)
                centring += segment[THETA] * segment[WIDTH] * (segment[X] - segment[S]) * inverse_xs
            for e in range(A2.starts[j], A2.starts[j + 1]):
                local_terms[A2.rows[e]] += A2.values[e] * second_order
                local_terms[L.rows + A2.rows[e]] += A2.values[e] * centring
            for e in range(A1.starts[j], A1.starts[j + 1]):
                link_terms[A1.rows[e]] += A1.values[e] * second_order
                link_terms[slots.size + A1.rows[e]] += A1.values[e] * centring
        ratios = pointer(batches.ratios, 2 * batch)
        ratios[PRIMAL] = primal_ratio
        ratios[DUAL] = dual_ratio

        # Eliminate the local rows from both terms: h1 - A1 theta A2' (L L')^-1 h2.
        for term in range(2):
            h2 = pointer(local_terms, term * L.rows)
            h1 = pointer(link_terms, term * slots.size)
            cholesky_solve(L, h2)
            for j in range(variables):
                add_column(A1, j, 0.0 - theta[j] * column_dot(A2, h2, j), h1)
            scatter(slots, h1, pointer(link_sums, term * len(new_y_link)))
    for k, change in enumerate((primal_change, dual_change, cross_change)):
        changes[k] += lane_sum(change)


@kernel
def corrector(
    batches: Batches, first: int, end: int, scratch: Scratch, new_y_link: Array, sigma_mu: float
) -> None:
    """Find dy2, dx and each brick's ratio test. `new_y_link` is y1 + dy1, for the corrector."""
    new_y1 = pointer(scratch.by_slot, 0)
    theta_r = pointer(scratch.temporary, 0)  # by segment
    for batch in range(first, end):
        A1, A2, L, slots = views_of(batches, batch)
        segment_starts, segments, first_row = _segments_of(batches, batch)
        variables = pattern_size(batches, batch, VARIABLES)
        y2 = pointer(batches.y, first_row)
        dy2 = pointer(batches.dy, first_row)
        gather(slots, pointer(new_y_link, 0), new_y1)

        # Solve (9).
        for row in range(L.rows):
            dy2[row] = pointer(batches.residual, first_row)[row]
        for j in range(variables):
            ATy = column_dot(A2, y2, j) + column_dot(A1, new_y1, j)
            theta_r_j = zero(theta_r)
            for k in range(segment_starts[j], segment_starts[j + 1]):
                segment = pointer(segments, k * FIELDS)
                v_lower, v_upper, _, _ = _corrector_terms(segment, sigma_mu)
                theta_r[k] = segment[THETA] * (segment[COST] - ATy - v_lower + v_upper)
                theta_r_j += theta_r[k]
            add_column(A2, j, theta_r_j, dy2)
        cholesky_solve(L, dy2)

        # Get dx from (2). dz is needed for the ratio test, but is not stored.
        primal_ratio = dual_ratio = zero(theta_r)
        for j in range(variables):
            ATdy = column_dot(A2, dy2, j)
            for k in range(segment_starts[j], segment_starts[j + 1]):
                segment = pointer(segments, k * FIELDS)
                prefetch(pointer(segment, segment_starts[variables] * FIELDS), FIELDS)
                dx = segment[THETA] * ATdy - theta_r[k]
                _, _, inverse_x, inverse_s = _corrector_terms(segment, sigma_mu)
                dz_lower, dz_upper = _dz(segment, dx, sigma_mu)
                # The lesser of the two dz / z, with one division.
                numerator = minimum(dz_lower * segment[Z_UPPER], dz_upper * segment[Z_LOWER])
                dz_over_z = numerator / (segment[Z_LOWER] * segment[Z_UPPER])
                primal_ratio = maximum(primal_ratio, maximum(0.0 - dx * inverse_x, dx * inverse_s))
                dual_ratio = maximum(dual_ratio, keep_if_positive(0.0 - dz_over_z, segment[WIDTH]))
                segment[DX] = dx
        ratios = pointer(batches.ratios, 2 * batch)
        ratios[PRIMAL] = primal_ratio
        ratios[DUAL] = dual_ratio


@inline_kernel
def _segments_of(batches: Batches, batch: int) -> tuple[Indices, Numbers, int]:
    """Where each variable's segments start, the segments, and where the batch's rows start."""
    segments = pointer(batches.segments, batches.table[batch, SEGMENTS_AT])
    return pattern_list(batches, batch, SEGMENT_STARTS), segments, batches.table[batch, ROWS_AT]


@inline_kernel
def _theta(segment: Numbers) -> Number:
    """1 / (z_lower / x + z_upper / s), with one division, and capped."""
    theta = (
        segment[X] * segment[S] / (segment[Z_LOWER] * segment[S] + segment[Z_UPPER] * segment[X])
    )
    return minimum(theta, segment[WIDTH] * _MAX_THETA)


@inline_kernel
def _corrector_terms(segment: Numbers, sigma_mu: float) -> tuple[Number, Number, Number, Number]:
    """v_lower and v_upper of (4), and 1 / x and 1 / s."""
    inverse_xs = 1.0 / (segment[X] * segment[S])
    inverse_x = segment[S] * inverse_xs
    inverse_s = segment[X] * inverse_xs
    dx = segment[DX_AFFINE]
    centring = sigma_mu * segment[WIDTH]
    v_lower = (centring + dx * segment[Z_LOWER] * minimum(1.0 + dx * inverse_x, 2.0)) * inverse_x
    v_upper = (centring - dx * segment[Z_UPPER] * minimum(1.0 - dx * inverse_s, 2.0)) * inverse_s
    return v_lower, v_upper, inverse_x, inverse_s


@inline_kernel
def _dz(segment: Numbers, dx: Number, sigma_mu: float) -> tuple[Number, Number]:
    """The corrector's dz_lower and dz_upper, by (1)."""
    v_lower, v_upper, inverse_x, inverse_s = _corrector_terms(segment, sigma_mu)
    dz_lower = v_lower - segment[Z_LOWER] * (1.0 + dx * inverse_x)
    dz_upper = v_upper - segment[Z_UPPER] * (1.0 - dx * inverse_s)
    return dz_lower, dz_upper


@inline_kernel
def _move(
    segment: Numbers,
    reduced_cost: Number,
    alpha_primal: Number,
    alpha_dual: Number,
    sigma_mu: float,
) -> None:
    """Take the step, but keep z_lower >= reduced_cost and z_upper >= -reduced_cost.

    An outlier's z moves less far than y1, which breaks dual feasibility, and this limits by how
    much. A `reduced_cost` of zero gives the plain step.
    """
    dz_lower, dz_upper = _dz(segment, segment[DX], sigma_mu)
    segment[Z_LOWER] += keep_if_positive(
        maximum(alpha_dual * dz_lower, reduced_cost - segment[Z_LOWER]), segment[WIDTH]
    )
    segment[Z_UPPER] += keep_if_positive(
        maximum(alpha_dual * dz_upper, 0.0 - reduced_cost - segment[Z_UPPER]), segment[WIDTH]
    )
    segment[X] += alpha_primal * segment[DX]
    segment[S] -= alpha_primal * segment[DX]
