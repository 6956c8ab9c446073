"""All that an estimate needs from outside: models, and DuckDB for expressions and bare tables."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Iterable, Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

from cube_duck.database.names import TableName, fold, plain_name, quote_text
from cube_duck.database.plans import planned_rows
from cube_duck.errors import CubeError, UnknownModel
from cube_duck.estimating.analysis import Analysis
from cube_duck.model.marginal import Marginal
from cube_duck.model.table import Selection
from cube_duck.query.evaluation import explained_errors
from cube_duck.query.relational import Opaque
from cube_duck.query.terms import Column, Edge, Leaf, Restriction, columns_in
from cube_duck.session.loaded import Loaded
from cube_duck.storage.store import Entry

UNKNOWN_ROWS = 10.0  # where DuckDB has no estimate either
_PREFERENCE = {None: 0, "keys": 1, "global": 2}  # by strategy; None is a single table's model


class Candidate(NamedTuple):
    """A model that covers some tables."""

    entry: Entry
    loaded: Loaded

    def table_of(self, leaf: Leaf) -> int:
        return self.entry.tables.index(leaf.name.folded())

    def place_of(self, column: Column) -> int:
        return self.loaded.indexes[self.table_of(column.leaf)].place(column.name)

    def marginal_of(self, column: Column) -> Marginal:
        return self.loaded.columns[self.table_of(column.leaf)][self.place_of(column)].marginal


class Statistics:
    def __init__(self, analysis: Analysis) -> None:
        self.evaluator = analysis.call.evaluator
        self.root = analysis.query.root
        self.only: Candidate | None = None  # set to have one model answer all parts of a join
        self._analysis = analysis
        self._texts: dict[tuple[Restriction, ...], str] = {}
        self._selections: dict[Hashable, Selection] = {}
        self._bare_rows: dict[str, float] = {}

    def candidates(
        self, leaves: Sequence[Leaf], columns: Iterable[Column], edges: Sequence[Edge] = ()
    ) -> Iterator[Candidate]:
        """Best first: the fewest of these columns missing, the simplest kind, the newest."""
        if self.only:
            yield self.only
            return
        library, caller = self._analysis.call.session.library, self._analysis.call.caller
        columns = set(columns)
        chosen, names = self._analysis.model, {leaf.name.folded() for leaf in leaves}
        for fresh in False, True:
            entries = library.entries(caller, fresh)
            covering = [
                entry
                for entry in ([library.named(caller, chosen)] if chosen else entries)
                if names <= set(entry.tables)
                and (len(leaves) == 1 or entry.described().recipe.strategy)
            ]
            if covering:
                break
        else:
            raise self._no_model(leaves, edges, entries)
        if len(covering) > 1:
            covering.sort(key=lambda entry: _rank(entry, columns))
        for entry in covering:
            if loaded := library.load(caller, entry):
                yield Candidate(entry, loaded)
            else:  # replaced since it was listed
                yield from self.candidates(leaves, columns, edges)

    def selection(
        self, candidate: Candidate, leaf: Leaf, restrictions: Sequence[Restriction]
    ) -> Selection:
        """The same object for the same filters, so that their messages are shared."""
        if (filters := tuple(restrictions)) not in self._texts:
            self._texts[filters] = filter_text([restriction.sql for restriction in restrictions])
        text, table = self._texts[filters], candidate.table_of(leaf)
        if (key := (candidate.entry.model_id, table, text)) not in self._selections:
            self._selections[key] = candidate.loaded.readers[table].read(text, self.evaluator)
        return self._selections[key]

    def marginal(self, column: Column) -> Marginal | None:
        with suppress(CubeError):
            return next(self.candidates([column.leaf], [column])).marginal_of(column)
        return None

    def bare_rows(self, leaf: Leaf) -> float:
        """DuckDB's estimate for a table without a model, a table function or the like."""
        node = leaf.node
        return self.planned_rows(
            node.query if isinstance(node, Opaque) else f"FROM {leaf.name.sql}"
        )

    def planned_rows(self, query: str) -> float:
        if query not in self._bare_rows:
            self._bare_rows[query] = UNKNOWN_ROWS
            reader = self._analysis.call.caller.reader(query, rows=False)
            with suppress(CubeError), reader as connection, explained_errors(query):
                rows = planned_rows(connection, query)
                self._bare_rows[query] = UNKNOWN_ROWS if rows is None else float(rows)
        return self._bare_rows[query]

    def short(self, table: TableName) -> str:
        return table.short(self._analysis.catalog.search_path)

    def joins_to_train(self, edges: Sequence[Edge]) -> str:
        """As `cube_train_join` takes them, with the equalities of two tables as one key."""
        by_pair: dict[frozenset[Leaf], list[str]] = {}
        for edge in edges:
            sides = [
                f"{self._analysis.catalog.written(c.leaf.name)}.{plain_name(c.name)}" for c in edge
            ]
            by_pair.setdefault(frozenset(c.leaf for c in edge), []).append(" = ".join(sides))
        return ", ".join(dict.fromkeys(quote_text(" AND ".join(own)) for own in by_pair.values()))

    def _no_model(
        self, leaves: Sequence[Leaf], edges: Sequence[Edge], entries: Sequence[Entry]
    ) -> UnknownModel:
        chosen = self._analysis.model
        names = list(dict.fromkeys(self.short(leaf.name) for leaf in leaves))
        for entry in entries:
            if fold(entry.name) in map(fold, [chosen] if chosen else names):
                entry.described()  # if it is damaged, that is the cause
        subject = f"Model {chosen!r} does not cover" if chosen else "No model covers"
        if len(leaves) == 1:
            return UnknownModel(
                f"{subject} {names[0]!r}. Train one with cube_train({quote_text(names[0])})."
            )
        return UnknownModel(
            f"{subject} the join of {', '.join(names)}. "
            f"Train one with cube_train_join('name', [{self.joins_to_train(edges)}])."
        )


def filter_text(conditions: Sequence[str]) -> str:
    """The same for any order of writing."""
    return f"({') AND ('.join(sorted(conditions))})" if conditions else ""


def filtered_columns(restrictions: Sequence[Restriction]) -> Iterator[Column]:
    return (column for restriction in restrictions for column in columns_in(restriction.value))


def _rank(entry: Entry, columns: Collection[Column]) -> tuple[int, int, float]:
    description = entry.described()
    missing = sum(
        fold(name) not in map(fold, description.sources[entry.tables.index(table)].modelled)
        for leaf, name in columns
        if (table := leaf.name.folded()) in entry.tables
    )
    age = -description.report.trained_at.timestamp()
    return missing, _PREFERENCE.get(description.recipe.strategy, 0), age
