"""Resolve the names in one block's expressions, by DuckDB's rules.

A name means a column of the block's relations; failing that, an alias of its select list; failing
that, what it means in the block around it. HAVING and ORDER BY differ, as their methods say.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Protocol

from cube_duck.database.names import fold
from cube_duck.errors import CubeError, UnknownColumn, UnsupportedSQL, excerpt, suggest
from cube_duck.querying.filters.functions import AGGREGATE, SCALAR, UNNESTING
from cube_duck.querying.plan.nodes import (
    ANY_NAME,
    Aggregate,
    Block,
    Condition,
    Mention,
    NamedValue,
    Node,
    Opaque,
    Rank,
    Ref,
    Relation,
    RowFactor,
    Subquery,
    Unknown,
    cannot_know,
    known_types,
    refs_in,
)
from cube_duck.querying.sql.cursor import word_set
from cube_duck.querying.sql.expressions import (
    Expression,
    FunctionCall,
    Literal,
    Name,
    Unparsed,
    Verbatim,
    Window,
    field_of,
)
from cube_duck.querying.sql.queries import Nested, Placed, Star

_RANKS = ("row_number", "rank", "dense_rank")
_VIRTUAL_COLUMNS = word_set("rowid filename file_row_number file_index")
_LIST_LENGTH = 10  # PostgreSQL's guess for an array


class Context(Protocol):
    """A scope asks the binder for these things."""

    misspelt: list[UnknownColumn]

    def function_kind(self, name: str) -> str: ...


class Scope:
    """A scope says what names mean in one block. It grows as the FROM clause is read."""

    def __init__(
        self,
        block: Block,
        outer: Scope | None,
        context: Context,
        bind_subquery: Callable[[Nested, Scope], Node],
    ) -> None:
        self.block = block
        self.relations: list[Relation] = []
        self.columns: list[NamedValue] = []  # that need no qualifier, with each USING column once
        self.read: list[Ref] = []  # by the subqueries within
        self.aggregates: list[Aggregate] = []
        self.doubts = block.doubts
        self.subqueries: dict[Nested, Subquery] = {}
        self._outer = outer
        self._context = context
        self._bind_subquery = bind_subquery
        self._aliases: dict[str, int] = {}  # places in the select list
        self._items: dict[int, Expression] = {}
        self._alias_uses: set[int] = set()  # where they start
        self._visible_items = len(block.syntax.items)
        self._clause = ""  # HAVING or QUALIFY, while that is read
        self._is_output = False  # if so, what is read may aggregate or unnest

    def show_aliases(self) -> None:
        items = enumerate(self.block.syntax.items)
        self._aliases = {fold(item.alias): place for place, item in items if item.alias}

    def conditions(self, conjuncts: Sequence[Placed], clause: str = "") -> list[Condition]:
        self._clause, bind = clause, self.output if clause else self.bind
        conditions = [Condition(bind(test), self.block.text[a:b], a) for test, (a, b) in conjuncts]
        self._clause = ""
        return conditions

    def item(self, place: int) -> Expression:
        """Bind an item of the select list, which sees the aliases before it."""
        if place not in self._items:
            around = self._visible_items, self._clause
            self._visible_items, self._clause = place, ""
            self._items[place] = self.output(self.block.syntax.items[place].expression)
            self._visible_items, self._clause = around
        return self._items[place]

    def sort_key(self, key: Expression) -> Expression:
        """Bind a key of ORDER BY or DISTINCT ON, where a name on its own is an alias first."""
        place = self._aliases.get(fold(str(key))) if isinstance(key, Name) else None
        return self.output(key) if place is None else self.item(place)

    def output(self, expression: Expression) -> Expression:
        """Bind an expression that may aggregate, unnest or use a window."""
        was_output, self._is_output = self._is_output, True
        bound = self.bind(expression)
        self._is_output = was_output
        return bound

    def bind(self, node: Expression) -> Expression:
        bound, placed = self._bound(node), self.block.syntax.written.get(id(node))
        is_alias = isinstance(node, Name) and node.start in self._alias_uses
        if isinstance(node, Name) and not placed:
            self.block.seen.append(Unparsed(str(node)))
        elif placed and not is_alias and not isinstance(node, Literal):
            self.block.mentions.append(Mention(placed.span, node, bound))
        return bound

    def _bound(self, node: Expression) -> Expression:
        if self._clause and self.block.keys and (key := self._as_key(node)):
            return key
        if isinstance(node, Name):
            return self._find(node) or self._unresolved(node)
        if isinstance(node, FunctionCall | Window | Star | Unparsed):
            self.block.seen.append(node)
        if isinstance(node, FunctionCall) and self._is_output:
            return self._call(node)
        if isinstance(node, Window):
            return self._window(node)
        if isinstance(node, Nested):
            return self._subquery(node)
        if isinstance(node, Star | Unparsed):
            problem = (
                node.problem if isinstance(node, Unparsed) else "it names no columns. Name them"
            )
            error = UnsupportedSQL(f"Cannot estimate {excerpt(node.text)}: {problem}.")
            if isinstance(node, Unparsed) and self._is_output:
                self.doubts.append(RowFactor(error))
            return Unknown(error, node.text)
        return node.map(self.bind)

    def named(self, qualifiers: Sequence[str]) -> list[Relation]:
        *homes, alias = map(fold, qualifiers)
        return [
            relation
            for relation in self.relations
            if fold(relation.alias) == alias
            and (not homes or (relation.table and {*homes} <= {*relation.table.name.folded()[:2]}))
        ]

    def has_table(self, alias: str) -> bool:
        return bool(self.named([alias]) or (self._outer and self._outer.has_table(alias)))

    def _find(self, name: Name) -> Expression | None:
        found = self._local(name)
        if found is None and self._outer and (found := self._outer._find(name)):
            self._outer.read += refs_in(found)
        return found

    def _local(self, name: Name) -> Expression | None:
        """Resolve a name as a table's column and its fields; or else as a column and its fields."""
        parts = name.parts
        for start in range(min(len(parts) - 1, 3), 0, -1):
            for relation in self.named(parts[:start]):
                place = relation.places.get(fold(parts[start]), relation.places.get(ANY_NAME))
                if place is not None:
                    return self._fields(Ref(relation, place), name, parts[start + 1 :])
        found = self._bare(name, fold(parts[0]))
        if (
            len(parts) > 1
            and self._outer
            and self._outer.has_table(parts[0])
            and not _has_fields(found)
        ):
            return None
        return found and self._fields(found, name, parts[1:])

    def _bare(self, name: Name, wanted: str) -> Expression | None:
        columns = [expression for label, expression in self.columns if fold(label) == wanted]
        place = self._aliases.get(wanted, self._visible_items)
        has_alias = place < self._visible_items
        # After grouping, only the keys are columns, and those were looked for first.
        if has_alias and self._clause and self.block.keys is not None:
            return self._aliased(name, place)
        if columns:
            return self._only_column(name, columns)
        return self._unlisted(name, wanted) or (self._aliased(name, place) if has_alias else None)

    def _aliased(self, name: Name, place: int) -> Expression:
        self._alias_uses.add(name.start)
        return self.item(place)

    def _only_column(self, name: Name, columns: Sequence[Expression]) -> Expression:
        if len(columns) > 1:
            refs = (ref for column in columns for ref in refs_in(column))
            options = " or ".join(f"{ref.relation.alias}.{ref.name}" for ref in refs)
            return self._misspelt(name, f"Column {name.parts[0]!r} is ambiguous. Write {options}.")
        return columns[0]

    def _unlisted(self, name: Name, wanted: str) -> Expression | None:
        """Resolve a name as a whole row, a virtual column, or one whose name is not known."""
        is_bare = len(name.parts) == 1
        if is_bare and self.relations and (wanted in _VIRTUAL_COLUMNS or self.named([wanted])):
            return Unknown(cannot_know(f"{str(name)!r}, which is no ordinary column"), name.sql())
        if (is_bare or not self._outer) and not name.may_be_schema:
            return next((value for label, value in self.columns if label == ANY_NAME), None)
        return None

    def _fields(self, column: Expression, name: Name, fields: Sequence[str]) -> Expression:
        if isinstance(column, Ref) and column.name == ANY_NAME:
            return Unknown(_why_unnamed(column), name.sql(), [column])
        return field_of(column, *fields)

    def _unresolved(self, name: Name) -> Expression:
        if name.may_be_schema:
            return Verbatim(name.sql())
        hint = suggest(name.parts[-1], (label for label, _ in self.columns))
        return self._misspelt(name, f"No table in the query has a column {str(name)!r}.{hint}")

    def _misspelt(self, name: Name, message: str) -> Expression:
        self._context.misspelt.append(error := UnknownColumn(message))
        return Unknown(error, name.sql())

    def _as_key(self, node: Expression) -> Expression | None:
        """Return the grouping key that an expression is, if any.

        In HAVING and QUALIFY, a key of the grouping comes before an alias of the same name.
        """
        names = [part for part in node.walk() if isinstance(part, Name | Nested | Window)]
        if not all(isinstance(name, Name) for name in names):
            return None
        key = self._before_grouping(node.map_leaves, self._column_or_same)
        return key if key in (self.block.keys or ()) else None

    def _column_or_same(self, leaf: Expression) -> Expression:
        return (isinstance(leaf, Name) and self._local(leaf)) or leaf

    def _before_grouping(
        self,
        apply: Callable[[Callable[[Expression], Expression]], Expression],
        change: Callable[[Expression], Expression],
    ) -> Expression:
        clause, self._clause = self._clause, ""
        bound = apply(change)
        self._clause = clause
        return bound

    def _call(self, call: FunctionCall) -> Expression:
        kind = self._context.function_kind(call.operator)
        if kind == SCALAR:
            return call.map(self.bind)
        bound, text = self._before_grouping(call.map, self.bind), call.sql()
        if kind == AGGREGATE:
            refs = list(refs_in(bound))
            aggregate = Aggregate(
                self._no_values(text, "an aggregate"), bound.sql(), call=bound, block=self.block
            )
            if self._outer and refs and not any(ref.relation in self.relations for ref in refs):
                self._outer.doubts.append(
                    RowFactor(cannot_know(f"{excerpt(text)} of an outer query"))
                )
            self.aggregates.append(aggregate)
            return aggregate
        if kind == UNNESTING:
            lists = [operand for operand in call.operands if operand.operator == "list"]
            length = len(lists[0].operands) if lists else _LIST_LENGTH
            self.doubts.append(
                RowFactor(cannot_know(f"{excerpt(text)}: it unnests"), factor=length)
            )
        else:
            self.doubts.append(
                RowFactor(cannot_know(f"{excerpt(text)}, whose function is not known"))
            )
        return Unknown(self.doubts[-1].error, text)

    def _window(self, window: Window) -> Expression:
        call, *others = window.operands
        call.map(self.bind)  # for the aggregates and subqueries in it
        keys = list(map(self.bind, others))
        error = self._no_values(window.text, "a window function")
        if call.operator in _RANKS and window.keys is not None:
            return Rank(error, window.text, block=self.block, keys=keys[: window.keys])
        return Unknown(error, window.text)

    def _subquery(self, nested: Nested) -> Subquery:
        if nested not in self.subqueries:
            earlier, node = len(self.read), self._bind_subquery(nested, self)
            outer_columns = self.read[earlier:]
            remedy = (
                "It reads the query around it, so pass strict := false for a guess, or ask "
                "cube_explain for the rows of its join."
                if outer_columns
                else "Run that first, and put in its result."
            )
            error = UnsupportedSQL(
                f"Cannot estimate with the scalar subquery {excerpt(nested.text)}. {remedy}"
            )
            self.subqueries[nested] = Subquery(error, nested.text, outer_columns, node=node)
        return self.subqueries[nested]

    def _no_values(self, text: str, what: str) -> UnsupportedSQL:
        written = f"{self._clause} {excerpt(text)}".strip()
        return cannot_know(f"{written}: no model knows the values of {what}")


def columns_of(relation: Relation) -> list[NamedValue]:
    return [NamedValue(name, Ref(relation, place)) for place, name in enumerate(relation.names)]


def _has_fields(column: Expression | None) -> bool:
    kind = known_types(column.relation.node)[column.place] if isinstance(column, Ref) else ""
    return kind.startswith(("STRUCT", "MAP", "UNION", "JSON"))


def _why_unnamed(column: Ref) -> CubeError:
    node = column.relation.node
    if isinstance(node, Opaque):
        return node.error
    return UnsupportedSQL(f"Cannot tell the columns of {column.relation.alias!r}. Name them.")
