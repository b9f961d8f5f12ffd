"""The effort spent on finding totals and subtotals, by the modules that totals.py calls."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass
class TotalSearchSettings:
    """Each limit trades the time spent on a large table against missing a sum that has no name.

    A *slice* is one combination of the labels of the other factors.
    """

    # Slices are sampled so that (nodes x slices) stays near this. The audit still uses them all.
    max_figures: int = 2_000_000
    # The printed figures from which their common step is estimated.
    max_figures_for_step: int = 10_000
    # Among more siblings than this, only the first, the last and the largest are tried as a total.
    max_total_candidates: int = 50
    # After so many groups without a total among their members, only promising labels are tried.
    max_groups_tried: int = 30
    # The slices in which runs of rows are summed. Those with the most printed figures are taken.
    max_slices_for_runs: int = 40
    # The most labels, or runs of them, for a search whose work is quadratic or worse.
    max_labels_compared: int = 300
    # The runs that the backtracking search for a partition into subtotals may test.
    max_tiling_steps: int = 5_000
    # Up to so many labels, every subset is tried as a sum; and so many are tested for each label.
    max_labels_enumerated: int = 14
    max_subsets: int = 12
    # The labels in one lattice. More are searched in windows of a third of this.
    max_labels_in_lattice: int = 150
    # The fully printed submatrices of one window, and the information that each should hold.
    max_submatrices: int = 8
    bits_per_label: float = 2.0
    # The sum of the squared dimensions of one factor's lattices, which holds the time to a second.
    max_lattice_work: int = 50_000
    # The other columns of figures that serve as evidence, in releases of at most so many rows.
    max_other_measures: int = 40
    max_rows_for_other_measures: int = 50_000
    # Of those with the fewest zeros, so many support a sum, and so many are searched one by one.
    max_measures_tested: int = 12
    max_measures_alone: int = 4


SETTINGS = TotalSearchSettings()
