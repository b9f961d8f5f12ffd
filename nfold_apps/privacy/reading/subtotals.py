"""Candidate hierarchies: ways in which a label can be the sum of some others in its column.

Each function takes sibling nodes in printed order and proposes *families*, {subtotal: its parts},
which totals.py then tests. These are the shapes that publishers use: codes that extend a prefix,
bands and names that contain others, and runs of adjacent rows. There are few of them, so little
evidence proves one. sum_search.py finds sums of any shape, where the figures are many.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Mapping
from itertools import islice

import numpy as np

from nfold_apps.core.arrays import Array
from nfold_apps.privacy.reading.evidence import NodeFigures, pool_fits
from nfold_apps.privacy.reading.settings import SETTINGS
from nfold_apps.privacy.reading.trees import LabelTree
from nfold_apps.tables.vocabulary import folded, is_of_which

Families = dict[int, Array]

# A classification code such as 4911, C10 or B02CA01, and a range of codes such as 48-49.
_CODE = re.compile(r"[A-Za-z]{0,4}[\d.]*\d|[A-Z]{1,4}[A-Z\d]{0,3}|[A-Z]+\d[A-Z\d]*")
_CODE_RANGE = re.compile(r"(\d+)[-_](\d+)")
# What fills a short code to the common length, as in 11---- and 111///.
_PADDING = "-/_*"
# A class interval such as "15-24" or "65 and over".
_BAND = re.compile(
    r"\D*?(\d+)(?:\s*(?:-|\u2013|to)\s*(\d+)|\s*(\+|(?:and|or) (?:over|more|older)))?\D*"
)
# A wider range of codes is not expanded into its members.
_WIDEST_CODE_RANGE = 100
# Codes are serial numbers if their span is less than this many times their count.
_SERIAL_SPAN = 1.25
# The floating-point error of a cumulative sum of amounts, relative to its last entry.
_CUMULATIVE_TOLERANCE = 1e-9


def propose_by_prefix(tree: LabelTree, nodes: Array) -> Iterator[Families]:
    """Families by code: 4911 lies in 491 or in 48-49, and with padded codes, 1110 lies in 1100.

    There is one proposal for each column of the nodes' layer that mostly holds codes.
    """
    for column in tree.chain[tree.layer[nodes[0]]]:
        codes = tree.codes[column][nodes]
        is_named = (codes >= 0) & (codes < column.blank_code)
        texts = [code_text(label) for label in column.labels[codes[is_named]]]
        node_of_code = {
            text: int(node)
            for text, node in zip(texts, nodes[is_named], strict=True)
            if not text or is_code(text) or _CODE_RANGE.fullmatch(text)
        }
        if 2 * len(node_of_code) <= len(nodes) or are_serial(list(node_of_code)):
            continue
        is_padded = len(set(map(len, node_of_code))) == 1
        stems = {
            (text.rstrip("0") if is_padded else text): node for text, node in node_of_code.items()
        }
        node_of_prefix = dict(stems)
        if "" not in node_of_code:  # Padding alone is the total, but a code of zeros need not be.
            node_of_prefix.pop("", None)
        for text, node in stems.items():
            if (span := _CODE_RANGE.fullmatch(text)) and int(span[2]) - int(
                span[1]
            ) < _WIDEST_CODE_RANGE:
                for number in range(int(span[1]), int(span[2]) + 1):
                    node_of_prefix.setdefault(str(number).zfill(len(span[1])), node)
        parents = {}
        for text, node in stems.items():
            prefixes = (node_of_prefix.get(text[:length]) for length in range(len(text), -1, -1))
            parents[node] = next(
                (ancestor for ancestor in prefixes if ancestor not in (None, node)), None
            )
        yield _families(parents)


def code_text(label: object) -> str:
    return str(label).strip().removesuffix(".0").rstrip(_PADDING)


def is_code(text: str) -> bool:
    return bool(_CODE.fullmatch(text))


def are_serial(codes: list[str]) -> bool:
    """Whether the codes just count up, so that 1 has nothing to do with 12."""
    numbers = {int(digits) for code in codes if (digits := re.sub(r"\D", "", code))}
    return len(numbers) == len(codes) and max(numbers) - min(numbers) < _SERIAL_SPAN * len(numbers)


def propose_of_which(tree: LabelTree, nodes: Array) -> Families:
    """Each label that is followed by "of which" rows, with those. They need not add up to it."""
    parents: dict[int, int | None] = {}
    above = None
    for node in nodes.tolist() if len(nodes) <= SETTINGS.max_labels_compared else ():
        if above is not None and is_of_which(tree.label(node)):
            parents[node] = above
        else:
            above = node
    return _families(parents)


def propose_by_containment(tree: LabelTree, nodes: Array) -> Iterator[Families]:
    """Two proposals: bands within a band (15-24 in 15-64), and names (Inner London in London)."""
    if len(nodes) > SETTINGS.max_labels_compared:
        return
    words = {int(node): folded(tree.label(node)) for node in nodes}
    bands = {}
    for node in words:
        if match := _BAND.fullmatch(str(tree.label(node))):
            first, last, open_ended = match.groups()
            bands[node] = int(first), np.inf if open_ended else int(last or first)

    def band_contains(outer: int, inner: int) -> bool:
        outer_lower, outer_upper = bands[outer]
        inner_lower, inner_upper = bands[inner]
        is_within = outer_lower <= inner_lower <= inner_upper <= outer_upper
        return is_within and bands[outer] != bands[inner]

    def name_contains(outer: int, inner: int) -> bool:
        return words[outer] != words[inner] and f" {words[outer]} " in f" {words[inner]} "

    widths = {node: upper - lower for node, (lower, upper) in bands.items()}
    yield _by_smallest_container(widths, band_contains)
    # A longer name is the more specific one. Only names with a word of three letters count.
    breadths = {node: -len(text) for node, text in words.items() if re.search(r"[^\W\d]{3}", text)}
    yield _by_smallest_container(breadths, name_contains)


def _by_smallest_container(
    sizes: Mapping[int, float], contains: Callable[[int, int], bool]
) -> Families:
    """Put each node under the smallest that contains it, and keep the families of two or more."""
    order = sorted(sizes, key=sizes.__getitem__)
    parents = {
        inner: next((outer for outer in order if contains(outer, inner)), None) for inner in order
    }
    return {node: parts for node, parts in _families(parents).items() if len(parts) > 1}


def _families(parents: dict[int, int | None]) -> Families:
    families: dict[int, list[int]] = {}
    for node, parent in parents.items():
        if parent is not None:
            families.setdefault(parent, []).append(node)
    return {parent: np.array(parts) for parent, parts in families.items()}


def propose_by_name(figures: NodeFigures, nodes: Array, is_named: Array) -> Families:
    """Families for the nodes in the mask `is_named`, whose labels resemble subtotals.

    Each gets the longest run of rows, up to the next such label, that no figure contradicts. The
    runs all precede their subtotals or all follow them, whichever fits better.
    """

    def following_runs(order: Array, is_head: Array) -> Families:
        families = {}
        heads = np.flatnonzero(is_head)
        for head, next_head in zip(heads, [*heads[1:], len(order)], strict=True):
            runs = (order[head + 1 : stop] for stop in range(next_head, head + 1, -1))
            for run in islice(runs, SETTINGS.max_labels_compared):
                if figures.fit(order[head], run).holds:
                    families[int(order[head])] = run
                    break
        return families

    def score(families: Families) -> tuple[int, int]:
        return len(families), pool_fits(figures.fit(*family) for family in families.items()).matches

    in_reverse = following_runs(nodes[::-1], is_named[::-1])
    preceding_runs = {node: run[::-1] for node, run in in_reverse.items()}
    return max(preceding_runs, following_runs(nodes, is_named), key=score)


def propose_by_runs(figures: NodeFigures, nodes: Array) -> Iterator[Families]:
    """For each label, the shortest run of the rows after it that can add up to it; then before it.

    Runs are found by binary search in the cumulative sums of the bounds, so slices with negative
    figures are not used.
    """
    is_usable = ~(figures.is_printed[nodes] & (figures.upper[nodes] < 0)).any(axis=0)
    most_printed = np.argsort(-figures.is_printed[nodes].sum(axis=0) * is_usable, kind="stable")
    slices = most_printed[: min(SETTINGS.max_slices_for_runs, int(is_usable.sum()))]
    # If more labels than this have a run, there are too few figures to tell sums from chance.
    max_heads = SETTINGS.max_labels_compared
    if len(slices) > 1:
        max_heads += max(SETTINGS.max_labels_compared, len(nodes) // 2)
    relative_tolerance = _CUMULATIVE_TOLERANCE if figures.step < 1 else 0.0

    for order in (nodes, nodes[::-1]):
        # The run of label k is order[starts[k]:stop]. Each slice narrows the stops that can fit.
        starts = np.arange(1, len(order) + 1)
        min_stop = starts + 1
        max_stop = np.full(len(order), len(order))
        has_evidence = np.zeros(len(order), bool)
        for s in slices:
            lower = np.maximum(figures.lower[order, s], 0)
            # The cap keeps the cumulative sums finite.
            upper = np.minimum(figures.upper[order, s], lower.max() + 1)
            sum_lower = np.append(0, np.cumsum(lower))
            sum_upper = np.append(0, np.cumsum(upper))
            is_printed = figures.has_row[order, s] & figures.is_printed[order, s]
            tolerance = relative_tolerance * sum_upper[-1]
            first = np.searchsorted(sum_upper, sum_upper[starts] + lower - tolerance)
            last = np.searchsorted(sum_lower, sum_lower[starts] + upper + tolerance, "right") - 1
            min_stop = np.where(is_printed, np.maximum(min_stop, first), min_stop)
            max_stop = np.where(is_printed, np.minimum(max_stop, last), max_stop)
            has_evidence |= is_printed & (lower > 0)
        heads = np.flatnonzero(has_evidence & (min_stop <= max_stop))
        if len(heads) <= max_heads:
            yield {int(order[k]): order[k + 1 : min_stop[k]] for k in heads}


def propose_by_tiling(figures: NodeFigures, nodes: Array, total: int) -> Families | None:
    """The partition of the rows into subtotals and their runs that adds up to `total`, if unique.

    It is found by backtracking. If the steps run out, uniqueness is unproven, and None is returned.
    """
    if len(nodes) > SETTINGS.max_labels_compared:
        return None
    # All branches draw on this one iterator, which is their common budget.
    steps = iter(range(SETTINGS.max_tiling_steps))
    tilings: list[Families] = []

    def extend(order: Array, start: int, heads: list[int], families: Families) -> None:
        if start == len(order):
            if len(families) > 1 and figures.fit(total, np.array(heads)).holds:
                tilings.append(families)
            return
        head = int(order[start])
        for stop, _ in zip(range(start + 2, len(order) + 1), steps, strict=False):
            run = order[start + 1 : stop]
            if figures.fit(head, run).holds:
                extend(order, stop, [*heads, head], {**families, head: run})
            elif (figures.lower[run].sum(axis=0) > figures.upper[head])[
                figures.has_row[head]
            ].any():
                break  # The run already exceeds its subtotal.
        if start == len(order) - 1:  # A last row, such as "Unknown", may stand alone.
            extend(order, start + 1, [*heads, head], families)

    for order in (nodes, nodes[::-1]):
        extend(order, 0, [], {})
    return tilings[0] if len(tilings) == 1 and next(steps, None) is not None else None


def propose_breakdowns(figures: NodeFigures, nodes: Array, total: int) -> list[list[Array]]:
    """The partitions of the rows into runs that can each add up to `total`, with the most matches.

    This is dynamic programming over the end of the last run. It keeps a few partitions for each.
    """
    if not 1 < len(nodes) <= SETTINGS.max_labels_in_lattice:
        return []
    # For each end: the most matches, and the partitions that have them.
    best: dict[int, tuple[int, list[list[Array]]]] = {0: (0, [[]])}
    has_total = figures.has_row[total]
    for start in range(len(nodes)):
        for stop in range(start + 2, len(nodes) + 1) if start in best else ():
            run = nodes[start:stop]
            if (figures.lower[run].sum(axis=0) > figures.upper[total])[has_total].any():
                break
            if (fit := figures.fit(total, run)).holds:
                matches, partitions = best[start]
                matches += fit.matches
                most, known = best.get(stop, (-1, []))
                if matches >= most:
                    longer = [[*partition, run] for partition in partitions]
                    tied = known if matches == most else []
                    best[stop] = matches, [*tied, *longer][: SETTINGS.max_subsets]
    return best.get(len(nodes), (0, []))[1]
