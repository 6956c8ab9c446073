"""Choosing which columns get a mixture of their own, from their measured dependence.

A branch spends its components on a few columns alone, but shows the root only which component a
row is in. That pays for columns that have little to do with all others, and for columns that
nearly determine one another. For merely correlated ones it loses more than it gains.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import combinations

import numpy as np

from cube_duck.model.joins.schema import equivalence_classes
from cube_duck.model.sample import ABSENT

MOST_FLAT_COLUMNS = 8  # one mixture explains this many columns well enough
_LARGEST_GROUP = 6
_MOST_BRANCHES = 24
_LEVELS = 16  # that a column is cut into here, so that three of them can be counted together
_DEPENDENT = 0.05  # nats shared between two columns
_DETERMINED = 0.7  # of a column's entropy, explained by two others
_LEAST_ENTROPY = 1.0  # a flag is easily determined, and costs the root little anyway
_CLOSE = 0.5  # nats shared with a group
_CONTRAST = 3
_PARTNERS = 5  # the most dependent columns, among which those two are sought
_PAIR_ROWS = 100_000
_PAIR_VALUES = 200_000_000  # rows times pairs, so that wide tables take no longer


def choose_groups(cells: np.ndarray, columns: int, bundles: Sequence[list[int]]) -> list[list[int]]:
    """The dimensions of each branch.

    Args:
        cells: [rows, dimensions] in random order, of which the first are the `columns`.
        bundles: dimensions that must share a node, starting with two columns and their tie's axis.
    """
    if columns <= MOST_FLAT_COLUMNS:
        return []
    pairs = list(combinations(range(columns), 2))
    rows = cells[: min(_PAIR_ROWS, _PAIR_VALUES // len(pairs))]
    levels = [_coarsened(column) for column in rows.T[:columns]]
    for first, second, axis, _ in bundles:  # a tied row has its place on the tie's axis
        for column in first, second:
            levels[column] = np.where(
                rows[:, axis] == ABSENT, levels[column], _coarsened(rows[:, axis])
            )
    shared = np.zeros((columns, columns))
    for a, b in pairs:
        shared[a, b] = shared[b, a] = mutual_information(levels[a], levels[b])

    dependent = [pair for pair in pairs if shared[pair] >= _DEPENDENT]
    isolated = [group for group in equivalence_classes(dependent) if len(group) <= _LARGEST_GROUP]
    links = [(min(group), member) for group in [*isolated, *map(set, bundles)] for member in group]
    chosen = set().union(*isolated)
    for _, column, a, b in sorted(_determined(levels, shared), reverse=True):
        extended = [*links, (column, a), (column, b)]
        merged = next(group for group in equivalence_classes(extended) if column in group)
        if sum(member < columns for member in merged) <= _LARGEST_GROUP:
            links = extended
            chosen.add(column)
    groups = [sorted(group) for group in equivalence_classes(links) if group & chosen]
    groups = [
        g for g in groups if sum(_entropy(levels[m]) > _LEAST_ENTROPY for m in g if m < columns) > 1
    ]
    groups = sorted(groups, key=len, reverse=True)[:_MOST_BRANCHES]
    taken = {member for group in [*groups, *bundles] for member in group}
    fine = list(rows.T[:columns].clip(0).astype(np.int64))
    for column in sorted(set(range(columns)) - taken):
        for group in groups:
            if len(group) < _LARGEST_GROUP and _belongs(column, group, fine):
                group.append(column)
                break
    return sorted(map(sorted, groups))


def _belongs(column: int, group: Sequence[int], cells: Sequence[np.ndarray]) -> bool:
    """Whether a column has much to do with a group, cell by cell, and little with any other."""
    inside = max(mutual_information(cells[column], cells[n]) for n in group if n < len(cells))
    others = (other for n, other in enumerate(cells) if n != column and n not in group)
    return inside >= _CLOSE and all(
        _CONTRAST * mutual_information(cells[column], other) < inside for other in others
    )


def _determined(
    levels: Sequence[np.ndarray], shared: np.ndarray
) -> Iterator[tuple[float, int, int, int]]:
    """Each column that two others nearly determine: how nearly, the column, and those two."""
    for column, own in enumerate(levels):
        partners = [n for n in np.argsort(-shared[column]).tolist() if n != column][:_PARTNERS]
        if (entropy := _entropy(own)) > _LEAST_ENTROPY:
            share, a, b = max(
                (mutual_information(levels[a] * _LEVELS + levels[b], own) / entropy, a, b)
                for a, b in combinations(partners, 2)
            )
            if share >= _DETERMINED:
                yield share, column, a, b


def _coarsened(cells: np.ndarray) -> np.ndarray:
    """Neighbouring cells merged into levels of like depth; absent rows get level 0."""
    depths = np.bincount(cells[cells != ABSENT], minlength=1)
    if len(depths) <= _LEVELS:
        return cells.clip(0).astype(np.int64)
    middles = (2 * depths.cumsum() - depths) * _LEVELS // (2 * depths.sum())
    return middles[cells.clip(0)]


def mutual_information(first: np.ndarray, second: np.ndarray) -> float:
    """In nats, less what chance alone would show (the Miller-Madow correction)."""
    return _entropy(first) + _entropy(second) - _entropy(first * (second.max() + 1) + second)


def _entropy(codes: np.ndarray) -> float:
    counts = np.bincount(codes)
    shares = counts[counts > 0] / len(codes)
    return float(-(shares * np.log(shares)).sum() + (len(shares) - 1) / (2 * len(codes)))
