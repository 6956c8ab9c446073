"""From the equalities that a user lists to the tables, columns and edges of a join model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from duckdb import DuckDBPyConnection as Connection

from cube_duck.database.catalog import Catalog, describe
from cube_duck.database.names import TableName, fold, quote
from cube_duck.errors import InvalidOption, excerpt
from cube_duck.model.description import Recipe
from cube_duck.query import syntax
from cube_duck.query.lexer import tokenize
from cube_duck.query.predicates import parse_predicate
from cube_duck.sources import tables as reader
from cube_duck.sources.join_keys import Equality, merge_composites
from cube_duck.sources.tables import TableScan

TableColumn = tuple[TableName, str]


@dataclass(frozen=True)
class JoinPlan:
    tables: list[TableName]
    scans: list[TableScan]
    edges: list[Sequence[Equality]]


class JoinRequest:
    """A recipe's joins and columns, with their tables found.

    `earlier` are the tables of the model being refreshed. Its names mean those, whatever USE says.
    """

    def __init__(self, catalog: Catalog, recipe: Recipe, earlier: Sequence[TableName] = ()) -> None:
        self._catalog = catalog
        self._recipe = recipe
        self._earlier = earlier
        self._edges = [self._edge(text) for text in recipe.joins or ()]
        tables = {table for edge in self._edges for pair in edge for table, _ in pair}
        self.tables = sorted(tables, key=TableName.folded)

    def identities(self) -> set[frozenset[frozenset[TableColumn]]]:
        """Its edges, whichever way they are written, with their columns' names folded."""
        return {
            frozenset(frozenset((table, fold(name)) for table, name in pair) for pair in edge)
            for edge in self._edges
        }

    def plan(self, connection: Connection) -> JoinPlan:
        wanted = [self._wanted(text) for text in self._recipe.columns or ()]
        keys = [column for edge in self._edges for pair in edge for column in pair]
        scans = []
        for table in self.tables:
            required = [name for owner, name in keys if owner == table]
            chosen = [name for owner, name in wanted if owner == table]
            columns = required + chosen if wanted else None
            scans.append(reader.plan_scan(connection, table.sql, table.name, columns, required))

        def place(table: TableName, name: str) -> tuple[int, int]:
            number = self.tables.index(table)
            known = list(describe(connection, table.sql))
            [spelling] = reader.resolve_columns([name], known, table.name)
            return number, list(scans[number].types).index(spelling)

        edges = [tuple((place(*a), place(*b)) for a, b in edge) for edge in self._edges]
        # Sorted, so that neither the order nor the direction of the list changes the model.
        facing = {min(tuple(sorted(e)), tuple(sorted((b, a) for a, b in e))) for e in edges}
        ordered: list[Sequence[Equality]] = [*sorted(facing)]
        is_global = self._recipe.strategy == "global"
        return JoinPlan(self.tables, scans, merge_composites(ordered) if is_global else ordered)

    def _edge(self, text: str) -> list[tuple[TableColumn, TableColumn]]:
        script = tokenize(text)
        pairs: list[tuple[TableColumn, TableColumn]] = []
        for term in syntax.conjuncts(parse_predicate(script, script.tokens, 0)):
            if (
                not isinstance(term, syntax.Equality)
                or min(len(term.left.parts), len(term.right.parts)) < 2
            ):
                raise InvalidOption(
                    f"A join is written table.column = table.column, not {excerpt(text)}."
                )
            left, right = (
                (self._table(r.parts[:-1]), r.parts[-1]) for r in (term.left, term.right)
            )
            pairs.append((right, left) if pairs and left[0] != pairs[0][0][0] else (left, right))
        if len({(left[0], right[0]) for left, right in pairs}) > 1:
            raise InvalidOption(
                f"AND makes a composite key between two tables. List these apart: {excerpt(text)}."
            )
        return pairs

    def _table(self, parts: Sequence[str]) -> TableName:
        matches = [table for table in self._earlier if fold(table.name) == fold(parts[-1])]
        name = matches[0].sql if len(matches) == 1 else quote(*parts)
        return self._catalog.readable(name, label=".".join(parts))

    def _wanted(self, text: str) -> TableColumn:
        for table in self.tables:
            for prefix in table.short(self._catalog.search_path), table.name, quote(table.name):
                if fold(text).startswith(fold(prefix) + "."):
                    return table, text[len(prefix) + 1 :]
        raise InvalidOption(
            f"A join model's columns are written table.column, of a joined table, not {text!r}."
        )
