"""Remember how the queries of each outline have gone, for as long as the models stay the same.

An outline may also have a plan that is quick under any filters. A later query is then rewritten
without planning, by putting its filters around their tables.
"""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field

from cube_duck.database.names import fold, plain_name
from cube_duck.errors import CubeError
from cube_duck.querying.estimating.templates import Outline, block_of, outline_of
from cube_duck.querying.models.session import Call
from cube_duck.querying.optimizer.planner import Choice, QueryPlanner
from cube_duck.querying.optimizer.rewriter import MARKED
from cube_duck.querying.optimizer.rewrites import Rewrite
from cube_duck.querying.plan.nodes import Relation
from cube_duck.querying.sql.expressions import COMPARISONS, Expression, Literal, Name, terms_of
from cube_duck.querying.sql.lexer import tokenize
from cube_duck.querying.sql.parser import parse_expression

_QUICK_SECONDS = 0.02  # a plan that takes longer is worth fitting to each query
_PLAIN = (*COMPARISONS, "not", "cast")


@dataclass
class ReusablePlan:
    choice: Choice
    marked: Rewrite  # whose text has marks around the tables that can be filtered
    aliases: Mapping[tuple[str, ...], str | None]  # of the table that has each column, if it can

    def rewrite(self, outline: Outline) -> Rewrite | None:
        """Return the text for a query of this outline, if each of its filters is on one table."""
        filters: dict[str | None, list[str]] = defaultdict(list)
        for test in (test for run in outline.runs for test in _plain_tests(run)):
            names = test.find(Name) if test else ()
            aliases = {self.aliases.get(tuple(map(fold, name.parts))) for name in names}
            if not test or len(aliases) != 1 or None in aliases:
                return None
            filters[aliases.pop()].append(test.operand_sql())

        def filtered(found: re.Match[str]) -> str:
            tests = " AND ".join(filters[found[1]])
            return (
                f"(FROM {found[2]} WHERE {tests}) AS {plain_name(found[1])}" if tests else found[2]
            )

        return self.marked._replace(sql=MARKED.sub(filtered, self.marked.sql))

    def trust_columns(self) -> None:
        """Note that the outline's texts have the same columns, which no filter changes."""
        self.marked = self.marked._replace(texts=None)


def reusable_plan(planner: QueryPlanner, outline: Outline) -> ReusablePlan | None:
    """Plan the outline of a planner's query, if its tables are small enough for that to serve."""
    call = planner.analysis.call
    if not planner.is_repeatable or planner.scan_seconds(planner.uses) > _QUICK_SECONDS / 2:
        return None
    planner = QueryPlanner(call, outline.text, None) if outline.runs else planner
    if not any(plan.sizes.multiplies() for plan in planner.usable_plans()[0]):
        return None
    block, choice = block_of(planner.analysis, outline), planner.choose()
    plan = next((plan for plan in choice.plans if plan.flat.block is block), None)
    is_quick = choice.seconds < _QUICK_SECONDS
    if not choice.plans or not is_quick or (outline.runs and not plan):
        return None
    units = plan.flat.zone.units if plan else ()
    tables = [
        r for r in units if isinstance(r, Relation) and r.table and block and r in block.relations
    ]
    aliases: dict[tuple[str, ...], str | None] = {}
    for relation in block.relations if block else ():
        for name in map(fold, relation.names):
            for parts in (name,), (fold(relation.alias), name):
                aliases[parts] = (
                    relation.alias if relation in tables and parts not in aliases else None
                )
    marked = planner.rewrite(choice.plans, choice.as_written, marked=tables)
    return ReusablePlan(Choice(seconds=choice.seconds), marked, aliases)


def _plain_tests(run: str) -> list[Expression | None]:
    """Return the conditions that AND connects, with None for any that is not plain."""
    try:
        tests = terms_of("and", parse_expression(script := tokenize(run)))
    except CubeError:
        return [None]
    return [test if script.text == run and _is_plain(test) else None for test in tests]


def _is_plain(test: Expression) -> bool:
    return all(isinstance(node, Name | Literal) or node.operator in _PLAIN for node in test.walk())


_BYTES, _BYTES_PER_CHARACTER = 2_000, 10
_MOST_VERDICTS = 32


@dataclass
class History:
    """A history is of one outline. A *repeat* of a query differs from it only in its literals."""

    reusable: ReusablePlan | None = None
    may_be_reusable: bool = True  # until a plan for any filters has been looked for
    # For the repeats of some queries, whether DuckDB has proved faster than our plan.
    verdicts: dict[tuple[str, ...], bool] = field(default_factory=dict)
    # The rest is of the last query that was planned.
    shapes: tuple[str, ...] | None = None
    plans_first: bool = False
    duckdb_seconds: float = 0.0  # if DuckDB finished it
    doubtful_seconds: float = (
        0.0  # if ours took far longer than predicted; DuckDB gets as long next
    )

    def has_lost(self, sql: str) -> bool:
        return bool(self.verdicts) and self.verdicts.get(shapes_of(sql), False)

    def is_repeat(self, sql: str) -> bool:
        return self.shapes is not None and self.shapes == shapes_of(sql)

    def judge(self, sql: str, has_lost: bool) -> None:
        kept = list(self.verdicts.items())[1 - _MOST_VERDICTS :]
        self.verdicts, self.doubtful_seconds = dict([*kept, (shapes_of(sql), has_lost)]), 0.0


def shapes_of(sql: str) -> tuple[str, ...]:
    return tuple(outline_of(sql).shapes)


def find_history(call: Call, sql: str) -> History | None:
    """Return a query's history. Most have none, which shows without the cost of an outline."""
    kept = call.session.library.model_list(call.caller).templates
    return kept.get((History, outline_of(sql).text)) if kept.get(_head_of(sql)) else None


def keep_history(call: Call, sql: str, history: History) -> None:
    kept = call.session.library.model_list(call.caller).templates
    kept.put(_head_of(sql), True, len(sql))
    kept.put((History, outline_of(sql).text), history, _BYTES + _BYTES_PER_CHARACTER * len(sql))


def _head_of(sql: str) -> str:
    """Return a start of the text that all queries of its outline share."""
    return sql.partition("WHERE")[0].partition("where")[0]
