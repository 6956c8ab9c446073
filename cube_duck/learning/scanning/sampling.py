"""The first pass draws a sample, and finds each column's extremes."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from duckdb import DuckDBPyConnection as Connection

from cube_duck.database.connection import arrow_table
from cube_duck.database.names import quote
from cube_duck.database.types import MAX_TEXT_BYTES, ColumnType, Family
from cube_duck.database.values import Values
from cube_duck.learning.scanning.chunks import Chunk
from cube_duck.learning.scanning.tables import draw_rows
from cube_duck.model.marginal import LONGEST_LENGTH, length_first
from cube_duck.model.region import Key
from cube_duck.support.lazy import pa

_TEST_SALT = 0x5EED  # or a small sample would be tested on its own rows


class ColumnRange(NamedTuple):
    """The first pass learns a column's extremes and longest text from all its rows."""

    extremes: list[Key]  # its least and greatest value, unless all are NULL
    extremes_by_length: list[Key]  # of text, as `length_first` gives them
    longest: int  # of text, in bytes

    @classmethod
    def merged(cls, parts: Sequence[ColumnRange]) -> ColumnRange:
        *both, lengths = zip(*parts, strict=True)
        extremes = (sorted(key for keys in of_parts for key in keys) for of_parts in both)
        plain, by_length = (keys[:1] + keys[-1:] for keys in extremes)
        return cls(plain, by_length, max(lengths))


class SampleSummary(NamedTuple):
    sample: pa.Table
    test_rows: pa.Table
    ranges: Sequence[ColumnRange]


@dataclass(frozen=True)
class SamplingPass:
    types: Mapping[str, ColumnType]
    extras: Sequence[str]  # SQL for further values of each row in the sample
    share: float  # of the rows, for the sample
    test_share: float
    seed: int

    def tasks(
        self, connection: Connection, rows_sql: str, chunk: Chunk
    ) -> Iterator[Callable[[], SampleSummary]]:
        exports = [_bounded(quote(name), kind) for name, kind in self.types.items()]
        seed = self.seed ^ chunk.salt
        sample = draw_rows(connection, rows_sql, [*exports, *self.extras], self.share, seed)
        tests = draw_rows(connection, rows_sql, exports, self.test_share, seed ^ _TEST_SALT)
        yield partial(SampleSummary, sample, tests, self._ranges(connection, rows_sql))

    def merge(self, parts: Sequence[SampleSummary]) -> SampleSummary:
        samples, test_rows, ranges = zip(*parts, strict=True)
        merged = [ColumnRange.merged(column) for column in zip(*ranges, strict=True)]
        return SampleSummary(pa.concat_tables(samples), pa.concat_tables(test_rows), merged)

    def _ranges(self, connection: Connection, rows_sql: str) -> list[ColumnRange]:
        measures = []
        for name, kind in self.types.items():
            value = kind.ordered_sql(quote(name))
            is_text, length = kind.family is Family.TEXT, f"strlen({value})"
            keyed = f"chr(least({length}, {LONGEST_LENGTH})::INTEGER + 1) || {value}"
            measures += [
                f"[{kind.export_sql(f'min({value})')}, {kind.export_sql(f'max({value})')}]",
                f"[min({keyed}), max({keyed})]" if is_text else "[]::VARCHAR[]",
                f"max({length})" if is_text else "0",
            ]
        query = f"SELECT count(*), {', '.join(measures)} FROM {rows_sql}"
        row = arrow_table(connection, query)
        return [
            ColumnRange(
                Values.decode(pa.chunked_array([row[place][0].values]), kind).keys.tolist(),
                [length_first(key[1:]) for key in row[place + 1][0].as_py() if key],
                row[place + 2][0].as_py() or 0,
            )
            for place, kind in zip(range(1, row.num_columns, 3), self.types.values(), strict=True)
        ]


def _bounded(column: str, kind: ColumnType) -> str:
    """Export a column without its overlong texts, which will get it left out."""
    is_text = kind.family is Family.TEXT
    return kind.export_sql(
        f"if(strlen({column}) > {MAX_TEXT_BYTES}, NULL, {column})" if is_text else column
    )
