"""Accept the sums that a factor's figures bear out, whatever its labels say.

Candidates come from runs of adjacent rows and from sum_search.py. One is accepted if its p-value
survives a Bonferroni correction for all sums of its shape, and if it is linearly independent of
those that are known. It goes into the tree where it fits, and otherwise becomes an `Equality`.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.privacy.reading import option_names, subtotals
from nfold_apps.privacy.reading.evidence import NodeFigures, SumFit, pool_fits
from nfold_apps.privacy.reading.settings import SETTINGS
from nfold_apps.privacy.reading.sum_search import candidate_sums
from nfold_apps.privacy.reading.trees import ROOT, Equality, LabelTree
from nfold_apps.privacy.release import Account
from nfold_apps.spelling import option
from nfold_apps.tables.wording import shown

# A run of rows is accepted at this level, with no correction, beside other runs that are proven.
_LIKELY_LEVEL = 0.05
# Below this corrected p-value, a sum that is not proven is audited as an alternative reading.
_PLAUSIBLE_LEVEL = 0.02
# The alternatives of one factor, each of which costs an audit.
_MOST_ALTERNATIVES = 6
# The known sums by which another measure is judged to add up.
_SUMS_CHECKED = 12


@dataclass(frozen=True)
class _Candidate:
    head: int
    parts: Array
    fit: SumFit
    # The sums of this shape that could have been tried.
    tries: int
    # Whether the parts are the rows next to the head.
    is_run: bool

    @property
    def is_proven(self) -> bool:
        return self.fit.is_proven(self.tries)


class SumFinder:
    """Finds and records the sums of one factor.

    `totals` are the nodes that stand for the factor's total. The list may grow between calls.
    `searches_widely` allows for sums whose parts are not next to them, which cost more to find.
    """

    def __init__(
        self,
        tree: LabelTree,
        figures: NodeFigures,
        totals: list[int],
        account: Account,
        *,
        searches_widely: bool,
    ) -> None:
        self._tree = tree
        self._figures = figures
        self._totals = totals
        self._account = account
        self._searches_widely = searches_widely
        self._plausible: list[_Candidate] = []

    def total_fit(self, parts: Array) -> SumFit:
        return pool_fits(self._figures.fit(total, parts) for total in self._totals)

    def accept_proven(self) -> bool:
        """Accept what is proven among the nodes as they stand. Return whether anything was."""
        tree = self._tree
        if not len(tree.children(ROOT)):
            return False
        candidates = sorted(self._candidates(), key=lambda c: (not c.is_proven, len(c.parts)))
        proven = [c for c in candidates if c.is_proven]
        self._plausible = [
            c
            for c in candidates[len(proven) :]
            if len(c.parts) > 1 and c.fit.holds and c.fit.p_value * c.tries < _PLAUSIBLE_LEVEL
        ]
        # That two labels are equal shows a group of one only where there are other groups.
        if not any(len(c.parts) > 1 for c in proven):
            return False
        neighbours = [
            c
            for c in candidates[len(proven) :]
            if c.is_run and c.fit.holds and c.fit.p_value < _LIKELY_LEVEL
        ]
        has_runs = any(c.is_run for c in proven)
        heads = [c.head for c in proven]
        known = tree.sum_count
        for candidate in proven:
            if candidate.head not in self._totals and self._is_new(candidate.head, candidate.parts):
                self._accept(candidate)
        for candidate in neighbours if has_runs else ():
            if not np.isin(candidate.parts, heads).any() and self._nests(candidate):
                self._accept(candidate)
        self.accept_breakdowns([c.parts for c in proven if c.head in self._totals])
        return tree.sum_count > known

    def offer_plausible(self) -> None:
        """Note the sums that are likely but not proven as alternatives, or adopt one."""
        likeliest = sorted(self._plausible, key=lambda c: c.fit.p_value * c.tries)
        for candidate in likeliest[:_MOST_ALTERNATIVES]:
            if self._account.adopts(self._doubt(candidate.head, candidate.parts), warns=False):
                if candidate.head in self._totals:
                    self.accept_breakdowns([candidate.parts])
                elif self._is_new(candidate.head, candidate.parts):
                    self._accept(candidate)

    def accept_breakdowns(self, breakdowns: list[Array]) -> None:
        """Accept several sets of nodes that each add up to the total, if all of them do not.

        The first stays at the top of the tree. The other top nodes are then no parts of that sum.
        """
        tree = self._tree
        roots = tree.children(ROOT)
        if not breakdowns or self.total_fit(roots).holds:
            return
        breakdowns = list(map(self._collapsed, breakdowns))
        first = next((parts for parts in breakdowns if np.isin(parts, roots).all()), None)
        if first is None:
            return
        others = roots[~np.isin(roots, first)]
        if len(others):
            tree.is_apart[others] = True
            tree.describe_sum(self._totals[0], first, "by the figures")
        for parts in breakdowns:
            if self._is_new(self._totals[0], parts):
                self._equate(self._totals[0], parts, "by the figures")
        self._place_leftovers(others[~np.isin(others, np.concatenate(breakdowns))], first)

    def _place_leftovers(self, leftovers: Array, first: Array) -> None:
        """Labels in no breakdown are further ones if their figures say so, else just within it."""
        tree, total = self._tree, self._totals[0]
        sums = [Equality.of(ROOT, first), *tree.equalities]
        leftovers = np.array([n for n in leftovers if not self._joins(int(n), sums)], int)
        tilings = subtotals.propose_breakdowns(self._figures, leftovers, total)
        if len(tilings) == 1 and all(self._figures.fit(total, run).matches for run in tilings[0]):
            for run in tilings[0]:
                self._equate(total, run, "by the figures")
            return
        runs = {run.tobytes(): run for tiling in tilings for run in tiling}
        for run in list(runs.values())[:_MOST_ALTERNATIVES]:
            if self._account.adopts(self._doubt(total, run), warns=False):
                self._equate(total, run, "as an alternative")
        for node in leftovers:
            tree.equalities.append(Equality.of(ROOT, np.array([node]), is_exact=False))

    def _joins(self, node: int, sums: list[Equality]) -> bool:
        """Add a node to the sum that is printed next to it, if it is zero wherever that matched."""
        tree = self._tree
        order = tree.in_printed_order(np.flatnonzero(tree.is_live))
        at = int(np.flatnonzero(order == node)[0])
        for neighbour in (*order[max(at - 1, 0) : at], *order[at + 1 : at + 2]):
            for k, known in enumerate(sums):
                head = self._totals[0] if known.whole[0] == ROOT else int(known.whole[0])
                if neighbour in known.parts and known.is_exact:
                    parts = np.append(known.parts, node)
                    before, after = (self._figures.fit(head, p) for p in (known.parts, parts))
                    if after.contradictions <= before.contradictions:
                        sums[k] = Equality(known.whole, parts)
                        tree.is_apart[node] = k > 0
                        tree.equalities[:] = sums[1:]
                        return True
        return False

    def _candidates(self) -> Iterator[_Candidate]:
        tree, figures = self._tree, self._figures
        roots = tree.children(ROOT)
        found = [
            pair for runs in subtotals.propose_by_runs(figures, roots) for pair in runs.items()
        ]
        nodes = roots
        if self._searches_widely:
            # An only child is equal to its parent, which stands for it.
            sizes = tree.child_counts()
            is_distinct = tree.is_live & ((tree.parent == ROOT) | (sizes[tree.parent] > 1))
            if is_distinct.sum() <= SETTINGS.max_labels_in_lattice:
                nodes = tree.in_printed_order(np.flatnonzero(is_distinct))
            heads = np.flatnonzero(sizes[:-1] > 1)[:_SUMS_CHECKED].tolist()
            known = [(head, tree.children(head)) for head in heads]
            found += candidate_sums(figures, np.append(nodes, self._totals[:1]).astype(int), known)
        position = {int(node): k for k, node in enumerate(roots)}
        seen = set()
        for head, parts in found:
            key = (head, frozenset(parts.tolist()))
            if key in seen or not key[1].isdisjoint(self._totals):
                continue
            seen.add(key)
            is_total = head in self._totals
            places = [position.get(node, -2) for node in key[1] | (set() if is_total else {head})]
            are_adjacent = min(places) >= 0 and max(places) - min(places) < len(places)
            is_run = are_adjacent and position.get(head) in (min(places), max(places))
            if is_run:  # Each label was tried in both directions.
                tries = 2 * len(roots)
            elif are_adjacent and is_total:
                tries = len(roots) ** 2 // 2
            else:
                subsets = math.comb(len(nodes), len(parts)) * len(parts)
                tries = min(subsets * (1 if is_total else len(nodes)), 10**300)
            fit = self.total_fit(parts) if is_total else figures.fit(head, parts)
            yield _Candidate(head, tree.in_printed_order(parts), fit, tries, is_run)

    def _is_new(self, head: int, parts: Array) -> bool:
        """Whether a sum is linearly independent of the tree's and of the further equalities."""
        tree = self._tree

        def over_leaves(equality: Equality) -> Array:
            return tree.leaf_counts(equality.whole) - tree.leaf_counts(equality.parts)

        vector = over_leaves(Equality.of(head, parts))
        known = [over_leaves(equality) for equality in tree.equalities if equality.is_exact]
        if not known or not vector.any():
            return bool(vector.any())
        return bool(np.linalg.matrix_rank([*known, vector]) > np.linalg.matrix_rank(known))

    def _collapsed(self, parts: Array) -> Array:
        """The parts, with each complete set of siblings replaced by its parent."""
        tree = self._tree
        sizes = tree.child_counts()
        while True:
            parents, counts = np.unique(tree.parent[parts], return_counts=True)
            complete = parents[(counts == sizes[parents]) & (parents != ROOT)]
            if not len(complete):
                return parts
            parts = np.append(parts[~np.isin(tree.parent[parts], complete)], complete)

    def _nests(self, candidate: _Candidate) -> bool:
        """Whether the tree can take this sum: the head has no parts, and the parts no parent."""
        tree, parts = self._tree, self._collapsed(candidate.parts)
        are_free = (tree.parent[parts] == ROOT).all() and not tree.is_apart[parts].any()
        has_parts = (tree.parent == candidate.head).any() or tree.is_apart[candidate.head]
        return bool(are_free and not has_parts and not tree.leaf_counts(parts)[candidate.head])

    def _accept(self, candidate: _Candidate) -> None:
        tree, head, parts = self._tree, candidate.head, self._collapsed(candidate.parts)
        while len(only := tree.children(head)) == 1:
            head = int(only[0])
        candidate = replace(candidate, head=head)
        roots = tree.children(ROOT)
        if self._nests(candidate):
            before, after = (self.total_fit(top) for top in (roots, roots[~np.isin(roots, parts)]))
            if not before.holds or after.holds:
                tree.nest(head, parts, "by the figures")
        elif len(parts) == 1 and self._nests(
            reverse := _Candidate(int(parts[0]), np.array([head]), candidate.fit, 1, False)
        ):
            self._accept(reverse)
        elif not (self._totals and self.total_fit(roots).holds):
            # Whichever side is not yet counted in the tree must stay out of the total.
            has_parts = (tree.parent == head).any() or tree.parent[head] != ROOT
            outside = parts if has_parts else np.array([head])
            outside = outside[tree.parent[outside] == ROOT]
            inside = tree.leaf_counts(np.array([head]) if has_parts else parts)
            if not (tree.leaf_counts(outside) * inside).any():
                tree.is_apart[outside] = True
            self._equate(head, parts, "by the figures")

    def _equate(self, head: int, parts: Array, evidence: str) -> None:
        self._tree.equalities.append(Equality.of(head, parts))
        self._tree.describe_sum(head, parts, evidence)

    def _doubt(self, head: int, parts: Array) -> str:
        tree = self._tree
        return (
            f"In {shown(tree.column.name)}, {tree.name(head)} may be the sum of "
            f"{tree.names(parts)}, but the figures are too few to prove it. If it is, list those "
            f"parts in {option_names.hierarchies()}, or name their breakdown in a column for "
            f"{option('breakdowns')}."
        )
