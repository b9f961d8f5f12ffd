"""The effort spent on finding totals and subtotals, in totals.py, subtotals.py and evidence.py."""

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


SETTINGS = TotalSearchSettings()
