"""Put a workload's queries in a form that every estimator can take, and that can be varied."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from cube_duck.database.names import TableName, quote
from cube_duck.errors import CubeError, LoadError
from cube_duck.querying.estimating.analysis import analyse
from cube_duck.querying.estimating.estimate import only_term
from cube_duck.querying.models.session import Call
from cube_duck.querying.plan.terms import LeafColumn, Restriction, columns_in
from cube_duck.querying.sources.changes import warn_if_stale
from cube_duck.querying.sql.expressions import COMPARISONS, NULL, Literal
from cube_duck.storage.store import Entry


class CaseFilter(NamedTuple):
    sql: str
    column: str | None = None  # if the filter is unknown where this is NULL, and nowhere else


@dataclass(frozen=True)
class Case:
    relations: Mapping[str, TableName]  # by alias
    edges: Sequence[str]
    filters: Sequence[CaseFilter]

    def sql(self, select: str = "1", source: Callable[[TableName], str] = lambda t: t.sql) -> str:
        tables = ", ".join(f"{source(t)} AS {quote(alias)}" for alias, t in self.relations.items())
        where = " AND ".join([*self.edges, *(item.sql for item in self.filters)])
        return f"SELECT {select} FROM {tables} WHERE {where or 'true'}"


@dataclass(frozen=True)
class Cases:
    cases: list[Case]
    entries: list[Entry]  # the models that answer them
    columns: dict[TableName, list[str]]  # those used, the most often filtered first


def read_cases(call: Call, queries: Sequence[str], model: str | None) -> Cases:
    cases, entries = [], []
    uses: dict[TableName, dict[str, int]] = {}
    for number, query in enumerate(queries, start=1):
        try:
            rules, term = only_term(analyse(call.allow_lag(), query, model=model), "bench")
        except CubeError as error:
            raise LoadError(f"Query {number} of the workload: {error}") from error
        entries += [candidate.entry for candidate in rules.resolver.used]
        filtered = [
            column
            for restriction in term.restrictions
            for column in columns_in(restriction.condition)
        ]
        for leaf in term.leaves:
            uses.setdefault(leaf.name, {})
        for column in (
            *filtered,
            *(column for edge in term.edges for key in edge for column in columns_in(key.value)),
        ):
            counts = uses[column.leaf.name]
            counts[column.name] = counts.get(column.name, 0) + (column in filtered)
        tables = {leaf.alias: leaf.name for leaf in term.leaves}
        filters = list(map(_filter, term.restrictions))
        cases.append(Case(tables, [edge.sql for edge in term.edges], filters))
    warn_if_stale(call.caller, call.catalog(), entries)
    columns = {table: sorted(used, key=lambda name: -used[name]) for table, used in uses.items()}
    return Cases(cases, list(dict.fromkeys(entries)), columns)


def _filter(restriction: Restriction) -> CaseFilter:
    condition = restriction.condition
    test = condition.operands[0] if condition.operator == "not" else condition
    if test.operator in COMPARISONS and test.operator not in ("is", "is null"):
        column, *constants = test.operands
        if isinstance(column, LeafColumn) and all(
            isinstance(c, Literal) and c != NULL for c in constants
        ):
            return CaseFilter(
                condition.operand_sql() if test is not condition else test.sql(), column.sql()
            )
    return CaseFilter(condition.operand_sql())
