"""A join that has been found, with the reason to believe in it."""

from __future__ import annotations

from collections.abc import Callable, Collection
from typing import NamedTuple

from duckdb import DuckDBPyConnection as Connection

from cube_duck.database.names import TableName, fold, plain_name


class Found(NamedTuple):
    child: TableName
    columns: tuple[str, ...]
    parent: TableName
    key: tuple[str, ...]
    evidence: str

    @property
    def identity(self) -> frozenset[frozenset[tuple[TableName, str]]]:
        """The same whichever way the join is written."""
        pairs = zip(self.columns, self.key, strict=True)
        return frozenset(
            frozenset([(self.child, fold(a)), (self.parent, fold(b))]) for a, b in pairs
        )

    def sql(self, written: Callable[[TableName], str]) -> str:
        """As `cube_train_join` takes it."""
        return " AND ".join(
            f"{written(self.child)}.{plain_name(a)} = {written(self.parent)}.{plain_name(b)}"
            for a, b in zip(self.columns, self.key, strict=True)
        )


def declared(connection: Connection, tables: Collection[TableName] | None = None) -> list[Found]:
    """The foreign keys among these tables, or among all."""
    rows = connection.execute(
        """SELECT database_name, schema_name, table_name, constraint_column_names,
                  referenced_table, referenced_column_names
           FROM duckdb_constraints() WHERE constraint_type = 'FOREIGN KEY' ORDER BY ALL"""
    ).fetchall()
    found = [
        Found(
            TableName(home, schema, child),
            tuple(own),
            TableName(home, schema, parent),
            tuple(key),
            "declared",
        )
        for home, schema, child, own, parent, key in rows
    ]
    if tables is None:
        return found
    spelt = {table.folded(): table for table in tables}  # a reference keeps its own letter case
    return [
        join._replace(parent=spelt[join.parent.folded()])
        for join in found
        if join.child in tables and join.parent.folded() in spelt
    ]
