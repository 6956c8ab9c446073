"""The tables, columns and joins that some queries use."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import combinations

from cube_duck.database.catalog import Catalog
from cube_duck.database.names import TableName
from cube_duck.discovery.found import Found
from cube_duck.errors import CubeError
from cube_duck.estimating.analysis import analyse_in, read_select
from cube_duck.model.joins.schema import equivalence_classes
from cube_duck.query.expanding import Expander
from cube_duck.query.parameters import without_parameters
from cube_duck.query.relational import Limit, Node, SetOperation
from cube_duck.query.terms import Column, Edge, Leaf, Term, Value, columns_in
from cube_duck.session.state import Call


@dataclass
class Usage:
    columns: dict[TableName, set[str]] = field(default_factory=lambda: defaultdict(set))
    unread: list[str] = field(default_factory=list)  # why, for each query that was skipped
    _joins: dict[object, Found] = field(default_factory=dict)
    _counts: Counter[object] = field(default_factory=Counter)

    @property
    def joins(self) -> list[Found]:
        return [
            join._replace(evidence=f"in {self._counts[identity]:,} of the queries")
            for identity, join in self._joins.items()
        ]

    def add(self, root: Node, others: Iterable[Term], expander: Expander) -> None:
        joins: dict[object, Found] = {}
        while isinstance(root, Limit):
            root = root.input
        for side in root.inputs if isinstance(root, SetOperation) else ():
            for term in expander.node(side, {}):
                self._use(term.outputs)
        for term in [*expander.node(root, {}), *others]:
            joins |= {join.identity: join for join in self._read(term)}
        self._joins = joins | self._joins
        self._counts.update(joins.keys())

    def _read(self, term: Term) -> list[Found]:
        for leaf in filter(lambda leaf: leaf.table, term.leaves):
            self.columns[leaf.name] |= set()
        guessed = [value for guess in term.guesses + term.earlier_guesses for value in guess.equal]
        self._use([*guessed, *(restriction.value for restriction in term.restrictions)])
        self._use(item for _, item in term.identity if not isinstance(item, Leaf))
        found = [join for match in term.matches for join in self._read(match.term)]
        for edges in term.edges, *(match.edges for match in term.matches):
            self._use(map(tuple, edges))
            found += _joins_of(edges)
        return found

    def _use(self, values: Iterable[Value]) -> None:
        for column in (column for value in values for column in columns_in(value)):
            self.columns[column.leaf.name].add(column.name)


def read_usage(call: Call, catalog: Catalog, queries: Iterable[str]) -> Usage:
    usage = Usage()
    for sql in dict.fromkeys(queries):
        expander = Expander(lambda _: True)  # whatever a constant says, its tables are used
        try:
            query = analyse_in(
                catalog, call, without_parameters(read_select(sql)), None, see_through=True
            ).query
            inner = [term for block in query.blocks for term in expander.block(block, {})]
            usage.add(query.root, inner, expander)
        except CubeError as error:
            usage.unread.append(str(error))
    return usage


def _joins_of(edges: Sequence[Edge]) -> list[Found]:
    """Two tables that share several columns, also by way of others, need them as one key."""
    shared: dict[tuple[Leaf, Leaf], list[tuple[Column, Column]]] = defaultdict(list)
    for own in equivalence_classes(edges):
        for a, b in combinations(sorted(own, key=lambda c: (c.leaf.alias, c.name)), 2):
            if a.leaf is not b.leaf:
                shared[a.leaf, b.leaf].append((a, b))
    return [
        Found(a.name, tuple(x.name for x, _ in pairs), b.name, tuple(y.name for _, y in pairs), "")
        for (a, b), every in shared.items()
        for pairs in [
            every,
            *([pair] for pair in every if len(every) > 1 and _is_spare(pair, edges)),
        ]
        if len(pairs) > 1 or _is_spare(pairs[0], edges)
    ]


def _is_spare(pair: tuple[Column, Column], edges: Sequence[Edge]) -> bool:
    """Whether the query writes this equality on its own, and not only as part of a key."""
    leaves = {column.leaf for column in pair}
    between = {frozenset(edge) for edge in edges if {column.leaf for column in edge} == leaves}
    return between == {frozenset(pair)}
