"""Build a column's marginal from the counts of all or some of its values."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cube_duck.database.values import Values, pieces_among
from cube_duck.model.counts import extrapolated
from cube_duck.model.marginal import Marginal, as_keys, key_array
from cube_duck.model.region import Key

MAX_KEPT_VALUES = 262_144  # a column with no more distinct values can keep them all
_MOST_KEPT_IN_TABLE = 8_388_608  # which bounds a wide table's memory
_NUMBERS_PER_TEXT = 8  # a column of numbers can keep so many times more, as they take less room
_KEPT_CHARACTERS = 16  # on average, for each of those values; long text keeps fewer
# A column with more values than it can keep, keeps these shares of that number at most.
_FREQUENT_SHARE = 1 / 2
_SPREAD_SHARE = 1 / 8
_SKETCHED_VALUES = 8_192  # of those in gaps, which show how many rows each has
_SKETCH_WINDOW = 64  # neighbouring ones, whose rows are averaged


def kept_values(columns: int) -> int:
    """Return the most values that each column of such a table keeps."""
    return min(MAX_KEPT_VALUES, _MOST_KEPT_IN_TABLE // columns)


def summarise(
    keys: np.ndarray,
    rows: np.ndarray,
    null_rows: int,
    most_kept: int,
    importance: np.ndarray | None = None,
    growth: float = 1.0,
) -> Marginal:
    """Return the marginal of a column whose sorted distinct keys have these row counts.

    Args:
        importance: takes the place of the counts in choosing which values to keep.
        growth: the table's rows for each of these, if they are a sample.
    """
    is_complete = _may_all_fit(rows, growth, _complete_limit(keys, most_kept))
    amounts, limit = rows if importance is None else importance, _limit(keys, most_kept)
    kept = (
        np.arange(len(keys))
        if is_complete or len(keys) <= limit
        else _kept_places_of_tally(amounts, limit)
    )
    gap_rows, gap_values = _gaps(kept, rows), _gaps(kept, np.ones_like(rows))
    return Marginal(as_keys(keys[kept]), rows[kept], gap_rows, gap_values, null_rows)


def thinned(marginal: Marginal, count: int) -> Marginal:
    """Keep only about so many of a marginal's values, or more if they are frequent."""
    rows, gap_rows = marginal.rows, marginal.gap_rows
    usual = np.median(rows) if marginal.is_complete else gap_rows.sum() / marginal.gap_values.sum()
    kept = _kept_places(rows, gap_rows, usual, count, count // 2)
    return replace(
        marginal,
        keys=as_keys(key_array(marginal.keys)[kept]),
        rows=marginal.rows[kept],
        gap_rows=_gaps(kept, marginal.rows + marginal.gap_rows) + marginal.gap_rows[kept],
        gap_values=_gaps(kept, 1 + marginal.gap_values) + marginal.gap_values[kept],
    )


def of_sample(values: Values, extremes: Sequence[Key], most_kept: int, growth: float) -> Marginal:
    """Return a sample's marginal, with one row for an extreme of the table that it lacks."""
    keys, rows, null_rows = values.tally()
    for key in set(extremes) - {*keys[:1].tolist(), *keys[-1:].tolist()}:
        place = keys.searchsorted(np.array([key], keys.dtype))[0]
        keys, rows = np.insert(keys, place, key), np.insert(rows, place, 1)
    return summarise(keys, rows, null_rows, most_kept, growth=growth)


def most_missed(marginal: Marginal, most_kept: int, growth: float) -> int:
    """Return how many of the values that a sample missed are worth collecting."""
    limit = _complete_limit(marginal.keys, most_kept)
    may_fit = marginal.is_complete and _may_all_fit(marginal.rows, growth, limit)
    return max(limit + 1 - len(marginal.keys) if may_fit else 0, _SKETCHED_VALUES)


def counted(
    marginal: Marginal, by_piece: np.ndarray, missed_keys: np.ndarray, missed_rows: np.ndarray
) -> Marginal:
    """Return the marginal of these counts, given all or a fair sample of the values in its gaps."""
    keys, gap_rows = marginal.keys, by_piece[:-1:2]
    marginal = replace(
        marginal, rows=by_piece[1::2], gap_rows=gap_rows, null_rows=int(by_piece[-1])
    )
    order = np.argsort(missed_keys)
    gaps = pieces_among(key_array(keys), missed_keys[order]) // 2
    if missed_rows.sum() == gap_rows.sum():
        return replace(marginal, gap_values=np.bincount(gaps, minlength=len(keys)))
    before = np.append(0, missed_rows[order].cumsum())
    centres = gaps.searchsorted(np.arange(len(keys)))
    starts = (centres - _SKETCH_WINDOW // 2).clip(0)
    ends = (centres + _SKETCH_WINDOW // 2).clip(max=len(gaps))
    values = np.rint(gap_rows * (ends - starts) / (before[ends] - before[starts]))
    if not isinstance(keys[0], str):
        room = np.diff(np.array(keys, object), prepend=keys[0]) - 1
        values = np.minimum(values, room.astype(np.float64))
    return replace(marginal, gap_values=np.maximum(values, gap_rows > 0).astype(np.int64))


def widened(
    old: Marginal, sample: Marginal, growth: float, most_kept: int
) -> tuple[Marginal, Marginal]:
    """Prepare a marginal for new rows, of which there are `growth` for each of a sample's.

    It gets those of the sample's values that lie where it has no rows, each with none. Also returns
    a forecast of the marginal of old and new rows together.
    """
    keys, new_keys = key_array(old.keys), key_array(sample.keys)
    gaps, is_kept = np.divmod(pieces_among(keys, new_keys), 2)
    fresh = np.flatnonzero((is_kept == 0) & (np.append(old.gap_rows, 0)[gaps] == 0))
    if not old.is_complete or len(keys) + len(fresh) > _complete_limit(keys, most_kept):
        wanted = len(keys) * growth * sample.total_rows / old.total_rows
        fresh = fresh[
            np.unique(np.linspace(0, len(fresh) - 1, min(int(wanted) + 2, len(fresh)), dtype=int))
        ]
    keys = np.insert(
        keys.astype(new_keys.dtype) if not len(keys) else keys, gaps[fresh], new_keys[fresh]
    )
    rows, gap_rows, gap_values = (
        np.insert(counts, gaps[fresh], 0) for counts in (old.rows, old.gap_rows, old.gap_values)
    )
    result = replace(old, keys=as_keys(keys), rows=rows, gap_rows=gap_rows, gap_values=gap_values)
    amounts = np.ceil(growth * (sample.rows + sample.gap_rows))
    new = np.bincount(pieces_among(keys, new_keys), amounts, 2 * len(keys)).astype(np.int64)
    nulls = old.null_rows + round(growth * sample.null_rows)
    return result, replace(
        result, rows=rows + new[1::2], gap_rows=gap_rows + new[::2], null_rows=nulls
    )


def added(old: Marginal, new: Marginal) -> Marginal:
    """Add up two marginals with the same keys.

    In a gap, new rows are taken to bring new values as often as the old ones did.
    """
    novelty = np.where(old.gap_rows > 0, old.gap_values / old.gap_rows.clip(1), 1)
    return replace(
        old,
        rows=old.rows + new.rows,
        gap_rows=old.gap_rows + new.gap_rows,
        gap_values=old.gap_values + np.rint(novelty * new.gap_values).astype(np.int64),
        null_rows=old.null_rows + new.null_rows,
    )


def completed(marginal: Marginal, missed_keys: np.ndarray, missed_rows: np.ndarray) -> Marginal:
    """Return the marginal with these values, which are all those in its gaps, kept too."""
    keys = np.concatenate([key_array(marginal.keys), missed_keys])
    order, empty = np.argsort(keys), np.zeros(len(keys), np.int64)
    rows = np.concatenate([marginal.rows, missed_rows])[order]
    return replace(marginal, keys=as_keys(keys[order]), rows=rows, gap_rows=empty, gap_values=empty)


def _may_all_fit(rows: np.ndarray, growth: float, limit: int) -> bool:
    """Tell from a sample whether all of a column's values may fit.

    A sorted column shows few repeats, which can double the forecast.
    """
    return (
        len(rows) * min(growth, 1.25) <= limit
        and extrapolated(rows, growth) <= min(2, growth) * limit
    )


def _complete_limit(keys: Sequence[Key] | np.ndarray, most_kept: int) -> int:
    is_text = len(keys) and isinstance(keys[0], str)
    return _limit(keys, most_kept) if is_text else _NUMBERS_PER_TEXT * most_kept


def _limit(keys: Sequence[Key] | np.ndarray, most_kept: int) -> int:
    if not len(keys) or not isinstance(keys[0], str):
        return most_kept
    average_length = sum(map(len, keys)) / len(keys)
    return int(most_kept * min(_KEPT_CHARACTERS / max(average_length, 1), 1))


def _shares_of(limit: int) -> tuple[int, int]:
    return max(int(limit * _SPREAD_SHARE), 4), max(int(limit * _FREQUENT_SHARE), 2)


def _kept_places_of_tally(rows: np.ndarray, limit: int) -> np.ndarray:
    return _kept_places(rows, np.zeros_like(rows), np.median(rows), *_shares_of(limit))


def _kept_places(
    rows: np.ndarray, gap_rows: np.ndarray, usual_rows: float, count: int, most_frequent: int
) -> np.ndarray:
    """Choose the extremes, the most frequent values, and one from each run of the other rows."""
    frequent = np.argsort(-rows, kind="stable")[:most_frequent]
    frequent = frequent[rows[frequent] >= 2 * usual_rows]
    others = rows + gap_rows
    others[frequent] = gap_rows[frequent]
    cumulative, runs = others.cumsum(), max(count - len(frequent), count // 2)
    # Evenly spaced values would be no fair sample of those that a periodic filter passes.
    places = (np.arange(runs) + np.random.default_rng(0).random(runs)) / runs
    spread = np.searchsorted(cumulative, places * cumulative[-1])
    return np.unique(np.concatenate([frequent, spread, [0, len(rows) - 1]]))


def _gaps(kept: np.ndarray, amounts: np.ndarray) -> np.ndarray:
    """Return, for each kept place, the amounts strictly between it and the one before."""
    before = np.concatenate([[0], amounts.cumsum()])
    return before[kept] - before[np.concatenate([[0], kept[:-1] + 1])[: len(kept)]]
