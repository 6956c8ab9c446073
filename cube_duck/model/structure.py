"""Report which columns a training has grouped or given networks, by their names."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from cube_duck.model.joins.keys import KeysModel
from cube_duck.model.joins.outer import GlobalModel
from cube_duck.model.table import TableModel


class StructureReport(NamedTuple):
    components: int
    groups: tuple[tuple[str, ...], ...]  # of two columns or more
    networks: tuple[str, ...]


def describe_structure(
    model: TableModel | KeysModel | GlobalModel, table_names: Sequence[str]
) -> StructureReport:
    named = _named_tables(model, table_names)
    groups = [
        tuple(labels[column] for column in sorted(group.columns) if column < len(labels))
        for table, labels in named
        for group in table.groups
    ]
    return StructureReport(
        max(len(table.mixture.weights) for table, _ in named),
        tuple(group for group in groups if len(group) > 1),
        tuple(labels[column] for table, labels in named for column in table.network_columns),
    )


def _named_tables(
    model: TableModel | KeysModel | GlobalModel, table_names: Sequence[str]
) -> list[tuple[TableModel, list[str]]]:
    """Return each mixture of a model, with the names of its columns."""
    if isinstance(model, TableModel):
        return [(model, [column.name for column in model.columns])]
    pairs = zip(table_names, model.table_columns, strict=True)
    names = [[f"{table}.{column.name}" for column in columns] for table, columns in pairs]
    if isinstance(model, KeysModel):
        return list(zip(model.tables, names, strict=True))
    return [(model.joined, [name for of_table in names for name in of_table])]
