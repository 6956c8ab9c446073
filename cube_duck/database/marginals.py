"""Counting a column's values over a whole table, in bounded memory."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pyarrow as pa
from duckdb import DuckDBPyConnection as Connection

from cube_duck.database.connection import registered, scalar
from cube_duck.database.types import TEXTS, ColumnType
from cube_duck.database.values import Values
from cube_duck.model.marginal import Marginal

MAX_KEPT_VALUES = 32_768  # a column with no more distinct values keeps them all
KNOTS = 4_096  # otherwise it keeps this many quantiles, and as many of its most frequent values
MAX_KEPT_TEXT = 2_000_000  # characters; long text keeps fewer values
MAX_GROUPS = 1_000_000  # beyond this many distinct values, a GROUP BY takes too much memory
_DISTINCT_SAMPLING = 64


def summarise(
    keys: np.ndarray, rows: np.ndarray, null_rows: int, importance: np.ndarray | None = None
) -> Marginal:
    """The marginal of a column whose sorted distinct keys have these row counts.

    `importance` takes the place of the counts in choosing which values to keep.
    """
    kept = _values_to_keep(keys, rows if importance is None else importance)
    rows_before = np.concatenate([[0], rows.cumsum()])
    gap_starts = np.concatenate([[0], kept[:-1] + 1])[: len(kept)]
    gap_rows = rows_before[kept] - rows_before[gap_starts]
    return Marginal(keys[kept].tolist(), rows[kept], gap_rows, kept - gap_starts, null_rows)


def count_marginal(
    connection: Connection, rows_sql: str, column_sql: str, kind: ColumnType, sample: Values
) -> Marginal:
    """The marginal of a column of which `sample` holds only some rows."""
    values_sql = f"(SELECT {kind.ordered_sql(column_sql)} AS v FROM {rows_sql})"
    # Counting the values with one remainder is far more precise than approx_count_distinct.
    distinct = _DISTINCT_SAMPLING * scalar(
        connection,
        f"SELECT count(DISTINCT v) FROM {values_sql} WHERE hash(v) % {_DISTINCT_SAMPLING} = 0",
    )
    if distinct <= MAX_GROUPS:
        return summarise(*_group(connection, values_sql, kind))
    return _from_sampled_knots(connection, values_sql, kind, sample, distinct)


def _group(
    connection: Connection, values_sql: str, kind: ColumnType
) -> tuple[np.ndarray, np.ndarray, int]:
    groups = connection.sql(
        f"SELECT {kind.export_sql('v')}, count(*) FROM {values_sql} GROUP BY v"
    ).to_arrow_table()
    return Values.decode(groups[0], kind).tally(groups[1].to_numpy())


def _from_sampled_knots(
    connection: Connection, values_sql: str, kind: ColumnType, sample: Values, distinct: int
) -> Marginal:
    """Count the sample's knots, the extremes and NULL exactly; the sample shares out the rest."""
    sample_keys, sample_rows, _ = sample.tally()
    extremes = connection.sql(
        f"SELECT {kind.export_sql('v')}, n FROM "
        f"(SELECT unnest([min(v), max(v)]) AS v, count(*) AS n FROM {values_sql})"
    ).to_arrow_table()
    knots = sample_keys[_values_to_keep(sample_keys, sample_rows)].tolist()
    knots += Values.decode(extremes[0], kind).keys.tolist()
    with registered(connection, pa.table({"k": [kind.text(key) for key in knots]})) as listed:
        knot = kind.ordered_sql(f"CAST(k AS {kind.sql})")
        keys, rows, null_rows = _group(
            connection,
            f"(FROM {values_sql} WHERE v IS NULL OR v IN (SELECT {knot} FROM {listed}))",
            kind,
        )

    gaps = np.searchsorted(keys, sample_keys)
    inside = (gaps == np.searchsorted(keys, sample_keys, "right")) & (gaps > 0) & (gaps < len(keys))
    shares = np.bincount(gaps[inside], sample_rows[inside], len(keys)).astype(np.float64)
    shares[1:] += 1e-9  # a sample too small to reach between its knots shares the rows equally
    remaining = extremes[1][0].as_py() - null_rows - rows.sum()
    gap_rows = np.diff(np.rint(shares.cumsum() / shares.sum() * remaining), prepend=0)
    gap_values = np.rint(gap_rows * min((distinct - len(keys)) / max(remaining, 1), 1))
    marginal = Marginal(keys.tolist(), rows, gap_rows.astype(np.int64), gap_values, null_rows)
    if kind.family not in TEXTS:
        room = np.diff(keys.astype(object), prepend=keys[0]) - 1
        gap_values = np.minimum(gap_values, room.astype(np.float64))
    return replace(marginal, gap_values=np.maximum(gap_values, gap_rows > 0).astype(np.int64))


def _values_to_keep(keys: np.ndarray, rows: np.ndarray) -> np.ndarray:
    limit = MAX_KEPT_VALUES
    if len(keys) and isinstance(keys[0], str):
        average_length = sum(map(len, keys)) / len(keys)
        limit = min(limit, int(MAX_KEPT_TEXT / max(average_length, 1)))
    if len(keys) <= limit:
        return np.arange(len(keys))
    knots = min(KNOTS, limit // 2)
    frequent = np.argsort(-rows, kind="stable")[:knots]
    frequent = frequent[rows[frequent] > 2 * np.median(rows)]
    others = rows.copy()
    others[frequent] = 0
    cumulative = others.cumsum()
    quantiles = np.searchsorted(cumulative, np.linspace(0, cumulative[-1], knots))
    return np.unique(np.concatenate([frequent, quantiles, [0, len(keys) - 1]]))
