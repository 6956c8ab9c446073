"""Writing a query with its joins in a chosen order, and all else as it was."""

from __future__ import annotations

from collections.abc import Collection, Sequence

from cube_duck.database.names import quote
from cube_duck.model.joins.schema import equivalence_classes
from cube_duck.ordering.safety import plain_stars
from cube_duck.query.binding import Block, ColumnOf, Condition
from cube_duck.query.join_trees import Joined, Plan, members


def reordered_sql(block: Block, plan: Plan) -> str:
    clauses = block.select.clauses
    filters = _filters_sql(block, [*block.filters, *block.others])
    joined = _joins_sql(block, plan)
    edits = [(star.start, star.end, f" {_all_columns(block)} ") for star in plain_stars(block)]
    if where := clauses.get("where"):
        edits.append((where[0].start, where[-1].end, f" {filters or 'true'} "))
    elif filters:
        joined += f" AND {filters}"
    edits.append((clauses["from"][0].start, clauses["from"][-1].end, f" {joined} "))
    if "select" not in clauses:
        edits.append(
            (clauses["from"][-1].end, clauses["from"][-1].end, f" SELECT {_all_columns(block)} ")
        )
    pieces, done = [], 0
    for start, end, text in sorted(edits):
        pieces += [block.script.text[done:start], text]
        done = end
    pieces.append(block.script.text[done:])
    return " ".join(filter(None, (piece.strip() for piece in pieces)))


def counting_sql(block: Block, plan: Plan) -> str:
    """A query for the rows of one part of a plan."""
    own = [condition for condition in block.filters if set(condition.relations) <= members(plan)]
    return (
        f"SELECT count(*) FROM {_joins_sql(block, plan)} WHERE {_filters_sql(block, own) or 'true'}"
    )


def _filters_sql(block: Block, conditions: Sequence[Condition]) -> str:
    return " AND ".join(map(block.sql, sorted(conditions, key=lambda condition: condition.start)))


def _joins_sql(block: Block, plan: Plan) -> str:
    if isinstance(plan, int):
        return block.script.slice(block.select.relations[plan].tokens)
    probe, build = (_joins_sql(block, side) for side in plan)
    equalities = []
    # Within a side, a class's columns are equal already. So one equality joins the class.
    for columns in equivalence_classes((edge.columns[0], edge.columns[1]) for edge in block.edges):
        ends = [_key_of(side, columns) for side in plan]
        if all(ends):
            equalities.append(" = ".join(quote(block.alias(c.relation), c.name) for c in ends if c))
    build = f"({build})" if isinstance(plan.build, Joined) else build
    return f"{probe} JOIN {build} ON {' AND '.join(equalities)}"


def _key_of(side: Plan, columns: Collection[ColumnOf]) -> ColumnOf | None:
    """Of a side's equal columns, the one from its last build, which measures fastest."""
    if isinstance(side, int):
        return min((column for column in columns if column.relation == side), default=None)
    return _key_of(side.build, columns) or _key_of(side.probe, columns)


def _all_columns(block: Block) -> str:
    """What `*` stood for: the tables in the order written, with each USING column once."""
    repeated = [edge.columns[1] for edge in block.edges if edge.predicate is None]
    items = []
    for relation, table in enumerate(block.tables):
        hidden = [quote(column.name) for column in repeated if column.relation == relation]
        if table and len(hidden) < len(table.columns):
            exclusion = f" EXCLUDE ({', '.join(hidden)})" if hidden else ""
            items.append(f"{quote(block.alias(relation))}.*{exclusion}")
    return ", ".join(items)
