"""The two passes over a source. The first draws rows; the second counts what those suggest."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from duckdb import DuckDBPyConnection as Connection

from cube_duck.database.connection import registered
from cube_duck.database.names import quote
from cube_duck.database.types import ColumnType, Family
from cube_duck.database.values import Values
from cube_duck.lazy import pa
from cube_duck.model.region import Key
from cube_duck.sampling.fingerprints import Fingerprint, fingerprint
from cube_duck.sampling.pieces import Piece
from cube_duck.sampling.reader import MAX_TEXT_BYTES, draw_rows, exact_counts

_SKETCH_SIZE = 2_048
_SKETCH_SAMPLING = 64  # only one value in so many enters a DISTINCT, which bounds its memory
_TEST_SALT = 0x5EED  # or a small sample would be tested on its own rows


class Outline(NamedTuple):
    """What the first pass learns of a column from all its rows."""

    sketch: np.ndarray  # the least of the hashes that are sampled
    extremes: list[Key]  # its least and greatest value, unless all are NULL
    longest: int  # of text, in bytes

    def merged(self, other: Outline) -> Outline:
        extremes = sorted(self.extremes + other.extremes)
        sketch = np.union1d(self.sketch, other.sketch)[:_SKETCH_SIZE]
        return Outline(sketch, extremes[:1] + extremes[-1:], max(self.longest, other.longest))

    @property
    def distinct(self) -> int:
        is_full = len(self.sketch) == _SKETCH_SIZE
        sampled = (_SKETCH_SIZE - 1) * 2.0**64 / self.sketch[-1] if is_full else len(self.sketch)
        return int(_SKETCH_SAMPLING * sampled)


@dataclass(frozen=True)
class Drawn:
    sample: pa.Table
    test_rows: pa.Table
    outlines: Sequence[Outline]

    def merged(self, other: Drawn) -> Drawn:
        return Drawn(
            pa.concat_tables([self.sample, other.sample]),
            pa.concat_tables([self.test_rows, other.test_rows]),
            list(map(Outline.merged, self.outlines, other.outlines)),
        )


@dataclass(frozen=True)
class Drawing:
    types: Mapping[str, ColumnType]
    extras: Sequence[str]  # SQL for further values of each row in the sample
    share: float  # of the rows, for the sample
    test_share: float
    seed: int

    def summarise(self, connection: Connection, rows_sql: str, piece: Piece) -> Drawn:
        exports = [_bounded(quote(name), kind) for name, kind in self.types.items()]
        seed = self.seed ^ piece.salt
        sample = draw_rows(connection, rows_sql, [*exports, *self.extras], self.share, seed)
        tests = draw_rows(connection, rows_sql, exports, self.test_share, seed ^ _TEST_SALT)
        needs_outlines = self.share < 1 or bool(piece.paths)
        return Drawn(sample, tests, self._outlines(connection, rows_sql) if needs_outlines else [])

    def _outlines(self, connection: Connection, rows_sql: str) -> list[Outline]:
        measures = []
        for name, kind in self.types.items():
            value = kind.ordered_sql(quote(name))
            sampled = (
                f"(SELECT hash({value}) AS h FROM {rows_sql}) WHERE h % {_SKETCH_SAMPLING} = 0"
            )
            measures += [
                f"(SELECT min(h, {_SKETCH_SIZE}) FROM (SELECT DISTINCT h FROM {sampled}))",
                f"[{kind.export_sql(f'min({value})')}, {kind.export_sql(f'max({value})')}]",
                f"max(strlen({value}))" if kind.family is Family.TEXT else "0",
            ]
        row = connection.sql(
            f"SELECT count(*), {', '.join(measures)} FROM {rows_sql}"
        ).to_arrow_table()
        return [
            Outline(
                np.array(row[place][0].as_py() or [], np.uint64),
                Values.decode(pa.chunked_array([row[place + 1][0].values]), kind).keys.tolist(),
                row[place + 2][0].as_py() or 0,
            )
            for place, kind in zip(range(1, row.num_columns, 3), self.types.values(), strict=True)
        ]


@dataclass(frozen=True)
class Counted:
    groups: Sequence[pa.Table]  # for each column, values `v` with their rows `n`
    tests: np.ndarray
    fingerprint: Fingerprint

    def merged(self, other: Counted) -> Counted:
        groups = [
            pa.concat_tables(pair).group_by("v", use_threads=False).aggregate([("n", "sum")])
            for pair in zip(self.groups, other.groups, strict=True)
        ]
        renamed = [own.select(["v", "n_sum"]).rename_columns(["v", "n"]) for own in groups]
        return Counted(
            renamed, self.tests + other.tests, self.fingerprint.merged(other.fingerprint)
        )


@dataclass(frozen=True)
class Counting:
    types: Mapping[str, ColumnType]
    # For each column, the values to count, or None for all; empty if the sample has every row.
    knots: Sequence[Any]
    tests: Sequence[str]

    def summarise(self, connection: Connection, rows_sql: str, piece: Piece) -> Counted:
        groups = [
            _count(connection, rows_sql, quote(name), kind, knots)
            for (name, kind), knots in zip(self.types.items(), self.knots, strict=False)
        ]
        tests = np.array(exact_counts(connection, rows_sql, self.tests), np.int64)
        types = {name: kind.sql for name, kind in self.types.items()}
        return Counted(groups, tests, fingerprint(connection, rows_sql, types))


def _bounded(column: str, kind: ColumnType) -> str:
    """A file's longest text is not known yet. A column that has too long a one is left out."""
    is_text = kind.family is Family.TEXT
    return kind.export_sql(
        f"if(strlen({column}) > {MAX_TEXT_BYTES}, NULL, {column})" if is_text else column
    )


def _count(
    connection: Connection, rows_sql: str, column: str, kind: ColumnType, knots: pa.Array | None
) -> pa.Table:
    values = f"(SELECT {kind.ordered_sql(column)} AS k FROM {rows_sql})"
    query = f"SELECT {kind.export_sql('k')} AS v, count(*) AS n FROM {values}"
    if knots is None:
        return connection.sql(f"{query} GROUP BY k").to_arrow_table()
    with registered(connection, pa.table({"knot": knots})) as listed:
        wanted = f"SELECT {kind.ordered_sql(f'CAST(knot AS {kind.sql})')} FROM {listed}"
        return connection.sql(
            f"{query} WHERE k IS NULL OR k IN ({wanted}) GROUP BY k"
        ).to_arrow_table()
