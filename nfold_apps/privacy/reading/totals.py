"""Find a factor's total and subtotals among its labels.

A lost sum makes every cell look safer. So strong evidence is acted on and stated: a name that no
figure contradicts, or figures that rule out chance. Weak evidence leaves a doubt.
"""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.privacy.reading import option_names, subtotals
from nfold_apps.privacy.reading.evidence import Figures, Fit, pooled
from nfold_apps.privacy.reading.stack import STATED_TOTAL, USUAL_TOTAL, Stack
from nfold_apps.privacy.reading.subtotals import Families
from nfold_apps.privacy.reading.trees import TOP, Tree
from nfold_apps.privacy.release import PRINTED, Account
from nfold_apps.spelling import option
from nfold_apps.tables.vocabulary import NAMES_TOTAL, ORDINARY
from nfold_apps.tables.wording import listing, shown

# Evidence that is too weak to act on is worth a warning below this chance.
_WORTH_A_WARNING = 0.2
_SUBTOTALS_STATED = 5
_FEW_SIBLINGS = 50
_FAMILIES_TRIED = 30


class Search:
    """Changes one tree. `trusts_names` is False once other frames have contradicted a name."""

    def __init__(
        self, stack: Stack, tree: Tree, others: list[Tree], trusts_names: bool, account: Account
    ) -> None:
        self._stack, self._tree, self._others = stack, tree, others
        self._trusts_names, self._account = trusts_names, account
        self._factor = shown(tree.column.name)
        self._totals: list[int] = []
        self._subtotals: list[str] = []
        # Whether some sum was taken on its name alone.
        self.leans_on_names = False

    @cached_property
    def _figures(self) -> Figures:
        return Figures(self._stack, self._tree, self._others)

    def run(self) -> None:
        tree = self._tree
        self._stated_totals()
        if len(tree.chain) > 1:
            self._totals_within_groups()
        roots = tree.children(TOP)
        if not tree.column.may_have_total or tree.column.is_level.any() or not len(roots):
            self._named_totals(roots)
            return
        if not self._is_confirmed():
            for search in (subtotals.by_prefix, subtotals.by_containment):
                self._nest_by_labels(search(tree, tree.children(TOP)))
            self._nest_by_names()
        self._find_total()
        while not self._is_confirmed() and self._nest_by_figures():
            self._find_total()
        if self._totals and not self._total_fit().holds:
            self._nest_by_tiling(self._totals[0])
        elif not self._totals and self._trusts_names:
            for node in self._ranked(tree.children(TOP), NAMES_TOTAL)[:1]:
                self._nest_by_tiling(node)
                self._find_total()
        if not self._totals:
            self._weigh_doubts()
        if self._subtotals:
            found = listing(self._subtotals, len(self._subtotals), _SUBTOTALS_STATED)
            self._account.facts.append(f"Subtotals of {self._factor}: {found}.")

    def _accept(self, node: int, evidence: str) -> None:
        tree = self._tree
        tree.parent[tree.parent == node], tree.meaning[node] = TOP, TOP
        self._totals.append(node)
        self._account.facts.append(f"The total of {self._factor} is {tree.name(node)}: {evidence}.")

    def _ranked(self, nodes: Array, least: int) -> list[int]:
        """The nodes of some rank and above, the likeliest total first."""
        nodes = nodes[self._tree.rank[nodes] >= least]
        sizes = self._figures.size(nodes) if len(nodes) > 1 else np.zeros(len(nodes))
        return list(map(int, nodes[np.lexsort((-sizes, -self._tree.rank[nodes]))]))

    def _is_beside_total(self, node: int) -> bool:
        """Two spellings of a total never stand in one group, but a total and a subtotal do."""
        return any(self._figures.share_a_group(node, total) for total in self._totals)

    def _stated_totals(self) -> None:
        for node in self._ranked(np.flatnonzero(self._tree.parent == TOP), USUAL_TOTAL):
            if not self._is_beside_total(node):
                is_stated = self._tree.rank[node] == STATED_TOTAL
                self._accept(node, "it was named as such" if is_stated else "its name says so")

    def _total_fit(self, parts: Array | None = None) -> Fit:
        parts = self._tree.children(TOP) if parts is None else parts
        return pooled(self._figures.fit(total, parts) for total in self._totals)

    def _is_confirmed(self) -> bool:
        """Whether printed figures add up to the total, so that no subtotal can be among them."""
        return bool(self._totals) and (fit := self._total_fit()).holds and fit.matches > 0

    def _named_totals(self, roots: Array) -> None:
        named = self._ranked(roots, ORDINARY + 1) if self._trusts_names else []
        for node in named:
            # One that has parts of its own would be the total of two breakdowns.
            if self._is_beside_total(node) or (self._tree.parent == node).any():
                continue
            spellings = [n for n in named if n == node or not self._figures.share_a_group(n, node)]
            parts = roots[~np.isin(roots, [*spellings, *self._totals])]
            fit, is_blank = self._figures.fit(node, parts), self._tree.label(node) is None
            if len(parts) and (fit.holds or fit.is_proven(1)):
                self.leans_on_names |= not (fit.is_proven(1) or is_blank)
                self._accept(node, f"it reads like one, and {fit.in_words}")
            elif is_blank and (rough := self._figures.fit(node, parts, roughly=True)).matches:
                # It can be no level, and the conflict that follows will point to rounding.
                self._accept(node, f"it reads like one, and roughly {rough.in_words}")

    def _likeliest(self, nodes: Array) -> Array:
        """The nodes that could be the sum of their siblings."""
        if len(nodes) <= _FEW_SIBLINGS:
            return nodes
        return np.unique([nodes[0], nodes[-1], nodes[np.argmax(self._figures.size(nodes))]])

    def _find_total(self) -> None:
        tree = self._tree
        self._named_totals(tree.children(TOP))
        roots = tree.children(TOP)
        if len(roots) == 1 and (tree.parent == roots[0]).any() and len(tree.chain) == 1:
            self._accept(int(roots[0]), "all other labels lie within it")
        elif len(roots) > 2 and not self._totals:
            for node in self._likeliest(roots):
                fit = self._figures.fit(node, roots[roots != node])
                if fit.is_proven(len(roots)) and not (tree.parent == node).any():
                    self._accept(int(node), fit.in_words)
                    return

    def _totals_within_groups(self) -> None:
        """A coarser column's group with no row of its own may have its total among its members."""
        tree, found = self._tree, dict[int, tuple[Fit, bool]]()
        lacks_row = np.bincount(tree.of_row + 1, minlength=len(tree.parent) + 1)[1:] == 0
        members = np.flatnonzero((tree.parent != TOP) & lacks_row[tree.parent])
        members = members[np.argsort(tree.parent[members], kind="stable")]
        groups = np.split(members, np.flatnonzero(np.diff(tree.parent[members])) + 1)
        groups = [own for own in groups if len(own) > 1 and tree.column.may_have_total]
        for tried, own in enumerate(groups):
            if tried >= _FAMILIES_TRIED and not found and not tree.rank[own].any():
                continue
            group = str(tree.label(tree.parent[own[0]]))
            for node in own[np.lexsort((-self._figures.size(own), -tree.rank[own]))][:2]:
                fit = self._figures.fit(node, own[own != node])
                is_namesake = str(tree.label(node)) == group
                if fit.holds and (tree.rank[node] or is_namesake or fit.matches):
                    found[int(node)] = fit, is_namesake
                    break
        is_rule = len(groups) > 1 and len(found) > len(groups) / 2
        is_proven = is_rule and pooled(fit for fit, _ in found.values()).is_proven(len(groups))
        for node, (fit, is_namesake) in found.items():
            is_named = self._trusts_names and (tree.rank[node] or (is_namesake and is_rule))
            if is_named or is_proven or fit.is_proven(len(members)):
                self.leans_on_names |= not fit.is_proven(1)
                tree.meaning[node] = tree.parent[node]
                self._subtotals.append(f"{tree.name(node)} for {tree.name(tree.parent[node])}")
            elif fit.chance * len(members) < _WORTH_A_WARNING or is_rule:
                self._doubt_subtotal(node)

    def _nest(self, families: Families, evidence: str) -> None:
        tree = self._tree
        for node, parts in families.items():
            tree.parent[parts] = node
            members = listing(map(tree.name, parts), len(parts), 3)
            self._subtotals.append(f"{tree.name(node)} = {members} ({evidence})")

    def _keeps_total(self, families: Families) -> bool:
        """Whether the total, if there is one, fits at least as well with these subtotals."""
        roots = self._tree.children(TOP)
        rest = roots[~np.isin(roots, np.concatenate(list(families.values())))]
        return self._total_fit(rest).contradictions <= self._total_fit(roots).contradictions

    def _unparented(self, families: Families) -> Families:
        """A node that has parts already cannot get a second set."""
        has_parts = np.isin(list(families), self._tree.parent)
        return {
            n: parts
            for (n, parts), taken in zip(families.items(), has_parts, strict=True)
            if not taken
        }

    def _nest_by_labels(self, proposals: Iterable[Families]) -> None:
        for families in map(self._unparented, proposals):
            fits = {node: self._figures.fit(node, parts) for node, parts in families.items()}
            good = {node: families[node] for node, fit in fits.items() if fit.holds}
            if not good or not self._keeps_total(good):
                continue
            fit, is_flawless = pooled(fits[node] for node in good), len(good) == len(fits)
            has_sum = any(fits[node].matches and len(parts) > 1 for node, parts in good.items())
            mends_total = self._totals and not self._total_fit().holds
            if fit.is_proven(len(fits) ** 2) or (is_flawless and (has_sum or mends_total)):
                self.leans_on_names |= not fit.is_proven(1)
                self._nest(good, "by its label")
                for node in [node for node in fits if node not in good and fits[node].matches][:1]:
                    self._doubt_subtotal(node)
                return
            if is_flawless and any(len(parts) > 1 for parts in good.values()):
                self._doubt_subtotal(next(iter(good)))

    def _nest_by_names(self) -> None:
        tree = self._tree
        while self._trusts_names:
            roots = tree.children(TOP)
            is_named = (tree.rank[roots] > ORDINARY) & ~np.isin(roots, tree.parent)
            # Spellings of one total are no subtotals, and a lone name is first tried as the total.
            named = roots[is_named]
            has_rival = self._figures.has_row[named].sum(axis=0).max(initial=0) > 1
            if not (has_rival or any(map(self._is_beside_total, named))):
                return
            families = subtotals.by_name(self._figures, roots, is_named)
            if not self._totals:
                families = {n: own for n, own in families.items() if tree.rank[n] < NAMES_TOTAL}
            if not families or not self._keeps_total(families):
                return
            self.leans_on_names = True
            self._nest(families, "by its name")

    def _nest_by_figures(self) -> bool:
        roots, best = self._tree.children(TOP), Families()
        for proposed in subtotals.by_runs(self._figures, roots):
            families: Families = {}
            fits = {n: self._figures.fit(n, run) for n, run in self._unparented(proposed).items()}
            proven = {n for n, fit in fits.items() if fit.is_proven(2 * len(roots))}
            if not any(len(proposed[node]) > 1 for node in proven):
                continue
            # Once some subtotals are proven, their neighbours need less to follow suit.
            taken: set[int] = set()
            heads = set(proven)
            for node in sorted(fits, key=lambda n: (n not in proven, len(proposed[n]))):
                run = set(map(int, proposed[node]))
                is_likely = fits[node].holds and fits[node].chance < _WORTH_A_WARNING / 4
                if (node in proven or is_likely) and not (run & (taken | heads) or node in taken):
                    families[node], taken = proposed[node], taken | run
                    heads.add(node)
            best = max(best, families, key=len)
        if best and self._keeps_total(best):
            self._nest(best, "by the figures")
            return True
        return False

    def _nest_by_tiling(self, total: int) -> None:
        roots = self._tree.children(TOP)
        families = subtotals.by_tiling(self._figures, roots[roots != total], total)
        if families and families == self._unparented(families):
            self._nest(families, "the only way for the total to add up")

    def _weigh_doubts(self) -> None:
        """With no total found, point to the labels that might be one."""
        tree, figures, roots = self._tree, self._figures, self._tree.children(TOP)
        if len(roots) < 2:
            return
        for node in self._ranked(roots, ORDINARY + 1):
            is_small = figures.size(roots).max() > 2 * figures.size(np.array([node]))[0] > 0
            if tree.label(node) is not None and (tree.rank[node] >= NAMES_TOTAL or not is_small):
                self._doubt_total(node, "reads like a total, but the figures do not bear that out")
                return
        has_hidden = bool((self._stack.given != PRINTED).any())
        for node in self._likeliest(roots) if len(roots) > 2 else ():
            parts, is_outer = roots[roots != node], node in (roots[0], roots[-1])
            exact, rough = figures.fit(node, parts), figures.fit(node, parts, roughly=True)
            tries = 2 if is_outer else len(roots)
            is_printed = (figures.low[node] > 0)[figures.has_row[node]].any()
            if exact.holds and exact.matches and exact.chance * tries < _WORTH_A_WARNING:
                self._doubt_total(node, f"may be a total: {exact.in_words}")
            elif (
                rough.matches > rough.contradictions and rough.chance * tries < _WORTH_A_WARNING / 4
            ):
                self._doubt_total(node, "is mostly near the sum of the other labels")
            elif exact.holds and is_outer and has_hidden and is_printed:
                self._doubt_total(node, "is large enough to be the total in every group")
            elif has_hidden and (times := figures.multiple(node, parts)):
                self._doubt_total(node, f"may be a total: the others add up to {times} times it")
            else:
                continue
            return
        for families in subtotals.by_runs(figures, roots) if has_hidden else ():
            fits = {n: figures.fit(n, run) for n, run in families.items() if len(run) > 1}
            likely = {n: fit for n, fit in fits.items() if fit.holds and fit.matches}
            if (
                likely
                and pooled(likely.values()).chance * len(roots) ** len(likely) < _WORTH_A_WARNING
            ):
                self._doubt_subtotal(min(likely, key=lambda n: likely[n].chance))
                return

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
