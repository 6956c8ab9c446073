"""Find the tables, columns and joins that some queries use."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import combinations

from cube_duck.database.names import TableName
from cube_duck.errors import CubeError
from cube_duck.learning.discovery.found import FoundJoin
from cube_duck.querying.estimating.analysis import analyse_script
from cube_duck.querying.filters.columns import column_text
from cube_duck.querying.models.session import Call
from cube_duck.querying.plan.expansion import Expander, NoFacts
from cube_duck.querying.plan.nodes import Limit, Node, SetOperation
from cube_duck.querying.plan.terms import (
    Edge,
    Leaf,
    LeafColumn,
    LeafValue,
    Term,
    columns_in,
    leaves_in,
    unqualified,
)
from cube_duck.querying.sql.expressions import Expression
from cube_duck.querying.sql.parameters import without_parameters
from cube_duck.querying.sql.statements import read_select
from cube_duck.support.graphs import equivalence_classes


@dataclass
class Usage:
    columns: dict[TableName, set[str]] = field(default_factory=lambda: defaultdict(set))
    unread: list[str] = field(default_factory=list)  # why, for each query that was skipped
    _joins: dict[object, FoundJoin] = field(default_factory=dict)
    _counts: Counter[object] = field(default_factory=Counter)

    @property
    def joins(self) -> list[FoundJoin]:
        return [
            join._replace(evidence=f"in {self._counts[identity]:,} of the queries")
            for identity, join in self._joins.items()
        ]

    def include(
        self, columns: Mapping[TableName, Iterable[str]], joins: Iterable[FoundJoin]
    ) -> None:
        for table, names in columns.items():
            self.columns[table].update(names)
        self._joins = {join.identity: join for join in joins} | self._joins

    def add(self, root: Node, others: Iterable[Term], expander: Expander) -> None:
        joins: dict[object, FoundJoin] = {}
        while isinstance(root, Limit):
            root = root.input
        for side in root.inputs if isinstance(root, SetOperation) else ():
            for term in expander.node(side, {}):
                self._use(term.outputs)
        for term in [*expander.node(root, {}), *others]:
            joins |= {join.identity: join for join in self._read(term)}
        self._joins = joins | self._joins
        self._counts.update(joins.keys())

    def _read(self, term: Term) -> list[FoundJoin]:
        for leaf in filter(lambda leaf: leaf.table, term.leaves):
            self.columns[leaf.name] |= set()
        self._use(guess.condition for guess in term.all_guesses)
        self._use(restriction.condition for restriction in term.restrictions)
        self._use(item for _, item in term.identity if not isinstance(item, Leaf))
        found = [join for match in term.matches for join in self._read(match.term)]
        for edges in term.edges, *(match.edges for match in term.matches):
            found += self._read_edges(edges)
        return found

    def _read_edges(self, edges: Sequence[Edge]) -> list[FoundJoin]:
        self._use(key.value for edge in edges for key in edge)
        edges = [edge for edge in edges if edge.left.leaf.table and edge.right.leaf.table]
        for key in (key for edge in edges for key in edge):
            self.columns[key.leaf.name].add(_name(key.value))
        return _joins_of(edges)

    def _use(self, values: Iterable[Expression]) -> None:
        for value in values:
            if isinstance(value, LeafColumn) or _is_json_path(value):
                if (leaf := columns_in(value)[0].leaf).table:
                    self.columns[leaf.name].add(_name(value))
            else:
                self._use(value.operands)


def _name(value: Expression) -> str:
    return value.name if isinstance(value, LeafColumn) else column_text(unqualified(value))


def _is_json_path(value: Expression) -> bool:
    """Tell whether a value is text from inside a JSON column, or a cast of some."""
    path = value.operands[0] if value.operator in ("cast", "try_cast") else value
    is_arrow = "->" in "".join(path.form)
    is_path = is_arrow or path.operator.startswith("json_extract")
    return is_path and len(columns_in(value)) == 1 and leaves_in(value) is not None


def read_usage(call: Call, queries: Iterable[str], see_through: bool = True) -> Usage:
    usage = Usage()
    for sql in dict.fromkeys(queries):
        expander = Expander(NoFacts())  # whatever a constant says, its tables are used
        try:
            script = without_parameters(read_select(sql))
            query = analyse_script(call, script, see_through=see_through, opens_files=True).query
            inner = [term for block in query.blocks for term in expander.block(block, {})]
            usage.add(query.root, inner, expander)
        except CubeError as error:
            usage.unread.append(str(error))
    return usage


def _joins_of(edges: Sequence[Edge]) -> list[FoundJoin]:
    """Return the joins that some edges need.

    Two tables that share several columns, also by way of others, need them as one key.
    """
    shared: dict[tuple[Leaf, Leaf], list[tuple[LeafValue, LeafValue]]] = defaultdict(list)
    for equal in equivalence_classes(edges):
        for a, b in combinations(sorted(equal, key=lambda c: (c.leaf.alias, _name(c.value))), 2):
            if a.leaf is not b.leaf:
                shared[a.leaf, b.leaf].append((a, b))
    return [
        _found(pairs)
        for every in shared.values()
        for pairs in [
            every,
            *([pair] for pair in every if len(every) > 1 and _is_spare(pair, edges)),
        ]
        if len(pairs) > 1 or _is_spare(pairs[0], edges)
    ]


def _found(pairs: Sequence[tuple[LeafValue, LeafValue]]) -> FoundJoin:
    left, right = (tuple(_name(key.value) for key in side) for side in zip(*pairs, strict=True))
    computed = {
        _name(k.value) for pair in pairs for k in pair if not isinstance(k.value, LeafColumn)
    }
    return FoundJoin(
        pairs[0][0].leaf.name, left, pairs[0][1].leaf.name, right, "", frozenset(computed)
    )


def _is_spare(pair: tuple[LeafValue, LeafValue], edges: Sequence[Edge]) -> bool:
    """Tell whether the query writes this equality on its own, and not only as part of a key."""
    leaves = {column.leaf for column in pair}
    between = {frozenset(edge) for edge in edges if {column.leaf for column in edge} == leaves}
    return between == {frozenset(pair)}
