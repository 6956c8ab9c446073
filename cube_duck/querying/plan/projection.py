"""Bind what a SELECT makes of its block's rows: its select list, grouping and DISTINCT."""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce

from cube_duck.database.names import fold
from cube_duck.errors import UnsupportedSQL, excerpt
from cube_duck.querying.plan.nodes import (
    ANY_NAME,
    Aggregate,
    Block,
    Condition,
    Filter,
    Grouping,
    NamedValue,
    Node,
    Padding,
    Project,
    RowFactor,
    SetOperation,
    Unknown,
    cannot_know,
    refs_in,
)
from cube_duck.querying.plan.scopes import Scope, columns_of
from cube_duck.querying.sql.expressions import (
    Expression,
    FunctionCall,
    Literal,
    Name,
    Unparsed,
    row_fields,
)
from cube_duck.querying.sql.queries import Query, Star

# For each aggregate, the tests that hold of it just if they hold of some row.
_TRUE_OF_SOME_ROW = {"max": (">", ">="), "min": ("<", "<=")}
_NULL_IF_ALL_ARE = ("avg", "max", "min", "sum")


def project(scope: Scope, query: Query) -> Node:
    return _Projection(scope).node(query)


def resized(node: Node, doubts: Sequence[RowFactor]) -> Node:
    """Return the node's rows, with reasons to distrust their number."""
    return (
        Filter(node.names, node, [Condition(doubt, doubt.text) for doubt in doubts])
        if doubts
        else node
    )


def groups_of(block: Block, keys: Sequence[Expression]) -> Grouping:
    """Return the distinct values of some keys among a block's rows."""
    names = [""] * len(keys)
    return Grouping(names, Project(names, block, keys), range(len(keys)))


class _Projection:
    def __init__(self, scope: Scope) -> None:
        self._scope = scope
        self._block = scope.block
        self._select = scope.block.syntax
        self._outputs = [
            named for place in range(len(self._select.items)) for named in self._item(place)
        ]
        if not self._outputs:
            end = self._select.source_span[1]
            self._outputs = self._block.stars[end, end] = scope.columns

    def node(self, query: Query) -> Node:
        scope, select = self._scope, self._select
        self._block.order = [self._numbered(key) or scope.sort_key(key) for key in query.order]
        if query.orders_by_all:
            self._block.order = [expression for _, expression in self._outputs]
        for expression in select.windows:  # for their aggregates and subqueries
            scope.output(expression)
        outputs, distinct_keys = self._distinct([expression for _, expression in self._outputs])
        key_sets = self._key_sets()
        self._block.keys = [key for keys in key_sets for key in keys] if key_sets else None
        having = scope.conditions(select.having, "HAVING")
        qualify = scope.conditions(select.qualify, "QUALIFY")
        if key_sets is None and scope.aggregates:
            key_sets, self._block.keys = [[]], []
        names = [""] * len(outputs)
        node = (
            self._grouped(outputs, key_sets, having)
            if key_sets
            else Project(names, self._block, outputs)
        )
        node = resized(Filter(names, node, qualify) if qualify else node, scope.doubts)
        node = node if distinct_keys is None else Grouping(names, node, distinct_keys)
        node.names = [name for name, _ in self._outputs]
        return node

    def _item(self, place: int) -> list[NamedValue]:
        (expression, alias, span), scope = self._select.items[place], self._scope
        if isinstance(expression, Star) and not alias and (columns := self._starred(expression)):
            self._block.stars[span] = columns
            return columns
        value = scope.item(place)
        if any(isinstance(node, Star | Unparsed) for node in expression.walk()):
            return [NamedValue(ANY_NAME, value)]
        return [NamedValue(alias or _name_of(expression), value)]

    def _starred(self, star: Star) -> list[NamedValue]:
        if star.qualifiers is None:
            return []
        relations = self._scope.named(star.qualifiers) if star.qualifiers else []
        columns = [named for relation in relations for named in columns_of(relation)]
        kept = []
        for name, value in columns if star.qualifiers else self._scope.columns:
            if (change := star.changes.get(fold(name), (None, None))) is not None:
                kept.append(
                    NamedValue(
                        change[0] or name, self._scope.output(change[1]) if change[1] else value
                    )
                )
        return kept

    def _distinct(self, outputs: list[Expression]) -> tuple[list[Expression], Sequence[int] | None]:
        """Return the outputs with any further ones that DISTINCT needs, and which are its keys."""
        if self._select.distinct is None:
            return outputs, None
        if self._select.distinct:
            keys = [
                self._numbered(key) or self._scope.sort_key(key) for key in self._select.distinct
            ]
            picked = self._lost("DISTINCT ON picks")
            outputs = [output if output in keys else picked for output in outputs]
        elif any(output.operator == "row" for output in outputs):  # as distinct as its fields
            keys = [field for output in outputs for field in row_fields(output)]
        else:
            return outputs, range(len(outputs))
        return outputs + keys, range(len(outputs), len(outputs) + len(keys))

    def _key_sets(self) -> list[list[Expression]] | None:
        select = self._select
        if select.key_sets:
            return [
                [self._numbered(k) or self._scope.output(k) for k in keys]
                for keys in select.key_sets
            ]
        keys = [
            output
            for _, output in (self._outputs if select.groups_by_all else ())
            if not output.find(Aggregate) and (output.find(Unknown) or any(refs_in(output)))
        ]
        return [keys] if keys or select.having or self._scope.aggregates else None

    def _numbered(self, key: Expression) -> Expression | None:
        """Return the output that a key names by its number, if it does."""
        if not isinstance(key, Literal) or not key.text.isdigit():
            return None
        earlier = self._outputs[: int(key.text)]
        if len(earlier) == int(key.text) > 0 and all(name != ANY_NAME for name, _ in earlier):
            return earlier[-1].expression
        return Unknown(UnsupportedSQL(f"Cannot tell which column is {excerpt(key.text)}. Name it."))

    def _grouped(
        self, outputs: list[Expression], key_sets: list[list[Expression]], having: list[Condition]
    ) -> Node:
        names, every_key, groups = [""] * len(outputs), self._block.keys or (), list[Node]()
        for keys in key_sets:
            absent = [key for key in every_key if key not in keys]
            shown = [self._without(output, absent) for output in outputs]
            places = range(len(shown), len(shown) + len(keys))
            groups.append(Grouping(names, Project(names, self._block, [*shown, *keys]), places))
        node = reduce(_union_all, groups)
        if len(groups) > 1 or not every_key:  # the keys are not those of any one row
            lost = self._lost("HAVING tests")
            having = [
                Condition(c.expression.map_leaves(lambda n: lost if any(refs_in(n)) else n), c.text)
                for c in having
            ]
        else:
            having = _with_row_test(having)
        return Filter(names, node, having) if having else node

    def _without(self, output: Expression, absent: Sequence[Expression]) -> Expression:
        """Return an output as it is in a grouping set that lacks some keys."""
        if output in absent:
            return Padding(Project([""], self._block, [output]), 0)
        gone = {ref for key in absent for ref in refs_in(key)}
        return output if gone.isdisjoint(refs_in(output)) else self._lost("a grouping set leaves")

    def _lost(self, cause: str) -> Expression:
        return Aggregate(cannot_know(f"the values that {cause}"), call=None, block=self._block)


def _union_all(left: Node, right: Node) -> Node:
    places = range(len(left.names))
    return SetOperation(left.names, "union", (left, right), (places, places), needs_casts=False)


def _name_of(expression: Expression) -> str:
    return expression.parts[-1] if isinstance(expression, Name) else expression.sql()


def _with_row_test(having: list[Condition]) -> list[Condition]:
    """Turn one test of groups into one of rows. Two such may be passed by different rows."""
    for place, condition in enumerate(having):
        if test := _as_row_test(condition):
            return [*having[:place], test, *having[place + 1 :]]
    return having


def _as_row_test(having: Condition) -> Condition | None:
    """Write a HAVING that asks whether any row of the group passes a test as that test."""
    test = having.expression
    is_null_test = test.operator == "not" and test.operands[0].operator == "is null"
    aggregate, *others = (test.operands[0] if is_null_test else test).operands or [test]
    call = aggregate.call if isinstance(aggregate, Aggregate) else None
    if call is None or call != _plain_call(call):
        return None
    is_of_some_row = test.operator in _TRUE_OF_SOME_ROW.get(call.operator, ())
    is_of_some_row |= is_null_test and call.operator in _NULL_IF_ALL_ARE
    if not is_of_some_row or not all(isinstance(other, Literal) for other in others):
        return None
    of_row = test.map_leaves(lambda leaf: call.operands[0] if leaf is aggregate else leaf)
    return Condition(of_row, having.text, having.start)


def _plain_call(call: Expression) -> Expression:
    return FunctionCall(call.operator, (f"{call.operator}(", ")"), call.operands[:1])
