"""Turn the equalities that a user lists into a join schema."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import combinations

from duckdb import DuckDBPyConnection as Connection

from cube_duck.database.catalog import collation, is_binary
from cube_duck.database.connection import scalar
from cube_duck.database.names import quote
from cube_duck.database.types import NUMBERS, ColumnType, Family, column_type, listed_type
from cube_duck.errors import TrainingError
from cube_duck.learning.scanning.tables import TableScan
from cube_duck.model.joins.schema import JoinKey, Place
from cube_duck.support.graphs import equivalence_classes

Equality = tuple[Place, Place]  # here a place is a table and a column of it

_COMPARABLE = [NUMBERS, {Family.DATE, Family.TIMESTAMP}, {Family.TEXT, Family.ENUM}]


@dataclass(frozen=True)
class JoinSchema:
    scans: tuple[TableScan, ...]
    keys: tuple[JoinKey, ...]
    link_types: tuple[tuple[ColumnType, ...], ...]  # what each link's columns are compared as

    def key_sql(self, key: JoinKey, relation: str = "") -> list[str]:
        names = list(self.scans[key.table].types)
        prefix = relation and relation + "."
        return [
            kind.ordered_sql(f"CAST({prefix}{quote(names[column])} AS {kind.sql})")
            for column, kind in zip(key.columns, self.link_types[key.link], strict=True)
        ]


def are_comparable(kinds: Iterable[ColumnType]) -> bool:
    families = {kind.family for kind in kinds}
    return len(families) == 1 or any(families <= group for group in _COMPARABLE)


def build_schema(
    connection: Connection, scans: Sequence[TableScan], edges: Sequence[Sequence[Equality]]
) -> JoinSchema:
    """Arrange edges as keys and links.

    Each edge is one or more equalities between the same two tables.
    """
    classes = equivalence_classes(equality for edge in edges for equality in edge)
    class_of = {place: number for number, members in enumerate(classes) for place in members}
    types = [_common_type(connection, scans, sorted(members)) for members in classes]
    pairs = []
    for edge in [*edges, *_composites(edges)]:
        equalities = sorted(edge, key=lambda equality: (class_of[equality[0]], equality))
        left, right = (
            (side[0][0], tuple(c for _, c in side)) for side in zip(*equalities, strict=True)
        )
        pairs.append((left, right))
    links = [sorted(members) for members in equivalence_classes(pairs)]
    keys = sorted(
        JoinKey(*member, link) for link, members in enumerate(links) for member in members
    )
    link_types = [
        tuple(types[class_of[table, column]] for column in columns)
        for (table, columns), *_ in links
    ]
    return JoinSchema(tuple(scans), tuple(keys), tuple(link_types))


def merge_composites(edges: Sequence[Sequence[Equality]]) -> list[Sequence[Equality]]:
    """Return the edges, with those that look like parts of one composite key joined into it."""
    composites = _composites(edges)
    parts = {frozenset(equality) for composite in composites for equality in composite}
    return [edge for edge in edges if len(edge) > 1 or frozenset(edge[0]) not in parts] + composites


def _composites(edges: Sequence[Sequence[Equality]]) -> list[Sequence[Equality]]:
    """Return the composite keys among some edges.

    Equalities listed one by one between the same two tables may be meant as one key.
    """
    by_tables: dict[tuple[int, int], set[Equality]] = {}
    for edge in edges:
        first, second = sorted(edge[0])
        if len(edge) == 1 and first[0] != second[0]:
            by_tables.setdefault((first[0], second[0]), set()).add((first, second))
    return [
        sorted(equalities)
        for equalities in by_tables.values()
        if len(equalities) > 1 and all(set(a).isdisjoint(b) for a, b in combinations(equalities, 2))
    ]


def _common_type(
    connection: Connection, scans: Sequence[TableScan], places: Sequence[Place]
) -> ColumnType:
    columns = [
        (scans[table], *list(scans[table].types.items())[column]) for table, column in places
    ]
    kinds = {kind for _, _, kind in columns}
    families = {kind.family for kind in kinds}
    if not are_comparable(kinds):
        listed = ", ".join(f"{scan.label}.{name} ({kind.sql})" for scan, name, kind in columns)
        raise TrainingError(
            f"The types of these keys cannot be compared: {listed}. "
            "Cast them to one type in a view."
        )
    default = scalar(connection, "SELECT current_setting('default_collation')")
    for scan, name, kind in columns:
        if kind.family is Family.TEXT and not is_binary(
            collation(connection, scan.sql, name) or default
        ):
            raise TrainingError(
                f"The key {scan.label}.{name} has a collation, which joins do not support. "
                "Join views that normalise it, for example with lower()."
            )
    if families <= {Family.TEXT, Family.ENUM}:
        return column_type("VARCHAR")
    common, scale = listed_type(frozenset(kind.sql for kind in kinds)), max(k.scale for k in kinds)
    # A list of the widest decimals gives up digits after the point, but a comparison does not.
    return (
        column_type(f"DECIMAL(38,{scale})")
        if common.family is Family.DECIMAL and common.scale < scale
        else common
    )
