"""Ways in which a label can be the sum of some others in its column.

Each search takes siblings in printed order, and proposes families: {subtotal: its parts}.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from itertools import islice

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.privacy.reading.evidence import Figures, pooled
from nfold_apps.privacy.reading.trees import Tree
from nfold_apps.tables.vocabulary import folded

Families = dict[int, Array]

_CODE = re.compile(r"[A-Za-z]{0,4}[\d.]*\d|[A-Z]{1,4}[A-Z\d]{0,3}")
_CODE_RANGE = re.compile(r"(\d+)[-_](\d+)")
_BAND = re.compile(
    r"\D*?(\d+)(?:\s*(?:-|\u2013|to)\s*(\d+)|\s*(\+|(?:and|or) (?:over|more|older)))?\D*"
)
_GROUPS_SEARCHED = 40
_MOST_COMPARED = 300
_MOST_TILING_STEPS = 5_000
# A running sum of amounts is off by less than this share of its end.
_RUNNING_NOISE = 1e-9


def by_prefix(tree: Tree, nodes: Array) -> Iterator[Families]:
    """Codes that extend another, as 4911 does 491, or 48-49; or 1110 does 1100."""
    for column in tree.chain[tree.layer[nodes[0]]]:
        codes = tree.codes[column][nodes]
        is_named = (codes >= 0) & (codes < column.missing)
        texts = [str(label).strip().removesuffix(".0") for label in column.labels[codes[is_named]]]
        own = {
            text: int(node)
            for text, node in zip(texts, nodes[is_named], strict=True)
            if _CODE.fullmatch(text) or _CODE_RANGE.fullmatch(text)
        }
        if 2 * len(own) <= len(nodes) or _are_serial(list(own)):
            continue
        is_padded = len(set(map(len, own))) == 1
        stems = {(text.rstrip("0") if is_padded else text): node for text, node in own.items()}
        owners = dict(stems)
        for text, node in stems.items():
            if (span := _CODE_RANGE.fullmatch(text)) and int(span[2]) - int(span[1]) < 100:
                for number in range(int(span[1]), int(span[2]) + 1):
                    owners.setdefault(str(number).zfill(len(span[1])), node)
        parents = {}
        for text, node in stems.items():
            prefixes = (owners.get(text[:end]) for end in range(len(text), 0, -1))
            parents[node] = next((owner for owner in prefixes if owner not in (None, node)), None)
        yield _families(parents)


def _are_serial(codes: list[str]) -> bool:
    """Whether the codes just count up, so that 1 has nothing to do with 12."""
    numbers = {int(digits) for code in codes if (digits := re.sub(r"\D", "", code))}
    return len(numbers) == len(codes) and max(numbers) - min(numbers) < 1.25 * len(numbers)


def by_containment(tree: Tree, nodes: Array) -> Iterator[Families]:
    """Bands within a band, as 15-24 in 15-64; and names that extend one, as Inner London."""
    if len(nodes) > _MOST_COMPARED:
        return
    words = {int(node): folded(tree.label(node)) for node in nodes}
    bands = {}
    for node in words:
        if found := _BAND.fullmatch(str(tree.label(node))):
            bands[node] = int(found[1]), np.inf if found[3] else int(found[2] or found[1])
    for sizes, contains in (
        (
            {node: high - low for node, (low, high) in bands.items()},
            lambda a, b: (
                bands[a] != bands[b] and bands[a][0] <= bands[b][0] <= bands[b][1] <= bands[a][1]
            ),
        ),
        (
            {node: -len(text) for node, text in words.items() if re.search(r"[^\W\d]{3}", text)},
            lambda a, b: words[a] != words[b] and f" {words[a]} " in f" {words[b]} ",
        ),
    ):
        order = sorted(sizes, key=sizes.__getitem__)
        families = _families({b: next((a for a in order if contains(a, b)), None) for b in order})  # type: ignore[no-untyped-call]
        yield {node: parts for node, parts in families.items() if len(parts) > 1}


def _families(parents: dict[int, int | None]) -> Families:
    families: dict[int, list[int]] = {}
    for node, parent in parents.items():
        if parent is not None:
            families.setdefault(parent, []).append(node)
    return {parent: np.array(parts) for parent, parts in families.items()}


def by_name(figures: Figures, nodes: Array, is_named: Array) -> Families:
    """Each named subtotal sums the rows up to the next, all on the side where that fits best."""

    def opening(order: Array, named: Array) -> Families:
        families, heads = {}, np.flatnonzero(named)
        for head, end in zip(heads, [*heads[1:], len(order)], strict=True):
            runs = (order[head + 1 : stop] for stop in range(end, head + 1, -1))
            fitting = (r for r in islice(runs, _MOST_COMPARED) if figures.fit(order[head], r).holds)
            if (run := next(fitting, None)) is not None:
                families[int(order[head])] = run
        return families

    def merit(families: Families) -> tuple[int, int]:
        return len(families), pooled(figures.fit(*family) for family in families.items()).matches

    closing = {node: run[::-1] for node, run in opening(nodes[::-1], is_named[::-1]).items()}
    return max(closing, opening(nodes, is_named), key=merit)


def by_runs(figures: Figures, nodes: Array) -> Iterator[Families]:
    """For each label, the shortest run of the rows below it that adds up to it; then above it."""
    is_plain = ~(figures.is_printed[nodes] & (figures.high[nodes] < 0)).any(axis=0)
    telling = np.argsort(-figures.is_printed[nodes].sum(axis=0) * is_plain, kind="stable")
    groups = telling[: min(_GROUPS_SEARCHED, int(is_plain.sum()))]
    for order in (nodes, nodes[::-1]):
        starts = np.arange(1, len(order) + 1)
        shortest, longest = starts + 1, np.full(len(order), len(order))
        is_seen = np.zeros(len(order), bool)
        for group in groups:
            low = np.maximum(figures.low[order, group], 0)
            high = np.minimum(figures.high[order, group], low.max() + 1)
            least, most = (np.append(0, np.cumsum(ends)) for ends in (low, high))
            counts = figures.has_row[order, group] & figures.is_printed[order, group]
            noise = _RUNNING_NOISE * most[-1] * (figures.step < 1)
            reached = np.searchsorted(most, most[starts] + low - noise)
            passed = np.searchsorted(least, least[starts] + high + noise, side="right") - 1
            shortest = np.where(counts, np.maximum(shortest, reached), shortest)
            longest = np.where(counts, np.minimum(longest, passed), longest)
            is_seen |= counts & (low > 0)
        heads = np.flatnonzero(is_seen & (shortest <= longest))
        # A search that so many labels pass has too few figures to go on.
        if len(heads) <= max(_MOST_COMPARED, len(order) // 2) * (len(groups) > 1) + _MOST_COMPARED:
            yield {int(order[k]): order[k + 1 : shortest[k]] for k in heads}


def by_tiling(figures: Figures, nodes: Array, total: int) -> Families | None:
    """The way to cut the rows into subtotals that add up to the total, if there is just one."""
    steps, found = iter(range(_MOST_TILING_STEPS)), list[Families]()

    def extend(order: Array, start: int, heads: list[int], families: Families) -> None:
        if start == len(order):
            if len(families) > 1 and figures.fit(total, np.array(heads)).holds:
                found.append(families)
            return
        head = int(order[start])
        for stop, _ in zip(range(start + 2, len(order) + 1), steps, strict=False):
            run = order[start + 1 : stop]
            if figures.fit(head, run).holds:
                extend(order, stop, [*heads, head], {**families, head: run})
            elif (figures.low[run].sum(axis=0) > figures.high[head])[figures.has_row[head]].any():
                break
        if start == len(order) - 1:  # A last row, such as "Unknown", may stand alone.
            extend(order, start + 1, [*heads, head], families)

    for order in (nodes, nodes[::-1]) if len(nodes) <= _MOST_COMPARED else ():
        extend(order, 0, [], {})
    return found[0] if len(found) == 1 and next(steps, None) is not None else None
