"""Expand a relational tree into its terms. Whatever only selects and renames disappears here."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

from cube_duck.database.names import fold
from cube_duck.database.types import Family, find_type
from cube_duck.querying.plan.nodes import (
    Aggregate,
    Block,
    Filter,
    FromTree,
    Grouping,
    Join,
    Limit,
    Node,
    Opaque,
    Padding,
    Project,
    Ref,
    Relation,
    RowFactor,
    Scan,
    SetOperation,
    Table,
    Unknown,
    cannot_know,
    known_types,
    relations_in,
)
from cube_duck.querying.plan.restriction import Restrictor, TooManyTerms, bounded, resolve
from cube_duck.querying.plan.terms import Bindings, Guess, Leaf, LeafColumn, OpaqueValue, Term
from cube_duck.querying.sql.expressions import NULL, ConstantQuery, Expression, cast

MOST_CONSTANT_TERMS = 32  # a list with more rows is a leaf
_MOST_LEAVES = 20_000  # a subquery is expanded again for each term around it


class Facts(Protocol):
    """The expander asks DuckDB these questions."""

    def is_true(self, condition: Expression) -> bool: ...

    def is_empty(self, table: Table) -> bool:
        """Tell whether a table has neither a model nor rows."""

    def types_of(self, node: Node) -> Sequence[str] | None: ...

    def constant_count(self, node: Node) -> int | None: ...

    def long_list(self, node: Node) -> ConstantQuery | None:
        """Return a node of one column that reads no table, if it has many rows."""

    def constant_rows(self, node: Node) -> Sequence[Sequence[Expression]] | None:
        """Return the rows of a node that reads no table, unless they are too many."""


class NoFacts(NamedTuple):
    """This stands in for `Facts` where only the tables, columns and filters of a query matter."""

    judge: Callable[[Expression], bool] = lambda _: True

    def is_true(self, condition: Expression) -> bool:
        return self.judge(condition)

    def is_empty(self, table: Table) -> bool:
        return False

    def types_of(self, node: Node) -> Sequence[str] | None:
        return known_types(node)

    def constant_rows(self, node: Node) -> None:
        return None

    def constant_count(self, node: Node) -> None:
        return None

    def long_list(self, node: Node) -> None:
        return None


class Expander:
    def __init__(self, facts: Facts) -> None:
        self.restrictor = Restrictor(self)
        self.is_true, self.types_of = facts.is_true, facts.types_of
        self.constant_rows, self.long_list = facts.constant_rows, facts.long_list
        self._facts = facts
        self._aliases: Counter[str] = Counter()

    def block(self, block: Block, outer: Bindings) -> list[Term]:
        terms = self.source(block.source, outer) if block.source else [Term(values=outer)]
        return self.restrictor.apply(terms, block.where)

    def source(self, source: FromTree, outer: Bindings) -> list[Term]:
        if isinstance(source, Join):
            return self._join(source, outer)
        terms = self.node(source.node, outer, source.alias)
        return [term._replace(values={**outer, source: term.outputs}) for term in terms]

    def node(self, node: Node, outer: Bindings, alias: str = "") -> list[Term]:
        """Return a node's terms, with their outputs."""
        if (self._facts.constant_count(node) or 0) > MOST_CONSTANT_TERMS:
            return self._scan(node, [f"c{n}" for n in range(len(node.names))], outer, alias)
        if (listed := self.constant_rows(node)) is not None:
            return [Term(identity=((object(), NULL),), values=outer, outputs=row) for row in listed]
        match node:
            case Scan() | Opaque():
                return self._stored(node, outer, alias)
            case Project():
                return self._projected(node, outer)
            case Grouping(input=Project() as aggregated, keys=keys) if not keys:
                return [_one_group(aggregated, outer)]
            case Grouping(input=rows, keys=keys):
                return _grouped(self.node(rows, outer), keys)
            case Filter(input=rows, conditions=conditions):
                return self.restrictor.apply(self.node(rows, outer, alias), conditions)
            case SetOperation():
                return self._set_operation(node, outer)
        assert isinstance(node, Limit)
        return _part_of(self.node(node.input, outer), node, node.input, "limit")

    def _stored(self, node: Scan | Opaque, outer: Bindings, alias: str) -> list[Term]:
        if isinstance(node, Opaque):
            leaf = self._leaf(alias, node)
            outputs = [OpaqueValue(node.error, leaf=leaf)] * len(node.names)
            return [Term((leaf,), identity=((leaf, leaf),), values=outer, outputs=outputs)]
        if self._facts.is_empty(node.table):
            return []
        return self._scan(node, list(node.table.types), outer, alias or node.table.name.name)

    def _projected(self, node: Project, outer: Bindings) -> list[Term]:
        return [
            term._replace(outputs=[self._output(output, term) for output in node.outputs])
            for term in self.block(node.block, outer)
        ]

    def _set_operation(self, node: SetOperation, outer: Bindings) -> list[Term]:
        terms, left, keys = self._side(node, 0, outer), node.inputs[0], range(len(node.names))
        if node.kind == "union":
            return bounded([*terms, *self._side(node, 1, outer)])
        if node.is_distinct:
            terms, left = _grouped(terms, keys), Grouping(left.names, left, keys)
        return _part_of(terms, node, left, node.kind)

    def converted(
        self, outputs: Sequence[Expression], operation: SetOperation, side: int
    ) -> Sequence[Expression]:
        """Return the outputs of a set operation's input in the operation's order and types."""
        if not operation.needs_casts:
            return outputs
        types, places = self._facts.types_of(operation) or (), operation.places[side]
        unknown = Unknown(cannot_know("a set operation whose columns or types are not known"))
        if len(types) != len(places):
            return [unknown] * len(places)
        return [
            unknown
            if place == -1 or not kind
            else self._as_type(NULL if place is None else outputs[place], kind)
            for place, kind in zip(places, types, strict=True)
        ]

    def _side(self, operation: SetOperation, side: int, outer: Bindings) -> list[Term]:
        branch = object(), NULL
        return [
            term._replace(
                outputs=self.converted(term.outputs, operation, side),
                identity=(*term.identity, branch),
            )
            for term in self.node(operation.inputs[side], outer)
        ]

    def typed(self, value: Expression) -> Expression:
        """Give each NULL of an outer join its type, on which the functions around it depend."""

        def typed_leaf(leaf: Expression) -> Expression:
            if not isinstance(leaf, Padding):
                return leaf
            types = self._facts.types_of(leaf.node) or ()
            if len(types) != len(leaf.node.names) or not types[leaf.place]:
                return Unknown(cannot_know("the NULLs of an outer join whose types are not known"))
            return cast(NULL, types[leaf.place])

        return value.map_leaves(typed_leaf)

    def _output(self, expression: Expression, term: Term) -> Expression:
        value = resolve(expression, term.values)
        return self.typed(value) if value.operands else value

    def _as_type(self, value: Expression, kind: str) -> Expression:
        if isinstance(value, Unknown):
            return value
        if isinstance(value, LeafColumn) and value.leaf.table:
            declared = value.leaf.table.types[value.name]
            # A wider integer compares and joins alike, and stays a plain column this way.
            if declared == kind or all(
                (k := find_type(n)) and k.family is Family.INTEGER for n in (declared, kind)
            ):
                return value
        return cast(self.typed(value), kind)

    def _join(self, join: Join, outer: Bindings) -> list[Term]:
        lefts, kind, restrictor = self.source(join.left, outer), join.kind, self.restrictor
        if kind not in ("inner", "left", "right", "full", "semi", "anti"):
            return _unknown_join(lefts, join)
        is_lateral = any(relation.is_lateral for relation in relations_in(join.right))
        rights = [] if is_lateral else self.source(join.right, outer)

        def partners(term: Term, others: Sequence[Term]) -> list[Term]:
            seeing = [other._replace(values={**term.values, **other.values}) for other in others]
            return restrictor.apply(seeing, join.conditions)

        terms: list[Term] = []
        for left in lefts:
            found = partners(left, self.source(join.right, left.values) if is_lateral else rights)
            if kind == "semi":
                terms += restrictor.matched(left, found)
            elif kind != "anti":
                terms += map(left.times, found)
            if kind in ("left", "full", "anti"):
                terms += [
                    term.times(_padded(join.right)) for term in restrictor.unmatched(left, found)
                ]
            terms = bounded(terms)
        for right in rights if kind in ("right", "full") else ():
            alone = restrictor.unmatched(right, partners(right, lefts))
            terms = bounded([*terms, *(term.times(_padded(join.left)) for term in alone)])
        return terms

    def _scan(self, node: Node, names: Sequence[str], outer: Bindings, alias: str) -> list[Term]:
        leaf = self._leaf(alias, node)
        outputs = [LeafColumn(leaf, name) for name in names]
        return [Term((leaf,), identity=((leaf, leaf),), values=outer, outputs=outputs)]

    def _leaf(self, alias: str, node: Node) -> Leaf:
        self._aliases[folded := fold(alias)] += 1
        if self._aliases.total() > _MOST_LEAVES:
            raise TooManyTerms
        uses = self._aliases[folded]
        table = node.table if isinstance(node, Scan) else None
        return Leaf(alias if uses == 1 else f"{alias}#{uses}", table, node)


def _one_group(rows: Project, outer: Bindings) -> Term:
    """Return the one row of aggregates without GROUP BY, of which only the constants are known."""
    lost = Aggregate(cannot_know("an aggregate"), call=None, block=rows.block)
    known = [item.map_leaves(lambda n: lost if isinstance(n, Ref) else n) for item in rows.outputs]
    return Term(identity=((object(), NULL),), values=outer, outputs=known)


def _unknown_join(lefts: Sequence[Term], join: Join) -> list[Term]:
    """Guess that a join such as ASOF keeps the rows of its left side."""
    cause = RowFactor(cannot_know(f"a {join.kind.upper()} JOIN"))
    unknown = {r: [Unknown(cause.error)] * len(r.names) for r in relations_in(join.right)}
    return [term.times(Term(values=unknown)).plus(Guess(cause.error, cause)) for term in lefts]


def _grouped(terms: Sequence[Term], keys: Sequence[int]) -> list[Term]:
    grouped, label = [], object()
    for term in terms:
        values = [term.outputs[key] for key in keys]
        has_unknowns = any(value.find(Unknown) for value in values)
        if has_unknowns and len(terms) == 1 and all(key in values for _, key in term.identity):
            grouped.append(term)  # grouped by these keys already, so the rest follows
            continue
        identity = tuple(((label, place), value) for place, value in enumerate(values))
        earlier = term.earlier_guesses + term.guesses
        grouped.append(
            term._replace(identity=identity, is_grouped=True, guesses=(), earlier_guesses=earlier)
        )
    return grouped


def _part_of(terms: Sequence[Term], part: Node, whole: Node, word: str) -> list[Term]:
    """Take the rows that LIMIT, INTERSECT or EXCEPT keeps for a fair sample of its input."""
    kept = RowFactor(cannot_know(f"the rows that {word.upper()} keeps"), ratio=(part, whole))
    return [term.plus(Guess(kept.error, kept)) for term in terms]


def _padded(source: FromTree) -> Term:
    def nulls(relation: Relation) -> list[Expression]:
        return [Padding(relation.node, place) for place in range(len(relation.names))]

    return Term(values={relation: nulls(relation) for relation in relations_in(source)})
