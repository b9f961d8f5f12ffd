"""Who contributes how much to each figure of a table of amounts, and what that asks for."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from nfold_apps.core.arrays import Array, by_group
from nfold_apps.core.suppression.incremental_audit import IncrementalAudit
from nfold_apps.core.suppression.problem import Requirement
from nfold_apps.privacy.protecting.confidential import Confidential, Wishes
from nfold_apps.privacy.protecting.hidden_sums import HiddenSums
from nfold_apps.privacy.protecting.rules import Rules


class Contributions:
    """Arrays run over the table's variables. A contributor's records in one figure count as one."""

    def __init__(
        self, table: Confidential, cells: Array, contributors: Array, amounts: Array, rules: Rules
    ) -> None:
        from scipy.sparse import coo_array, vstack

        self._rules, release, count = rules, table.release, int(contributors.max()) + 1
        # The imaginary part keeps an entry for a contributor of nothing.
        self._matrix = vstack(
            [
                coo_array(
                    (amounts + 1j, (release.sum_of_cell(pattern)[cells], contributors)),
                    (release.count_of(pattern), count),
                ).tocsr()
                for pattern in table.equations.first
            ],
            format="csr",
        )
        starts, shares = self._matrix.indptr, self._matrix.data.real
        heads = np.diff(starts)
        owners = np.repeat(np.arange(len(heads)), heads)
        ranks, largest = (
            np.arange(len(owners)) - starts[owners],
            np.zeros((len(heads), rules.depth)),
        )
        is_top = ranks < rules.depth
        largest[owners[is_top], ranks[is_top]] = shares[np.lexsort((-shares, owners))][is_top]
        self.levels = rules.levels(table.values, largest)
        reporting = np.bincount(owners, shares > 0, len(heads))
        self.has_few = self._are_few(heads, reporting)
        # The only contributor of each figure that has just one; -1 for the others.
        self.lone = np.where(heads == 1, np.append(self._matrix.indices, -1)[starts[:-1]], -1)
        # The contributor whose amount is the whole figure, and from whom it needs no protection.
        self.holder, is_whole = self.lone.copy(), (shares > 0) & (reporting[owners] == 1)
        self.holder[owners[is_whole]] = self._matrix.indices[is_whole]

    def of_sum(self, figures: tuple[int, ...]) -> tuple[bool, float]:
        """Whether the sum of some figures that do not overlap is sensitive, and its level."""
        rows = self._matrix[list(figures)]
        shares = np.bincount(np.unique(rows.indices, return_inverse=True)[1], rows.data.real)
        largest = np.sort(np.append(shares, np.zeros(self._rules.depth)))[::-1]
        level = float(self._rules.levels(np.array(shares.sum()), largest))
        return level > 0 or bool(self._are_few(np.array(len(shares)), (shares > 0).sum())), level

    def _are_few(self, heads: Array, reporting: Array) -> Array:
        """Contributors of nothing do not shield those who report an amount."""
        return np.asarray(self._rules.are_few(heads) | self._rules.are_few(reporting))


class Guards:
    """The demands that only show in a pattern: against lone contributors, and on sums."""

    def __init__(
        self, contributions: Contributions, table: Confidential, wishes: Wishes, min_width: float
    ) -> None:
        self.contributions, self._wishes, self.min_width = contributions, wishes, min_width
        self._shown_as = table.shown_as
        lone = by_group(contributions.lone)
        self._own = {
            owner: tuple(figures.tolist()) for owner, figures in lone.items() if owner >= 0
        }
        self._sums = HiddenSums(table)
        self._last = np.zeros(len(table.values), bool)

    def __call__(self, watch: IncrementalAudit) -> Iterator[Requirement]:
        yield from self._against_lone_contributors(watch)
        changed = np.flatnonzero((watch.is_hidden != self._last)[self._shown_as])
        self._last = watch.is_hidden.copy()
        for parts in self._sums.affected_by(watch.figures.rows_with(changed), watch.is_hidden):
            yield from self._on_sum(parts)

    def _against_lone_contributors(self, watch: IncrementalAudit) -> Iterator[Requirement]:
        """A move that touches a contributor's own figure is one that they can rule out."""
        lone, holder = self.contributions.lone, self.contributions.holder
        for k in sorted(watch.changed):
            demand = watch.demands[k]
            if len(demand.figures) == 1 and not demand.known:
                owners = {int(lone[figure]) for move in watch.moves[k] for figure in move}
                for owner in sorted(owners - {-1, int(holder[demand.figures[0]])}):
                    # Their own part may be all that could fall, so they are owed the rise alone.
                    yield demand._replace(lower_level=0.0, known=self._own[owner])

    def _on_sum(self, parts: Array) -> Iterator[Requirement]:
        """A total gives away the sum of these hidden parts."""
        primaries = parts[self._wishes.is_primary[parts]]
        for own in {tuple(parts.tolist()), tuple(primaries.tolist())} if len(primaries) else ():
            if len(own) > 1:
                is_sensitive, level = self.contributions.of_sum(own)
                if is_sensitive:
                    yield Requirement(own, 0.0, level, self.min_width)
