"""CUBE, and the classic estimators that it is scored against."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from uuid import uuid4

from duckdb import DuckDBPyConnection as Connection

from cube_duck.benchmark.cases import Case, Cases
from cube_duck.database.connection import scalar
from cube_duck.database.names import TableName, quote
from cube_duck.database.plans import planned_rows
from cube_duck.estimating.analysis import analyse
from cube_duck.estimating.estimate import estimate_text, plain_terms
from cube_duck.estimating.resolving import Part, within
from cube_duck.estimating.rules import Rules
from cube_duck.estimating.statistics import Statistics
from cube_duck.model.joins.schema import equivalence_classes
from cube_duck.model.marginal import span_rows
from cube_duck.model.region import Box
from cube_duck.model.table import Column
from cube_duck.query.restricting import OPEN_SHARE
from cube_duck.query.terms import Term
from cube_duck.sampling import reader
from cube_duck.session.state import Call

_PILOT_ROWS = 1_000


@dataclass(frozen=True)
class Estimator:
    name: str
    rows: Callable[[Case], float]  # NaN if it has no answer
    size_bytes: int | None = None
    rounds: bool = False  # to whole rows, which the four rules then allow for


def cube(call: Call, cases: Cases, model: str | None) -> Estimator:
    def rows(case: Case) -> float:
        return estimate_text(call, case.sql(), None, model, strict=True)

    return Estimator("CUBE", rows, sum(entry.size_bytes for entry in cases.entries))


def duckdb_planner(connection: Connection) -> Estimator:
    def rows(case: Case) -> float:
        planned = planned_rows(connection, case.sql())
        return math.nan if planned is None else planned

    return Estimator("DuckDB", rows, rounds=True)


def histograms(call: Call, model: str | None) -> Estimator:
    """The textbook: independent columns, and keys that are uniform over the larger set.

    The histograms are the marginals in CUBE's models, which are exact for most columns.
    """

    def rows(case: Case) -> float:
        rules = Rules(Statistics(analyse(call, case.sql(), model=model, fresh=False)))
        return sum(
            math.prod(_independent_rows(part, term) for part in rules.resolver.resolve(term).parts)
            for term in plain_terms(rules)
        )

    return Estimator("histograms", rows)


@contextmanager
def sample(
    connection: Connection, cases: Cases, name: str, share: float, seed: int
) -> Iterator[Estimator]:
    """The same share of each table, as TEMP tables, with counts scaled up."""
    copies: dict[TableName, str] = {}
    scales, size = {}, 0
    try:
        for number, table in enumerate(cases.columns):
            scan = _scan(connection, cases, table)
            wanted = max(round(share * scan.row_count), 1)
            names = list(map(quote, scan.types))
            copies[table] = f"cube_duck_{uuid4().hex}"
            luck = f"hash(hash(row_number() OVER (), {seed + number}))"
            connection.execute(
                f"CREATE TEMP TABLE {copies[table]} AS "
                f"SELECT {', '.join(names)} FROM {table.sql} ORDER BY {luck} LIMIT {wanted}"
            )
            scales[table] = scan.row_count / min(wanted, scan.row_count)
            size += round(_table_bytes(connection, cases, table) / scales[table])

        def rows(case: Case) -> float:
            matches = scalar(connection, case.sql("count(*)", copies.__getitem__))
            return matches * math.prod(scales[table] for table in case.relations.values())

        yield Estimator(name, rows, size)
    finally:
        for copy in copies.values():
            connection.execute(f"DROP TABLE IF EXISTS {copy}")


def equal_sample(
    connection: Connection, cases: Cases, seed: int
) -> AbstractContextManager[Estimator]:
    """A sample that takes as many bytes as the models do."""
    model_bytes = sum(entry.size_bytes for entry in cases.entries)
    data_bytes = sum(_table_bytes(connection, cases, table) for table in cases.columns)
    share = min(model_bytes / max(data_bytes, 1), 1)
    return sample(connection, cases, "sample of CUBE's size", share, seed)


def _table_bytes(connection: Connection, cases: Cases, table: TableName) -> float:
    """The uncompressed size of the columns that the workload uses."""
    scan = _scan(connection, cases, table)
    pilot = reader.read_rows(connection, scan, list(map(quote, scan.types)), _PILOT_ROWS, 0)
    return pilot.nbytes / max(len(pilot), 1) * scan.row_count


def _scan(connection: Connection, cases: Cases, table: TableName) -> reader.TableScan:
    return reader.plan_scan(connection, table.sql, table.name, cases.columns[table] or None)


def _independent_rows(part: Part, term: Term) -> float:
    rows = 1.0
    for table, selection in zip(part.tables, part.selections, strict=True):
        columns = part.candidate.loaded.columns[table]
        rows *= columns[0].marginal.total_rows * sum(_share(columns, b) for b in selection.boxes)
        rows *= OPEN_SHARE if selection.weights else 1
    for equal in equivalence_classes(within(term, part.leaves).edges):
        marginals = list(map(part.candidate.marginal_of, equal))
        rows *= math.prod(sorted(1 - own.null_rows / own.total_rows for own in marginals))
        rows /= math.prod(sorted(max(own.distinct_values, 1) for own in marginals)[1:])
    return rows


def _share(columns: tuple[Column, ...], box: Box) -> float:
    marginals = ((columns[place].marginal, region) for place, region in box.items())
    return math.prod(span_rows(m.spans(region)) / m.total_rows for m, region in marginals)
