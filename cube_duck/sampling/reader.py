"""Reading a table for training: whole-table marginals and a bounded sample."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
from duckdb import DuckDBPyConnection as Connection

from cube_duck.database import catalog
from cube_duck.database.names import fold, quote
from cube_duck.database.types import ColumnType, Family, find_type
from cube_duck.database.values import Values
from cube_duck.errors import InvalidOption, TrainingError, UnknownColumn, suggest
from cube_duck.lazy import pa
from cube_duck.model.sample import TableSample
from cube_duck.model.table import Column
from cube_duck.sampling.marginals import count_marginal, kept_values, summarise

MAX_COLUMNS = 256
MAX_TEXT_BYTES = 4_096
_SAMPLE_ROWS = 2_000_000
_SAMPLE_VALUES = 16_000_000  # a wide table's sample has fewer rows, to keep memory flat
_FEWEST_SAMPLE_ROWS = 200_000
_WHOLE_UP_TO = 1.25  # times that: so large a sample saves less than its further scans cost


@dataclass(frozen=True)
class TableScan:
    """A table, and the columns of it to model."""

    sql: str
    label: str
    row_count: int
    column_names: tuple[str, ...]
    types: dict[str, ColumnType]
    notes: tuple[str, ...]


def plan_scan(
    connection: Connection,
    table_sql: str,
    label: str,
    wanted: Sequence[str] | None,
    keys: Sequence[str] = (),
    among: Collection[str] | None = None,
) -> TableScan:
    """Choose the columns. One that cannot be modelled is left out, or refused if it is wanted.

    `among` narrows the choice, without refusing any.
    """
    declared = catalog.describe(connection, table_sql)
    names = list(declared) if wanted is None else resolve_columns(wanted, list(declared), label)
    if among is not None:
        supported = [name for name in names if find_type(declared[name])]
        names = [name for name in supported if name in among] or supported[:1] or names
    types = {name: kind for name in names if (kind := find_type(declared[name]))}
    if len(types) > MAX_COLUMNS:
        raise InvalidOption(
            f"A model holds at most {MAX_COLUMNS} columns, and {label!r} has {len(types)}. "
            "Choose some with the columns option."
        )
    obstacles = {
        name: f"its type {declared[name]} is not supported" for name in names if name not in types
    }
    texts = [name for name, kind in types.items() if kind.family is Family.TEXT]
    measures = ["count(*)", *(f"max(strlen({quote(name)}))" for name in texts)]
    [(row_count, *longest)] = connection.execute(
        f"SELECT {', '.join(measures)} FROM {table_sql}"
    ).fetchall()
    if not row_count:
        raise TrainingError(f"{label!r} is empty, so there is nothing to learn. Load rows first.")
    for name, length in zip(texts, longest, strict=True):
        if length and length > MAX_TEXT_BYTES:
            obstacles[name] = f"it holds text of {length} bytes, over the limit of {MAX_TEXT_BYTES}"
            del types[name]
    needed = names if wanted is not None or not types else resolve_columns(keys, names, label)
    for name in needed:
        if name in obstacles:
            raise TrainingError(
                f"Cannot model column {name!r} of {label!r}: {obstacles[name]}. "
                "Leave it out, or train on a view that casts it."
            )
    notes = tuple(f"Left out {label}.{name}: {reason}." for name, reason in obstacles.items())
    return TableScan(table_sql, label, row_count, tuple(declared), types, notes)


def resolve_columns(wanted: Sequence[str], known: Sequence[str], label: str) -> list[str]:
    """The table's own spelling of each name, once each."""
    spellings = {fold(name): name for name in known}
    found = []
    for name in wanted:
        spelling = spellings.get(fold(name)) or spellings.get(fold(name.strip('"')))
        if spelling is None:
            raise UnknownColumn(f"{label!r} has no column {name!r}.{suggest(name, known)}")
        found.append(spelling)
    return list(dict.fromkeys(found))


def default_sample_rows(scan: TableScan) -> int:
    rows = max(min(_SAMPLE_ROWS, _SAMPLE_VALUES // len(scan.types)), _FEWEST_SAMPLE_ROWS)
    return scan.row_count if scan.row_count <= _WHOLE_UP_TO * rows else rows


def read_rows(
    connection: Connection, scan: TableScan, expressions: Sequence[str], rows: int, seed: int
) -> pa.Table:
    """Evaluate expressions on about `rows` rows, the same ones for the same seed.

    Each run of consecutive rows gives one at random, so sorted or clustered data is covered
    evenly. DuckDB's own USING SAMPLE repeats only on one thread.
    """
    selected = ", ".join(f"{sql} AS c{number}" for number, sql in enumerate(expressions))
    query = f"SELECT {selected} FROM {scan.sql}"
    if scan.row_count > rows:
        place = f"(row_number() OVER () - 1)::DOUBLE * {rows / scan.row_count!r}::DOUBLE"
        offset = f"hash(hash(floor(place)::BIGINT, {seed})) / 18446744073709551616"
        query = (
            f"SELECT * EXCLUDE (place) FROM (SELECT {selected}, {place} AS place FROM {scan.sql}) "
            f"WHERE ((place - floor(place) + {offset}) % 1) < {rows / scan.row_count!r}::DOUBLE"
        )
    return connection.sql(query).to_arrow_table()


def read_sample(
    connection: Connection, scan: TableScan, rows: int, seed: int, extras: Sequence[str] = ()
) -> tuple[TableSample, list[pa.ChunkedArray]]:
    """The sample, and the value of each extra SQL expression in its rows."""
    exports = [kind.export_sql(quote(name)) for name, kind in scan.types.items()]
    arrays = read_rows(connection, scan, [*exports, *extras], rows, seed).columns
    if not len(arrays[0]):
        raise TrainingError(f"The sample of {scan.label!r} is empty. Raise sample_rows.")
    columns, ranks, most_kept = [], [], kept_values(len(scan.types))
    for name, kind in scan.types.items():
        values = Values.decode(arrays.pop(0), kind)
        if scan.row_count <= rows:
            marginal = summarise(*values.tally(), most_kept)
        else:
            marginal = count_marginal(connection, scan.sql, quote(name), kind, values, most_kept)
        is_text = kind.family is Family.TEXT
        collation = catalog.collation(connection, scan.sql, name) if is_text else ""
        columns.append(Column(name, kind.sql, collation, marginal))
        ranks.append(values.ranks(marginal).astype(np.min_scalar_type(-scan.row_count)))
    if len({column.marginal.total_rows for column in columns}) > 1:
        raise TrainingError(
            f"{scan.label!r} changed while it was being read. Train again, or on a copy of it."
        )
    return TableSample(tuple(columns), tuple(ranks)), arrays
