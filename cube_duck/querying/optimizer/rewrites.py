"""Check a rewritten query against the caller's catalog as it is now.

A plan may be made on a cursor, or from an earlier reading of the catalog, and it may be used again
later. So whatever its text rests on is checked on the caller's own connection before each run.
"""

from __future__ import annotations

from collections.abc import Collection
from contextlib import suppress
from typing import NamedTuple

from cube_duck.database.bind_only import Columns
from cube_duck.database.callers import Caller
from cube_duck.database.catalog import Catalog
from cube_duck.database.names import SearchPath, TableName, quote, quote_text
from cube_duck.errors import CubeError
from cube_duck.querying.plan.nodes import BoundQuery


class Assumptions(NamedTuple):
    columns: dict[str, Columns | None]  # of some queries
    views: dict[TableName, str | None]  # the definitions of those that were written out
    search_path: SearchPath  # under which those were found


class Rewrite(NamedTuple):
    sql: str
    as_written: bool  # if so, DuckDB must keep the order and the sides of all joins
    texts: tuple[str, str] | None  # the old and the new one, with the parameters' values in them
    assumed: Assumptions

    def fault(self, caller: Caller) -> str | None:
        """Say why the new text might not give what the old one does."""
        columns, views, search_path = self.assumed
        if caller.describe(list(columns)) != list(columns.values()) or any(
            caller.search_path() != search_path or _definition(caller, view) != sql
            for view, sql in views.items()
        ):
            return "Its tables or views have changed since it was planned."
        if self.texts:
            old, new = caller.describe(self.texts)
            if not old or not new or len(old) != len(new) or not all(map(_is_same, old, new)):
                return "Rewritten, the query would not keep its columns."
        return None


def assumptions_of(
    query: BoundQuery, views: Collection[TableName], catalog: Catalog
) -> Assumptions:
    tables = {
        relation.table.name.sql if block.view else quote(*relation.syntax.name): relation.table
        for block in query.all_blocks
        for relation in block.relations
        if relation.table and not relation.is_files
    }
    listed = ", ".join(f"{name} AS t{number}" for number, name in enumerate(tables))
    columns = [column for table in tables.values() for column in table.types.items()]
    return Assumptions(
        {f"SELECT * FROM {listed}": columns} if tables else {},
        {view: catalog.view_sql(view) for view in views},
        catalog.search_path,
    )


def _is_same(old: tuple[str, str], new: tuple[str, str]) -> bool:
    """Compare two columns. One that is named after a parameter has its value in the old name."""
    return old[1] == new[1] and (old[0] == new[0] or "$" in new[0])


def _definition(caller: Caller, view: TableName) -> str | None:
    """Read a view's definition as it is now. A TEMP view of its name comes first."""
    query = f"""SELECT sql FROM duckdb_views() WHERE view_name = {quote_text(view.name)}
        AND (temporary OR (database_name, schema_name) = ({", ".join(map(quote_text, view[:2]))}))
        ORDER BY temporary DESC"""
    with suppress(CubeError), caller.reader(f"FROM {view.sql}") as connection:
        return next((sql for (sql,) in connection.execute(query).fetchall()), None)
    return None
