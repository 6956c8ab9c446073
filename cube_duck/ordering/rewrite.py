"""Write a query with its joins in a chosen order, and all else as it was.

Inner joins become cross joins, with every ON condition on the last of them. DuckDB moves each
condition down to where it can first be tested, and derives the equalities that they imply.
"""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence

from cube_duck.database.names import TableName, fold, plain_name
from cube_duck.errors import UnsupportedSQL
from cube_duck.ordering.orders import RegionOrder
from cube_duck.ordering.regions import JoinRegion
from cube_duck.ordering.safety import plain_stars
from cube_duck.ordering.trees import Plan, members
from cube_duck.plan.nodes import (
    ANY_NAME,
    Block,
    BoundQuery,
    Condition,
    Join,
    Ref,
    Relation,
    relations_in,
)
from cube_duck.sql.queries import Span

_LONG_NAME = re.compile(r'\.\s*(?:"[^"]*"|\w+)\s*\.')
_FIRST_NAME = re.compile(r'"(?:[^"]|"")*"|[\w$]+')


class _Edits:
    def __init__(self, text: str) -> None:
        self._text = text
        self._edits: dict[Span, str] = {}

    def replace(self, span: Span, text: str) -> None:
        """Replace a span, with any edits within it, which `text` should have taken over."""
        self._edits = {edit: new for edit, new in self._edits.items() if not _is_within(edit, span)}
        self._edits[span] = text

    def of(self, span: Span) -> str:
        pieces, done = list[str](), span[0]
        for start, end in sorted(edit for edit in self._edits if _is_within(edit, span)):
            pieces += self._text[done:start], self._edits[start, end]
            done = end
        return "".join(pieces) + self._text[done : span[1]]


class Rewriter:
    """A rewriter writes the new text. `tops` has the outermost region of each block with joins."""

    def __init__(
        self,
        query: BoundQuery,
        tops: Mapping[Block, JoinRegion],
        orders: Mapping[JoinRegion, RegionOrder],
    ) -> None:
        # If so, the new text rests on what the catalog says, and must be checked against the old.
        relations = (item for block in query.blocks for item in block.relations)
        self.relies_on_names = any(ANY_NAME in relation.names for relation in relations)
        self.inlined_views: set[TableName] = set()
        self._query = query
        self._tops = tops
        self._orders = orders
        self._edits = _Edits(query.text)

    def sql(self, filters: Mapping[Span, str]) -> str:
        """Return the query, with some filters put back in the places that were kept for them."""
        for span, text in filters.items():
            self._edits.replace(span, text)
        for block in self._query.blocks:
            self._block(block)
        return self._edits.of((0, len(self._query.text)))

    def _block(self, block: Block) -> None:
        for relation in block.relations:
            if relation.table and (body := self._view(relation.table.name)):
                names = ", ".join(map(plain_name, relation.names))
                self._edits.replace(
                    relation.syntax.span, f"({body}) AS {plain_name(relation.alias)}({names})"
                )
        if block not in self._tops:
            return
        self.relies_on_names |= _may_name_a_column(block)
        self._qualify(block)
        source = self._region(self._tops[block])
        if not block.syntax.items:
            source += f" SELECT {self._all_columns(block)}"
        self._edits.replace(block.syntax.source_span, f" {source} ")
        for star in plain_stars(block):
            self._edits.replace((star.start, star.start + 1), f" {self._all_columns(block)} ")

    def _view(self, view: TableName) -> str | None:
        """Return a view's query, if it has joins to write."""
        if view not in self._query.views:
            return None
        (text, span), around = self._query.views[view], self._edits
        self._edits = _Edits(text)
        for block in self._query.view_blocks:
            if block.view == view:
                self._block(block)
        body, self._edits = self._edits.of(span), around
        if body == text[slice(*span)]:
            return None
        self.relies_on_names = True
        self.inlined_views.add(view)
        return body

    def _qualify(self, block: Block) -> None:
        """Name the table of each column in ON, and of each that USING has made one of two."""
        conditions = [condition for join in block.joins for condition in join.conditions]
        merged = {fold(condition.using) for condition in conditions if condition.using}
        self.relies_on_names |= bool(merged)
        for name, column in block.unqualified:
            is_in_on = any(
                0 <= name.start - condition.start < len(condition.text)
                for condition in conditions
                if not condition.using
            )
            if is_in_on or fold(name.parts[0]) in merged:
                first = _FIRST_NAME.match(block.text, name.start)
                if not first or not isinstance(column, Ref):
                    raise UnsupportedSQL(f"The name {name} cannot be qualified.")
                self._edits.replace(
                    first.span(), f" {plain_name(column.relation.alias)}.{first[0]}"
                )
                self.relies_on_names = True

    def _region(self, region: JoinRegion) -> str:
        return self._plan(self._orders[region], self._orders[region].plan)

    def _plan(self, order: RegionOrder, plan: Plan) -> str:
        region, subset = order.region, members(plan)
        if isinstance(plan, int):
            text = self._unit(order, plan)
        else:
            probe, build = (self._plan(order, side) for side in plan)
            build = _bracketed(build)
            is_last = region.on and subset == order.sizes.units
            text = _Joins(
                f"{probe} JOIN {build} ON {self._on(region.on)}"
                if is_last
                else f"{probe} CROSS JOIN {build}"
            )
        for attachment in region.attachments:
            if order.place_of(attachment) == subset:
                text = self._join(attachment.join, text, self._region(attachment.right))
        return text

    def _unit(self, order: RegionOrder, number: int) -> str:
        unit = order.region.units[number]
        if isinstance(unit, Join):
            left, right = (self._orders[side] for side in order.region.sides[unit])
            if unit.kind == "right" or (unit.kind == "full" and left.rows < right.rows):
                left, right = right, left
            return self._join(unit, self._region(left.region), self._region(right.region))
        early = [test for test, place in order.early_subqueries.items() if place == number]
        text = self._edits.of(unit.syntax.span)
        if not early:
            return text
        text = f"(FROM {text} WHERE {self._on(early)}) AS {plain_name(unit.alias)}"
        for condition in early:
            self._edits.replace(_span(condition), "true")
        # A subquery has all of its table's columns, but not its schema's name, nor a file's path.
        block, is_stored = order.region.block, unit.table and not unit.is_files
        self.relies_on_names |= bool(
            block.unqualified or not is_stored or _LONG_NAME.search(block.text)
        )
        return text

    def _join(self, join: Join, left: str, right: str) -> str:
        # As written, DuckDB moves no condition below a RIGHT JOIN. Its sides have been swapped.
        kind = "LEFT" if join.kind == "right" else join.kind.upper()
        return _Joins(f"{left} {kind} JOIN {_bracketed(right)} ON {self._on(join.conditions)}")

    def _on(self, conditions: Sequence[Condition]) -> str:
        texts = (
            condition.expression.sql() if condition.using else self._edits.of(_span(condition))
            for condition in conditions
        )
        return " AND ".join(f"({text})" for text in texts) or "true"

    def _all_columns(self, block: Block) -> str:
        """Write what `*` stood for: the relations in the order written, each USING column once."""
        self.relies_on_names = True
        repeated = [
            condition.edge[1]
            for condition in block.conditions
            if condition.edge and condition.using
        ]
        filtering = (join.right for join in block.joins if join.kind in ("semi", "anti"))
        hidden: set[Relation] = {relation for side in filtering for relation in relations_in(side)}
        items = []
        for relation in block.relations:
            names = [plain_name(ref.name) for ref in repeated if ref.relation is relation]
            if relation not in hidden and len(names) < len(relation.names):
                exclusion = f" EXCLUDE ({', '.join(names)})" if names else ""
                items.append(f"{plain_name(relation.alias)}.*{exclusion}")
        return ", ".join(items)


class _Joins(str):
    """This is the text of a join, which needs brackets on the right of another."""


def _bracketed(source: str) -> str:
    return f"({source})" if isinstance(source, _Joins) else source


def _may_name_a_column(block: Block) -> bool:
    """Tell whether a block stands in a select list, where a column is named after its text."""
    if block.parent is None:
        return False
    around = block.parent.syntax.source_span, block.parent.syntax.where_span
    is_listed = not any(_is_within(block.syntax.source_span, span) for span in around)
    return is_listed or _may_name_a_column(block.parent)


def _span(condition: Condition) -> Span:
    return condition.start, condition.start + len(condition.text)


def _is_within(inner: Span, outer: Span) -> bool:
    return outer[0] <= inner[0] and inner[1] <= outer[1]
