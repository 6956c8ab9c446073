"""Describe join trees, and the connected sets of relations that they can join."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from cube_duck.errors import LimitExceeded

MAX_SUBJOINS = 4_096

Subset = frozenset[int]  # of a block's relations


class Joined(NamedTuple):
    """DuckDB hashes the right side of a join as written, and streams the left past it."""

    probe: Plan
    build: Plan


Plan = int | Joined


def members(plan: Plan) -> Subset:
    return frozenset([plan]) if isinstance(plan, int) else members(plan.probe) | members(plan.build)


def joins(plan: Plan) -> Iterator[Joined]:
    """Yield a plan's joins, the inner ones first."""
    if isinstance(plan, Joined):
        yield from joins(plan.probe)
        yield from joins(plan.build)
        yield plan


def subtrees(plan: Plan) -> list[Plan]:
    return [plan] if isinstance(plan, int) else [*subtrees(plan.probe), *subtrees(plan.build), plan]


def describe(plan: Plan, aliases: Sequence[str], outermost: bool = True) -> str:
    """
    >>> describe(Joined(2, Joined(0, 1)), "abc")
    'c JOIN (a JOIN b)'
    """
    if isinstance(plan, int):
        return aliases[plan]
    text = " JOIN ".join(describe(side, aliases, False) for side in plan)
    return text if outermost else f"({text})"


def connected_subsets(relations: Iterable[int], classes: Sequence[Subset]) -> list[Subset]:
    """Return the connected subsets, smallest first. Each of `classes` shares equal columns."""
    found = [frozenset([relation]) for relation in relations]
    seen = set(found)
    for subset in found:
        for relation in sorted({r for linked in classes if linked & subset for r in linked}):
            if (larger := subset | {relation}) not in seen:
                seen.add(larger)
                found.append(larger)
        if len(found) > MAX_SUBJOINS:
            raise LimitExceeded(
                f"The query has more than the limit of {MAX_SUBJOINS} sub-joins. Split it."
            )
    return found
