"""Write a query with some of its blocks as they were planned, and all else as it was."""

from __future__ import annotations

import re
from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from itertools import count

import duckdb

from cube_duck.database.names import TableName, fold, plain_name, quote, quote_text
from cube_duck.errors import UnsupportedSQL
from cube_duck.querying.optimizer.blocks import BlockPlan, Types
from cube_duck.querying.optimizer.demand import contains, later_mentions, outermost
from cube_duck.querying.optimizer.join_writer import JoinWriter, Lookup, Rows
from cube_duck.querying.optimizer.search import Plan, Search
from cube_duck.querying.optimizer.zones import FlatBlock
from cube_duck.querying.plan.nodes import (
    Aggregate,
    Block,
    BoundQuery,
    Mention,
    Ref,
    Relation,
    Subquery,
    Unknown,
)
from cube_duck.querying.plan.writing import standalone
from cube_duck.querying.sql.expressions import Expression, Name
from cube_duck.querying.sql.queries import Item, Span

_MARK = "\0"  # which no query has
MARKED = re.compile(
    f"{_MARK}([^{_MARK}]*){_MARK}([^{_MARK}]*){_MARK}"
)  # an alias, and its FROM item
Edits = Sequence[tuple[Span, str]]


class FreeNames:
    """This makes up names that nothing in a query has, so that none can be taken for another."""

    def __init__(self, query: BoundQuery) -> None:
        self._text = fold(" ".join([query.text, *(text for text, _ in query.views.values())]))
        self._taken: set[str] = set()
        self._columns: dict[Hashable, str] = {}

    def alias(self, hint: str) -> str:
        return self._free(hint, "_", quotes=("",))

    def column(self, subject: Hashable, hint: str) -> str:
        if subject not in self._columns:  # a hint has a dot or a space, so it would be in quotes
            self._columns[subject] = self._free(hint, " ", quotes=('"', "'"))
        return self._columns[subject]

    def _free(self, hint: str, separator: str, quotes: Sequence[str]) -> str:
        for name in (f"{hint}{separator}{n}" if n > 1 else hint for n in count(1)):
            folded = fold(name)
            if folded not in self._taken and not any(q + folded + q in self._text for q in quotes):
                self._taken.add(folded)
                break
        return name


class Rewriter:
    def __init__(
        self,
        query: BoundQuery,
        plans: Mapping[Block, BlockPlan],
        names: FreeNames,
        marked: Collection[Relation] = (),
    ) -> None:
        self.names = names
        self.marked = marked  # these relations' aliases and texts are set between marks
        self.views_written_out = {
            merged.view for plan in plans.values() for merged in plan.flat.merged if merged.view
        }
        self._query = query
        self._plans = plans

    def sql(self) -> str:
        text = self._query.text
        return self.edited(text, None, (0, len(text)), (), _unchanged)

    def probe_sql(self, search: Search, types: Types, plan: Plan) -> str:
        """Return a query for the rows of one step of a plan."""
        flat = search.graph.flat
        texts = _Texts(self, flat, types, _unchanged)
        rows = JoinWriter(search, texts, _unchanged, is_probe=True).rows(plan)
        return standalone(flat.block.ctes, f"SELECT 1 FROM {rows.source}{rows.where}")

    def edited(
        self,
        text: str,
        view: TableName | None,
        span: Span,
        edits: Edits,
        lookup: Lookup,
        around: Block | None = None,
    ) -> str:
        """Return part of a text with some edits, and with the other blocks in it written too."""
        fragments, done = list[str](), span[0]
        inside: list[tuple[Span, str | Block]] = [
            (block.span, block)
            for block in self._query.all_blocks
            if block.view == view and block is not around and contains(span, block.span)
        ]
        for (start, end), new in sorted([*edits, *inside], key=lambda edit: _outer_first(edit[0])):
            if start >= done:
                fragments += (
                    text[done:start],
                    new if isinstance(new, str) else self._block(new, lookup),
                )
                done = end
        return "".join(fragments) + text[done : span[1]]

    def relation(
        self, relation: Relation, home: Block, moved_to: Block | None, outer: Lookup
    ) -> str:
        """Write an item of FROM. If it has been moved or renamed, it gets its new alias."""
        syntax, table, columns = relation.syntax, relation.table, relation.syntax.columns
        if table and (body := self._view(table.name)):
            source, columns = f"({body})", relation.names
        elif table and (home.view or (moved_to and fold(syntax.name[-1]) in moved_to.cte_names)):
            source = table.name.sql
        elif not moved_to:
            return self.edited(home.text, home.view, syntax.span, (), outer)
        elif syntax.query:
            source = f"({self.edited(home.text, home.view, syntax.query.span, (), outer)})"
        elif syntax.arguments:
            source = syntax.arguments.sql()
        else:
            source = quote_text(syntax.name[0]) if relation.is_files else quote(*syntax.name)
        listed = f"({', '.join(map(plain_name, columns))})" if columns else ""
        return f"{source} AS {plain_name(relation.alias)}{listed}"

    def _view(self, view: TableName) -> str | None:
        """Return a view's query, if any of it has been planned."""
        if view not in self._query.views or not self._is_changed(view):
            return None
        self.views_written_out.add(view)
        text, span = self._query.views[view]
        return self.edited(text, view, span, (), _unchanged)

    def _is_changed(self, view: TableName) -> bool:
        blocks = [block for block in self._query.view_blocks if block.view == view]
        tables = (relation.table for block in blocks for relation in block.relations)
        return any(block in self._plans for block in blocks) or any(
            self._is_changed(table.name) for table in tables if table
        )

    def _block(self, block: Block, outer: Lookup) -> str:
        if plan := self._plans.get(block):
            clauses, edits, lookup = self._planned(plan, outer)
        else:
            clauses = [
                (relation.syntax.span, self.relation(relation, block, None, outer))
                for relation in block.relations
                if relation.table
            ]
            names = (m for m in block.mentions if isinstance(m.syntax, Name))
            renamed = ((m, _looked_up(m.bound, outer)) for m in names if not m.bound.find(Unknown))
            edits = [(m.span, new.operand_sql()) for m, new in renamed if new != m.bound]
            lookup = outer
        items = (item for item in block.syntax.items if item.span not in block.stars)
        named = [(item.span, self._item(block, item, edits, lookup)) for item in items]
        edits = [edit for edit in edits if not any(contains(span, edit[0]) for span, _ in named)]
        return self.edited(
            block.text, block.view, block.span, [*clauses, *named, *edits], lookup, block
        )

    def _planned(self, plan: BlockPlan, outer: Lookup) -> tuple[Edits, Edits, Lookup]:
        """Return the new FROM, WHERE and stars; the edits of other clauses; and the columns."""
        flat, select, demand = plan.flat, plan.flat.block.syntax, plan.demand
        texts = _Texts(self, flat, plan.types, outer)
        writers = [JoinWriter(branch.search, texts, outer) for branch in plan.branches]
        branches = [(w, w.rows(b.plan)) for w, b in zip(writers, plan.branches, strict=True)]
        writer, rows = branches[0]
        # The columns of merged tables must not hide the aliases of the select list.
        if len(branches) > 1 or rows.failures or flat.merged:
            rows = writer.together(branches)
        carries = bool(rows.weights or rows.partials or flat.merged or plan.is_restructured)

        def written(value: Expression) -> str:
            return writer.value(rows, flat.expand(value)).operand_sql()

        def is_replaced(mention: Mention) -> bool:
            if carries and mention.bound in demand.combinations:
                return not isinstance(mention.syntax, Name)
            if isinstance(mention.syntax, Name):
                return not mention.bound.find(Unknown)
            return (value := flat.expand(mention.bound)) in demand.values and value in rows.columns

        edits = [
            (span, self._combined(plan, writer, rows, bound) or written(bound))
            for span, _, bound in outermost(later_mentions(flat.block), is_replaced)
        ]
        stars = {
            span: ", ".join(_named(written(value), name) for name, value in columns)
            for span, columns in flat.block.stars.items()
        }
        source = rows.source if select.items else f"{rows.source} SELECT {stars.popitem()[1]}"
        clauses = [(select.source_span, f" {source} "), (select.where_span, f"{rows.where} ")]
        clauses += [(span, f" {listed} ") for span, listed in stars.items()]
        return clauses, [(span, f" {sql} ") for span, sql in edits], writer.lookup(rows)

    def _combined(self, plan: BlockPlan, writer: JoinWriter, rows: Rows, value: Expression) -> str:
        if not isinstance(value, Aggregate):
            return ""
        template, partials = plan.demand.combinations[value]
        return template.format(*(writer.aggregate(rows, partial) for partial in partials))

    def _item(self, block: Block, item: Item, edits: Edits, lookup: Lookup) -> str:
        """Write an item of the select list, under the name that DuckDB gave it."""
        own = [edit for edit in edits if contains(item.span, edit[0])]
        old, new = (
            block.text[slice(*item.span)],
            self.edited(block.text, block.view, item.span, own, lookup),
        )
        if item.alias or new == old:
            return new
        name = _name_of(block, item)
        if any(fold(other.alias or "") == fold(name) for other in block.syntax.items):
            raise UnsupportedSQL(f"Two columns of the result would have the alias {name!r}.")
        return f" {_named(new.strip(), name)} "


class _Texts:
    """This gives the writer of one block's joins what it needs of the text around them."""

    def __init__(self, rewriter: Rewriter, flat: FlatBlock, types: Types, outer: Lookup) -> None:
        self.type_of = types.of
        self.new_alias, self.column_name = rewriter.names.alias, rewriter.names.column
        self._rewriter, self._flat, self._outer = rewriter, flat, outer

    def relation(self, relation: Relation) -> str:
        block, home = self._flat.block, self._flat.homes.get(relation)
        text = self._rewriter.relation(relation, home or block, home and block, self._outer)
        return (
            _MARK.join(["", relation.alias, text, ""])
            if relation in self._rewriter.marked
            else text
        )

    def subquery(self, subquery: Subquery, lookup: Lookup) -> str:
        block, span = next(_places_of(subquery, self._flat.block))
        return self._rewriter.edited(block.text, block.view, span, (), lookup)


def _places_of(subquery: Subquery, block: Block) -> Iterator[tuple[Block, Span]]:
    """Find a subquery's text. By way of an alias, it can be that of a block around this one."""
    for mention in block.mentions:
        if mention.bound is subquery and not isinstance(mention.syntax, Name):
            yield block, mention.span
    yield from _places_of(subquery, block.parent) if block.parent else ()


def _unchanged(column: Ref) -> Expression:
    return column


def _looked_up(value: Expression, lookup: Lookup) -> Expression:
    return value.map_leaves(lambda leaf: lookup(leaf) if isinstance(leaf, Ref) else leaf)


def _outer_first(span: Span) -> tuple[int, bool, int]:
    return span[0], span[0] != span[1], -span[1]


def _named(sql: str, name: str) -> str:
    is_named = sql.endswith(f".{plain_name(name)}") and " " not in sql
    return sql if is_named else f"{sql} AS {plain_name(name)}"


def _name_of(block: Block, item: Item) -> str:
    if not isinstance(item.expression, Name):
        return duckdb.SQLExpression(block.text[slice(*item.span)]).get_name()
    bound = next((m.bound for m in block.mentions if m.syntax is item.expression), None)
    return bound.name if isinstance(bound, Ref) else item.expression.parts[-1]
