"""Inference of a factor's total and hierarchy from its labels and the additivity of the figures.

Tools such as tau-Argus are told the total's code and the hierarchy. A published table states
neither, and every additivity relation that is missed makes the cells look safer than they are. So
we search greedily, from the strongest evidence to the weakest: stated totals, codes and names, and
then the figures alone (found_sums.py). subtotals.py proposes the sums that labels suggest, and
evidence.py tests them.

A sum is accepted, and stated as a fact, if it has a name that no figure contradicts, or if the
figures rule out chance. Weaker evidence (suspects.py) leaves an alternative reading.
"""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.privacy.reading import option_names, subtotals, suspects
from nfold_apps.privacy.reading.evidence import NodeFigures, SumFit, pool_fits
from nfold_apps.privacy.reading.found_sums import SumFinder
from nfold_apps.privacy.reading.settings import SETTINGS
from nfold_apps.privacy.reading.stack import STATED_TOTAL, USUAL_TOTAL, RowStack
from nfold_apps.privacy.reading.subtotals import Families
from nfold_apps.privacy.reading.trees import ROOT, Equality, LabelTree
from nfold_apps.privacy.release import PRINTED, Account
from nfold_apps.spelling import option
from nfold_apps.tables.vocabulary import NAMES_TOTAL, ORDINARY
from nfold_apps.tables.wording import shown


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
        # Whether some sum was taken on its name alone.
        self.relies_on_names = False

    @cached_property
    def _figures(self) -> NodeFigures:
        return NodeFigures(self._stack, self._tree, self._others)

    @cached_property
    def _sums(self) -> SumFinder:
        # Where every figure is exact, no sum can tell a reader more.
        has_unknowns = bool((self._stack.lower < self._stack.upper).any())
        return SumFinder(
            self._tree, self._figures, self._totals, self._account, searches_widely=has_unknowns
        )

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
            self._set_apart_of_which()
        if len(tree.children(ROOT)):
            self._search()
        if tree.sums_found:
            self._account.facts.append(tree.sums_in_words())

    def _search(self) -> None:
        tree = self._tree
        if not self._is_confirmed():
            for propose in (subtotals.propose_by_prefix, subtotals.propose_by_containment):
                self._nest_by_labels(propose(tree, tree.children(ROOT)))
            self._nest_by_names()
        self._find_total()
        while not self._is_confirmed() and self._sums.accept_proven():
            self._find_total()
        if self._totals and not self._total_fit().holds:
            self._tile(self._totals[0])
        elif not self._totals and self._trusts_names:
            for node in self._ranked(tree.children(ROOT), ORDINARY + 1)[:1]:
                self._tile(node)
                self._find_total()
        if not self._is_confirmed():
            self._sums.offer_plausible()
        if not self._totals:
            self._doubt_missed_sums()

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

    def _find_total(self) -> None:
        """Seek the total among the top nodes: by name, as the only top node, or by the figures."""
        tree = self._tree
        self._accept_named_totals(tree.children(ROOT))
        roots = tree.children(ROOT)
        is_lone = len(roots) == 1 and (tree.parent == roots[0]).any() and len(tree.chain) == 1
        if is_lone and not self._is_beside_total(int(roots[0])):
            self._accept_total(int(roots[0]), "all other labels lie within it")
        elif len(roots) > 2 and not self._totals:
            for node in suspects.total_candidates(self._figures, roots):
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
            is_proven = is_layout_proven or fit.is_proven(len(members))
            is_plausible = fit.p_value * len(members) < suspects.WARNING_LEVEL or is_layout
            if is_named or is_proven or (is_plausible and self._adopts_subtotal(node)):
                self.relies_on_names |= not fit.is_proven(1)
                tree.stands_for[node] = tree.parent[node]
                tree.sums_found.append(f"{tree.name(node)} for {tree.name(tree.parent[node])}")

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
        for node, parts in families.items():
            self._tree.nest(node, parts, evidence)

    def _set_apart_of_which(self) -> None:
        """An "of which" row lies within the row above. Several may add up to it."""
        tree = self._tree
        nodes = tree.in_printed_order(np.append(tree.children(ROOT), self._totals).astype(int))
        families = subtotals.propose_of_which(tree, nodes)
        fits = {n: self._figures.fit(n, parts) for n, parts in families.items() if len(parts) > 1}
        is_usual = (together := pool_fits(fits.values())).holds and together.matches
        doubt = (
            f'In {self._factor}, the "of which" rows may add up to the row above them. If they do, '
            f"list them in {option_names.hierarchies()}."
        )
        for head, parts in families.items():
            may_add_up = head in fits and fits[head].holds
            if may_add_up and (
                is_usual or fits[head].matches or self._account.adopts(doubt, warns=False)
            ):
                if head not in self._totals:
                    tree.nest(head, parts, "by its label")
                    continue
                if len(parts) == len(nodes) - len(self._totals):
                    continue
                tree.equalities.append(Equality.of(head, parts))
            tree.is_apart[parts] = True
            tree.equalities += [Equality.of(head, part, is_exact=False) for part in parts[:, None]]
            tree.sums_found.append(f"{tree.name(head)} includes {tree.names(parts)} (by its label)")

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
            fits = {node: self._figures.own_fit(node, parts) for node, parts in families.items()}
            if not pool_fits(fit for fit in fits.values() if fit.holds).is_proven(len(fits) ** 2):
                fits = {node: self._figures.fit(node, parts) for node, parts in families.items()}
            holding = {node: families[node] for node, fit in fits.items() if fit.holds}
            self._doubt_rough_sums({n: families[n] for n in fits if n not in holding})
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
                    self._account.doubts.append(self._subtotal_doubt(partly_holding[0]))
                return
            has_parts = any(len(parts) > 1 for parts in holding.values())
            if all_hold and has_parts and self._adopts_subtotal(next(iter(holding))):
                self._nest(holding, "by its label")
                return

    def _doubt_rough_sums(self, failing: Families) -> None:
        """Warn of sums that the labels suggest, and that the figures miss only narrowly."""
        fits = {n: self._figures.fit(n, parts, roughly=True) for n, parts in failing.items()}
        rough = [n for n, fit in fits.items() if fit.holds and fit.matches and len(failing[n]) > 1]
        if rough and 2 * len(rough) >= len(failing):
            self._account.doubts.append(
                f"In {self._factor}, {self._tree.name(rough[0])} is near the sum of "
                f"{self._tree.names(failing[rough[0]])}, but was read as an ordinary level. If the "
                f"figures are rounded, pass {option('rounded_to')}, and for amounts "
                f"{option_names.amounts()}."
            )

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

    def _tile(self, total: int) -> None:
        """Accept the subtotals, or else the breakdowns, that are the one way for `total` to fit."""
        tree = self._tree
        roots = tree.children(ROOT)
        parts = roots[roots != total]
        if total in self._totals or tree.total_rank[total] >= NAMES_TOTAL:
            families = subtotals.propose_by_tiling(self._figures, parts, total)
            if families and families == self._without_nested(families):
                self._nest(families, "the only way for the total to add up")
                return
        tilings = subtotals.propose_breakdowns(self._figures, parts, total)
        if not tilings or len(tilings[0]) < 2 or (tree.parent == total).any():
            return
        # The runs that all partitions share are settled, if one of them has a match.
        shared = [
            run
            for run in tilings[0]
            if all(any(np.array_equal(run, other) for other in tiling) for tiling in tilings)
        ]
        if any(self._figures.fit(total, run).matches for run in shared):
            if total not in self._totals:
                self._accept_total(total, "it reads like one, and has several breakdowns")
            self._sums.accept_breakdowns(shared)

    def _doubt_missed_sums(self) -> None:
        """With no total found, warn of the label that is likeliest to be a total or subtotal."""
        tree, figures = self._tree, self._figures
        roots = tree.children(ROOT)
        if len(roots) < 2:
            return
        has_hidden = bool((self._stack.given != PRINTED).any())
        named = self._ranked(roots, ORDINARY + 1)
        suspect = suspects.total_by_name(tree, figures, roots, named)
        if suspect := suspect or suspects.total_by_figures(tree, figures, roots, has_hidden):
            self._doubt_total(*suspect)
            return
        families = suspects.subtotals_by_figures(figures, roots) if has_hidden else {}
        if families and self._adopts_subtotal(next(iter(families))):
            for node, parts in self._without_nested(families).items():
                if (tree.parent[np.append(parts, node)] == ROOT).all():
                    tree.nest(node, parts, "by the figures")
            self._find_total()

    def _doubt_total(self, node: int, why: str) -> None:
        tree, factor = self._tree, self._factor
        stated = option_names.total(tree.column.name, shown(tree.label(node) or ""))
        advice = (
            f"If it is the total, pass {stated}, with {option_names.hierarchies()} if other labels "
            f"are subtotals, and {option('rounded_to')} if the figures are rounded."
        )
        if not self._account.adopts(
            f"In {factor}, {tree.name(node)} {why}. It was read as an ordinary level. {advice} "
            f"If {factor} has no total, {option_names.no_total(tree.column.name)} says so."
        ):
            return
        own_parts = tree.children(node)
        self._accept_total(node, "it may be one")
        if len(own_parts):
            self._sums.accept_breakdowns([own_parts])

    def _adopts_subtotal(self, node: int) -> bool:
        return self._account.adopts(self._subtotal_doubt(node))

    def _subtotal_doubt(self, node: int) -> str:
        return (
            f"In {self._factor}, {self._tree.name(node)} may be a subtotal of other labels, but "
            "was read as an ordinary level. If it is one, list its parts in "
            f"{option_names.hierarchies()}."
        )
