"""Turn the equalities that a user lists into the tables, columns and edges of a join model."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

from duckdb import DuckDBPyConnection as Connection

from cube_duck.database.catalog import Catalog
from cube_duck.database.names import TableName, fold, is_path, quote
from cube_duck.errors import InvalidOption, InvalidSQL, UnknownTable, excerpt
from cube_duck.learning.discovery.found import FoundJoin
from cube_duck.learning.scanning.join_keys import Equality, merge_composites
from cube_duck.learning.scanning.tables import TableScan, plan_scan, resolve_columns
from cube_duck.model.description import Recipe
from cube_duck.querying.filters.columns import column_text
from cube_duck.querying.sql.expressions import Expression, Name, terms_of
from cube_duck.querying.sql.lexer import tokenize
from cube_duck.querying.sql.parser import parse_expression

TableColumn = tuple[TableName, str]


@dataclass(frozen=True)
class JoinPlan:
    tables: list[TableName]
    scans: list[TableScan]
    edges: list[Sequence[Equality]]


class JoinRequest:
    """A request is a recipe's joins and columns, with their tables found.

    `earlier` are the tables of the model being refreshed. Its names mean those, whatever USE says.
    """

    def __init__(self, catalog: Catalog, recipe: Recipe, earlier: Sequence[TableName] = ()) -> None:
        self._catalog = catalog
        self._recipe = recipe
        self._earlier = earlier
        self._edges = [self._edge(text) for text in recipe.joins or ()]
        tables = {table for edge in self._edges for pair in edge for table, _ in pair}
        self.tables = sorted(tables, key=TableName.folded)

    def joins(self) -> list[FoundJoin]:
        """Return its edges as joins that have been found."""
        found = []
        for edge in self._edges:
            (child, *_), columns = zip(*(left for left, _ in edge), strict=True)
            (parent, *_), key = zip(*(right for _, right in edge), strict=True)
            stored = {
                *map(fold, self._catalog.columns(child)),
                *map(fold, self._catalog.columns(parent)),
            }
            computed = frozenset(name for name in (*columns, *key) if fold(name) not in stored)
            found.append(FoundJoin(child, columns, parent, key, "trained", computed))
        return found

    def plan(self, connection: Connection) -> JoinPlan:
        scans = [self._scan(connection, table) for table in self.tables]

        def place(table: TableName, name: str) -> tuple[int, int]:
            number = self.tables.index(table)
            [spelling] = resolve_columns([name], scans[number].column_names, table.name)
            return number, list(scans[number].types).index(spelling)

        edges = [tuple((place(*a), place(*b)) for a, b in edge) for edge in self._edges]
        # Sorted, so that neither the order nor the direction of the list changes the model.
        facing = {min(tuple(sorted(e)), tuple(sorted((b, a) for a, b in e))) for e in edges}
        ordered: list[Sequence[Equality]] = [*sorted(facing)]
        is_global = self._recipe.strategy == "global"
        return JoinPlan(self.tables, scans, merge_composites(ordered) if is_global else ordered)

    def _scan(self, connection: Connection, table: TableName) -> TableScan:
        ends = (end for edge in self._edges for pair in edge for end in pair)
        keys, columns = [name for owner, name in ends if owner == table], None
        if self._recipe.columns:
            wanted = map(self._wanted, self._recipe.columns)
            columns = keys + [name for owner, name in wanted if owner == table]
        return plan_scan(connection, table.sql, table.name, columns, keys)

    def _edge(self, text: str) -> list[tuple[TableColumn, TableColumn]]:
        pairs: list[tuple[TableColumn, TableColumn]] = []
        for term in terms_of("and", parse_expression(tokenize(text))):
            sides = (
                [self._side(operand) for operand in term.operands]
                if term.operator == "="
                else [None]
            )
            if not (left := sides[0]) or not (right := sides[1]):
                raise InvalidOption(
                    f"A join is written table.column = table.column, not {excerpt(text)}. "
                    "Each side can be an expression of one table's columns."
                )
            pairs.append((right, left) if pairs and left[0] != pairs[0][0][0] else (left, right))
        if len({(left[0], right[0]) for left, right in pairs}) > 1:
            raise InvalidOption(
                f"AND makes a composite key between two tables. List these apart: {excerpt(text)}."
            )
        return pairs

    def _side(self, side: Expression) -> TableColumn | None:
        """Return the one table that a side of an equality reads, and its column or expression."""
        tables = set()

        def within_table(leaf: Expression) -> Expression:
            if not isinstance(leaf, Name):
                return leaf
            sizes = range(min(len(leaf.parts) - 1, 3), 0, -1)  # the rest may be fields of a STRUCT
            size = next(
                (n for n in sizes if self._catalog.find(leaf.parts[:n])), len(leaf.parts) - 1
            )
            tables.add(self._table(leaf.parts[:size]) if size else None)
            return Name(leaf.parts[size:])

        side = side.map_leaves(within_table)
        is_plain = isinstance(side, Name) and len(side.parts) == 1
        table = tables.pop() if len(tables) == 1 else None
        return table and (table, str(side) if is_plain else column_text(side))

    def _table(self, parts: Sequence[str]) -> TableName:
        matches = [table for table in self._earlier if fold(table.name) == fold(parts[-1])]
        if len(matches) == 1:
            return self._catalog.again(matches[0])
        name = parts[0] if len(parts) == 1 and is_path(parts[0]) else quote(*parts)
        return self._catalog.readable(name, label=".".join(parts))

    def _wanted(self, text: str) -> TableColumn:
        for table in self.tables:
            for prefix in table.short(self._catalog.search_path), table.name, quote(table.name):
                if fold(text).startswith(fold(prefix) + "."):
                    return table, text[len(prefix) + 1 :]
        with suppress(InvalidSQL, UnknownTable):
            if (found := self._side(parse_expression(tokenize(text)))) and found[0] in self.tables:
                return found
        raise InvalidOption(
            f"A join model's columns are written table.column, of a joined table, not {text!r}."
        )
