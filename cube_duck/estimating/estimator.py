"""Choosing the model for some relations of a query, and reading their filters with it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

from cube_duck.database.names import fold, quote_text
from cube_duck.errors import CubeError, UnknownColumn, UnknownModel, UnsupportedSQL
from cube_duck.estimating.analysis import Analysis
from cube_duck.model.joins.keys import Memo
from cube_duck.model.joins.schema import Place, UntrainedEdge, equivalence_classes
from cube_duck.model.marginal import Marginal
from cube_duck.model.region import Box
from cube_duck.query import boxes
from cube_duck.query.binding import Block, ColumnOf, Condition
from cube_duck.query.filters import FilterReader
from cube_duck.sampling.sources import source_table
from cube_duck.session.loaded import Loaded
from cube_duck.storage.store import Entry

_PREFERENCE = {None: 0, "keys": 1, "global": 2}  # by strategy; None is a single table's model


@dataclass
class Reading:
    """One relation's filters, as a model reads them."""

    table: int  # in the model
    modelled: dict[Condition, list[Box]] = field(default_factory=dict)
    refused: dict[Condition, CubeError] = field(default_factory=dict)
    boxes: list[Box] = field(default_factory=list)  # of all the modelled ones


class Estimator:
    """One model's view of a connected set of relations."""

    def __init__(
        self, analysis: Analysis, block: Block, tables: dict[int, int], entry: Entry, loaded: Loaded
    ) -> None:
        self.block = block
        self.entry = entry
        self.loaded = loaded
        self._analysis = analysis
        self._memo: Memo = {}
        self.readings = {relation: self._read(relation, t) for relation, t in tables.items()}
        self.edges = [edge for edge in block.edges if set(edge.relations) <= set(tables)]
        pairs = ((edge.columns[0], edge.columns[1]) for edge in self.edges)
        self.equal_columns = equivalence_classes(pairs)

    def require_all_modelled(self) -> None:
        for reading in self.readings.values():
            for error in reading.refused.values():
                raise error

    def rows(self, relations: Sequence[int] | None = None) -> float:
        """The rows of the join of these relations, or of all, under every implied equality."""
        # The model's order, not the query's, so that the order of writing changes no bit.
        order = sorted(
            self.readings if relations is None else relations,
            key=lambda relation: (self.readings[relation].table, self.block.alias(relation)),
        )
        equalities = sorted(
            pair
            for columns in self.equal_columns
            for pair in pairwise(sorted(self._places(columns, order)))
        )
        readings = [self.readings[relation] for relation in order]
        tables, filters = [r.table for r in readings], [r.boxes for r in readings]
        try:
            return self.loaded.rows(tables, filters, equalities, self._memo)
        except UntrainedEdge as error:
            names = [
                f"{self.block.alias(order[r])}.{self.loaded.columns[tables[r]][column].name}"
                for r, column in error.places
            ]
            raise self._untrained(" = ".join(names)) from None

    def marginal(self, column: ColumnOf) -> Marginal:
        table = self.readings[column.relation].table
        return self.loaded.columns[table][self.loaded.indexes[table].place(column.name)].marginal

    def _places(self, columns: set[ColumnOf], order: list[int]) -> Iterator[Place]:
        for relation, name in columns:
            if relation in order:
                try:
                    column = self.loaded.indexes[self.readings[relation].table].place(name)
                except UnknownColumn:
                    raise self._untrained(f"{self.block.alias(relation)}.{name}") from None
                yield order.index(relation), column

    def _untrained(self, edge: str) -> UnsupportedSQL:
        return UnsupportedSQL(
            f"Cannot estimate the join on {edge}: model {self.entry.name!r} was not trained on "
            "that edge. Add it to the joins of cube_train_join."
        )

    def _read(self, relation: int, table: int) -> Reading:
        reading, index = Reading(table), self.loaded.indexes[table]
        reader = FilterReader(
            self.block.script,
            self.loaded.columns[table],
            lambda reference: index.place(reference.parts[-1]),
            self._analysis.call.evaluator,
        )
        reading.boxes = [{}]
        for condition in self.block.filters:
            if condition.relations == (relation,) and condition.predicate:
                try:
                    found = reader.boxes(condition.predicate)
                    reading.boxes = boxes.all_of([reading.boxes, found])
                    reading.modelled[condition] = found
                except (UnsupportedSQL, UnknownColumn) as error:
                    reading.refused[condition] = error
        return reading


def estimate_part(
    analysis: Analysis, block: Block, relations: Sequence[int]
) -> tuple[Estimator, float]:
    """The best model that can answer for connected relations, and its answer."""
    call, refusals = analysis.call, []
    for entry, tables in _candidates(analysis, block, relations):
        loaded = call.session.library.load(call.caller, entry)
        if loaded is None:  # replaced since it was listed
            return estimate_part(analysis, block, relations)
        estimator = Estimator(analysis, block, tables, entry, loaded)
        try:
            return estimator, estimator.rows()
        except UnsupportedSQL as refusal:
            refusals.append(refusal)
    raise refusals[0]


def _candidates(
    analysis: Analysis, block: Block, relations: Sequence[int]
) -> list[tuple[Entry, dict[int, int]]]:
    """Best first: the fewest filtered columns missing, the simplest kind, the newest."""
    library, caller = analysis.call.session.library, analysis.call.caller
    names = {r: table.name.folded() for r in relations if (table := block.tables[r])}
    filtered = {(r, fold(name)) for c in block.filters for r, name in c.columns if r in names}
    for fresh in False, True:
        entries = library.entries(caller, fresh)
        ranked = []
        for entry in [library.named(caller, analysis.model)] if analysis.model else entries:
            if not (description := entry.description):
                continue
            own = [source_table(source, entry.database).folded() for source in description.sources]
            strategy = description.recipe.strategy
            if set(names.values()) <= set(own) and (strategy or len(relations) == 1):
                tables = {relation: own.index(name) for relation, name in names.items()}
                missing = sum(
                    name not in map(fold, description.sources[tables[relation]].modelled)
                    for relation, name in filtered
                )
                age = -description.report.trained_at.timestamp()
                ranked.append(((missing, _PREFERENCE.get(strategy, 0), age), entry, tables))
        if ranked:
            return [(entry, tables) for _, entry, tables in sorted(ranked, key=lambda r: r[0])]
    raise _no_model(analysis, block, relations, entries)


def _no_model(
    analysis: Analysis, block: Block, relations: Sequence[int], entries: Sequence[Entry]
) -> UnknownModel:
    tables = [table.name for r in relations if (table := block.tables[r])]
    names = list(dict.fromkeys(table.short(analysis.catalog.search_path) for table in tables))
    for entry in entries:
        if fold(entry.name) in map(fold, [analysis.model] if analysis.model else names):
            entry.described()  # if it is damaged, that is the cause
    subject = f"Model {analysis.model!r} does not cover" if analysis.model else "No model covers"
    if len(relations) == 1:
        return UnknownModel(
            f"{subject} {names[0]!r}. Train one with cube_train({quote_text(names[0])})."
        )
    edges = [edge.text for edge in block.edges if set(edge.relations) <= set(relations)]
    return UnknownModel(
        f"{subject} the join of {', '.join(names)} on {', '.join(edges)}. "
        "Train one with cube_train_join."
    )
