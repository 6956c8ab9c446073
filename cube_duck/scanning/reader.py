"""Read one source for training: first a sample to learn from, and then the counts of all rows."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np
from duckdb import DuckDBPyConnection as Connection

from cube_duck.database.catalog import collation
from cube_duck.database.names import quote
from cube_duck.database.types import Family, column_type
from cube_duck.database.values import Values
from cube_duck.errors import TrainingError
from cube_duck.model.marginal import length_first
from cube_duck.model.sample import TableSample
from cube_duck.model.table import Column
from cube_duck.scanning import marginals
from cube_duck.scanning.counting import CountingPass, RowCounter, RowCounts, changed_meanwhile
from cube_duck.scanning.encoding import ColumnEncoder
from cube_duck.scanning.sampling import ColumnRange, SamplingPass
from cube_duck.scanning.scanners import Scanner
from cube_duck.sources.fingerprints import Fingerprint
from cube_duck.sources.pieces import pieces_of
from cube_duck.sources.tables import TEST_ROWS, TableScan, without_long_texts
from cube_duck.support.lazy import pa

_PILOT_ROWS = 8_192
_CLEARLY_SMOOTHER = 0.8

MakeTests = Callable[[TableScan, "pa.Table"], Sequence[str]]  # predicates, from some random rows


class TableReader:
    """A reader runs the first pass when it is made. The second sets its counts and fingerprint."""

    def __init__(
        self,
        connection: Connection,
        scanner: Scanner,
        scan: TableScan,
        rows: float,
        seed: int,
        make_tests: MakeTests | None = None,
        extras: Sequence[str] = (),
        by_length: Collection[str] | None = None,
    ) -> None:
        """Draw a sample of about so many `rows`.

        Args:
            extras: SQL for further values of the sample's rows.
            by_length: the texts to order by length; by default, those that it suits.
        """
        self._scanner = scanner
        self._pieces = pieces_of(scan)
        shares = rows / scan.row_count, TEST_ROWS / scan.row_count if make_tests else 0
        sampling, names = SamplingPass(scan.types, extras, *shares, seed), list(scan.types)
        sample, test_rows, ranges = scanner.scan(sampling, self._pieces)
        if not len(sample):
            raise TrainingError(f"The sample of {scan.label!r} is empty. Raise sample_rows.")
        if rows >= scan.row_count != len(sample):
            raise changed_meanwhile()
        by_name = dict(zip(names, ranges, strict=True))
        self.scan = without_long_texts(scan, {name: by_name[name].longest for name in names})
        places = list(map(names.index, self.scan.types))
        self.tests = make_tests(self.scan, test_rows.select(places)) if make_tests else []
        arrays, decoded = sample.columns, []
        del sample  # so that each column is freed once it is decoded
        for place, kind in zip(places, self.scan.types.values(), strict=True):
            decoded.append(Values.decode(arrays[place], kind))
            arrays[place] = None
        self.sample = _as_ranks(connection, self.scan, decoded, by_name, by_length)
        self.extras = arrays[len(names) :]
        self.test_counts: list[int] = []
        self.fingerprint = Fingerprint("", 0)

    def count(self, counter: RowCounter) -> RowCounts:
        """Run the second pass, which counts every row."""
        rows = self._scan(counter)
        if rows is None or rows.by_piece[0].sum() != self.scan.row_count:
            raise changed_meanwhile()
        return rows

    def count_tests(self) -> None:
        """Run the second pass for a sample that has every row, and so is counted already."""
        self._scan(None)

    def _scan(self, counter: RowCounter | None) -> RowCounts | None:
        counted = self._scanner.scan(
            CountingPass(self.scan.types, counter, self.tests), self._pieces
        )
        assert counted.tests is not None
        assert counted.fingerprint is not None
        self.test_counts, self.fingerprint = counted.tests.tolist(), counted.fingerprint
        return counted.rows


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
