"""A column's marginal, from the counts of all or some of its values."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cube_duck.database.types import TEXTS, ColumnType
from cube_duck.database.values import Values, pieces_among
from cube_duck.model.marginal import Marginal
from cube_duck.model.region import Key

MAX_KEPT_VALUES = 262_144  # a column with no more distinct values can keep them all
_MOST_KEPT_IN_TABLE = 8_388_608  # which bounds a wide table's memory
_KEPT_CHARACTERS = 16  # on average, for each of those values; long text keeps fewer
# A column with more values than it can keep, keeps these shares of that number at most.
_FREQUENT_SHARE = 1 / 2
_SPREAD_SHARE = 1 / 8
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
    limit, amounts = _limit(keys, most_kept), rows if importance is None else importance
    kept = np.arange(len(keys)) if len(keys) <= limit else _knots_of_tally(amounts, limit)
    gap_rows, gap_values = _gaps(kept, rows), _gaps(kept, np.ones_like(rows))
    return Marginal(keys[kept].tolist(), rows[kept], gap_rows, gap_values, null_rows)


def thinned(marginal: Marginal, count: int, most_frequent: int | None = None) -> Marginal:
    """The marginal with only about so many of its kept values, or more if they are frequent."""
    rows, gap_rows = marginal.rows, marginal.gap_rows
    usual = np.median(rows) if marginal.is_complete else gap_rows.sum() / marginal.gap_values.sum()
    kept = _knots(rows, gap_rows, usual, count, most_frequent or count // 2)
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
    ranks = [_ranks_around(own, keys) for own in (first, second)]
    pieces = [np.diff(own) for own in ranks]
    values = []
    for own, at, rows in zip((first, second), ranks, pieces, strict=True):
        gaps = own.boundaries[:-1:2].searchsorted(at[:-1:2], "right") - 1
        density = np.append(own.gap_values / own.gap_rows.clip(1), 0)
        values.append(np.ceil(rows[::2] * density[gaps]).astype(np.int64))
    rows = pieces[0] + pieces[1]
    # Where both have values in a gap, those are taken for the same.
    gap_values = np.maximum(np.maximum(*values), rows[::2] > 0)
    whole = Marginal(keys, rows[1::2], rows[::2], gap_values, first.null_rows + second.null_rows)
    limit = _limit(keys, most_kept)
    return whole if whole.is_complete and len(keys) <= limit else thinned(whole, *_shares_of(limit))


def carried_over(ranks: np.ndarray, part: Marginal, whole: Marginal) -> np.ndarray:
    """Ranks among a part of a column's rows, as the first ranks of their pieces of the whole."""
    return whole.boundaries[_ranks_around(part, whole.keys).searchsorted(ranks, "right") - 1]


def knots_of(sample: Values, most_kept: int) -> list[Key]:
    """The values to count, of a column that has too many to count them all."""
    keys, rows, _ = sample.tally()
    # The sampled rows that are no knots stand for all that were not counted, so most must remain.
    limit = min(_limit(keys, most_kept), int(rows.sum()) // 4)
    return keys[_knots_of_tally(rows, limit)].tolist() if len(keys) else []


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
    shares = _sampled_in_gaps(keys, rows, sample, row_count)
    shares[1:] += 1e-9  # a sample too small to reach between its knots shares the rows equally
    remaining = row_count - null_rows - rows.sum()
    gap_rows = np.diff(np.rint(shares.cumsum() / shares.sum() * remaining), prepend=0)
    gap_values = np.rint(gap_rows * min((distinct - len(keys)) / max(remaining, 1), 1))
    marginal = Marginal(keys.tolist(), rows, gap_rows.astype(np.int64), gap_values, null_rows)
    if kind.family not in TEXTS:
        room = np.diff(keys.astype(object), prepend=keys[0]) - 1
        gap_values = np.minimum(gap_values, room.astype(np.float64))
    return replace(marginal, gap_values=np.maximum(gap_values, gap_rows > 0).astype(np.int64))


def _sampled_in_gaps(
    keys: np.ndarray, rows: np.ndarray, sample: Values, row_count: int
) -> np.ndarray:
    """For each knot, the sample's rows that stand for the gap before it.

    A rare value is a knot only because it was drawn, so its sampled rows stand for others nearby.
    Without them, the marginals of two columns that rise together would drift apart.
    """
    sample_keys, sample_rows, null_rows = sample.tally()
    gaps, is_knot = np.divmod(pieces_among(keys, sample_keys), 2)
    inside = (gaps > 0) & (gaps < len(keys))
    occupied = np.unique(gaps[inside & (is_knot == 0)])  # the others may have no room for a value
    if not len(occupied):
        return np.zeros(len(keys))
    expected = np.append(rows, 0)[gaps] * is_knot * (sample_rows.sum() + null_rows) / row_count
    counted = inside & (expected < 1)
    nearest = occupied.take(occupied.searchsorted(gaps[counted]), mode="clip")
    return np.bincount(nearest, (sample_rows - expected)[counted], len(keys))


def _ranks_around(marginal: Marginal, keys: Sequence[Key]) -> np.ndarray:
    """0, and then the rows before and up to each of the sorted keys.

    Those that fall in one gap are spaced evenly over its values.
    """
    pieces = pieces_among(np.array(marginal.keys, dtype=object), np.array(keys, dtype=object))
    slots = np.column_stack([marginal.gap_values.clip(1), np.ones_like(marginal.rows)])
    slots = np.append(slots, 1)[pieces]
    firsts, ends = pieces.searchsorted(pieces), pieces.searchsorted(pieces, "right")
    slot = np.floor((np.arange(len(keys)) - firsts + 0.5) / (ends - firsts) * slots)
    rows = np.append(np.diff(marginal.boundaries)[:-1], 0)[pieces]  # NULLs are no gap
    ranks = marginal.boundaries[pieces, None] + (slot[:, None] + [0, 1]) * (rows / slots)[:, None]
    return np.maximum.accumulate(np.rint(np.append(0, ranks))).astype(np.int64)


def _limit(keys: Sequence[Key] | np.ndarray, most_kept: int) -> int:
    if not len(keys) or not isinstance(keys[0], str):
        return most_kept
    average_length = sum(map(len, keys)) / len(keys)
    return int(most_kept * min(_KEPT_CHARACTERS / max(average_length, 1), 1))


def _shares_of(limit: int) -> tuple[int, int]:
    return max(int(limit * _SPREAD_SHARE), 4), max(int(limit * _FREQUENT_SHARE), 2)


def _knots_of_tally(rows: np.ndarray, limit: int) -> np.ndarray:
    return _knots(rows, np.zeros_like(rows), np.median(rows), *_shares_of(limit))


def _knots(
    rows: np.ndarray, gap_rows: np.ndarray, usual_rows: float, count: int, most_frequent: int
) -> np.ndarray:
    """The extremes, the most frequent values, and one from each equal run of the other rows."""
    frequent = np.argsort(-rows, kind="stable")[:most_frequent]
    frequent = frequent[rows[frequent] >= 2 * usual_rows]
    others = rows + gap_rows
    others[frequent] = gap_rows[frequent]
    cumulative, runs = others.cumsum(), max(count - len(frequent), count // 2)
    # Evenly spaced values would be no fair sample of those that a periodic filter passes.
    places = (np.arange(runs) + np.random.default_rng(0).random(runs)) / runs
    drawn = np.searchsorted(cumulative, places * cumulative[-1])
    return np.unique(np.concatenate([frequent, drawn, [0, len(rows) - 1]]))


def _gaps(kept: np.ndarray, amounts: np.ndarray) -> np.ndarray:
    """For each kept place, the amounts strictly between it and the one before."""
    before = np.concatenate([[0], amounts.cumsum()])
    return before[kept] - before[np.concatenate([[0], kept[:-1] + 1])[: len(kept)]]
