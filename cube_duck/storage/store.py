"""Write, list, read and drop models, each in one transaction."""

from __future__ import annotations

import re
import threading
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field, fields
from functools import cached_property
from typing import Any, TypeVar
from uuid import uuid4

import duckdb
from duckdb import DuckDBPyConnection as Connection

from cube_duck.database.connection import registered, transaction
from cube_duck.database.names import TableName, fold, quote
from cube_duck.errors import DamagedModel, StorageError, first_line
from cube_duck.model.description import Description, Recipe, Report, Source
from cube_duck.model.interface import Model
from cube_duck.storage import arrays as array_rows
from cube_duck.storage.format import FORMAT_VERSION, decode, encode

T = TypeVar("T")

SCHEMA = "cube_duck"
_MODEL_ID = re.compile("[0-9a-f]{32}")
_MODELS = """
    name VARCHAR, model_id VARCHAR, format_version INTEGER, checksum VARCHAR, size_bytes BIGINT,
    sources STRUCT(
        database VARCHAR, schema VARCHAR, name VARCHAR, column_names VARCHAR[], modelled VARCHAR[],
        types VARCHAR[], row_count BIGINT, fingerprint VARCHAR, lake VARCHAR, context VARCHAR)[],
    recipe STRUCT(
        method VARCHAR, columns VARCHAR[], components INTEGER, sample_rows BIGINT,
        max_seconds DOUBLE, seed BIGINT, device VARCHAR, workload VARCHAR, strategy VARCHAR,
        joins VARCHAR[], max_bytes BIGINT, is_automatic BOOLEAN, depth INTEGER, width INTEGER,
        learning_rate DOUBLE),
    report STRUCT(
        trained_at TIMESTAMP, train_seconds DOUBLE, q_error_p50 DOUBLE, q_error_p95 DOUBLE,
        components INTEGER, sample_rows BIGINT, device VARCHAR, notes VARCHAR[],
        groups VARCHAR[][], networks VARCHAR[])"""
_ADDED_SINCE_FORMAT_1 = (
    "sources.element.lake VARCHAR",
    "sources.element.context VARCHAR",
    "recipe.max_bytes BIGINT",
    "recipe.is_automatic BOOLEAN",
    "recipe.depth INTEGER",
    "recipe.width INTEGER",
    "recipe.learning_rate DOUBLE",
    "report.groups VARCHAR[][]",
    "report.networks VARCHAR[]",
)
_FOREIGN_KINDS = ("postgres", "sqlite", "mysql")  # they lack the nested types
_MALFORMED = (ValueError, KeyError, IndexError, TypeError, AttributeError, OverflowError)

# DuckDB lets one process write to a database, so a lock and a counter here reach every connection.
_write_lock = threading.Lock()
generation = 0  # counts the writes, so that a cache can tell without a query that it is current


class Overtaken(StorageError):
    """A model was not stored, because the one that it was to follow is no longer there."""


@dataclass(frozen=True)
class Entry:
    """An entry is a row of the models table."""

    database: str
    name: str
    model_id: str
    format_version: int
    checksum: str
    size_bytes: int
    description: Description | None = field(hash=False)  # None if this release cannot read it

    @cached_property
    def source_tables(self) -> list[TableName]:
        sources = self.description.sources if self.description else ()
        return [source_table(source, self.database) for source in sources]

    @cached_property
    def tables(self) -> list[TableName]:
        """Return its sources' names, folded."""
        return [table.folded() for table in self.source_tables]

    def described(self) -> Description:
        if self.description is not None:
            return self.description
        if isinstance(self.format_version, int) and self.format_version > FORMAT_VERSION:
            raise DamagedModel(
                f"Model {self.name!r} has format version {self.format_version}, and this release "
                f"reads up to {FORMAT_VERSION}. Upgrade cube-duck, or train the model again."
            )
        raise self.damaged("its row in the models table is incomplete")

    def damaged(self, cause: str) -> DamagedModel:
        return DamagedModel(
            f"Model {self.name!r} is damaged: {cause}. Train it again, or remove it with cube_drop."
        )


def source_table(source: Source, home: str) -> TableName:
    """Return a source's table. `home` is the name that the model's database has now."""
    return TableName(source.database or home, source.schema, source.name)


def list_models(cursor: Connection) -> list[Entry]:
    """Return the models of every attached database."""
    databases = cursor.execute(
        "SELECT database_name FROM duckdb_tables() "
        f"WHERE schema_name = '{SCHEMA}' AND table_name = 'models' ORDER BY 1"
    ).fetchall()
    return [entry for (database,) in databases for entry in _entries(cursor, database)]


def fetch(
    cursor: Connection, entry: Entry, query: str = "FROM {} ORDER BY chunk"
) -> list[dict[str, Any]]:
    """Query a model's rows. Call this in the transaction that listed the entry."""
    entry.described()
    try:
        return _records(cursor, query.format(_arrays_table(entry.database, entry.model_id)))
    except duckdb.CatalogException as error:
        raise entry.damaged("its table of parameters is missing") from error
    except duckdb.BinderException as error:
        raise entry.damaged(f"its rows are incomplete or altered ({first_line(error)})") from error


def decoded(entry: Entry, rows: list[dict[str, Any]]) -> Model:
    try:
        arrays = array_rows.from_rows(rows)
        if array_rows.checksum(arrays) != entry.checksum:
            raise ValueError("its rows do not match their checksum")
        return decode(arrays, entry.format_version)
    except _MALFORMED as error:
        raise entry.damaged(f"its rows are incomplete or altered ({first_line(error)})") from error


def is_writable(cursor: Connection, database: str) -> bool:
    try:
        require_writable(cursor, database)
    except StorageError:
        return False
    return True


def require_writable(cursor: Connection, database: str) -> None:
    query = "SELECT readonly, type FROM duckdb_databases() WHERE database_name = ?"
    for is_read_only, kind in cursor.execute(query, [database]).fetchall():
        if kind.lower().startswith(_FOREIGN_KINDS):
            raise StorageError(
                f"Database {database!r} is of type {kind}, which cannot hold models. USE a DuckDB "
                f"database, and name the table as {database}.table."
            )
        if is_read_only:
            raise StorageError(
                f"Database {database!r} is read-only, so its models cannot be changed. "
                "Open it for writing; estimating works either way."
            )


def save(
    cursor: Connection,
    database: str,
    description: Description,
    model: Model,
    may_replace: Collection[str] | None = None,
) -> None:
    """Store a model, in place of any other of its name.

    With `may_replace`, that other's id must be in it, or "" if there is no other.
    """
    arrays = encode(model)
    model_id = uuid4().hex
    models = quote(database, SCHEMA, "models")
    parts, (chunks, size) = asdict(description), array_rows.to_rows(arrays)
    row = [description.name, model_id, FORMAT_VERSION, array_rows.checksum(arrays)]
    row += [size, parts["sources"], parts["recipe"], parts["report"]]
    with (
        registered(cursor, chunks) as rows,
        _writing(cursor, database, description.name),
    ):
        cursor.execute(f"CREATE SCHEMA IF NOT EXISTS {quote(database, SCHEMA)}")
        cursor.execute(f"CREATE TABLE IF NOT EXISTS {models} ({_MODELS})")
        _add_missing_fields(cursor, models)
        _delete(cursor, database, description.name, may_replace)
        # A table per model: dropping one frees its blocks, which deleting a few rows does not.
        cursor.execute(f"CREATE TABLE {_arrays_table(database, model_id)} AS FROM {rows}")
        cursor.execute(f"INSERT INTO {models} VALUES ({', '.join('?' * len(row))})", row)


def drop(
    cursor: Connection, database: str, name: str, may_replace: Collection[str] | None = None
) -> None:
    with _writing(cursor, database, name):
        _delete(cursor, database, name, may_replace)


@contextmanager
def _writing(cursor: Connection, database: str, name: str) -> Iterator[None]:
    global generation
    require_writable(cursor, database)
    with _write_lock:
        try:
            with transaction(cursor):
                yield
        except duckdb.Error as error:
            raise StorageError(
                f"Could not write model {name!r}, so what was stored is unchanged: "
                f"{first_line(error)}"
            ) from error
        finally:
            generation += 1


def _add_missing_fields(cursor: Connection, models: str) -> None:
    types = str(cursor.sql(f"FROM {models}").types)
    for added in _ADDED_SINCE_FORMAT_1:
        if added.split()[0].rpartition(".")[2] not in types:
            cursor.execute(f"ALTER TABLE {models} ADD COLUMN {added}")


def _delete(cursor: Connection, database: str, name: str, only: Collection[str] | None) -> None:
    found = [entry for entry in _entries(cursor, database) if fold(entry.name) == fold(name)]
    if only is not None and (found[0].model_id if found else "") not in only:
        raise Overtaken(f"Model {name!r} was trained or dropped meanwhile. Try again.")
    for entry in found:
        models = quote(database, SCHEMA, "models")
        cursor.execute(f"DELETE FROM {models} WHERE name = ?", [entry.name])
        if _MODEL_ID.fullmatch(entry.model_id):
            cursor.execute(f"DROP TABLE IF EXISTS {_arrays_table(database, entry.model_id)}")


def _arrays_table(database: str, model_id: str) -> str:
    return quote(database, SCHEMA, f"arrays_{model_id}")


def _records(cursor: Connection, query: str) -> list[dict[str, Any]]:
    """Fetch rows without Arrow, whose import takes longer than reading a model."""
    columns = [column[0] for column in cursor.execute(query).description or ()]
    return [dict(zip(columns, row, strict=True)) for row in cursor.fetchall()]


def _entries(cursor: Connection, database: str) -> list[Entry]:
    rows = _records(cursor, f"FROM {quote(database, SCHEMA, 'models')}")
    entries = [
        Entry(
            database,
            row["name"],
            str(row.get("model_id")),
            row.get("format_version") or 0,
            str(row.get("checksum")),
            row.get("size_bytes") or 0,
            _description(row),
        )
        for row in rows
        if isinstance(row.get("name"), str)
    ]
    return sorted(entries, key=lambda entry: fold(entry.name))


def _description(row: dict[str, Any]) -> Description | None:
    try:
        sources = tuple(_build(Source, source) for source in row["sources"])
        if not sources or not 1 <= row["format_version"] <= FORMAT_VERSION:
            return None
        recipe, report = _build(Recipe, row["recipe"]), _build(Report, row["report"])
    except _MALFORMED:
        return None
    return Description(row["name"], sources, recipe, report)


def _build(record: type[T], struct: dict[str, Any]) -> T:
    values = {}
    for member in fields(record):  # type: ignore[arg-type]
        value = struct.get(member.name)
        if value is None and "None" not in str(member.type):
            raise ValueError(f"{member.name} is NULL")
        values[member.name] = _frozen(value)
    return record(**values)


def _frozen(value: Any) -> Any:
    if isinstance(value, list) and None in value:
        raise ValueError("a list holds NULL")
    return tuple(map(_frozen, value)) if isinstance(value, list) else value
