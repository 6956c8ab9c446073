"""Describe a join that has been found, and list those that the schema declares."""

from __future__ import annotations

from collections.abc import Callable, Collection
from typing import NamedTuple

from duckdb import DuckDBPyConnection as Connection

from cube_duck.database.names import TableName, fold, plain_name
from cube_duck.querying.filters.columns import column_text, expression_of


class FoundJoin(NamedTuple):
    child: TableName
    columns: tuple[str, ...]
    parent: TableName
    key: tuple[str, ...]
    evidence: str
    computed: frozenset[str] = frozenset()  # those of its columns that are expressions

    @property
    def identity(self) -> frozenset[frozenset[tuple[TableName, str]]]:
        """Return a value that is the same whichever way the join is written."""
        pairs = zip(self.columns, self.key, strict=True)
        return frozenset(
            frozenset([(self.child, fold(a)), (self.parent, fold(b))]) for a, b in pairs
        )

    def sql(self, written: Callable[[TableName], str]) -> str:
        """Write the join as `cube_train_join` takes it."""

        def side(table: TableName, name: str) -> str:
            if name not in self.computed:
                return f"{written(table)}.{plain_name(name)}"
            return f"({column_text(expression_of(name, ()), written(table))})"

        return " AND ".join(
            f"{side(self.child, a)} = {side(self.parent, b)}"
            for a, b in zip(self.columns, self.key, strict=True)
        )


def declared(
    connection: Connection, tables: Collection[TableName] | None = None
) -> list[FoundJoin]:
    """Return the foreign keys among these tables, or among all."""
    rows = connection.execute(
        """SELECT database_name, schema_name, table_name, constraint_column_names,
                  referenced_table, referenced_column_names
           FROM duckdb_constraints() WHERE constraint_type = 'FOREIGN KEY' ORDER BY ALL"""
    ).fetchall()
    found = [
        FoundJoin(
            TableName(home, schema, child),
            tuple(names),
            TableName(home, schema, parent),
            tuple(key),
            "declared",
        )
        for home, schema, child, names, parent, key in rows
    ]
    if tables is None:
        return found
    spelt = {table.folded(): table for table in tables}  # a reference keeps its own letter case
    return [
        join._replace(parent=spelt[join.parent.folded()])
        for join in found
        if join.child in tables and join.parent.folded() in spelt
    ]
