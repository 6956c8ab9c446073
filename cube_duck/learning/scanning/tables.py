"""Choose a table's columns to model, draw some of its rows, and count those that pass filters."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

from duckdb import DuckDBPyConnection as Connection

from cube_duck.database import catalog
from cube_duck.database.connection import arrow_table
from cube_duck.database.names import TableName, quote
from cube_duck.database.types import MAX_TEXT_BYTES, ColumnType, Family, find_type
from cube_duck.errors import InvalidOption, TrainingError
from cube_duck.querying.sources import computed
from cube_duck.querying.sources.lakes import File, Lake, file_constants, hides_row_numbers
from cube_duck.querying.sql.expressions import Expression
from cube_duck.support.lazy import pa

MAX_COLUMNS = 256
TEST_ROWS = 4_000  # enough for quantiles as close as the narrowest test query's
_COUNTS_PER_SCAN = 300
_SAMPLE_ROWS = 2_000_000
_SAMPLE_VALUES = 16_000_000  # a wide table's sample has fewer rows, to keep memory flat
_FEWEST_SAMPLE_ROWS = 200_000
_WHOLE_UP_TO = 1.25  # times that: so large a sample saves less than its further scans cost


@dataclass(frozen=True)
class TableScan:
    """A scan names a table, and the columns of it to model."""

    sql: str
    label: str
    row_count: int
    declared: Mapping[str, str]  # the type of each of the table's own columns
    computed: Mapping[str, Expression]  # the further columns that `sql` has
    types: dict[str, ColumnType]
    notes: tuple[str, ...]
    needed: tuple[str, ...]  # the columns that may not be left out
    keys: tuple[str, ...]  # the columns that joins are on
    files: Sequence[File] = ()  # if it is read as files
    # For each file, the columns that come from its path.
    constants: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    hides_row_numbers: bool = False

    @property
    def column_names(self) -> tuple[str, ...]:
        return tuple(self.declared)


def plan_scan(
    connection: Connection,
    table_sql: str,
    label: str,
    wanted: Sequence[str] | None,
    keys: Sequence[str] = (),
    among: Collection[str] | None = None,
    lake: Lake | None = None,
) -> TableScan:
    """Choose the columns. One that cannot be modelled is left out, or refused if it is wanted.

    `among` narrows the choice, without refusing any.
    """
    stored = catalog.describe(connection, table_sql)
    joined = resolve_columns(keys, list(stored), label)
    names = resolve_columns([*stored, *keys] if wanted is None else wanted, list(stored), label)
    if among is not None:
        names = _narrowed(connection, table_sql, stored, names, among)
    required = _without_structs(joined if wanted is None else names, stored)
    names = _with_fields(connection, table_sql, names, stored)
    added = computed.expressions(connection, [name for name in names if name not in stored])
    declared = stored
    if added:
        table_sql, declared = computed.with_computed(connection, table_sql, added)
    types = {name: kind for name in names if (kind := find_type(declared[name]))}
    _require_few_enough(len(types), label)
    unsupported = {n: f"its type {declared[n]} is not supported" for n in names if n not in types}
    # The texts of files are measured in the first pass.
    row_count, longest = (lake.row_count, {}) if lake else _measure(connection, table_sql, types)
    if not row_count:
        raise TrainingError(f"{label!r} is empty, so there is nothing to learn. Load rows first.")
    scan = TableScan(table_sql, label, row_count, stored, added, types, (), required, tuple(joined))
    return without_long_texts(_without(scan, unsupported), longest)


def _narrowed(
    connection: Connection,
    table_sql: str,
    stored: Mapping[str, str],
    names: list[str],
    among: Collection[str],
) -> list[str]:
    """Keep the columns and expressions among some that can be modelled, and at least one."""
    supported = [name for name in names if find_type(stored[name]) or _is_struct(stored[name])]
    kept = [name for name in supported if name in among] or supported[:1] or names
    expressions = sorted(name for name in among if name not in stored)
    return kept + [name for name in expressions if _can_compute(connection, table_sql, name)]


def _require_few_enough(columns: int, label: str) -> None:
    if columns > MAX_COLUMNS:
        raise InvalidOption(
            f"A model holds at most {MAX_COLUMNS} columns, and {label!r} has {columns}. "
            "Choose some with the columns option."
        )


def _measure(
    connection: Connection, table_sql: str, types: Mapping[str, ColumnType]
) -> tuple[int, dict[str, int]]:
    """Return a table's rows, and the bytes of each text column's longest value."""
    texts = [name for name, kind in types.items() if kind.family is Family.TEXT]
    measures = ", ".join(["count(*)", *(f"max(strlen({quote(name)}))" for name in texts)])
    [(rows, *lengths)] = connection.execute(f"SELECT {measures} FROM {table_sql}").fetchall()
    return rows, {name: length or 0 for name, length in zip(texts, lengths, strict=True)}


def plan_source(
    connection: Connection,
    table: TableName,
    table_sql: str,
    wanted: Sequence[str] | None,
    lake: Lake | None,
) -> TableScan:
    """Plan a scan, and settle on the caller's connection how each of a lake's files is read."""
    scan = plan_scan(connection, table_sql, table.name, wanted, lake=lake)
    if not lake:
        return scan
    constants = file_constants(connection, table, lake, scan.declared)
    is_hiding = hides_row_numbers(connection, lake)
    return replace(scan, files=lake.files, constants=constants, hides_row_numbers=is_hiding)


def without_long_texts(scan: TableScan, longest: Mapping[str, int]) -> TableScan:
    reason = "it holds text of {} bytes, over the limit of " + str(MAX_TEXT_BYTES)
    return _without(
        scan, {n: reason.format(size) for n, size in longest.items() if size > MAX_TEXT_BYTES}
    )


def _without(scan: TableScan, obstacles: Mapping[str, str]) -> TableScan:
    types = {name: kind for name, kind in scan.types.items() if name not in obstacles}
    for name, reason in obstacles.items():
        if name in scan.needed or not types:
            raise TrainingError(
                f"Cannot model column {name!r} of {scan.label!r}: {reason}. "
                "Leave it out, or train on a view that casts it."
            )
    notes = (f"Left out {scan.label}.{name}: {reason}." for name, reason in obstacles.items())
    return replace(scan, types=types, notes=(*scan.notes, *notes))


def resolve_columns(wanted: Sequence[str], known: Sequence[str], label: str) -> list[str]:
    """Return the table's own spelling of each name or expression, once each."""
    return list(dict.fromkeys(computed.resolve_column(name, known, label) for name in wanted))


def _is_struct(kind: str) -> bool:
    return kind.startswith("STRUCT(") and kind.endswith(")")


def _without_structs(names: Sequence[str], types: Mapping[str, str]) -> tuple[str, ...]:
    return tuple(name for name in names if not _is_struct(types.get(name, "")))


def _with_fields(
    connection: Connection, table_sql: str, names: Sequence[str], types: Mapping[str, str]
) -> list[str]:
    """Replace each STRUCT by its fields, while a model has room for them."""
    found: list[str] = []
    for place, name in enumerate(names):
        fields = (
            computed.fields_of(connection, table_sql, name)
            if _is_struct(types.get(name, ""))
            else []
        )
        has_room = len(found) + len(fields) + len(names) - place - 1 <= MAX_COLUMNS
        found += fields if fields and has_room else [name]
    return list(dict.fromkeys(found))


def _can_compute(connection: Connection, table_sql: str, name: str) -> bool:
    try:
        return bool(
            computed.with_computed(connection, table_sql, computed.expressions(connection, [name]))
        )
    except InvalidOption:
        return False


def default_sample_rows(scan: TableScan) -> int:
    rows = max(min(_SAMPLE_ROWS, _SAMPLE_VALUES // len(scan.types)), _FEWEST_SAMPLE_ROWS)
    return scan.row_count if scan.row_count <= _WHOLE_UP_TO * rows else rows


def read_rows(
    connection: Connection, scan: TableScan, expressions: Sequence[str], rows: int, seed: int
) -> pa.Table:
    """Evaluate expressions on about `rows` rows, the same ones for the same seed."""
    return draw_rows(connection, scan.sql, expressions, rows / scan.row_count, seed)


def draw_rows(
    connection: Connection, rows_sql: str, expressions: Sequence[str], share: float, seed: int
) -> pa.Table:
    """Evaluate expressions on a share of the rows.

    Each run of consecutive rows gives one at random, so sorted data is covered evenly.

    DuckDB's own USING SAMPLE repeats only on one thread.
    """
    selected = ", ".join(f"{sql} AS c{number}" for number, sql in enumerate(expressions))
    query = f"SELECT {selected} FROM {rows_sql}" + ("" if share else " LIMIT 0")
    if 0 < share < 1:
        place = f"(row_number() OVER () - 1)::DOUBLE * {share!r}::DOUBLE"
        offset = f"hash(hash(floor(place)::BIGINT, {seed})) / 18446744073709551616"
        query = (
            f"SELECT * EXCLUDE (place) FROM (SELECT {selected}, {place} AS place FROM {rows_sql}) "
            f"WHERE ((place - floor(place) + {offset}) % 1) < {share!r}::DOUBLE"
        )
    return arrow_table(connection, query)


def exact_counts(connection: Connection, table_sql: str, predicates: Sequence[str]) -> list[int]:
    counts: list[int] = []
    for start in range(0, len(predicates), _COUNTS_PER_SCAN):
        batch = predicates[start : start + _COUNTS_PER_SCAN]
        aggregates = ", ".join(f"count(CASE WHEN {predicate} THEN 1 END)" for predicate in batch)
        counts += connection.execute(f"SELECT {aggregates} FROM {table_sql}").fetchall()[0]
    return counts
