"""Tell whether a table has changed since a model was trained on it, and how.

This one detector serves estimates, bounds, planning, `cube_models` and refresh. `RowCount` is its
quick look, and `find_change` its scan.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import duckdb
from duckdb import DuckDBPyConnection as Connection

from cube_duck.database.callers import Caller
from cube_duck.database.catalog import Catalog, describe
from cube_duck.database.connection import scalar
from cube_duck.database.names import TEMPORARY, TableName, fold, quote, quote_text
from cube_duck.errors import CubeError, CubeWarning, TrainingError, UnsupportedSQL, first_line
from cube_duck.model.description import Source
from cube_duck.querying.sources import computed
from cube_duck.querying.sources.lakes import File, Lake, find_lake
from cube_duck.storage.readings import LastReading
from cube_duck.storage.store import Entry

_MOST_EFFORT = 0.01  # the share of the time that counting rows may take
# DuckDB's hash function may change between releases. Fingerprints carry its value for a fixed
# input, and two of them are compared only if they agree on that.
_HASH_VERSION = "hash(1, 0.5::DOUBLE, 'a text of over twelve bytes', DATE '2000-01-01')"


class Delta(NamedTuple):
    """A delta is the rows that were appended: new files, or those past the last known rowid."""

    sql: str
    files: Sequence[File] = ()


class Change(NamedTuple):
    """A change without a reason is none."""

    reason: str | None = None
    delta: Delta | None = None  # if that is all that happened
    is_certain: bool = True  # or else the reason says why the table cannot be checked
    is_touched: bool = False  # its files were written again, perhaps with the same rows


class RowCount:
    """A table's rows are counted again after a second, or later if that takes long."""

    def __init__(self, source: Source, table: TableName) -> None:
        self._source = source
        self._table = table
        self._of_any, self._of_stored = (
            LastReading[int](_MOST_EFFORT),
            LastReading[int](_MOST_EFFORT),
        )

    def now(self, caller: Caller) -> int:
        """Return the rows that the caller sees; or those trained on, if they cannot be counted."""

        def read() -> int:
            with (
                suppress(duckdb.Error, CubeError),
                caller.reader(f"FROM {self._table.sql}") as connection,
            ):
                return count_rows(connection, self._table)
            return self._source.row_count

        return self._of_any.get(caller, read) if self._table.schema else self._source.row_count

    def if_stored(self, caller: Caller) -> int:
        """Count only committed rows of a stored table, for which no data has to be read."""
        rows = self._of_stored.current(caller)
        return self._of_stored.get(caller, partial(self._stored, caller)) if rows is None else rows

    def _stored(self, caller: Caller) -> int:
        with suppress(duckdb.Error), caller.cursor() as cursor:
            if _is_stored(cursor, self._table):
                return count_rows(cursor, self._table)
        return self._source.row_count


def find_change(connection: Connection, source: Source, table: TableName) -> Change:
    """Compare a table with its record. This scans it, unless it is Parquet files."""
    try:
        declared = _with_computed(connection, source, table.sql)[1]
        if reason := _column_change(source, declared):
            return Change(reason)
        earlier = Lake.from_json(source.lake)
        lake = earlier and find_lake(connection, table)
        if not (earlier and lake and lake.patterns == earlier.patterns):
            return _change_of_rows(connection, source, table)
        if (reason := earlier.change_to(lake)) or lake.files == earlier.files:
            files = earlier.appended(lake)
            return Change(reason, Delta(table.sql, files) if files else None)
        return Change(is_touched=True)
    except CubeError as error:
        return _unreadable(source, error)


def changes_of(
    caller: Caller, catalog: Catalog, entries: Sequence[Entry]
) -> list[dict[int, Change]]:
    """Return each model's tables that the caller sees changed, or cannot check."""
    # A SQL function starts over after each question, so it asks them all before it scans.
    tables = [table for entry in entries for table in entry.source_tables if table.schema]
    catalog.check(tables)
    if caller.is_udf:
        with caller.mirror(*(f"FROM {table.sql}" for table in tables)):
            pass

    def of_tables(entry: Entry) -> dict[int, Change]:
        pairs = zip(entry.described().sources, entry.source_tables, strict=True)
        changes = (_as_seen(caller, catalog, *pair) for pair in pairs)
        return {table: change for table, change in enumerate(changes) if change.reason}

    return list(map(of_tables, entries))


def first_of(changes: Mapping[int, Change]) -> Change:
    return next(iter(changes.values()), Change())


def warn_if_stale(
    caller: Caller, catalog: Catalog, entries: Iterable[Entry]
) -> dict[str, Mapping[int, Change]]:
    """Warn of each stale model, and return the changes of its tables, by its name."""
    entries, stale = list(dict.fromkeys(entries)), dict[str, Mapping[int, Change]]()
    for entry, changes in zip(entries, changes_of(caller, catalog, entries), strict=True):
        if certain := {table: change for table, change in changes.items() if change.is_certain}:
            stale[entry.name] = certain
            message = stale_message(entry.name, first_of(certain).reason)
            warnings.warn(message, CubeWarning, stacklevel=4)
    return stale


def stale_message(model: str, reason: str | None) -> str:
    return (
        f"Model {model!r} is stale: {reason}. "
        f"Update it with cube_refresh({quote_text(model)}) or `cube-duck refresh`."
    )


def row_count_change(source: Source, rows: int) -> str:
    return f"{source.name} had {source.row_count:,} rows and now has {rows:,}"


def count_rows(connection: Connection, table: TableName) -> int:
    return int(scalar(connection, f"SELECT count(*) FROM {table.sql}"))


class Fingerprint(NamedTuple):
    """A fingerprint hashes rows in a way that ignores their order, and adds up over chunks."""

    version: str
    total: int

    def __str__(self) -> str:
        return f"{self.version}:{self.total}"

    @classmethod
    def read(cls, text: str) -> Fingerprint:
        version, _, total = text.partition(":")
        return cls(version, int(total) if total.isdecimal() else -1)

    def merged(self, other: Fingerprint) -> Fingerprint:
        if self.version != other.version:
            raise TrainingError("The workers have different releases of DuckDB. Give them one.")
        return Fingerprint(self.version, self.total + other.total)


def fingerprint(connection: Connection, rows_sql: str, types: Mapping[str, str]) -> Fingerprint:
    """Hash all rows.

    Text counts as bytes: whether its hash follows a collation depends on the release.
    """
    values = (f"encode({quote(n)})" if kind == "VARCHAR" else quote(n) for n, kind in types.items())
    query = f"SELECT {_HASH_VERSION}, sum(hash(hash({', '.join(values)}))) FROM {rows_sql}"
    [(version, total)] = connection.execute(query).fetchall()
    return Fingerprint(str(version), total or 0)


def _as_seen(caller: Caller, catalog: Catalog, source: Source, table: TableName) -> Change:
    found = catalog.find(table) if table.schema else None
    if table.database == TEMPORARY and (found is None or caller.is_udf):
        reason = f"{source.name} is a frame or TEMP table that cannot be checked from here"
        return Change(reason, is_certain=False)
    if found is None:
        return Change(f"{table.short(catalog.search_path)} was dropped, renamed or detached")
    try:
        with caller.reader(f"FROM {table.sql}") as connection:
            change = find_change(connection, source, table)
            return _change_of_rows(connection, source, table) if change.is_touched else change
    except UnsupportedSQL as error:
        return Change(str(error), is_certain=False)
    except duckdb.InterruptException:
        raise
    except duckdb.Error as error:  # a view whose table or files are gone
        return _unreadable(source, error)


def _unreadable(source: Source, error: Exception) -> Change:
    return Change(f"{source.name} cannot be read: {first_line(error)}")


def _change_of_rows(connection: Connection, source: Source, table: TableName) -> Change:
    rows = count_rows(connection, table)
    if rows == source.row_count:
        is_other = _has_old_rows(connection, source, table.sql) is False
        return Change(f"values in {source.name} have changed" if is_other else None)
    reason = row_count_change(source, rows)
    if rows < source.row_count or not _has_rowids(connection, table):
        return Change(reason)
    # Deletes and checkpoints move rowids and leave gaps, so the new rows are found by their number.
    newest = f"SELECT rowid AS id FROM {table.sql} ORDER BY 1 DESC LIMIT {rows - source.row_count}"
    first = scalar(connection, f"SELECT max(rowid) - count(*) + 1 FROM {table.sql}")
    first = scalar(connection, f"SELECT min(id) FROM ({newest})") if first else source.row_count
    old, new = (f"(FROM {table.sql} WHERE rowid {sign} {first})" for sign in ("<", ">="))
    return Change(reason, Delta(new) if _has_old_rows(connection, source, old) else None)


def _has_old_rows(connection: Connection, source: Source, rows_sql: str) -> bool | None:
    """Tell whether some rows are those trained on. Under another hash function, none can tell."""
    then = Fingerprint.read(source.fingerprint)
    types = dict(zip(source.modelled, source.types, strict=False))
    now = fingerprint(connection, _with_computed(connection, source, rows_sql)[0], types)
    if now != then and "VARCHAR" in source.types and {*types} <= {*source.column_names}:
        now = fingerprint(connection, rows_sql, dict.fromkeys(types, ""))  # as format 1 hashed text
    return now == then if now.version == then.version else None


def _with_computed(
    connection: Connection, source: Source, rows_sql: str
) -> tuple[str, dict[str, str]]:
    added = computed.expressions(connection, {*source.modelled} - {*source.column_names})
    return computed.with_computed(connection, rows_sql, added)


def _column_change(source: Source, declared: Mapping[str, str]) -> str | None:
    types = {fold(name): kind for name, kind in declared.items()}
    for name, kind in zip(source.modelled, source.types, strict=False):
        if fold(name) not in types:
            return f"column {source.name}.{name} was dropped or renamed"
        if types[fold(name)] != kind:
            return f"column {source.name}.{name} was {kind} and is now {types[fold(name)]}"
    return None


def _has_rowids(connection: Connection, table: TableName) -> bool:
    return _is_stored(connection, table) and "rowid" not in map(
        fold, describe(connection, table.sql)
    )


def _is_stored(cursor: Connection, table: TableName) -> bool:
    listed = ", ".join(map(quote_text, table))
    query = f"""SELECT count(*) FROM duckdb_tables() JOIN duckdb_databases() USING (database_name)
        WHERE (database_name, schema_name, table_name) = ({listed}) AND type = 'duckdb'"""
    return bool(scalar(cursor, query))
