"""Fetch all that an estimate needs from outside: models, and DuckDB's word on what they lack."""

from __future__ import annotations

from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cache
from typing import NamedTuple, TypeVar

import duckdb
from duckdb import DuckDBPyConnection as Connection

from cube_duck.database.connection import scalar
from cube_duck.database.names import TableName, fold, quote_text
from cube_duck.database.plans import planned_rows
from cube_duck.errors import CubeError, UnknownColumn, UnknownModel
from cube_duck.model.description import POOR
from cube_duck.model.joins.schema import trained_keys
from cube_duck.model.marginal import Marginal
from cube_duck.model.table import Column, Selection
from cube_duck.querying.estimating.analysis import Analysis
from cube_duck.querying.estimating.constants import Constants
from cube_duck.querying.filters.columns import ColumnIndex, column_text, unmodelled
from cube_duck.querying.models.loaded import LoadedModel
from cube_duck.querying.plan.nodes import Node, Table, known_types
from cube_duck.querying.plan.terms import Edge, Leaf, LeafValue, by_pair, unqualified
from cube_duck.querying.sources.changes import Change, row_count_change
from cube_duck.querying.sql.expressions import TRUE, ConstantQuery, Expression
from cube_duck.storage.store import Entry

T = TypeVar("T")

UNKNOWN_ROWS = 10.0  # where DuckDB has no estimate either
_PREFERENCE = {None: 0, "keys": 1, "global": 2}  # by strategy; None is a single table's model


class Candidate(NamedTuple):
    """A candidate is a model that covers some of a query's tables."""

    entry: Entry
    loaded: LoadedModel

    def table_of(self, leaf: Leaf) -> int:
        return self.entry.tables.index(leaf.name.folded())

    def index_of(self, leaf: Leaf) -> ColumnIndex:
        return self.loaded.readers[self.table_of(leaf)].index

    def place_of(self, key: LeafValue) -> int:
        return self.index_of(key.leaf).place(unqualified(key.value))

    def column_of(self, key: LeafValue) -> Column:
        return self.index_of(key.leaf).columns[self.place_of(key)]

    def marginal_of(self, key: LeafValue) -> Marginal:
        return self.column_of(key).marginal

    def untrained(self, edges: Sequence[Edge]) -> list[Edge]:
        """Return those of some edges that it lacks. Two tables' equalities are one key."""
        return [edge for key in by_pair(edges) if not self.keys_of(key) for edge in key]

    def keys_of(self, edges: Sequence[Edge]) -> tuple[int, int] | None:
        """Return the trained keys that some edges between two leaves pair, in the first's order."""
        first, second = (key.leaf for key in edges[0])
        model, ends = self.loaded.model, (e if e.left.leaf is first else e[::-1] for e in edges)
        with suppress(UnknownColumn, ValueError):  # it lacks a column, or a table
            pairs = sorted({(self.place_of(a), self.place_of(b)) for a, b in ends})
            return trained_keys(model.keys, self.table_of(first), self.table_of(second), pairs)
        return None


class Statistics:
    """One query's rules run no SQL and load no model themselves, but ask this, which remembers."""

    def __init__(self, analysis: Analysis) -> None:
        self.analysis = analysis
        self.evaluator = analysis.call.evaluator
        self.constants = Constants(analysis.call)
        self.has_asked_duckdb = False  # for something that the terms depend on, which may change
        # By a model's name: what a scan has found of its tables, and how their sizes differ.
        self.changes: dict[str, Mapping[int, Change]] = {}
        self.resized: dict[str, str] = {}
        self.planned_rows = cache(self._planned_rows)
        self._described = cache(self._describe)
        self._library, self._caller = analysis.call.session.library, analysis.call.caller
        self._selections: dict[Hashable, Selection] = {}

    @property
    def is_lasting(self) -> bool:
        """Tell whether its findings hold for as long as the catalog and the models do."""
        return not self.has_asked_duckdb and not self.evaluator.has_been_used

    def row_counts(self, candidate: Candidate, tables: Sequence[int]) -> list[int]:
        """Return the rows that some of a model's tables have now, and note any that differ."""
        counts = [candidate.loaded.drifts[table].row_count.now(self._caller) for table in tables]
        for table, rows in zip(tables, counts, strict=True):
            if rows != (source := candidate.loaded.description.sources[table]).row_count:
                self.resized.setdefault(candidate.entry.name, row_count_change(source, rows))
        return counts

    def has_model(self, leaf: Leaf) -> bool:
        return bool(leaf.table and self._covering([leaf]))

    def candidates(
        self, leaves: Sequence[Leaf], wanted: Iterable[LeafValue], edges: Sequence[Edge] = ()
    ) -> Iterator[Candidate]:
        """Yield the best first: see `_rank`."""
        if not (covering := self._covering(leaves)):
            self._caller.lag = 0  # it may have come with an ATTACH
            if not (covering := self._covering(leaves)):
                raise self._no_model(leaves, edges)
        if len(covering) > 1:
            wanted = set(wanted)
            covering.sort(key=lambda entry: _rank(entry, wanted))
        for entry in covering:
            if loaded := self._library.load(self._caller, entry):
                yield Candidate(entry, loaded)
            else:  # replaced since it was listed
                yield from self.candidates(leaves, wanted, edges)

    def widest(self, leaf: Leaf, others: Collection[Leaf]) -> Candidate | None:
        """Return the model of a table that can join it with the most of some others."""
        names = [other.name.folded() for other in others]

        def rank(entry: Entry) -> tuple[int, tuple[float, ...]]:
            joined = [name in entry.tables for name in names if entry.described().recipe.strategy]
            return -sum(joined), _rank(entry, ())

        ranked = sorted(self._covering([leaf]), key=rank)
        loaded = ranked and self._library.load(self._caller, ranked[0])
        return Candidate(ranked[0], loaded) if loaded else None

    def selection(
        self, candidate: Candidate, leaf: Leaf, conditions: Sequence[Expression]
    ) -> Selection:
        table = candidate.table_of(leaf)
        if not conditions:
            return Selection([{}])
        if (key := (candidate.entry.model_id, table, *conditions)) not in self._selections:
            reader = candidate.loaded.readers[table]
            self._selections[key] = reader.read(map(unqualified, conditions), self.evaluator)
        return self._selections[key]

    def column(self, key: LeafValue) -> Column | None:
        if self.has_model(key.leaf):
            with suppress(CubeError):
                return next(self.candidates([key.leaf], [key])).column_of(key)
        return None

    def marginal(self, key: LeafValue) -> Marginal | None:
        return column.marginal if (column := self.column(key)) else None

    def is_true(self, condition: Expression) -> bool:
        return condition == TRUE or self.evaluator.is_true(condition)

    def constant_count(self, node: Node) -> int | None:
        self.has_asked_duckdb |= node.generators is not None
        return self.constants.count(node)

    def constant_rows(self, node: Node) -> Sequence[Sequence[Expression]] | None:
        return None if self.constant_count(node) is None else self.constants.rows(node)

    def long_list(self, node: Node) -> ConstantQuery | None:
        return self.constants.long_list(node.sql) if self.constant_count(node) else None

    def types_of(self, node: Node) -> Sequence[str] | None:
        types = known_types(node)
        return self._described(node.sql) if node.sql and not all(types) else types

    def short(self, table: TableName) -> str:
        return table.short(self.analysis.catalog.search_path)

    def joins_to_train(self, edges: Sequence[Edge]) -> str:
        """Write edges as `cube_train_join` takes them, with two tables' equalities as one key."""

        def written(key: LeafValue) -> str:
            return column_text(
                unqualified(key.value), self.analysis.catalog.qualifier(key.leaf.name)
            )

        keys = (" AND ".join(" = ".join(map(written, e)) for e in key) for key in by_pair(edges))
        return ", ".join(dict.fromkeys(map(quote_text, keys)))

    def _covering(self, leaves: Sequence[Leaf]) -> list[Entry]:
        names, chosen = {leaf.name.folded() for leaf in leaves}, self.analysis.model
        entries = (
            [self._library.named(self._caller, chosen)]
            if chosen
            else self._library.entries(self._caller)
        )
        return [
            entry
            for entry in entries
            if names.issubset(entry.tables)
            and (len(leaves) == 1 or entry.described().recipe.strategy)
        ]

    def is_empty(self, table: Table) -> bool:
        name, query = table.name.folded(), f"SELECT count(*) FROM (FROM {table.name.sql} LIMIT 1)"
        if any(name in entry.tables for entry in self._library.entries(self._caller)):
            return False
        self.has_asked_duckdb = True
        is_stored = table.is_readable and self.analysis.catalog.view_sql(table.name) is None
        return is_stored and self._fetch(query, scalar, rows=True) == 0

    def _describe(self, query: str) -> list[str] | None:
        return self._fetch(query, _column_types)

    def _planned_rows(self, query: str) -> float:
        """Return DuckDB's estimate, for a table without a model, a table function or the like."""
        rows = self._fetch(query, planned_rows) if query else None
        return UNKNOWN_ROWS if rows is None else float(rows)

    def _fetch(
        self, query: str, read: Callable[[Connection, str], T], rows: bool = False
    ) -> T | None:
        """Ask DuckDB about a query. None means that it cannot say."""
        with suppress(CubeError, duckdb.Error), self._caller.reader(query, rows=rows) as connection:
            return read(connection, query)
        return None

    def _no_model(self, leaves: Sequence[Leaf], edges: Sequence[Edge]) -> UnknownModel:
        chosen = self.analysis.model
        names = list(dict.fromkeys(self.short(leaf.name) for leaf in leaves))
        for entry in self._library.entries(self._caller):
            if fold(entry.name) in map(fold, [chosen] if chosen else names):
                entry.described()  # if it is damaged, that is the cause
        subject = f"Model {chosen!r} does not cover" if chosen else "No model covers"
        if len(leaves) == 1:
            return UnknownModel(
                f"{subject} {names[0]!r}. Train one with cube_train({quote_text(names[0])})."
            )
        remedy = f"Train one with cube_train_join('name', [{self.joins_to_train(edges)}])."
        models = filter(None, (self.widest(leaf, leaves) for leaf in leaves))
        lacking = [(model.untrained(edges), model.entry.name) for model in models]
        missing, name = min(lacking, key=lambda pair: len(pair[0]), default=(edges, ""))
        if 0 < len(missing) < len(edges):
            remedy = (
                f"Add {self.joins_to_train(missing)} to the joins of cube_train_join for {name!r}."
            )
        return UnknownModel(f"{subject} the join of {', '.join(names)}. {remedy}")


def _column_types(connection: Connection, query: str) -> list[str]:
    return [kind for _, kind, *_ in connection.execute(f"DESCRIBE {query}").fetchall()]


def _rank(entry: Entry, wanted: Collection[LeafValue]) -> tuple[float, ...]:
    """Prefer the fewest wanted values missing, no warning of a poor score, the user's own model,
    the simplest kind, and then the newest.
    """
    description, missing = entry.described(), set()
    for leaf, value in wanted:
        if leaf.table and (table := leaf.name.folded()) in entry.tables:
            source = description.sources[entry.tables.index(table)]
            missing |= {(leaf, name) for name in unmodelled(unqualified(value), source)}
    age = -description.report.trained_at.timestamp()
    recipe, is_poor = description.recipe, description.report.q_error_p95 > POOR
    kind = _PREFERENCE.get(recipe.strategy, 0)
    return len(missing), is_poor, bool(recipe.is_automatic), kind, age
