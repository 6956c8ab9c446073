"""Counting pairs of small numbers, by a table where that is small and by sorting otherwise."""

from __future__ import annotations

import numpy as np

_TABLE_CELLS_PER_ROW = 4


def pair_codes(first: np.ndarray, second: np.ndarray, second_size: int) -> np.ndarray:
    """One number for each pair, in the pairs' order."""
    is_narrow = (int(first.max(initial=0)) + 1) * second_size < 2**31  # narrow sorts faster
    return first.astype(np.int32 if is_narrow else np.int64) * second_size + second


def tally(codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct codes in order, and how often each occurs."""
    if codes.max(initial=0) > _TABLE_CELLS_PER_ROW * len(codes):
        return np.unique(codes, return_counts=True)
    rows = np.bincount(codes)
    distinct = np.flatnonzero(rows > 0)
    return distinct, rows[distinct]


def renumbered(codes: np.ndarray) -> np.ndarray:
    """Each code's place among the distinct ones."""
    if codes.max(initial=0) > _TABLE_CELLS_PER_ROW * len(codes):
        return np.unique(codes, return_inverse=True)[1].astype(np.int32)
    return (np.bincount(codes) > 0).cumsum(dtype=np.int32).take(codes) - 1
