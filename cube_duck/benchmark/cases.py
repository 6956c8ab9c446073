"""A workload's queries in a form that every estimator can take, and that can be varied."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from cube_duck.database.names import TableName, quote
from cube_duck.errors import CubeError, LoadError
from cube_duck.estimating.analysis import analyse
from cube_duck.estimating.estimate import estimate_parts
from cube_duck.query.syntax import Test
from cube_duck.session.staleness import warn_if_stale
from cube_duck.session.state import Call
from cube_duck.storage.store import Entry


class Filter(NamedTuple):
    sql: str
    column: str | None = None  # if the filter is unknown where this is NULL, and nowhere else


@dataclass(frozen=True)
class Case:
    relations: Mapping[str, TableName]  # by alias
    edges: Sequence[str]
    filters: Sequence[Filter]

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
            analysis = analyse(call, query, model=model, fresh=False)
            entries += [estimator.entry for estimator, _ in estimate_parts(analysis)]
        except CubeError as error:
            raise LoadError(f"Query {number} of the workload: {error}") from error
        block = analysis.top
        tables = {block.alias(r): table.name for r, table in enumerate(block.tables) if table}
        for table_name in tables.values():
            uses.setdefault(table_name, {})
        for condition in *block.filters, *block.edges:
            for relation, name in condition.columns:
                counts = uses[tables[block.alias(relation)]]
                counts[name] = counts.get(name, 0) + (condition in block.filters)
        filters = []
        for condition in block.filters:
            test, column = condition.predicate, None
            if (
                isinstance(test, Test)
                and all(c.literal and c.literal.text != "null" for c in test.constants)
                and test.operator != "is"
            ):
                column = quote(block.alias(condition.relations[0]), condition.columns[0].name)
            filters.append(Filter(block.sql(condition), column))
        cases.append(Case(tables, list(map(block.sql, block.edges)), filters))
    warn_if_stale(call, call.catalog(), entries)
    columns = {table: sorted(used, key=lambda name: -used[name]) for table, used in uses.items()}
    return Cases(cases, list(dict.fromkeys(entries)), columns)
