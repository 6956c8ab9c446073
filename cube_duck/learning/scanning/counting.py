"""The second pass counts every row, and the rows of the test queries."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from itertools import islice
from typing import NamedTuple

import numpy as np
from duckdb import DuckDBPyConnection as Connection

from cube_duck.database.connection import batches
from cube_duck.database.types import ColumnType
from cube_duck.errors import TrainingError
from cube_duck.learning.scanning.chunks import Chunk, most_rows
from cube_duck.learning.scanning.encoding import Encoder, MissedValues
from cube_duck.learning.scanning.routing import GridCounts, Resolutions, Router
from cube_duck.learning.scanning.tables import exact_counts
from cube_duck.querying.sources.changes import Fingerprint, fingerprint
from cube_duck.support.lazy import pa


class GroupPlan(NamedTuple):
    grids: Resolutions
    step: int  # the finest that may be used
    most_entries: float


@dataclass(frozen=True)
class RowCounter:
    """A counter counts rows by each column's pieces and, with a router, by groups' entries."""

    encoders: Sequence[Encoder]
    router: Router | None = None
    groups: Sequence[GroupPlan] = ()

    def count(self, batch: pa.RecordBatch) -> RowCounts:
        pieces, missed = encode(self.encoders, batch)
        by_piece = [
            np.bincount(piece, minlength=encoder.size)
            for piece, encoder in zip(pieces, self.encoders, strict=True)
        ]
        groups = []
        if self.router:
            labels = self.router.route(pieces)
            groups = [
                plan.grids.tally(plan.step, pieces, labels, self.router.components)
                for plan in self.groups
            ]
        return RowCounts(by_piece, missed, groups)

    def merge(self, parts: Sequence[RowCounts]) -> RowCounts:
        by_piece = [np.sum(counts, 0) for counts in zip(*(p.by_piece for p in parts), strict=True)]
        missed = [
            MissedValues.merged([part.missed[n] for part in parts], encoder.most_missed)
            for n, encoder in enumerate(self.encoders)
        ]
        groups = [
            plan.grids.added([part.groups[n] for part in parts], plan.most_entries)
            for n, plan in enumerate(self.groups)
        ]
        return RowCounts(by_piece, missed, groups)


class RowCounts(NamedTuple):
    by_piece: Sequence[np.ndarray]  # for each column
    missed: Sequence[MissedValues]
    groups: Sequence[GridCounts]


class CountSummary(NamedTuple):
    """This sums up some rows. A part that has not been looked at is None."""

    rows: RowCounts | None = None
    tests: np.ndarray | None = None
    fingerprint: Fingerprint | None = None


@dataclass(frozen=True)
class CountingPass:
    types: Mapping[str, ColumnType]
    counter: RowCounter | None  # none is needed if the sample has every row
    tests: Sequence[str]

    def tasks(
        self, connection: Connection, rows_sql: str, chunk: Chunk
    ) -> Iterator[Callable[[], CountSummary]]:
        if self.counter:
            for batch in read_batches(connection, self.counter.encoders, rows_sql):
                yield partial(_count, self.counter, batch)
        tests = np.array(exact_counts(connection, rows_sql, self.tests), np.int64)
        types = {name: kind.sql for name, kind in self.types.items()}
        yield partial(CountSummary, None, tests, fingerprint(connection, rows_sql, types))

    def merge(self, parts: Sequence[CountSummary]) -> CountSummary:
        rows, tests, prints = (
            [part for part in column if part is not None] for column in zip(*parts, strict=True)
        )
        return CountSummary(
            self.counter.merge(rows) if self.counter and rows else None,
            np.sum(tests, 0) if tests else None,
            reduce(Fingerprint.merged, prints) if prints else None,
        )


def read_batches(
    connection: Connection, encoders: Sequence[Encoder], rows_sql: str
) -> Iterator[pa.RecordBatch]:
    expressions = [sql for encoder in encoders for sql in encoder.sql]
    selected = ", ".join(f"{sql} AS c{number}" for number, sql in enumerate(expressions))
    return batches(connection, f"SELECT {selected} FROM {rows_sql}", most_rows(len(expressions)))


def encode(
    encoders: Sequence[Encoder], batch: pa.RecordBatch
) -> tuple[list[np.ndarray], list[MissedValues]]:
    arrays = iter(batch.columns)
    encoded = [encoder.encode(list(islice(arrays, len(encoder.sql)))) for encoder in encoders]
    for encoder, (pieces, _) in zip(encoders, encoded, strict=True):
        if pieces.max(initial=0) >= encoder.size:
            raise changed_meanwhile()
    return [pieces for pieces, _ in encoded], [missed for _, missed in encoded]


def changed_meanwhile() -> TrainingError:
    return TrainingError(
        "The source changed while it was being read. Train again, or on a copy of it."
    )


def _count(counter: RowCounter, batch: pa.RecordBatch) -> CountSummary:
    return CountSummary(counter.count(batch))
