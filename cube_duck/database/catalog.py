"""Finding tables and views, and their columns, the way DuckDB finds them."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NamedTuple

import duckdb
from duckdb import DuckDBPyConnection as Connection

from cube_duck.database.connection import Caller, Context, scalar
from cube_duck.database.names import fold, quote, split_name
from cube_duck.errors import UnknownTable, suggest

TEMPORARY = "temp"
COLLATION = re.compile(r"[\w.]*")
_PATH_ENTRY = re.compile(r'(?:"(?:[^"]|"")*"|[^,"])+')
_DECLARED_COLLATION = re.compile(r'VARCHAR COLLATE "?([\w.]+)')


class TableName(NamedTuple):
    database: str
    schema: str
    name: str

    @property
    def sql(self) -> str:
        return quote(*self)

    def folded(self) -> TableName:
        return TableName(*map(fold, self))

    def short(self, context: Context) -> str:
        """The name without the qualifiers that the context makes needless."""
        if self.database in (context.database, TEMPORARY):
            here = self.schema == context.schema or self.database == TEMPORARY
            return self.name if here else f"{self.schema}.{self.name}"
        return f"{self.database}.{self.name}" if self.schema == "main" else ".".join(self)


class Catalog:
    """The tables and views that a caller can name, at one moment."""

    def __init__(self, caller: Caller) -> None:
        self.context = caller.context()
        self._sees_temporary = not caller.is_udf
        with caller.reader() as connection:
            rows = connection.execute(
                """SELECT database_name, schema_name, table_name, false FROM duckdb_tables()
                   UNION ALL
                   SELECT database_name, schema_name, view_name, true FROM duckdb_views()
                   WHERE NOT internal"""
            ).fetchall()
        self.views = {TableName(*row) for *row, is_view in rows if is_view}
        rows = [row[:3] for row in rows]
        rows += [(TEMPORARY, "main", name) for name in self.context.temporary]
        self._columns: dict[TableName, dict[str, str]] = {}
        self._row_counts: dict[TableName, int] = {}
        self._by_name: dict[str, dict[tuple[str, str], TableName]] = {}
        for row in rows:
            database, schema, name = map(fold, row)
            self._by_name.setdefault(name, {})[database, schema] = TableName(*row)

    def find(self, parts: Sequence[str]) -> TableName | None:
        *qualifiers, name = map(fold, parts)
        homes = self._by_name.get(name, {})
        return next((homes[home] for home in self._search(qualifiers) if home in homes), None)

    def is_shared(self, name: str) -> bool:
        """Whether several tables have this name, so that USE decides between them."""
        return len(self._by_name.get(fold(name), ())) > 1

    def suits(self, caller: Caller) -> bool:
        """Whether this could be the caller's catalog, as far as is known without a query."""
        if self._sees_temporary:
            return not caller.is_udf
        return caller.is_udf and caller.context() == self.context

    def columns(self, caller: Caller, table: TableName) -> dict[str, str]:
        if table not in self._columns:
            with caller.reader() as connection:
                self._columns[table] = describe(connection, table.sql)
        return self._columns[table]

    def row_count(self, caller: Caller, table: TableName) -> int:
        if table not in self._row_counts:
            with caller.reader() as connection:
                self._row_counts[table] = scalar(connection, f"SELECT count(*) FROM {table.sql}")
        return self._row_counts[table]

    def readable(self, name: str, label: str | None = None) -> TableName:
        """The table that the caller means, provided that we can read that very table."""
        table = self.find(split_name(name)) or self.find([name])
        if table is None:
            known = (table for homes in self._by_name.values() for table in homes.values())
            hint = "" if self._sees_temporary else " SQL functions see committed tables only."
            names = (table.short(self.context) for table in known)
            name = label or name
            raise UnknownTable(f"No table or view named {name!r}.{suggest(name, names)}{hint}")
        self.require_visible(table)
        return table

    def require_visible(self, table: TableName) -> None:
        if table.database == TEMPORARY and not self._sees_temporary:
            raise UnknownTable(
                f"{table.name!r} is a TEMP table or a registered frame, which a SQL function "
                "cannot read. Use the Python handle that register() returns."
            )

    def _search(self, qualifiers: Sequence[str]) -> list[tuple[str, str]]:
        database = fold(self.context.database)
        path = [(TEMPORARY, "main")]
        for entry in _PATH_ENTRY.findall(self.context.search_path):
            *owner, schema = map(fold, split_name(entry))
            path.append((owner[0] if owner else database, schema))
        path += [(database, fold(self.context.schema)), (database, "main")]
        if not qualifiers:
            return path
        if len(qualifiers) > 1:
            return [(qualifiers[0], qualifiers[1])]
        [name] = qualifiers  # a schema, or else a database
        as_schema = [home for home in path if home[1] == name] + [(database, name)]
        return as_schema + [home for home in path if home[0] == name] + [(name, "main")]


def describe(connection: Connection, table_sql: str) -> dict[str, str]:
    """Each column's type, by name."""
    rows = connection.execute(f"DESCRIBE SELECT * FROM {table_sql}").fetchall()
    return {name: kind for name, kind, *_ in rows}


def binds(connection: Connection, query: str) -> bool:
    """Whether DuckDB can resolve every name in a single SELECT."""
    try:
        connection.execute(f"DESCRIBE {query}").fetchall()
    except duckdb.Error:
        return False
    return True


def collation(connection: Connection, table_sql: str, column: str) -> str:
    """DESCRIBE hides a collation, but a copy's definition shows it, even that of a view."""
    probe = "cube_duck_collation_probe"
    connection.execute(
        f"CREATE OR REPLACE TEMP TABLE {probe} AS "
        f"SELECT {quote(column)} AS x FROM {table_sql} LIMIT 0"
    )
    definition = scalar(
        connection, f"SELECT sql FROM duckdb_tables() WHERE temporary AND table_name = '{probe}'"
    )
    connection.execute(f"DROP TABLE temp.main.{probe}")
    declared = _DECLARED_COLLATION.search(definition)
    found = (
        declared[1]
        if declared
        else scalar(connection, "SELECT current_setting('default_collation')")
    )
    return "" if found.lower() in ("binary", "c", "posix") else found
