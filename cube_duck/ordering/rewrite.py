"""Writing a query with its joins in a chosen order, and all else as it was."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence

from cube_duck.database.names import quote
from cube_duck.estimating.subjects import is_edge
from cube_duck.model.joins.schema import equivalence_classes
from cube_duck.ordering.safety import plain_stars, stays_as_written
from cube_duck.query.join_trees import Joined, Plan, members
from cube_duck.query.lexer import Script, Token
from cube_duck.query.relational import Block, Ref
from cube_duck.query.writing import condition_sql, standalone

Text = Callable[[Sequence[Token]], str]


class _Edits:
    def __init__(self, script: Script) -> None:
        self._text = script.text
        self._edits: list[tuple[int, int, str]] = []

    def replace(self, start: int, end: int, text: str) -> None:
        """In place of any earlier edits within, which `text` should have taken over."""
        self._edits = [e for e in self._edits if not start <= e[0] < end]
        self._edits.append((start, end, text))

    def of(self, tokens: Sequence[Token]) -> str:
        return self.between(tokens[0].start, tokens[-1].end)

    def between(self, done: int, last: int) -> str:
        pieces = []
        for start, end, text in sorted(e for e in self._edits if done <= e[0] and e[1] <= last):
            pieces += [self._text[done:start], text]
            done = end
        return " ".join(filter(None, (piece.strip() for piece in [*pieces, self._text[done:last]])))


def reordered_sql(script: Script, plans: Sequence[tuple[Block, Plan]]) -> str:
    """Inner blocks come first."""
    edits = _Edits(script)
    for block, plan in plans:
        source, where = block.clauses["from"], block.clauses.get("where")
        filters = " AND ".join(
            f"({edits.of(c.syntax.tokens)})"
            if c.syntax and stays_as_written(block, c)
            else condition_sql(c)
            for c in block.conditions
            if not is_edge(block, c)
        )
        joined = _joins_sql(block, plan, edits.of)
        if where:
            edits.replace(where[0].start, where[-1].end, filters or "true")
        elif filters:
            joined += f" AND {filters}"
        if "select" not in block.clauses:
            joined += f" SELECT {_all_columns(block)}"
        edits.replace(source[0].start, source[-1].end, joined)
        for star in plain_stars(block):
            edits.replace(star.start, star.end, _all_columns(block))
    return edits.between(0, len(script.text))


def counting_sql(block: Block, plan: Plan) -> str:
    """A query for the rows of one part of a plan."""
    inside = {block.relations[number] for number in members(plan)}
    own = [
        condition_sql(c)
        for c in block.conditions
        if len(c.relations) == 1 and c.relations[0] in inside and not stays_as_written(block, c)
    ]
    joined = _joins_sql(block, plan, block.script.slice)
    return standalone(
        block.ctes, f"SELECT count(*) FROM {joined} WHERE {' AND '.join(own) or 'true'}"
    )


def _joins_sql(block: Block, plan: Plan, text: Text) -> str:
    if isinstance(plan, int):
        return text(block.relations[plan].tokens)
    probe, build = (_joins_sql(block, side, text) for side in plan)
    edges = [c.edge for c in block.conditions if c.edge and is_edge(block, c)]
    equalities = []
    # Within a side, a class's columns are equal already. So one equality joins the class.
    for columns in equivalence_classes(edges):
        ends = [_key_of(block, side, columns) for side in plan]
        if all(ends):
            equalities.append(" = ".join(quote(c.relation.alias, c.name) for c in ends if c))
    build = f"({build})" if isinstance(plan.build, Joined) else build
    return f"{probe} JOIN {build} ON {' AND '.join(equalities)}"


def _key_of(block: Block, side: Plan, columns: Collection[Ref]) -> Ref | None:
    """Of a side's equal columns, the one from its last build, which measures fastest."""
    if isinstance(side, int):
        return next((ref for ref in columns if ref.relation is block.relations[side]), None)
    return _key_of(block, side.build, columns) or _key_of(block, side.probe, columns)


def _all_columns(block: Block) -> str:
    """What `*` stood for: the relations in the order written, with each USING column once."""
    repeated = [c.edge[1] for c in block.conditions if c.edge and not c.syntax]
    items = []
    for relation in block.relations:
        hidden = [quote(ref.name) for ref in repeated if ref.relation is relation]
        if len(hidden) < len(relation.names):
            exclusion = f" EXCLUDE ({', '.join(hidden)})" if hidden else ""
            items.append(f"{quote(relation.alias)}.*{exclusion}")
    return ", ".join(items)
