"""A column's marginal, from the counts of all or some of its values."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cube_duck.database.types import TEXTS, ColumnType
from cube_duck.database.values import Values
from cube_duck.model.marginal import Marginal
from cube_duck.model.region import Key, after, before

MAX_KEPT_VALUES = 262_144  # a column with no more distinct values can keep them all
_MOST_KEPT_IN_TABLE = 8_388_608  # which bounds a wide table's memory
_KEPT_CHARACTERS = 16  # on average, for each of those values; long text keeps fewer
_KNOTS_SHARE = 8  # a column with more values than it can keep, keeps one in so many of that
MAX_GROUPS = 1_000_000  # beyond this many distinct values, a GROUP BY takes too much memory


def kept_values(columns: int) -> int:
    """The most values that each column of such a table keeps."""
    return min(MAX_KEPT_VALUES, _MOST_KEPT_IN_TABLE // columns)


def summarise(
    keys: np.ndarray,
    rows: np.ndarray,
    null_rows: int,
    most_kept: int,
    importance: np.ndarray | None = None,
) -> Marginal:
    """The marginal of a column whose sorted distinct keys have these row counts.

    `importance` takes the place of the counts in choosing which values to keep.
    """
    kept = _values_to_keep(keys, rows if importance is None else importance, most_kept)
    gap_rows, gap_values = _gaps(kept, rows), _gaps(kept, np.ones_like(rows))
    return Marginal(keys[kept].tolist(), rows[kept], gap_rows, gap_values, null_rows)


def thinned(marginal: Marginal, count: int) -> Marginal:
    """The marginal with only about so many of its kept values."""
    kept = _knots(marginal.rows, marginal.gap_rows, count)
    return Marginal(
        [marginal.keys[place] for place in kept.tolist()],
        marginal.rows[kept],
        _gaps(kept, marginal.rows + marginal.gap_rows) + marginal.gap_rows[kept],
        _gaps(kept, 1 + marginal.gap_values) + marginal.gap_values[kept],
        marginal.null_rows,
    )


def added(first: Marginal, second: Marginal, most_kept: int) -> Marginal:
    """The marginal of both columns' rows together."""
    keys = sorted({*first.keys, *second.keys})
    cuts = [cut for key in keys for cut in (before(key), after(key))]
    ranks = [np.maximum.accumulate(np.rint([0, *map(own.rank, cuts)])) for own in (first, second)]
    pieces = [np.diff(own).astype(np.int64) for own in ranks]
    values = []
    for own, at, rows in zip((first, second), ranks, pieces, strict=True):
        gaps = own.boundaries[:-1:2].searchsorted(at[:-1:2], "right") - 1
        density = np.append(own.gap_values / own.gap_rows.clip(1), 0)
        values.append(np.ceil(rows[::2] * density[gaps]).astype(np.int64))
    rows = pieces[0] + pieces[1]
    # Where both have values in a gap, those are taken for the same.
    gap_values = np.maximum(np.maximum(*values), rows[::2] > 0)
    whole = Marginal(keys, rows[1::2], rows[::2], gap_values, first.null_rows + second.null_rows)
    limit = most_kept if whole.is_complete else most_kept // _KNOTS_SHARE * 2
    return whole if len(keys) <= limit else thinned(whole, most_kept // _KNOTS_SHARE)


def knots_of(sample: Values, most_kept: int) -> list[Key]:
    """The values to count, of a column that has too many to count them all."""
    keys, rows, _ = sample.tally()
    return list(keys[_values_to_keep(keys, rows, most_kept)].tolist())


def around_knots(
    keys: np.ndarray,
    rows: np.ndarray,
    null_rows: int,
    sample: Values,
    kind: ColumnType,
    row_count: int,
    distinct: int,
) -> Marginal:
    """The knots, the extremes and NULL were counted; the sample shares out the other rows."""
    sample_keys, sample_rows, _ = sample.tally()
    gaps = np.searchsorted(keys, sample_keys)
    inside = (gaps == np.searchsorted(keys, sample_keys, "right")) & (gaps > 0) & (gaps < len(keys))
    shares = np.bincount(gaps[inside], sample_rows[inside], len(keys)).astype(np.float64)
    shares[1:] += 1e-9  # a sample too small to reach between its knots shares the rows equally
    remaining = row_count - null_rows - rows.sum()
    gap_rows = np.diff(np.rint(shares.cumsum() / shares.sum() * remaining), prepend=0)
    gap_values = np.rint(gap_rows * min((distinct - len(keys)) / max(remaining, 1), 1))
    marginal = Marginal(keys.tolist(), rows, gap_rows.astype(np.int64), gap_values, null_rows)
    if kind.family not in TEXTS:
        room = np.diff(keys.astype(object), prepend=keys[0]) - 1
        gap_values = np.minimum(gap_values, room.astype(np.float64))
    return replace(marginal, gap_values=np.maximum(gap_values, gap_rows > 0).astype(np.int64))


def _values_to_keep(keys: np.ndarray, rows: np.ndarray, limit: int) -> np.ndarray:
    if len(keys) and isinstance(keys[0], str):
        average_length = sum(map(len, keys)) / len(keys)
        limit = int(limit * min(_KEPT_CHARACTERS / max(average_length, 1), 1))
    if len(keys) <= limit:
        return np.arange(len(keys))
    return _knots(rows, np.zeros_like(rows), max(limit // _KNOTS_SHARE, 4))


def _knots(rows: np.ndarray, gap_rows: np.ndarray, count: int) -> np.ndarray:
    """The extremes, the most frequent values, and one from each equal run of the other rows."""
    frequent = np.argsort(-rows, kind="stable")[: count // 2]
    frequent = frequent[rows[frequent] > 2 * np.median(rows)]
    others = rows + gap_rows
    others[frequent] = gap_rows[frequent]
    cumulative, runs = others.cumsum(), count - len(frequent)
    # Evenly spaced values would be no fair sample of those that a periodic filter passes.
    places = (np.arange(runs) + np.random.default_rng(0).random(runs)) / runs
    drawn = np.searchsorted(cumulative, places * cumulative[-1])
    return np.unique(np.concatenate([frequent, drawn, [0, len(rows) - 1]]))


def _gaps(kept: np.ndarray, amounts: np.ndarray) -> np.ndarray:
    """For each kept place, the amounts strictly between it and the one before."""
    before = np.concatenate([[0], amounts.cumsum()])
    return before[kept] - before[np.concatenate([[0], kept[:-1] + 1])[: len(kept)]]
