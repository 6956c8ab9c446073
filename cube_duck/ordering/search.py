"""Finding the cheapest bushy join tree, with its build sides."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import permutations

from cube_duck.ordering.cost import Sizes, join_seconds
from cube_duck.query.join_trees import Joined, Plan, Subset, connected_subsets

MOST_EXHAUSTIVE_TABLES = 8


def cheapest_plan(relations: Sequence[int], classes: Sequence[Subset], sizes: Sizes) -> Plan | None:
    """None if no tree of sub-joins that can be estimated covers all the relations."""
    if len(relations) > MOST_EXHAUSTIVE_TABLES:
        return _greedy(relations, classes, sizes)
    best: dict[Subset, tuple[float, Plan]] = {}
    for subset in connected_subsets(relations, classes):
        if len(subset) == 1:
            best[subset] = 0.0, min(subset)
            continue
        options = [
            (
                seconds + best[build][0] + join_seconds(probe, build, sizes),
                Joined(plan, best[build][1]),
            )
            for probe, (seconds, plan) in best.items()
            if probe < subset and (build := subset - probe) in best
        ]
        if options and math.isfinite(sizes.rows(subset)):
            best[subset] = min(options, key=lambda option: option[0])
    return best[whole][1] if (whole := frozenset(relations)) in best else None


def _greedy(relations: Sequence[int], classes: Sequence[Subset], sizes: Sizes) -> Plan | None:
    """Always make the join with the smallest result next."""
    parts: dict[Subset, Plan] = {frozenset([relation]): relation for relation in relations}

    def rank(pair: tuple[Subset, Subset]) -> tuple[float, float]:
        return sizes.rows(pair[0] | pair[1]), join_seconds(*pair, sizes)

    while len(parts) > 1:
        linked = [
            (a, b) for a, b in permutations(parts, 2) if any(c & a and c & b for c in classes)
        ]
        pair = min(linked, key=rank, default=None)
        if pair is None or math.isinf(rank(pair)[0]):
            return None
        parts[pair[0] | pair[1]] = Joined(parts.pop(pair[0]), parts.pop(pair[1]))
    return parts.popitem()[1]
