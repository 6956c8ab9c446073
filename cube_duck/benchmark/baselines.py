"""Wrap CUBE, and the classic estimators that it is scored against, in one interface."""

from __future__ import annotations

import math
import tempfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from pathlib import Path
from uuid import uuid4

from duckdb import DuckDBPyConnection as Connection

from cube_duck.benchmark.cases import Case, Cases
from cube_duck.database.connection import scalar
from cube_duck.database.names import TableName, quote, quote_text
from cube_duck.database.plans import planned_rows
from cube_duck.learning.scanning.tables import (
    TableScan,
    plan_scan,
)
from cube_duck.model.marginal import span_rows
from cube_duck.model.region import Box
from cube_duck.model.table import Column
from cube_duck.querying.estimating.analysis import analyse
from cube_duck.querying.estimating.estimate import estimate, plain_terms
from cube_duck.querying.estimating.guesses import OPEN_SHARE
from cube_duck.querying.estimating.parts import Part, within
from cube_duck.querying.estimating.rules import Rules
from cube_duck.querying.estimating.statistics import Statistics
from cube_duck.querying.models.session import Call
from cube_duck.querying.plan.terms import Term
from cube_duck.support.graphs import equivalence_classes

_PILOT_ROWS = 100_000
_SIZING_ROUNDS, _SIZING_TOLERANCE = 6, 0.02


@dataclass(frozen=True)
class Estimator:
    name: str
    rows: Callable[[Case], float]  # NaN if it has no answer
    size_bytes: int | None = None
    rounds: bool = False  # to whole rows, which the four rules then allow for


def cube(call: Call, cases: Cases, model: str | None) -> Estimator:
    def rows(case: Case) -> float:
        return estimate(call, case.sql(), None, model)

    return Estimator("CUBE", rows, sum(entry.size_bytes for entry in cases.entries))


def duckdb_planner(connection: Connection) -> Estimator:
    def rows(case: Case) -> float:
        planned = planned_rows(connection, case.sql())
        return math.nan if planned is None else planned

    return Estimator("DuckDB", rows, rounds=True)


def histograms(call: Call, model: str | None) -> Estimator:
    """Make the textbook's estimator.

    It takes columns for independent, and keys for uniform over the larger set.

    The histograms are the marginals in CUBE's models, which are exact for most columns.
    """

    def rows(case: Case) -> float:
        rules = Rules(Statistics(analyse(call.allow_lag(), case.sql(), model=model)))
        return sum(
            math.prod(_independent_rows(part, term) for part in rules.resolver.resolve(term).parts)
            for term in plain_terms(rules)
        )

    return Estimator("histograms", rows)


@contextmanager
def sample(
    connection: Connection, cases: Cases, name: str, share: float, seed: int
) -> Iterator[Estimator]:
    """Draw the same share of each table into TEMP tables, and scale their counts up."""
    copies: dict[TableName, str] = {}
    scales, size = {}, 0
    try:
        for number, table in enumerate(cases.columns):
            scan = _scan(connection, cases, table)
            wanted = min(max(round(share * scan.row_count), 1), scan.row_count)
            copies[table] = f"cube_duck_{uuid4().hex}"
            rows = _random_rows(scan, wanted, seed + number)
            connection.execute(f"CREATE TEMP TABLE {copies[table]} AS {rows}")
            scales[table] = scan.row_count / wanted
            size += _parquet_bytes(connection, f"FROM {copies[table]}")

        def rows_of(case: Case) -> float:
            matches = scalar(connection, case.sql("count(*)", copies.__getitem__))
            return matches * math.prod(scales[table] for table in case.relations.values())

        yield Estimator(name, rows_of, size)
    finally:
        for copy in copies.values():
            connection.execute(f"DROP TABLE IF EXISTS {copy}")


def equal_sample(
    connection: Connection, cases: Cases, seed: int
) -> AbstractContextManager[Estimator]:
    """Draw a sample that takes as many bytes as the models do, as Parquet under zstd.

    Like a model, it holds only the columns that are needed, and is compressed as well as can be.
    """
    model_bytes = sum(entry.size_bytes for entry in cases.entries)
    scans = [_scan(connection, cases, table) for table in cases.columns]
    share = min(_PILOT_ROWS / max(scan.row_count for scan in scans), 1)
    for _ in range(_SIZING_ROUNDS):  # the more rows, the fewer bytes each takes
        size = sum(
            _parquet_bytes(connection, _random_rows(scan, round(share * scan.row_count), seed + n))
            for n, scan in enumerate(scans)
        )
        earlier, share = share, min(share * model_bytes / size, 1)
        if abs(share / earlier - 1) < _SIZING_TOLERANCE:
            break
    return sample(connection, cases, "sample of CUBE's size", share, seed)


def _random_rows(scan: TableScan, rows: int, seed: int) -> str:
    """Write a query of so many random rows, which keep the table's order."""
    names = ", ".join(map(quote, scan.types))
    numbered = f"SELECT {names}, row_number() OVER () AS cube_duck_row FROM {scan.sql}"
    sampled = f"FROM ({numbered}) ORDER BY hash(hash(cube_duck_row, {seed})) LIMIT {max(rows, 1)}"
    return f"SELECT {names} FROM ({sampled}) ORDER BY cube_duck_row"


def _parquet_bytes(connection: Connection, query: str) -> int:
    """Return the size of the smaller file: of the rows as they are, or sorted."""
    sizes = []
    for order in "", "ORDER BY ALL":
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "sample.parquet")
            options = (
                "COMPRESSION zstd, COMPRESSION_LEVEL 9, ROW_GROUP_SIZE 10000000, PARQUET_VERSION v2"
            )
            connection.execute(
                f"COPY (FROM ({query}) {order}) TO {quote_text(str(path))} ({options})"
            )
            sizes.append(path.stat().st_size)
    return min(sizes)


def _scan(connection: Connection, cases: Cases, table: TableName) -> TableScan:
    return plan_scan(connection, table.sql, table.name, cases.columns[table] or None)


def _independent_rows(part: Part, term: Term) -> float:
    rows = 1.0
    for table, selection in zip(part.tables, part.selections, strict=True):
        columns = part.candidate.loaded.columns[table]
        rows *= columns[0].marginal.total_rows * sum(_share(columns, b) for b in selection.boxes)
        rows *= OPEN_SHARE if selection.weights else 1
    for equal in equivalence_classes(within(term, part.leaves).edges):
        marginals = list(map(part.candidate.marginal_of, equal))
        rows *= math.prod(
            sorted(1 - marginal.null_rows / marginal.total_rows for marginal in marginals)
        )
        rows /= math.prod(sorted(max(marginal.distinct_values, 1) for marginal in marginals)[1:])
    return rows


def _share(columns: tuple[Column, ...], box: Box) -> float:
    marginals = ((columns[place].marginal, region) for place, region in box.items())
    return math.prod(span_rows(m.spans(region)) / m.total_rows for m, region in marginals)
