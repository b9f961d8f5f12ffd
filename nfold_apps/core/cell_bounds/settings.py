"""The thresholds that choose a method or an effort for cell bounds.

They trade one method's running time against another's. None affects whether a bound is valid.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple


class PushEffort(NamedTuple):
    """The limits on one round of searches for single bounds."""

    # The work that the search for one bound may take.
    work: int
    # The number of failures in a row, or in excess of successes, that ends the round.
    patience: int


@dataclass
class CellBoundsSettings:
    """Sizes count free variables, and work counts visited matrix entries."""

    # Presolve.

    # Aggregation needs this many doubleton equations for each free variable.
    min_doubleton_share: float = 0.25
    # It ends with a round that removes less than this share of the variables.
    min_share_per_round: float = 0.01

    # The first solution.

    # Up to this size, HiGHS is done before the kernels would have loaded.
    few_variables: int = 400
    # Independent components go to the solver in batches of about this size.
    batch_variables: int = 1_500
    # The n-fold engine needs more than `few_bricks` bricks for each `linking_rows_per_group`
    # linking rows. With fewer, local search beats rounding the relaxation.
    few_bricks: int = 12
    linking_rows_per_group: int = 12
    # Local search also wins where the estimated work of factoring one brick exceeds this.
    max_brick_work: int = 100_000
    # Up to this many nonzeros, a lattice test for integer solvability precedes branching.
    max_lattice_test_entries: int = 20_000

    # The order of stages.

    # With more nonzeros than this times `few_variables`, even a small system is slow for HiGHS.
    entries_per_variable: int = 12
    # Above this size, a brief effort consists of short ejection chains alone.
    many_variables: int = 20_000
    # Testing this many values one by one is quicker than compiling the ejection chains.
    few_values: int = 50
    # Up to this many nonzeros, the stride of a variable's values is read from the lattice.
    max_stride_entries: int = 100_000

    # Subproblems for HiGHS.

    # A system up to this size is not split into connected components.
    max_unsplit_variables: int = 400
    # Up to this size, a warm-started LP on a full component is the quickest method.
    max_lp_variables: int = 4_000
    # Above this size, neighbourhoods and a longer local search precede the LPs on a component.
    max_cheap_lp_variables: int = 1_000
    neighbourhood_variables: int = 150
    # These two end after so many consecutive failures.
    max_failed_neighbourhoods: int = 20
    patience_before_lp: int = 3
    # Up to this size, branching is quick enough for a brief effort.
    max_brief_mip_variables: int = 450
    # The total size of the partner bricks that absorb one brick's changes in the linking rows.
    partner_variables: int = 500
    # Bricks are solved one at a time only if their median size is at most this.
    max_brick_variables: int = 300
    # With more nonzeros than this per variable, most rows are redundant, and are worth removing.
    dense_entries_per_variable: int = 12
    # The most variables that a dive fixes for one bound.
    max_dive_steps: int = 30
    # Probing stops after this many consecutive probes that prove nothing.
    max_failed_probes: int = 100

    # Local search.

    # A vertex with more fractional values than this goes to local search rather than to a dive.
    few_fractions: int = 20
    # The most sweeps of proportional fitting, and how many of them keep sums off their bounds.
    fitting_sweeps: int = 120
    centring_sweeps: int = 30
    # The work of one burst of local search: so much per nonzero, up to a limit.
    burst_work_per_entry: int = 500
    max_burst_work: int = 30_000_000
    # The search gives up after this many bursts without a new low in violated rows.
    max_stalled_bursts: int = 12
    # Perturbation works on the full table, so it pays only while this share of it is open.
    min_open_share_to_perturb: float = 0.02
    # The work that one perturbation may take per nonzero, and per variable that it closes.
    perturbation_work_per_entry: int = 100
    perturbation_work_per_closed: int = 300_000
    # The rounds on single bounds: early on, and before branching on a large component.
    brief_pushes: tuple[PushEffort, ...] = (PushEffort(100_000, 60), PushEffort(1_000_000, 16))
    pushes_before_probing: tuple[PushEffort, ...] = (PushEffort(1_000_000, 60),)
    pushes_after_probing: tuple[PushEffort, ...] = (PushEffort(10_000_000, 12),)
    # Basis reduction takes about a second for 250 variables, and cannot be interrupted.
    max_lattice_variables: int = 400

    # Tree search, for systems with weighted rows.

    # For a first solution. The work is for each entry of the row that is being repaired.
    tree_fitting_work: int = 100_000
    tree_fitting_patience: int = 50
    # The rounds on single bounds.
    tree_pushes: tuple[PushEffort, ...] = (PushEffort(30_000, 2_000), PushEffort(3_000_000, 30))
    # The least length of a ray of a continuous system, in the solver's units.
    ray_length: float = 1_000.0

    # Continuous systems.

    # Up to this many variables with inexact bounds are all refined.
    few_inexact_variables: int = 200
    # Of more, only those are refined whose margin exceeds this share of their interval's width.
    max_relative_margin: float = 1e-6
    # Up to this size, LPs are done before the kernels would be compiled.
    quick_lp_variables: int = 1_500

    # Irreducible subsets.

    # After this many tests the subset is returned as it is: sufficient, but perhaps not minimal.
    max_deletion_tests: int = 400
    # A subset up to this size is reduced further with exact bounds in place of the shuttle's.
    few_statements: int = 60


SETTINGS = CellBoundsSettings()
