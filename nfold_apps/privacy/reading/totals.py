"""Inference of a factor's total and hierarchy from its labels and the additivity of the figures.

Tools such as tau-Argus are told the total's code and the hierarchy. A published table states
neither, and every additivity relation that is missed makes the cells look safer than they are. So
we search greedily, from the strongest evidence to the weakest: stated totals, codes and names, and
then the figures alone. subtotals.py proposes the sums, and evidence.py tests them.

A sum is accepted, and stated as a fact, if it has a name that no figure contradicts, or if the
figures rule out chance. Weaker evidence leaves a doubt.
"""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.privacy.reading import option_names, subtotals
from nfold_apps.privacy.reading.evidence import NodeFigures, SumFit, pool_fits
from nfold_apps.privacy.reading.settings import SETTINGS
from nfold_apps.privacy.reading.stack import STATED_TOTAL, USUAL_TOTAL, RowStack
from nfold_apps.privacy.reading.subtotals import Families
from nfold_apps.privacy.reading.trees import ROOT, LabelTree
from nfold_apps.privacy.release import PRINTED, Account
from nfold_apps.spelling import option
from nfold_apps.tables.vocabulary import NAMES_TOTAL, ORDINARY
from nfold_apps.tables.wording import listing, shown

# Evidence that is too weak to act on gives a warning below this p-value. The level is lax, as a
# needless warning costs less than a missed sum.
_WARNING_LEVEL = 0.2
# The stricter level for a sum that holds only roughly, or that is accepted beside proven ones.
_LIKELY_LEVEL = _WARNING_LEVEL / 4
# Longer lists of subtotals, and of the parts of one, are cut short to keep the sentence readable.
_SUBTOTALS_STATED = 5
_PARTS_STATED = 3


class TotalFinder:
    """Finds the totals and subtotals of one factor, and records them in its tree.

    `others` are the trees of the other factors. `trusts_names` is False in a second attempt, after
    a sum that was accepted on its name has made the tables disagree.
    """

    def __init__(
        self,
        stack: RowStack,
        tree: LabelTree,
        others: list[LabelTree],
        trusts_names: bool,
        account: Account,
    ) -> None:
        self._stack = stack
        self._tree = tree
        self._others = others
        self._trusts_names = trusts_names
        self._account = account
        self._factor = shown(tree.column.name)
        # The nodes accepted as the total, which frames may spell in different ways.
        self._totals: list[int] = []
        # A phrase for each accepted subtotal.
        self._subtotals: list[str] = []
        # Whether some sum was taken on its name alone.
        self.relies_on_names = False

    @cached_property
    def _figures(self) -> NodeFigures:
        return NodeFigures(self._stack, self._tree, self._others)

    def run(self) -> None:
        """Change the tree in place, and add the facts and doubts to the account."""
        tree = self._tree
        self._accept_stated_totals()
        if len(tree.chain) > 1:
            self._find_group_totals()
        roots = tree.children(ROOT)
        if not tree.column.may_have_total or tree.column.is_level.any() or not len(roots):
            self._accept_named_totals(roots)
            return
        if not self._is_confirmed():
            for propose in (subtotals.propose_by_prefix, subtotals.propose_by_containment):
                self._nest_by_labels(propose(tree, tree.children(ROOT)))
            self._nest_by_names()
        self._find_total()
        while not self._is_confirmed() and self._nest_by_figures():
            self._find_total()
        if self._totals and not self._total_fit().holds:
            self._nest_by_tiling(self._totals[0])
        elif not self._totals and self._trusts_names:
            for node in self._ranked(tree.children(ROOT), NAMES_TOTAL)[:1]:
                self._nest_by_tiling(node)
                self._find_total()
        if not self._totals:
            self._doubt_missed_sums()
        if self._subtotals:
            found = listing(self._subtotals, len(self._subtotals), _SUBTOTALS_STATED)
            self._account.facts.append(f"Subtotals of {self._factor}: {found}.")

    def _accept_total(self, node: int, evidence: str) -> None:
        """Make a node stand for the factor's total. Its children move up to the root."""
        tree = self._tree
        tree.parent[tree.parent == node] = ROOT
        tree.stands_for[node] = ROOT
        self._totals.append(node)
        self._account.facts.append(f"The total of {self._factor} is {tree.name(node)}: {evidence}.")

    def _ranked(self, nodes: Array, min_rank: int) -> list[int]:
        """The nodes of at least this rank, by falling rank and then by falling magnitude."""
        nodes = nodes[self._tree.total_rank[nodes] >= min_rank]
        sizes = self._figures.magnitude(nodes) if len(nodes) > 1 else np.zeros(len(nodes))
        return list(map(int, nodes[np.lexsort((-sizes, -self._tree.total_rank[nodes]))]))

    def _is_beside_total(self, node: int) -> bool:
        """Whether a node occurs in a slice with the total, and so is no other spelling of it."""
        return any(self._figures.share_a_slice(node, total) for total in self._totals)

    def _accept_stated_totals(self) -> None:
        """Accept, without a test, the labels that `total=` names, or else "Total" and "All"."""
        for node in self._ranked(np.flatnonzero(self._tree.parent == ROOT), USUAL_TOTAL):
            if not self._is_beside_total(node):
                is_stated = self._tree.total_rank[node] == STATED_TOTAL
                self._accept_total(
                    node, "it was named as such" if is_stated else "its name says so"
                )

    def _total_fit(self, parts: Array | None = None) -> SumFit:
        """How well the total fits the sum of `parts`, which are by default the top nodes."""
        parts = self._tree.children(ROOT) if parts is None else parts
        return pool_fits(self._figures.fit(total, parts) for total in self._totals)

    def _is_confirmed(self) -> bool:
        """Whether printed figures add up to the total, so that no subtotal can be among them."""
        return bool(self._totals) and (fit := self._total_fit()).holds and fit.matches > 0

    def _accept_named_totals(self, roots: Array) -> None:
        """Accept the labels that resemble a total, where the figures allow it."""
        named = self._ranked(roots, ORDINARY + 1) if self._trusts_names else []
        for node in named:
            # A node that already has parts would be the total of two breakdowns.
            if self._is_beside_total(node) or (self._tree.parent == node).any():
                continue
            spellings = [n for n in named if n == node or not self._figures.share_a_slice(n, node)]
            parts = roots[~np.isin(roots, [*spellings, *self._totals])]
            fit = self._figures.fit(node, parts)
            is_blank = self._tree.label(node) is None
            if len(parts) and (fit.holds or fit.is_proven(1)):
                self.relies_on_names |= not (fit.is_proven(1) or is_blank)
                self._accept_total(node, f"it reads like one, and {fit.in_words}")
            elif is_blank and (rough := self._figures.fit(node, parts, roughly=True)).matches:
                # A blank cannot be a level. The audit will find a conflict and suggest rounding.
                self._accept_total(node, f"it reads like one, and roughly {rough.in_words}")

    def _total_candidates(self, nodes: Array) -> Array:
        """The nodes to try as the sum of their siblings: all, or the first, last and largest."""
        if len(nodes) <= SETTINGS.max_total_candidates:
            return nodes
        return np.unique([nodes[0], nodes[-1], nodes[np.argmax(self._figures.magnitude(nodes))]])

    def _find_total(self) -> None:
        """Seek the total among the top nodes: by name, as the only top node, or by the figures."""
        tree = self._tree
        self._accept_named_totals(tree.children(ROOT))
        roots = tree.children(ROOT)
        if len(roots) == 1 and (tree.parent == roots[0]).any() and len(tree.chain) == 1:
            self._accept_total(int(roots[0]), "all other labels lie within it")
        elif len(roots) > 2 and not self._totals:
            for node in self._total_candidates(roots):
                fit = self._figures.fit(node, roots[roots != node])
                if fit.is_proven(len(roots)) and not (tree.parent == node).any():
                    self._accept_total(int(node), fit.in_words)
                    return

    def _find_group_totals(self) -> None:
        """Find subtotals that stand in a finer column, as "North" may among the towns of North.

        Only groups of a coarser column that have no row themselves are searched.
        """
        tree = self._tree
        if not tree.column.may_have_total:
            return
        lacks_row = np.bincount(tree.of_row + 1, minlength=len(tree.parent) + 1)[1:] == 0
        members = np.flatnonzero((tree.parent != ROOT) & lacks_row[tree.parent])
        members = members[np.argsort(tree.parent[members], kind="stable")]
        groups = np.split(members, np.flatnonzero(np.diff(tree.parent[members])) + 1)
        groups = [siblings for siblings in groups if len(siblings) > 1]
        candidates = self._group_total_candidates(groups)

        # If most groups have such a member, that is how the table is laid out.
        is_layout = len(groups) > 1 and len(candidates) > len(groups) / 2
        fits = (fit for fit, _ in candidates.values())
        is_layout_proven = is_layout and pool_fits(fits).is_proven(len(groups))
        for node, (fit, is_namesake) in candidates.items():
            is_named = self._trusts_names and (
                tree.total_rank[node] > ORDINARY or (is_namesake and is_layout)
            )
            if is_named or is_layout_proven or fit.is_proven(len(members)):
                self.relies_on_names |= not fit.is_proven(1)
                tree.stands_for[node] = tree.parent[node]
                self._subtotals.append(f"{tree.name(node)} for {tree.name(tree.parent[node])}")
            elif fit.p_value * len(members) < _WARNING_LEVEL or is_layout:
                self._doubt_subtotal(node)

    def _group_total_candidates(self, groups: list[Array]) -> dict[int, tuple[SumFit, bool]]:
        """At most one member of each group, with its fit and whether it has the group's label."""
        tree = self._tree
        candidates: dict[int, tuple[SumFit, bool]] = {}
        for tried, siblings in enumerate(groups):
            ranks = tree.total_rank[siblings]
            if tried >= SETTINGS.max_groups_tried and not candidates and not ranks.any():
                continue
            group_label = str(tree.label(tree.parent[siblings[0]]))
            likeliest_first = siblings[np.lexsort((-self._figures.magnitude(siblings), -ranks))]
            for node in likeliest_first[:2]:
                fit = self._figures.fit(node, siblings[siblings != node])
                is_namesake = str(tree.label(node)) == group_label
                if fit.holds and (tree.total_rank[node] > ORDINARY or is_namesake or fit.matches):
                    candidates[int(node)] = fit, is_namesake
                    break
        return candidates

    def _nest(self, families: Families, evidence: str) -> None:
        """Accept these subtotals: each becomes the parent of its parts."""
        tree = self._tree
        for node, parts in families.items():
            tree.parent[parts] = node
            members = listing(map(tree.name, parts), len(parts), _PARTS_STATED)
            self._subtotals.append(f"{tree.name(node)} = {members} ({evidence})")

    def _keeps_total(self, families: Families) -> bool:
        """Whether the total, if there is one, fits at least as well with these subtotals."""
        roots = self._tree.children(ROOT)
        rest = roots[~np.isin(roots, np.concatenate(list(families.values())))]
        return self._total_fit(rest).contradictions <= self._total_fit(roots).contradictions

    def _without_nested(self, families: Families) -> Families:
        """The families whose subtotal has no parts yet. A tree cannot give it a second set."""
        has_parts = np.isin(list(families), self._tree.parent)
        return {
            n: parts
            for (n, parts), taken in zip(families.items(), has_parts, strict=True)
            if not taken
        }

    def _nest_by_labels(self, proposals: Iterable[Families]) -> None:
        """Accept the first proposal from codes or bands that the figures bear out."""
        for families in map(self._without_nested, proposals):
            fits = {node: self._figures.fit(node, parts) for node, parts in families.items()}
            holding = {node: families[node] for node, fit in fits.items() if fit.holds}
            if not holding or not self._keeps_total(holding):
                continue
            fit = pool_fits(fits[node] for node in holding)
            all_hold = len(holding) == len(fits)
            has_sum = any(fits[node].matches and len(parts) > 1 for node, parts in holding.items())
            repairs_total = self._totals and not self._total_fit().holds
            if fit.is_proven(len(fits) ** 2) or (all_hold and (has_sum or repairs_total)):
                self.relies_on_names |= not fit.is_proven(1)
                self._nest(holding, "by its label")
                partly_holding = [n for n in fits if n not in holding and fits[n].matches]
                if partly_holding:
                    self._doubt_subtotal(partly_holding[0])
                return
            if all_hold and any(len(parts) > 1 for parts in holding.values()):
                self._doubt_subtotal(next(iter(holding)))

    def _nest_by_names(self) -> None:
        """Accept labels that resemble subtotals, one tier of the hierarchy in each pass."""
        tree = self._tree
        while self._trusts_names:
            roots = tree.children(ROOT)
            is_named = (tree.total_rank[roots] > ORDINARY) & ~np.isin(roots, tree.parent)
            # Spellings of one total are no subtotals, and a lone name is first tried as the total.
            named = roots[is_named]
            has_rival = self._figures.has_row[named].sum(axis=0).max(initial=0) > 1
            if not (has_rival or any(map(self._is_beside_total, named))):
                return
            families = subtotals.propose_by_name(self._figures, roots, is_named)
            if not self._totals:
                families = {
                    n: parts for n, parts in families.items() if tree.total_rank[n] < NAMES_TOTAL
                }
            if not families or not self._keeps_total(families):
                return
            self.relies_on_names = True
            self._nest(families, "by its name")

    def _nest_by_figures(self) -> bool:
        """Accept one tier of subtotals that are sums of adjacent rows. Return whether any were."""
        roots = self._tree.children(ROOT)
        largest: Families = {}
        for proposed in subtotals.propose_by_runs(self._figures, roots):
            fits = {
                n: self._figures.fit(n, run) for n, run in self._without_nested(proposed).items()
            }
            # Each label was tried in both directions.
            proven = {n for n, fit in fits.items() if fit.is_proven(2 * len(roots))}
            if not any(len(proposed[node]) > 1 for node in proven):
                continue
            # Take disjoint runs greedily: proven ones first, and short ones first. Once some
            # subtotals are proven, weaker evidence is enough for their neighbours.
            families: Families = {}
            taken: set[int] = set()
            heads = set(proven)
            for node in sorted(fits, key=lambda n: (n not in proven, len(proposed[n]))):
                run = set(map(int, proposed[node]))
                is_likely = fits[node].holds and fits[node].p_value < _LIKELY_LEVEL
                overlaps = bool(run & (taken | heads)) or node in taken
                if (node in proven or is_likely) and not overlaps:
                    families[node] = proposed[node]
                    taken |= run
                    heads.add(node)
            largest = max(largest, families, key=len)
        if largest and self._keeps_total(largest):
            self._nest(largest, "by the figures")
            return True
        return False

    def _nest_by_tiling(self, total: int) -> None:
        """Accept the subtotals that make `total` add up, if only one set of them does."""
        roots = self._tree.children(ROOT)
        families = subtotals.propose_by_tiling(self._figures, roots[roots != total], total)
        if families and families == self._without_nested(families):
            self._nest(families, "the only way for the total to add up")

    def _doubt_missed_sums(self) -> None:
        """With no total found, warn of the label that is likeliest to be a total or subtotal."""
        roots = self._tree.children(ROOT)
        if len(roots) < 2:
            return
        has_hidden = bool((self._stack.given != PRINTED).any())
        suspect = self._suspect_by_name(roots) or self._suspect_by_figures(roots, has_hidden)
        if suspect:
            self._doubt_total(*suspect)
        elif has_hidden and (node := self._suspect_subtotal(roots)) is not None:
            self._doubt_subtotal(node)

    def _suspect_by_name(self, roots: Array) -> tuple[int, str] | None:
        """A label that resembles a total but was not accepted, and the reason to give."""
        tree, figures = self._tree, self._figures
        for node in self._ranked(roots, ORDINARY + 1):
            is_small = (
                figures.magnitude(roots).max() > 2 * figures.magnitude(np.array([node]))[0] > 0
            )
            if tree.label(node) is not None and (
                tree.total_rank[node] >= NAMES_TOTAL or not is_small
            ):
                return node, "reads like a total, but the figures do not bear that out"
        return None

    def _suspect_by_figures(self, roots: Array, has_hidden: bool) -> tuple[int, str] | None:
        """A label whose figures weakly suggest a total, and the reason to give."""
        if len(roots) <= 2:
            return None
        figures = self._figures
        for node in self._total_candidates(roots):
            parts = roots[roots != node]
            exact = figures.fit(node, parts)
            rough = figures.fit(node, parts, roughly=True)
            # Totals usually come first or last, so those two places are tested as a pair.
            is_outer = node in (roots[0], roots[-1])
            tries = 2 if is_outer else len(roots)
            is_positive = (figures.lower[node] > 0)[figures.has_row[node]].any()
            if exact.holds and exact.matches and exact.p_value * tries < _WARNING_LEVEL:
                return node, f"may be a total: {exact.in_words}"
            if rough.matches > rough.contradictions and rough.p_value * tries < _LIKELY_LEVEL:
                return node, "is mostly near the sum of the other labels"
            if exact.holds and is_outer and has_hidden and is_positive:
                return node, "is large enough to be the total in every group"
            if has_hidden and (times := figures.multiple(node, parts)):
                return node, f"may be a total: the others add up to {times} times it"
        return None

    def _suspect_subtotal(self, roots: Array) -> int | None:
        """The likeliest of some labels that, taken together, seem to be sums of adjacent rows."""
        for families in subtotals.propose_by_runs(self._figures, roots):
            fits = {n: self._figures.fit(n, run) for n, run in families.items() if len(run) > 1}
            likely = {n: fit for n, fit in fits.items() if fit.holds and fit.matches}
            tries = len(roots) ** len(likely)
            if likely and pool_fits(likely.values()).p_value * tries < _WARNING_LEVEL:
                return min(likely, key=lambda n: likely[n].p_value)
        return None

    def _doubt_total(self, node: int, why: str) -> None:
        tree, factor = self._tree, self._factor
        stated = option_names.total(tree.column.name, shown(tree.label(node) or ""))
        advice = (
            f"If it is the total, pass {stated}, with {option_names.hierarchies()} if other labels "
            f"are subtotals, and {option('rounded_to')} if the figures are rounded."
        )
        if (tree.parent == node).any():
            why = "has parts of its own, and may be the total of the other labels too"
            advice = "If the column holds two breakdowns of one total, leave out the rows of one."
        self._account.doubts.append(
            f"In {factor}, {tree.name(node)} {why}. It was read as an ordinary level. {advice} "
            f"If {factor} has no total, {option_names.no_total(tree.column.name)} says so."
        )

    def _doubt_subtotal(self, node: int) -> None:
        self._account.doubts.append(
            f"In {self._factor}, {self._tree.name(node)} may be a subtotal of other labels, but "
            "was read as an ordinary level. If it is one, list its parts in "
            f"{option_names.hierarchies()}."
        )
