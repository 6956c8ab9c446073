"""What a SELECT makes of its block's rows: its select list, grouping and DISTINCT."""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce

from cube_duck.database.names import fold
from cube_duck.errors import UnsupportedSQL, excerpt
from cube_duck.query import selects
from cube_duck.query.lexer import split, walk, word_at
from cube_duck.query.mentions import dotted_name, mentions
from cube_duck.query.predicates import as_constant
from cube_duck.query.relational import (
    ANY_NAME,
    Condition,
    Expression,
    Filter,
    Group,
    Node,
    Project,
    SetOperation,
    Unknown,
    refs_in,
)
from cube_duck.query.scopes import Named, Scope, columns_of
from cube_duck.query.selects import Tokens

_RANKS = ("row_number", "rank", "dense_rank")
_NULL_IF_ALL_ARE = ("avg", "max", "min", "sum")
_ANY_ROW_PASSES = {"max": (">", ">="), "min": ("<", "<=")}
_UNNESTING = {"unnest", "generate_subscripts", "regexp_split_to_table"}


def project(scope: Scope) -> Node:
    return _Projection(scope).node()


def union_all(left: Node, right: Node) -> Node:
    places = range(len(left.names))
    return SetOperation(left.names, "union", (left, right), (places, places))


def guessed(node: Node, text: str, reason: str) -> Node:
    """The node's rows, with a reason to distrust their number."""
    unknown = Unknown(UnsupportedSQL(f"Cannot estimate {excerpt(text)}: {reason}."), "true")
    return Filter(node.names, node, [Condition(text, (unknown,))])


class _Projection:
    def __init__(self, scope: Scope) -> None:
        self._scope = scope
        self._clauses = scope.block.clauses
        self._distinct, self._items = selects.cut_select_list(self._clauses.get("select", []))
        self._outputs: list[Named] = []
        self._key_sets: list[list[Expression]] | None = None

    def node(self) -> Node:
        scope, clauses = self._scope, self._clauses
        self._bind_outputs()
        self._key_sets = self._grouping()
        scope.rank = self._ranking  # which needs the grouping, as that needs the outputs
        if any(token.word == "over" for token in walk(clauses.get("select", []))):
            self._bind_outputs()
        outputs = [expression for _, expression in self._outputs]
        listed = [token for item in self._items for token in item]
        keys: Sequence[int] | None = None
        if self._distinct:
            extra = [self._key(item) for item in split(self._distinct, ",")]
            outputs = [e if e in extra else self._lost("DISTINCT ON picks") for e in outputs]
            keys, outputs = range(len(outputs), len(outputs) + len(extra)), outputs + extra
        elif self._distinct is not None:
            # A row of several values is as distinct as they are.
            fields = [selects.row_items(selects.cut_alias(item)[0]) for item in self._items]
            if len(fields) == len(outputs) and any(len(own) > 1 for own in fields):
                extra = [scope.output(field) for own in fields for field in own]
                keys, outputs = range(len(outputs), len(outputs) + len(extra)), outputs + extra
            else:
                keys = range(len(outputs))
        node = self._grouped(outputs)
        if qualify := self._conditions("qualify"):
            node = Filter(node.names, node, qualify)
        if _UNNESTING & mentions(listed).functions:
            node = guessed(
                node, scope.block.script.slice(listed), "it unnests. Train on a view of it"
            )
        node = node if keys is None else Group(node.names, node, keys)
        node.names = [name for name, _ in self._outputs]
        return node

    def _bind_outputs(self) -> None:
        self._outputs = [named for item in self._items for named in self._item(item)]
        self._outputs = self._outputs if self._items else self._scope.columns

    def _item(self, item: Tokens) -> list[Named]:
        scope = self._scope
        qualifiers, end = dotted_name(item, 0)
        end += bool(qualifiers)
        if word_at(item, end) == "*" and (not qualifiers or word_at(item, end - 1) == "."):
            relations = scope.named(qualifiers) if qualifiers else []
            columns = [c for r in relations for c in columns_of(r)] if qualifiers else scope.columns
            return (
                self._with_options(columns, item[end + 1 :], item) if columns else self._any(item)
            )
        if mentions(item).has_wildcard:
            return self._any(item)
        tokens, alias = selects.cut_alias(item)
        hidden = scope.aliases.pop(fold(alias or ""), None)  # an item cannot name itself
        expression = scope.output(tokens)
        scope.aliases.update({fold(alias or ""): hidden} if hidden else {})
        return [Named(alias or scope.block.script.slice(tokens), expression)]

    def _with_options(self, columns: list[Named], options: Tokens, item: Tokens) -> list[Named]:
        for keyword, argument in zip(options[::2], options[1::2], strict=False):
            parts = [part for part in split(argument.items or [argument], ",") if part]
            is_plain = len(options) % 2 == 0 and all(word_at(part, 1) != "." for part in parts)
            if keyword.word == "exclude" and is_plain:
                gone = {fold(part[0].name or "") for part in parts}
                columns = [column for column in columns if fold(column.name) not in gone]
            elif keyword.word == "replace" and len(options) % 2 == 0:
                new = {fold(p[-1].name or ""): self._scope.output(p[:-2]) for p in parts}
                columns = [Named(name, new.get(fold(name), old)) for name, old in columns]
            elif keyword.word == "rename" and is_plain:
                names = {fold(part[0].name or ""): part[-1].name for part in parts}
                columns = [Named(names.get(fold(name)) or name, old) for name, old in columns]
            else:
                return self._any(item)
        return columns

    def _any(self, item: Tokens) -> list[Named]:
        text = self._scope.block.script.slice(item)
        error = UnsupportedSQL(f"Cannot estimate with {excerpt(text)}. Name the columns.")
        return [Named(ANY_NAME, (Unknown(error, text, (), self._scope.aggregates(item)),))]

    def _grouping(self) -> list[list[Expression]] | None:
        """The sets of keys, or None if rows are not grouped."""
        tokens = self._clauses.get("group", [])[1:]
        outputs = [expression for _, expression in self._outputs]
        aggregates = (
            any(map(_aggregates, outputs))
            or "having" in self._clauses
            or self._scope.aggregates(self._clauses.get("order", []))
        )
        if [token.word for token in tokens] in (["all"], ["*"]):
            keys = [
                e for e in outputs if not _aggregates(e) and not all(isinstance(p, str) for p in e)
            ]
            return [keys] if keys or aggregates else None
        if tokens:
            return [list(map(self._key, keys)) for keys in selects.grouping_sets(tokens)]
        return [[]] if aggregates else None

    def _key(self, tokens: Tokens) -> Expression:
        text = tokens[0].text
        if len(tokens) == 1 and text.isdigit() and 0 < int(text) <= len(self._outputs):
            if all(name != ANY_NAME for name, _ in self._outputs):
                return self._outputs[int(text) - 1].expression
            return self._any(tokens)[0].expression
        return self._scope.output(tokens)

    def _grouped(self, outputs: Sequence[Expression]) -> Node:
        """With these outputs in place of the select list's, after GROUP BY and HAVING."""
        block, names = self._scope.block, [""] * len(outputs)
        if self._key_sets is None:
            return Project(names, block, outputs)
        every_key = [key for keys in self._key_sets for key in keys]
        groups: list[Node] = []
        for keys in self._key_sets:
            absent = [key for key in every_key if key not in keys]
            shown = [self._without(output, absent) for output in outputs]
            places = range(len(shown), len(shown) + len(keys))
            groups.append(Group(names, Project(names, block, [*shown, *keys]), places))
        node = reduce(union_all, groups)
        tokens = self._clauses.get("having", [])
        if tokens and (len(groups) > 1 or not every_key):
            self._scope.output(tokens)  # for its subqueries
            lost = self._lost("HAVING tests")
            return Filter(names, node, [Condition(block.script.slice(tokens), lost)])
        having = self._conditions("having")
        return Filter(names, node, having) if having else node

    def _conditions(self, clause: str) -> list[Condition]:
        """Of HAVING or QUALIFY, whose refusals then name that clause."""
        tokens = self._clauses.get(clause, [])
        if clause == "having" and (row_test := _row_test(tokens)):
            argument, rest = row_test
            value = (
                "(",
                *self._scope.expression(argument),
                ") " + self._scope.block.script.slice(rest),
            )
            return [Condition(self._scope.block.script.slice(tokens), value)]
        self._scope.clause = clause.upper() + " "
        conditions = self._scope.conditions(tokens, has_aggregates=True)
        self._scope.clause = ""
        return conditions

    def _without(self, output: Expression, absent: Sequence[Expression]) -> Expression:
        """An output in a grouping set that lacks some keys."""
        if output in absent:
            return ("NULL",)
        gone = {ref for key in absent for ref in refs_in(key)}
        is_kept = gone.isdisjoint(refs_in(output))
        return output if is_kept else self._lost("a grouping set leaves")

    def _lost(self, cause: str) -> Expression:
        error = UnsupportedSQL(
            f"Cannot estimate with the values that {cause}. Train on a view of that query."
        )
        return (Unknown(error, "", (), is_aggregate=True),)

    def _ranking(self, tokens: Tokens) -> tuple[Node, Node] | None:
        if word_at(tokens, 0) not in _RANKS or word_at(tokens, 3) != "(":
            return None
        partition, _ = selects.cut_modifiers(tokens[3].items)
        keys = [self._scope.output(key) for key in split(partition[2:], ",") if key]
        rows = self._grouped(keys)
        return Group([], rows, range(len(keys))), rows


def _row_test(tokens: Tokens) -> tuple[Tokens, Tokens] | None:
    """Of a HAVING that asks whether any row of the group passes a test: its value, and the test."""
    function, rest = word_at(tokens, 0), tokens[2:]
    if word_at(tokens, 1) != "(" or any(
        t.word in ("distinct", "order", ",") for t in tokens[1].items
    ):
        return None
    has_value = function in _NULL_IF_ALL_ARE and [t.word for t in rest] == ["is", "not", "null"]
    is_bound = word_at(rest, 0) in _ANY_ROW_PASSES.get(function, ()) and all(
        token.word != "or" and not token.items for token in rest
    )
    return (tokens[1].items, rest) if has_value or (is_bound and as_constant(rest[1:])) else None


def _aggregates(expression: Expression) -> bool:
    return any(isinstance(piece, Unknown) and piece.is_aggregate for piece in expression)
