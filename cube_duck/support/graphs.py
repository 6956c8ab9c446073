"""Find the connected parts of a graph. A *link* is any number of nodes that belong together."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Iterable, Iterator
from typing import TypeVar

T = TypeVar("T", bound=Hashable)


def equivalence_classes(links: Iterable[Collection[T]]) -> list[set[T]]:
    """Return the sets of nodes that the links connect, in order of first mention."""
    classes: list[set[T]] = []
    for link in filter(None, links):
        touched = [members for members in classes if not members.isdisjoint(link)]
        if not touched:
            classes.append(set(link))
            continue
        touched[0].update(link, *touched[1:])
        classes = [members for members in classes if not any(members is t for t in touched[1:])]
    return classes


def components(nodes: Collection[T], links: Iterable[Collection[T]]) -> list[frozenset[T]]:
    """Divide some nodes into connected parts. A link does not connect by way of other nodes.

    >>> [sorted(part) for part in components([1, 2, 3, 4], [(1, 2), (3, 9), (9, 4)])]
    [[1, 2], [3], [4]]
    """
    within = ([node for node in link if node in nodes] for link in links)
    return list(map(frozenset, equivalence_classes([*([node] for node in nodes), *within])))


def connected_subsets(
    nodes: Iterable[int], links: Collection[frozenset[int]]
) -> Iterator[frozenset[int]]:
    """Yield the sets of nodes that the links connect, smallest first."""
    found = [frozenset([node]) for node in nodes]
    seen = set(found)
    for subset in found:
        yield subset
        for node in sorted({node for link in links if link & subset for node in link}):
            if (larger := subset | {node}) not in seen:
                seen.add(larger)
                found.append(larger)
