"""Choosing which columns get a mixture of their own, from their measured dependence."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations

import numpy as np

MOST_FLAT_COLUMNS = 8  # one mixture explains this many columns well enough
_LARGEST_GROUP = 5
_LEAST_INFORMATION = 0.3  # nats shared between two columns
_PAIR_ROWS = 100_000
_PAIR_VALUES = 200_000_000  # rows times pairs, so that wide tables take no longer


def choose_groups(cells: np.ndarray, columns: int, bundles: Sequence[list[int]]) -> list[list[int]]:
    """The dimensions of each branch: columns merged in order of mutual information.

    Args:
        cells: [rows, dimensions] in random order, of which the first are the `columns`.
        bundles: dimensions that must share a node.
    """
    if columns <= MOST_FLAT_COLUMNS:
        return []
    group_of = {column: [column] for column in range(columns)}
    for bundle in bundles:
        group_of.update(dict.fromkeys(bundle, bundle))
    pairs = list(combinations(range(columns), 2))
    rows = cells[: min(_PAIR_ROWS, _PAIR_VALUES // len(pairs)), :columns]
    codes = [np.unique(column, return_inverse=True)[1] for column in rows.T]
    strengths = [mutual_information(codes[a], codes[b]) for a, b in pairs]
    for strength, (a, b) in sorted(zip(strengths, pairs, strict=True), reverse=True):
        merged = sorted({*group_of[a], *group_of[b]})
        if strength >= _LEAST_INFORMATION and sum(n < columns for n in merged) <= _LARGEST_GROUP:
            group_of.update(dict.fromkeys(merged, merged))
    groups = sorted({tuple(group) for group in group_of.values() if len(group) > 1})
    return [list(group) for group in groups]


def mutual_information(first: np.ndarray, second: np.ndarray) -> float:
    """In nats, less what chance alone would show (the Miller-Madow correction)."""
    return _entropy(first) + _entropy(second) - _entropy(first * (second.max() + 1) + second)


def _entropy(codes: np.ndarray) -> float:
    counts = np.bincount(codes)
    shares = counts[counts > 0] / len(codes)
    return float(-(shares * np.log(shares)).sum() + (len(shares) - 1) / (2 * len(codes)))
