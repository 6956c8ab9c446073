"""From the two passes over a source to what training learns from: marginals and a sample."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from duckdb import DuckDBPyConnection as Connection

from cube_duck.database.catalog import collation
from cube_duck.database.types import Family
from cube_duck.database.values import Values, keys_as_arrow
from cube_duck.errors import TrainingError
from cube_duck.lazy import pa
from cube_duck.model.sample import TableSample
from cube_duck.model.table import Column
from cube_duck.sampling import marginals
from cube_duck.sampling.fingerprints import Fingerprint
from cube_duck.sampling.passes import Counting, Drawing
from cube_duck.sampling.pieces import LocalScanner, Piece, Scanner, file_pieces
from cube_duck.sampling.reader import TableScan, without_long_texts

TEST_ROWS = 4_000  # enough for quantiles as close as the narrowest test query's

MakeTests = Callable[[TableScan, "pa.Table"], Sequence[str]]  # predicates, from some random rows
Encode = Callable[[Column, Values], tuple[Column, np.ndarray]]


@dataclass(frozen=True)
class Reading:
    scan: TableScan  # with the columns that could be modelled in the end
    sample: TableSample
    extras: list[pa.ChunkedArray]  # in the sample's rows
    test_counts: list[int]
    fingerprint: Fingerprint


def as_ranks(column: Column, values: Values) -> tuple[Column, np.ndarray]:
    rows = column.marginal.total_rows
    return column, values.ranks(column.marginal).astype(np.min_scalar_type(-rows))


def read_sample(
    connection: Connection,
    scan: TableScan,
    rows: float,
    seed: int,
    extras: Sequence[str] = (),
    make_tests: MakeTests | None = None,
    scanner: Scanner | None = None,
    encode: Encode = as_ranks,
) -> Reading:
    scanner = scanner or LocalScanner(connection)
    pieces = file_pieces(scan.files, len(scan.types)) or [Piece(scan.row_count, scan.sql)]
    share, test_share = rows / scan.row_count, TEST_ROWS / scan.row_count if make_tests else 0
    drawn = scanner.scan(Drawing(scan.types, extras, share, test_share, seed), pieces)
    if not len(drawn.sample) and encode is as_ranks:
        raise TrainingError(f"The sample of {scan.label!r} is empty. Raise sample_rows.")
    arrays, names, outlines, test_rows = (
        drawn.sample.columns,
        list(scan.types),
        drawn.outlines,
        drawn.test_rows,
    )
    del drawn
    scan = without_long_texts(
        scan, {n: own.longest for n, own in zip(names, outlines, strict=False)}
    )
    places, most_kept = list(map(names.index, scan.types)), marginals.kept_values(len(scan.types))
    tests = make_tests(scan, test_rows.select(places)) if make_tests else []

    knots = []
    for place, kind in zip(places, scan.types.values(), strict=True) if share < 1 else ():
        is_countable = outlines[place].distinct <= marginals.MAX_GROUPS
        keys = (
            []
            if is_countable
            else marginals.knots_of(Values.decode(arrays[place], kind), most_kept)
        )
        knots.append(None if is_countable else keys_as_arrow(keys + outlines[place].extremes, kind))
    counted = scanner.scan(Counting(scan.types, knots, tests), pieces)

    encoded = []
    for number, (place, (name, kind)) in enumerate(zip(places, scan.types.items(), strict=True)):
        values, arrays[place] = Values.decode(arrays[place], kind), None
        if share >= 1:
            marginal = marginals.summarise(*values.tally(), most_kept)
        else:
            groups = counted.groups[number]
            tally = Values.decode(groups["v"], kind).tally(groups["n"].to_numpy())
            marginal = (
                marginals.summarise(*tally, most_kept)
                if knots[number] is None
                else marginals.around_knots(
                    *tally, values, kind, scan.row_count, outlines[place].distinct
                )
            )
        if marginal.total_rows != scan.row_count:
            raise TrainingError(
                f"{scan.label!r} changed while it was being read. Train again, or on a copy of it."
            )
        declared = (
            collation(connection, scan.sql, name)
            if kind.family is Family.TEXT and not scan.files
            else ""
        )
        encoded.append(encode(Column(name, kind.sql, declared, marginal), values))
    sample = TableSample(*map(tuple, zip(*encoded, strict=True)))
    return Reading(scan, sample, arrays[len(names) :], counted.tests.tolist(), counted.fingerprint)
