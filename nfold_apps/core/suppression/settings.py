"""The thresholds that choose a method or an effort for cell suppression.

They trade running time against the cost of the pattern. None affects whether it is safe.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple


class Attempt(NamedTuple):
    """How hard one attacker's LP is tried. `dual_simplex.MoveLp` explains the terms."""

    # None leaves the LP to HiGHS.
    max_work: int | None
    # The price of changing a hidden cell, as a share of a typical candidate's.
    hidden_price: float = 0.01
    decay: float = 1.0
    # Cells whose slack is below this share of the level are left out.
    min_slack_share: float = 0.0
    # Whether to start from a long move that has become invalid, if there is one.
    repairs: bool = False


BY_HIGHS = Attempt(None, 0.001)


@dataclass
class SuppressionSettings:
    """An effort is in the units of `Clock.effort`, not in seconds, so that results repeat."""

    # The Benders loop.

    # With no gap given, the effort is fixed: no round starts after this many rounds,
    # after more than this many in a row without gain, or after this effort.
    max_rounds: int = 30
    max_stalled_rounds: int = 3
    max_effort: int = 900_000_000
    # With no gap given, it also stops at this relative gap, which is wider for a large table.
    default_gap: float = 0.01
    default_gap_if_large: float = 0.02
    # A table with more cells than this is large.
    large_table_cells: int = 12_000
    # Up to this many movable cells, branching finds the optimum before kernels would have loaded.
    tiny_table_cells: int = 300
    # The master's pattern is far from safe if the incumbent costs this share more.
    far_from_safe: float = 0.04
    # Heuristic separation stops after more than this many requirements in a row that give no cut.
    max_fruitless_separations: int = 12
    # A large table starts with this many rounds of cuts alone, for as long as the new cuts number
    # this share of the secondary suppressions, and if more than these seconds are left.
    cut_only_rounds: int = 3
    min_new_cut_share: float = 0.1
    cut_only_min_seconds: float = 10
    # In a large table, only rows up to this length get partner cuts from the start.
    short_row_cells: int = 20

    # Separation and neighbourhoods.

    # The sizes of the attacker's LPs, tried in turn, and the last resort of exact separation.
    separation_sizes: tuple[int, ...] = (40, 150)
    wide_separation_size: int = 4_000
    # A row longer than this, plus so many per cell of the neighbourhood, is left out of the
    # attacker's LP, since its hidden cells will hardly all be in the neighbourhood.
    separation_row_cells: int = 200
    separation_row_cells_per_neighbour: int = 4
    # Of a row that is longer than this, only the total and a few parts count as neighbours.
    long_row_cells: int = 48
    neighbours_in_long_row: int = 3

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

    attempts: tuple[Attempt, ...] = (
        Attempt(100_000_000),
        Attempt(200_000_000, 0.1, 0.998, 0.03),
        Attempt(1_000_000_000, 0.3, 0.99, 0.3),
    )
    hurried_attempts: tuple[Attempt, ...] = (Attempt(1_000_000_000, 0.1, 0.99, 0.3), Attempt(1_000_000_000, 0.1, 0.99))
    trial_attempts: tuple[Attempt, ...] = (Attempt(20_000_000, 0.03),)
    audit_attempt: Attempt = Attempt(50_000_000, 1.0, 0.99)
    clean_up_effort: int = 300_000_000
    search_effort: int = 300_000_000
    power: float = 1.0
    long_move_cells: int = 30
    ppower: float = 1.0
    secondary_price_factor: float = 2.0
    insider_price_factor: float = 2.0
    threat_price_factor: float = 10.0
    max_basis: int = 2_300
    work_per_effort: int = 7
    effort_per_solve: int = 15_000
    spare_moves: int = 10
    # A dive for an integer move fails once it has taken this many steps.
    max_dive_steps: int = 25

    # Gaussian elimination.

    # The basis of a pool of cells is a dense square, which limits the size of the table.
    max_pool_cells: int = 6_000
    # A pool has the last pattern's cells, this many others for each, and this many more.
    pool_others_per_cell: int = 2
    pool_extra_cells: int = 200
    # The number of pools, the passes over each, and the effort for all of them.
    witness_leverage: float = 4.0
    vw: float = 0.1
    pools: int = 20
    passes_per_pool: int = 10
    elimination_effort: int = 120_000_000
    # How far being in the last pattern, chance and a low cost move a cell to the end of the order.
    primary_weight: float = 0.5
    random_weight: float = 0.7
    low_cost_weight: float = 0.3


SETTINGS = SuppressionSettings()
