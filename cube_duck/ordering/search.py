"""Find the cheapest bushy join tree, with its build sides."""

from __future__ import annotations

from functools import reduce
from itertools import permutations

from cube_duck.ordering.cost import SizeSource, join_seconds
from cube_duck.ordering.trees import Joined, Plan, Subset, connected_subsets
from cube_duck.support.graphs import components

MOST_EXHAUSTIVE_TABLES = 8


def cheapest_plan(units: Subset, sizes: SizeSource) -> Plan:
    """Join what equalities connect first. Any cross products come last."""
    pieces = sorted(components(sorted(units), sizes.classes), key=sizes.rows, reverse=True)
    plans = [
        (_greedy if len(piece) > MOST_EXHAUSTIVE_TABLES else _exhaustive)(piece, sizes)
        for piece in pieces
    ]
    return reduce(Joined, plans[1:], plans[0])


def _exhaustive(units: Subset, sizes: SizeSource) -> Plan:
    best: dict[Subset, tuple[float, Plan]] = {}
    for subset in connected_subsets(sorted(units), [members & units for members in sizes.classes]):
        options: list[tuple[float, Plan]] = [
            (
                seconds + best[build][0] + join_seconds(probe, build, sizes),
                Joined(plan, best[build][1]),
            )
            for probe, (seconds, plan) in best.items()
            if probe < subset and (build := subset - probe) in best
        ]
        best[subset] = min(options, key=lambda option: option[0], default=(0.0, min(subset)))
    return best[units][1]


def _greedy(units: Subset, sizes: SizeSource) -> Plan:
    """Build a plan by always making the join with the smallest result next."""
    parts: dict[Subset, Plan] = {frozenset([unit]): unit for unit in sorted(units)}

    def rank(pair: tuple[Subset, Subset]) -> tuple[float, float]:
        return sizes.rows(pair[0] | pair[1]), join_seconds(*pair, sizes)

    while len(parts) > 1:
        pairs = permutations(parts, 2)
        probe, build = min(
            ((a, b) for a, b in pairs if any(c & a and c & b for c in sizes.classes)), key=rank
        )
        parts[probe | build] = Joined(parts.pop(probe), parts.pop(build))
    return parts[units]
