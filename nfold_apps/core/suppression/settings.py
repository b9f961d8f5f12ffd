"""The thresholds that choose a method or an effort for cell suppression.

They trade running time against the cost of the pattern. None affects whether it is safe.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple


class Attempt(NamedTuple):
    """How hard one attacker's LP is tried. `simplex_workspace.MoveLp` explains the terms."""

    # The limit on the work of `dual_simplex`. None leaves the LP to HiGHS.
    max_work: int | None
    # The price of changing a hidden cell, as a share of a typical candidate's.
    hidden_price: float
    decay: float = 1.0
    # Cells whose slack is below this share of the level are left out.
    min_slack_share: float = 0.0
    keeps_wide_side: bool = False
    sample_size: int = 12
    # Whether to start from a long move that has become invalid, if there is one.
    repairs: bool = False


BY_HIGHS = Attempt(None, 0.001)
_HURRIED = (
    Attempt(100_000_000, 0.1, decay=0.995, min_slack_share=0.3),
    Attempt(200_000_000, 0.3, decay=0.99, min_slack_share=0.3, keeps_wide_side=True),
    Attempt(400_000_000, 1.0, decay=0.98, min_slack_share=1.0, keeps_wide_side=True),
    Attempt(1_000_000_000, 1.0, decay=0.98, min_slack_share=0.03),
    Attempt(1_000_000_000, 1.0, decay=0.98),
)
_AMONG_HIDDEN = Attempt(1_000_000_000, 1.0, decay=0.99, sample_size=2)


@dataclass
class SuppressionSettings:
    """An effort is in the units of `Clock.effort`, not in seconds, so that results repeat.

    A second is worth about 300 million.
    """

    # The search.

    # With no gap given, it stops at this relative gap.
    default_gap: float = 0.005
    # A table with more cells than this is large.
    large_table_cells: int = 12_000
    # Up to this many movable cells, HiGHS finds the optimum before kernels would have loaded.
    tiny_table_cells: int = 300
    # After this effort, the first pattern does without the first attempt at each move. After the
    # next, or after this share of a time limit, it is hurried.
    first_effort: float = 4e9
    second_effort: float = 1.2e10
    careful_time_share: float = 0.25
    # The effort after which elimination takes over, where it applies.
    first_effort_before_gauss: float = 4e8
    # The effort of a pass of local search, for each primary and within these limits.
    pass_effort_per_requirement: float = 3e5
    pass_effort: tuple[float, float] = (1e8, 3e9)
    # The effort of each part of a round that proposes a pattern, and of completing one from
    # elimination.
    round_effort: float = 1.5e8
    completion_effort: float = 1.5e9
    # A clean-up may take this multiple of the effort of the completion before it.
    clean_up_factor: float = 4.0

    # Benders decomposition.

    # It runs only within this gap, or with up to this many movable cells. With so few, HiGHS also
    # looks for the cuts that a Farkas ray misses.
    near_gap: float = 0.2
    small_table_cells: int = 2_000
    master_effort: float = 9e8
    master_effort_if_large: float = 5e9
    # No round starts after this many, or after more than this many in a row without gain.
    max_rounds: int = 30
    max_stalled_rounds: int = 3
    # So many rounds give only cuts, if the new cuts number this share of the secondaries.
    cut_only_rounds: int = 3
    min_new_cut_share: float = 0.005
    # In a large table, only rows up to this length get partner cuts from the start.
    short_row_cells: int = 20

    # The master problem.

    # With up to this many components, HiGHS is done before the exact kernel would have loaded.
    few_components: int = 30
    # A component up to this size is solved by branching, with these limits on nodes.
    small_component_cells: int = 300
    kernel_nodes: int = 20_000
    highs_nodes: int = 200
    # A larger one gets a dive with this effort, and a local search with work per nonzero, capped.
    dive_effort: int = 300_000_000
    search_work_per_entry: int = 300
    max_search_work: int = 10_000_000
    # A step of the dive fixes one cell, and one more for each so many units of fractional value.
    dive_batch_divisor: int = 12
    # A dive that ends above this multiple of the LP bound is followed by a sub-MIP, to this gap.
    sub_mip_cost_ratio: float = 1.005
    sub_mip_gap: float = 0.003

    # The attacker's LP.

    # The attempts at a move, in turn: as a rule, in a dense table, in a hurry, and in local search.
    attempts: tuple[Attempt, ...] = (
        Attempt(400_000_000, 0.003),
        Attempt(150_000_000, 0.03, min_slack_share=0.1),
        Attempt(150_000_000, 0.1, min_slack_share=0.3, keeps_wide_side=True),
        *_HURRIED,
    )
    dense_attempts: tuple[Attempt, ...] = (
        Attempt(20_000_000, 0.03),
        Attempt(200_000_000, 0.1, decay=0.995),
        Attempt(1_000_000_000, 1.0, decay=0.98),
    )
    hurried_attempts: tuple[Attempt, ...] = _HURRIED
    trial_attempts: tuple[Attempt, ...] = (Attempt(10_000_000, 0.01, repairs=True),)
    # The one attempt at a move among hidden cells alone, whose failure gives a cut.
    audit_attempt: Attempt = _AMONG_HIDDEN
    # A cell's price rises by up to this share with the rank of its tie breaker, and by up to this
    # multiple with its size. That keeps the grand total in print.
    rank_surcharge: float = 0.1
    total_surcharge: float = 10.0
    # Factors on the price of a hidden cell: if it is a secondary, which might else be published;
    # if an insider knows it; and if that insider can rule out the requirement's other moves.
    secondary_price_factor: float = 2.0
    insider_price_factor: float = 10.0
    threat_price_factor: float = 10.0
    # A row with more movable cells is sampled.
    long_row_cells: int = 200
    # The inverse of the basis is a dense square of at most this size.
    max_basis: int = 2_300
    # A dive for an integer move fails once it has taken this many steps.
    max_dive_steps: int = 25
    # Each cell keeps this many of the latest moves that touch it.
    spare_moves: int = 10
    # A move with this many cells is repaired faster than it is found afresh.
    long_move_cells: int = 30

    # The effort of a unit of a kernel's work, and of the Python around it.

    effort_per_work: float = 0.5
    effort_per_solve: int = 100_000
    effort_per_requirement: int = 6_000
    effort_per_cell: int = 600

    # Gaussian elimination.

    # The basis of a pool of cells is a dense square, which limits the size of the table.
    max_pool_cells: int = 6_000
    # No protection level may exceed this share of the median slack.
    small_level_share: float = 0.1
    # A pool has the last pattern's secondaries, and as many others, within these limits.
    pool_extra_cells: tuple[int, int] = (60, 200)
    # The number of pools in a round, and the passes over each.
    pools: int = 30
    passes_per_pool: int = 10
    # No round starts after this effort, or after more than this many in a row without gain.
    elimination_effort: float = 6e8
    max_stalled_eliminations: int = 1
    # How far rows with primaries, chance, a low cost and a small slack move a cell to the end of
    # the order. Rows with cells of the last pattern count 1.
    primary_weight: float = 0.5
    random_weight: float = 0.7
    low_cost_weight: float = 3.0
    low_slack_weight: float = 0.1
    # The same for a cell's value in the master problem's relaxation.
    relaxation_weight: float = 0.5
    # The witness stands for many moves at once, so it may use this multiple of each slack, or this
    # much for each cell that it raises if that is more.
    witness_leverage: float = 4.0
    leverage_per_cell: float = 0.05
    # With more cells than this that can move one way only, the entries of the basis are limited.
    many_one_way_cells: int = 200
    max_entry: float = 4.1
    # If more requirements than this are open in such a pattern of counts, the
    # searches of `cell_bounds` look for their moves.
    many_open_requirements: int = 400


SETTINGS = SuppressionSettings()
