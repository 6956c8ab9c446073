"""Find tables, views and their columns the way DuckDB finds them."""

from __future__ import annotations

import glob
import os
import re
from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager

from duckdb import DuckDBPyConnection as Connection

from cube_duck.database.bind_only import error_in
from cube_duck.database.callers import Caller, PythonCaller
from cube_duck.database.connection import scalar
from cube_duck.database.names import (
    FILES,
    TEMPORARY,
    TableName,
    file_table,
    fold,
    is_path,
    is_remote,
    plain_name,
    quote,
    split_name,
)
from cube_duck.errors import UnknownTable, suggest

COLLATION = re.compile(r"[\w.]*")
_PATH_ENTRY = re.compile(r'(?:"(?:[^"]|"")*"|[^,"])+')
_DECLARED_COLLATION = re.compile(r'VARCHAR COLLATE "?([\w.]+)')
_DEFAULT_SCHEMAS = ("main", "public")  # the second is PostgreSQL's


class Listing:
    """A listing is one reading of a catalog. It holds no connection, so it can outlive a call."""

    def __init__(self, caller: Caller, earlier: Listing | None = None) -> None:
        self.search_path = caller.search_path()
        self.version = 0
        self.views: dict[TableName, str] = {}  # with their CREATE statements
        self.by_name: dict[str, dict[tuple[str, str], TableName]] = {}
        self.columns: dict[TableName, dict[str, str]] = {}
        # A cursor's list lacks what is private to the caller, so each name needs a check.
        self.checked: set[tuple[str, ...]] | None = None
        if isinstance(caller, PythonCaller) and not caller.in_transaction:
            self.read(caller.borrowed())
        else:
            self.read(caller.cursor())
            self.checked = set()
        if earlier and earlier.version == self.version:  # only a view's files can have changed
            self.columns = {
                t: types
                for t, types in earlier.columns.items()
                if t.database not in (FILES, TEMPORARY) and t not in self.views
            }

    def read(self, opening: AbstractContextManager[Connection]) -> None:
        with opening as connection:
            rows = connection.execute(
                """SELECT database_name, schema_name, table_name, false, sql FROM duckdb_tables()
                   UNION ALL
                   SELECT database_name, schema_name, view_name, true, coalesce(sql, '')
                   FROM duckdb_views() WHERE NOT internal"""
            ).fetchall()
        self.views = {TableName(*row): sql for *row, is_view, sql in rows if is_view}
        self.by_name, self.checked = {}, None
        for row in rows:
            self.add(TableName(*row[:3]))
        self.version = hash((self.search_path, frozenset(rows)))  # changes with any definition

    def add(self, table: TableName) -> None:
        database, schema, name = table.folded()
        self.version = hash((self.version, table))
        self.by_name.setdefault(name, {})[database, schema] = table


class Catalog:
    """A catalog has the tables and views that a caller can name, at one moment."""

    def __init__(self, caller: Caller, listing: Listing) -> None:
        self.search_path = listing.search_path
        self._caller = caller
        self._listing = listing

    @property
    def version(self) -> int:
        return self._listing.version

    def find(self, parts: Sequence[str]) -> TableName | None:
        if parts[0] == FILES:
            return TableName(FILES, FILES, parts[-1])
        self.check([parts])
        *qualifiers, name = map(fold, parts)
        homes = self._listing.by_name.get(name, {})
        return next((homes[home] for home in self._search(qualifiers) if home in homes), None)

    def check(self, names: Iterable[Sequence[str]]) -> None:
        """Make sure that the listing is right about these names. Several at once is quicker."""
        listing, caller = self._listing, self._caller
        names = (parts for parts in names if parts[0] != FILES)
        if listing.checked is None or not (new := sorted(set(map(tuple, names)) - listing.checked)):
            return None
        if isinstance(caller, PythonCaller):
            with caller.mirror(*(f"FROM {quote(*parts)}" for parts in new)) as (_, difference):
                pass
            if difference:
                return listing.read(caller.borrowed())
        else:
            tables = [TableName(TEMPORARY, "main", parts[-1]) for parts in new]
            plans = caller.plans([f"DESCRIBE {table.sql}" for table in tables])
            for table, plan in zip(tables, plans, strict=True):
                if not error_in(plan):
                    listing.add(table)
        return listing.checked.update(new)

    def check_likely(self, words: Iterable[str | None]) -> None:
        """Check those of a query's words that are tables' names."""
        if self._listing.checked is not None:
            self.check([word] for word in words if word and fold(word) in self._listing.by_name)

    def written(self, table: TableName) -> str:
        """Return its shortest name, so that SQL survives renaming the database's file."""
        if table.database == FILES:
            return table.sql
        parts = next((table[n:] for n in (2, 1) if self.find(table[n:]) == table), table)
        return ".".join(map(plain_name, parts))

    def qualifier(self, table: TableName) -> str:
        """Return what stands before a column's name in a join. For files, that is their path."""
        return quote(table.name) if table.database == FILES else self.written(table)

    def tables(self) -> list[TableName]:
        return [table for homes in self._listing.by_name.values() for table in homes.values()]

    def is_shared(self, name: str) -> bool:
        """Tell whether several tables have this name, so that USE decides between them."""
        return len(self._listing.by_name.get(fold(name), ())) > 1

    def view_sql(self, table: TableName) -> str | None:
        """Return a view's CREATE statement, or None for a table."""
        return self._listing.views.get(table)

    def definitions(self, views: Iterable[TableName]) -> str:
        """Return the text of some views, and of all those that they may read."""
        texts = [self._listing.views[view] for view in views]
        for text in texts:
            texts += [
                sql
                for view, sql in self._listing.views.items()
                if sql not in texts and _mentions(text, view.name)
            ]
        return " ".join(texts)

    def columns(self, table: TableName) -> dict[str, str]:
        if table not in self._listing.columns:
            is_shared = table.database != TEMPORARY and table not in self._listing.views
            with (
                self._caller.cursor()
                if is_shared and self._listing.checked is not None
                else self._caller.reader(f"FROM {table.sql}")
            ) as connection:
                self._listing.columns[table] = describe(connection, table.sql)
        return self._listing.columns[table]

    def readable(self, name: str, label: str | None = None) -> TableName:
        """Return the table that the caller means, provided that we can read that very table."""
        table = self.find(split_name(name)) or self.find([name])
        if table is None and is_path(name):
            return self.files(name)
        if table is None:
            hint = " SQL functions see committed tables only." if self._caller.is_udf else ""
            names = (table.short(self.search_path) for table in self.tables())
            name = label or name
            raise UnknownTable(f"No table or view named {name!r}.{suggest(name, names)}{hint}")
        if table.database == TEMPORARY and self._caller.is_udf:
            raise UnknownTable(
                f"{table.name!r} is a TEMP table or a registered frame, which a SQL function "
                "cannot read. Use the Python handle that register() returns."
            )
        return table

    def files(self, path: str) -> TableName:
        """Find files as DuckDB does: in the working folder, or along its `file_search_path`."""
        if is_remote(path) or os.path.isabs(os.path.expanduser(path)):
            return file_table(path)
        folders = filter(None, self._caller.settings(["file_search_path"])[0].split(","))
        tables = [] if os.path.exists(path) else [file_table(path, folder) for folder in folders]
        table, *others = [table for table in tables if glob.glob(table.name, recursive=True)] or [
            file_table(path)
        ]
        if others:
            raise UnknownTable(
                f"{path!r} is in several folders of file_search_path. Train on a view of it."
            )
        if not table.has_partitions:
            pattern = f"{table.name}/**" if os.path.isdir(table.name) else table.name
            found = glob.glob(pattern, recursive=True)
            if any("=" in os.path.dirname(file.rpartition("/./")[2]) for file in found):
                raise UnknownTable(
                    f"Cannot tell the partitions of {path!r} from the working folder's name, which "
                    "has an = too. Give its absolute path, or train on a view of it."
                )
        return table

    def again(self, table: TableName) -> TableName:
        """Return a model's table, if it can still be read."""
        return (
            table
            if table.database == FILES
            else self.readable(table.sql, table.short(self.search_path))
        )

    def _search(self, qualifiers: Sequence[str]) -> list[tuple[str, str]]:
        database = fold(self.search_path.database)
        path = [(TEMPORARY, "main")]
        for entry in _PATH_ENTRY.findall(self.search_path.setting):
            *owner, schema = map(fold, split_name(entry))
            path.append((owner[0] if owner else database, schema))
        path += [(database, fold(self.search_path.schema)), (database, "main")]
        if not qualifiers:
            return path
        if len(qualifiers) > 1:
            return [(qualifiers[0], qualifiers[1])]
        [name] = qualifiers  # a schema, or else a database
        as_schema = [home for home in path if home[1] == name] + [(database, name)]
        as_database = [home for home in path if home[0] == name]
        return as_schema + as_database + [(name, schema) for schema in _DEFAULT_SCHEMAS]


def describe(connection: Connection, table_sql: str) -> dict[str, str]:
    """Return each column's type, by name."""
    rows = connection.execute(f"DESCRIBE SELECT * FROM {table_sql}").fetchall()
    return {name: kind for name, kind, *_ in rows}


def view_definitions(connection: Connection, table: TableName) -> str:
    """Return the text of a view, and of all views and macros that it may read; none for a table."""
    views = connection.execute(
        "SELECT database_name, schema_name, view_name, sql FROM duckdb_views() WHERE NOT internal"
    ).fetchall()
    text = "".join(sql or "" for *name, sql in views if TableName(*name) == table)
    macros = "SELECT function_name, macro_definition FROM duckdb_functions() WHERE NOT internal"
    others = {row[-2:] for row in views + connection.execute(macros).fetchall()} if text else set()
    while found := {(name, sql) for name, sql in others if _mentions(text, name)}:
        text, others = " ".join([text, *sorted(sql or "" for _, sql in found)]), others - found
    return text


def _mentions(text: str, name: str) -> bool:
    return bool(re.search(rf"(?<!\w){re.escape(quote(name)[1:-1])}(?!\w)", text, re.IGNORECASE))


def collation(connection: Connection, table_sql: str, column: str) -> str:
    """Return a column's collation.

    DESCRIBE hides a collation, but a copy's definition shows it, even that of a view.
    """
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
    return declared[1] if declared and not is_binary(declared[1]) else ""


def is_binary(collation: str) -> bool:
    return collation.lower() in ("", "binary", "c", "posix")
