"""Describe each relation that a plan reads: its rows under its own filters, and their values."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import suppress

import duckdb
import numpy as np

from cube_duck.database.connection import scalar
from cube_duck.errors import CubeError
from cube_duck.model.joins.links import Link
from cube_duck.model.joins.passing import MessagePassing
from cube_duck.model.joins.schema import JoinQuery, SharedKey
from cube_duck.model.marginal import Marginal, span_rows
from cube_duck.model.table import Selection
from cube_duck.querying.estimating.guesses import OPEN_SHARE
from cube_duck.querying.estimating.rules import Rules
from cube_duck.querying.estimating.statistics import Candidate
from cube_duck.querying.filters import boxes
from cube_duck.querying.filters.reading import LeafReader
from cube_duck.querying.optimizer import cost
from cube_duck.querying.plan.nodes import Ref, Relation, Scan, Unknown, cannot_know
from cube_duck.querying.plan.restriction import resolve
from cube_duck.querying.plan.terms import Leaf, LeafColumn, LeafValue, unqualified
from cube_duck.querying.sql.expressions import Expression
from cube_duck.support.caching import lazy_attribute

Pace = Callable[[float], None]  # is told the seconds that the next step of planning should take

_MOST_COUNTED_ROWS = 2_000_000
_COUNTING_ERROR = 1.3  # of DuckDB's approximate count; without it, a key could seem to repeat


class Input:
    """An input that is no modelled table has the rows that the rules guess for it."""

    def __init__(self, rules: Rules, relation: Relation, filters: Sequence[Expression]) -> None:
        self.relation = relation
        self._rules = rules
        self._filters = [test for test in filters if not test.find(Unknown)]
        self._remembered: dict[tuple[Expression, ...], float] = {}

    @lazy_attribute
    def outputs(self) -> Sequence[Expression]:
        """Return what each column stands for, in terms of the tables below."""
        with suppress(CubeError):
            for term in self._rules.expander.source(self.relation, {})[:1]:
                return term.outputs
        return [Unknown(cannot_know("this column"))] * len(self.relation.names)

    @lazy_attribute
    def has_model(self) -> bool:
        """Tell whether its rows come from modelled tables, or from none."""
        leaves = {column.leaf for value in self.outputs for column in value.find(LeafColumn)}
        statistics = self._rules.statistics
        return all(statistics.has_model(leaf) for leaf in leaves if leaf.table)

    @lazy_attribute
    def table_rows(self) -> float:
        with suppress(CubeError):
            return max(self._rules.rows(self.relation.node), 1)
        return max(self._rules.statistics.planned_rows(self.relation.node.sql), 1)

    @lazy_attribute
    def rows(self) -> float:
        return self.table_rows * OPEN_SHARE ** min(len(self._filters), 2)

    def marginal(self, value: Expression) -> Marginal | None:
        column = self._resolved(value)
        if not isinstance(column, LeafColumn):
            return None
        return self._rules.statistics.marginal(LeafValue(column.leaf, column))

    def distinct(self, values: Sequence[Expression]) -> float:
        """Return the distinct combinations of some values, before any filter."""
        return min(math.prod(map(self._each, values)), self.table_rows)

    def filtered_distinct(self, values: Sequence[Expression]) -> float:
        """Return the combinations that any row has which passes the filters."""
        if (label := tuple(values)) not in self._remembered:
            self._remembered[label] = self._filtered_distinct(values)
        return self._remembered[label]

    def _filtered_distinct(self, values: Sequence[Expression]) -> float:
        direct = self._share_of(values)
        groups, rows = self.distinct(values) * direct, self.table_rows * direct
        share = self.rows / rows if rows else 0
        return groups * (1 - (1 - share) ** (rows / groups)) if 0 < share < 1 else groups

    def common_values(self, values: Sequence[Expression]) -> float:
        """Return among how many equally common combinations two rows would agree as often."""
        marginals = map(self.marginal, values)
        return math.prod(1 / m.agreement if m else self.table_rows for m in marginals)

    def trained_key(self, values: Sequence[Expression]) -> tuple[int, Link | None]:
        """Return the number and the link of the trained join key that some values are, if any."""
        return -1, None

    def count_distinct(self, values: Sequence[Expression], pace: Pace) -> bool:
        """Replace a guess of `distinct` by a count, and tell whether there was one to replace."""
        return False

    def _share_of(self, values: Sequence[Expression]) -> float:
        """Return the share of the rows that passes the filters on these very values."""
        return 1.0

    def _each(self, value: Expression) -> float:
        marginal = self.marginal(value)
        return marginal.distinct_values + bool(marginal.null_rows) if marginal else self.table_rows

    def _resolved(self, value: Expression) -> Expression:
        return resolve(value, {self.relation: self.outputs})


class TableInput(Input):
    """This input is a table with a model, as it is now."""

    def __init__(
        self, rules: Rules, relation: Relation, filters: Sequence[Expression], model: Candidate
    ) -> None:
        super().__init__(rules, relation, filters)
        self.model, self.has_model = model, True
        self.leaf = leaf_of(relation)
        self.table = model.table_of(self.leaf)
        self._index = model.index_of(self.leaf)
        self._places: dict[Expression, int | None] = {}
        self._messages: dict[int, np.ndarray] = {}
        caller, drift = rules.statistics.analysis.call.caller, model.loaded.drifts[self.table]
        self.excess_drift = drift.excess(caller)
        self._trained_rows = model.loaded.description.sources[self.table].row_count
        self.table_rows = self._trained_rows * drift.adjusted(caller, Selection([{}]))[1]
        self.has_grown = self.table_rows != self._trained_rows  # or shrunk
        selection, guessed_share = self._read_filters()
        self._selection, growth = drift.adjusted(caller, selection)
        self.selected = model.loaded.model.join_rows(JoinQuery([self.table], [self._selection], []))
        self.rows = max(self.selected * growth * guessed_share, 1)

    @lazy_attribute
    def outputs(self) -> Sequence[Expression]:
        return [LeafColumn(self.leaf, name) for name in self.relation.node.names]

    def place(self, value: Expression) -> int | None:
        """Return the modelled column that a value is, if any."""
        if value not in self._places:
            self._places[value] = None
            with suppress(CubeError):
                self._places[value] = self._index.place(unqualified(self._resolved(value)))
        return self._places[value]

    def marginal(self, value: Expression) -> Marginal | None:
        place = self.place(value)
        return None if place is None else self._index.columns[place].marginal

    def trained_key(self, values: Sequence[Expression]) -> tuple[int, Link | None]:
        model, wanted = self.model.loaded.model.by_table, set(map(self.place, values))
        if model:
            for number, key in enumerate(model.keys):
                if key.table == self.table and {*key.columns} == wanted:
                    return number, model.links[key.link]
        return super().trained_key(values)

    def key_rows(self, key: int, pace: Pace) -> np.ndarray:
        """Return how many of the `selected` rows have any one key of each class."""
        if key not in self._messages:
            model = self.model.loaded.model.by_table
            assert model
            is_filtered = self._selection.boxes != [{}]
            pace(cost.message_seconds(self._trained_rows * is_filtered))
            shared = SharedKey(model.keys[key].link, {0: key})
            passing = MessagePassing(model, JoinQuery([self.table], [self._selection], [shared]))
            rows = passing.gather(shared).by_class(model.link_of(key))
            self._messages[key] = rows[:-1]  # NULL matches nothing
        return self._messages[key]

    def distinct(self, values: Sequence[Expression]) -> float:
        least, most = self._distinct_range(values)
        if least == most:
            return most
        counted = self.model.loaded.distinct_counts.get(self._label(values))
        return min(max(counted, least), most) if counted else math.sqrt(least * most)

    def count_distinct(self, values: Sequence[Expression], pace: Pace) -> bool:
        (least, most), counts = self._distinct_range(values), self.model.loaded.distinct_counts
        if most <= _COUNTING_ERROR * least:
            return False
        if not counts.get(label := self._label(values)):
            counts.put(label, max(self._counted(label[1], pace) or most, 1))
        guessed = self._remembered.pop(tuple(values), None)
        return guessed not in (None, self.filtered_distinct(values))

    def _counted(self, listed: str, pace: Pace) -> float | None:
        read = min(self._trained_rows, _MOST_COUNTED_ROWS)
        pace(cost.counting_seconds(read))
        limit = f"LIMIT {read}" if read < self._trained_rows else ""
        rows = f"SELECT hash({listed}) AS h FROM {self.leaf.name.sql} {limit}"
        with suppress(duckdb.Error), self._rules.statistics.analysis.call.caller.cursor() as cursor:
            found = scalar(cursor, f"SELECT approx_count_distinct(h) FROM ({rows})")
            # The fewer of them repeat, the more the other rows add.
            return found * _COUNTING_ERROR * (self._trained_rows / read) ** min(found / read, 1)
        return None

    def _distinct_range(self, values: Sequence[Expression]) -> tuple[float, float]:
        """Return the least and the most combinations that the marginals allow."""
        known = [self._each(value) for value in values if self.marginal(value)]
        others = {ref for value in values if not self.marginal(value) for ref in value.find(Ref)}
        most = min(math.prod([*known, *map(self._each, others)]), self.table_rows)
        return min(max(known, default=1), most), most

    def _label(self, values: Sequence[Expression]) -> tuple[int, str]:
        texts = sorted(f"TRY({unqualified(self._resolved(value)).sql()})" for value in values)
        return self.table, ", ".join(texts)

    def _share_of(self, values: Sequence[Expression]) -> float:
        found = self._selection.boxes
        filtered = found[0].keys() & set(map(self.place, values)) if len(found) == 1 else ()
        rows = (span_rows(self._index.columns[n].marginal.spans(found[0][n])) for n in filtered)
        return max(min(rows, default=self._trained_rows), 1) / self._trained_rows

    def _read_filters(self) -> tuple[Selection, float]:
        """Return the selected rows, and a guess for the filters that would need synthetic ones."""
        reader, found, share = LeafReader(self._rules.statistics.evaluator), [], 1.0
        for test in self._filters:
            read = None
            with suppress(CubeError):
                read = reader.boxes(self._index.bind(unqualified(self._resolved(test))))
            found += [] if read is None else [read]
            share *= OPEN_SHARE if read is None else 1
        with suppress(CubeError):
            return Selection(boxes.all_of(found)), share
        return Selection([{}]), share * OPEN_SHARE


def leaf_of(relation: Relation) -> Leaf:
    node = relation.node
    return Leaf(relation.alias, node.table if isinstance(node, Scan) else None, node)
