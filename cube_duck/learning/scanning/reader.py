"""Read one source for training: first a sample to learn from, and then the counts of all rows."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from duckdb import DuckDBPyConnection as Connection

from cube_duck.database.catalog import collation
from cube_duck.database.names import quote
from cube_duck.database.types import Family, column_type
from cube_duck.database.values import Values
from cube_duck.errors import TrainingError
from cube_duck.learning.scanning import marginals
from cube_duck.learning.scanning.chunks import chunks_of
from cube_duck.learning.scanning.counting import (
    CountingPass,
    RowCounter,
    RowCounts,
    changed_meanwhile,
)
from cube_duck.learning.scanning.encoding import ColumnEncoder
from cube_duck.learning.scanning.sampling import ColumnRange, SamplingPass
from cube_duck.learning.scanning.scanners import Scanner
from cube_duck.learning.scanning.tables import TEST_ROWS, TableScan, without_long_texts
from cube_duck.learning.workloads.styles import WrittenFilter, conjunction, filters_from
from cube_duck.model.marginal import length_first
from cube_duck.model.sample import TableSample
from cube_duck.model.table import Column
from cube_duck.querying.sources.changes import Fingerprint
from cube_duck.support.lazy import pa

_PILOT_ROWS = 8_192
_CLEARLY_SMOOTHER = 0.8


class Census(NamedTuple):
    """The second pass also takes this from all rows."""

    test_counts: list[int]
    fingerprint: Fingerprint


@dataclass(frozen=True, eq=False)
class SampledTable:
    """This is what the first pass gives, and all that the second needs."""

    scanner: Scanner
    scan: TableScan
    sample: TableSample
    tests: Sequence[Sequence[WrittenFilter]]
    extras: list[pa.ChunkedArray]

    def count(self, counter: RowCounter) -> tuple[RowCounts, Census]:
        """Run the second pass, which counts every row."""
        rows, census = self._scan(counter)
        if rows is None or rows.by_piece[0].sum() != self.scan.row_count:
            raise changed_meanwhile()
        return rows, census

    def census(self) -> Census:
        """Run the second pass for a sample that has every row, and so is counted already."""
        return self._scan(None)[1]

    def _scan(self, counter: RowCounter | None) -> tuple[RowCounts | None, Census]:
        counting = CountingPass(self.scan.types, counter, list(map(conjunction, self.tests)))
        rows, tests, fingerprint = self.scanner.scan(counting, chunks_of(self.scan))
        assert tests is not None
        assert fingerprint is not None
        return rows, Census(tests.tolist(), fingerprint)


def draw_sample(
    connection: Connection,
    scanner: Scanner,
    scan: TableScan,
    rows: float,
    seed: int,
    styles: Sequence[str] = (),
    extras: Sequence[str] = (),
    like: Sequence[Column] | None = None,
) -> SampledTable:
    """Run the first pass, for a sample of about so many `rows`.

    Args:
        styles: those of the test queries to make.
        extras: SQL for further values of the sample's rows.
        like: an earlier model's columns, whose texts keep their order.
    """
    shares = rows / scan.row_count, TEST_ROWS / scan.row_count if styles else 0
    sampling, names = SamplingPass(scan.types, extras, *shares, seed), list(scan.types)
    sample, test_rows, ranges = scanner.scan(sampling, chunks_of(scan))
    if not len(sample):
        raise TrainingError(f"The sample of {scan.label!r} is empty. Raise sample_rows.")
    if rows >= scan.row_count != len(sample):
        raise changed_meanwhile()
    by_name = dict(zip(names, ranges, strict=True))
    scan = without_long_texts(scan, {name: by_name[name].longest for name in names})
    places = list(map(names.index, scan.types))
    tests = filters_from(scan, test_rows.select(places), styles, seed) if styles else []
    arrays, decoded = sample.columns, []
    del sample  # so that each column is freed once it is decoded
    for place, kind in zip(places, scan.types.values(), strict=True):
        decoded.append(Values.decode(arrays[place], kind))
        arrays[place] = None
    by_length = {column.name for column in like if column.marginal.by_length} if like else None
    ranks = _as_ranks(connection, scan, decoded, by_name, by_length)
    return SampledTable(scanner, scan, ranks, tests, arrays[len(names) :])


def column_encoders(columns: Sequence[Column], growth: float | None) -> list[ColumnEncoder]:
    """Return an encoder for each column.

    `growth` is how many rows there will be for each that the columns' marginals have.

    Without it, the values that those have missed are not collected.
    """
    most_kept = marginals.kept_values(max(len(columns), 1))
    return [
        ColumnEncoder(
            quote(column.name),
            column_type(column.type),
            column.marginal,
            marginals.most_missed(column.marginal, most_kept, growth) if growth else 0,
        )
        for column in columns
    ]


def _as_ranks(
    connection: Connection,
    scan: TableScan,
    decoded: Sequence[Values],
    ranges: Mapping[str, ColumnRange],
    by_length: Collection[str] | None,
) -> TableSample:
    """Give each column of a sample its marginal, and each value its rank in that."""
    growth, most_kept = scan.row_count / len(decoded[0].codes), marginals.kept_values(len(decoded))
    columns, ranks = [], []
    for values, (name, kind) in zip(decoded, scan.types.items(), strict=True):
        is_text, extremes = kind.family is Family.TEXT, ranges[name].extremes
        if by_length is None:
            is_free_text = is_text and name not in scan.keys
            is_by_length = is_free_text and _is_smoother_by_length(values, decoded)
        else:
            is_by_length = name in by_length
        if is_by_length:
            values, extremes = values.by_length(), ranges[name].extremes_by_length
        marginal = marginals.of_sample(values, extremes, most_kept, growth)
        marginal = replace(marginal, by_length=is_by_length)
        declared = collation(connection, scan.sql, name) if is_text and not scan.files else ""
        columns.append(Column(name, kind.sql, declared, marginal))
        ranks.append(values.ranks(marginal).astype(np.min_scalar_type(-marginal.total_rows)))
    return TableSample(tuple(columns), tuple(ranks), scan.row_count)


def _is_smoother_by_length(texts: Values, columns: Sequence[Values]) -> bool:
    """Tell whether many texts' neighbours by length agree better on another column."""
    if len(texts.keys) <= _PILOT_ROWS:
        return False
    rows = np.linspace(0, len(texts.codes) - 1, _PILOT_ROWS).astype(int)
    rows = rows[np.argsort(texts.codes[rows], kind="stable")]
    rows = rows[texts.codes[rows] < len(texts.keys)]
    lengths = [ord(length_first(text)[0]) for text in texts.keys[texts.codes[rows]]]
    orders = rows, rows[np.argsort(lengths, kind="stable")]
    for other in (column.codes for column in columns if column is not texts):
        plain, by_length = (np.abs(np.diff(other[order])).sum() for order in orders)
        if by_length < _CLEARLY_SMOOTHER * plain:
            return True
    return False
