"""Letting DuckDB interpret what the fast path cannot, which gives its exact semantics."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace

import duckdb
import numpy as np
import pyarrow as pa
from duckdb import DuckDBPyConnection as Connection

from cube_duck.caching import BoundedCache
from cube_duck.database.connection import Caller, registered, scalar, set_time_zone, transaction
from cube_duck.database.names import quote
from cube_duck.database.types import ColumnType, column_type, find_type
from cube_duck.database.values import Values, keys_as_arrow
from cube_duck.errors import InvalidSQL, UnsupportedSQL, excerpt, first_line
from cube_duck.model.region import Key, Region
from cube_duck.model.table import Column
from cube_duck.query.functions import Functions
from cube_duck.query.lexer import Token
from cube_duck.query.literals import Position, position_of, type_to_compare_as
from cube_duck.query.probes import literal_keys, with_probes

_PLACE = "cube_duck_place"
_MAY_NEED_TIME_ZONE = re.compile("tz|zone|to_timestamp|strptime", re.IGNORECASE)
_CACHED_WEIGHT = 500_000  # cuts and characters, in all


class Memory:
    """What one connection's evaluations remember between calls."""

    def __init__(self) -> None:
        self.functions = Functions()
        self.regions: BoundedCache[object, Region] = BoundedCache(_CACHED_WEIGHT)


class Evaluator:
    def __init__(self, caller: Caller, memory: Memory) -> None:
        self._caller = caller
        self._memory = memory

    def require_deterministic(self, functions: set[str], text: str) -> bool:
        """Refuse functions whose results vary. Returns whether all are built in."""
        return self._memory.functions.check(self._caller, functions, text)

    def is_true(self, condition: str, built_in: bool) -> bool:
        with self._cursor(condition, self._time_zone(condition, built_in)) as cursor:
            return bool(scalar(cursor, _one_select(cursor, f"SELECT count(*) WHERE {condition}")))

    def region(
        self, column: Column, condition: str, tokens: Sequence[Token], built_in: bool
    ) -> Region:
        """The values, and NULL, for which a condition on the column is true."""
        time_zone = self._time_zone(column.type + condition, built_in)
        key = column, condition, time_zone
        region = self._memory.regions.get(key)
        if region is None:
            region = self._evaluate(column, condition, literal_keys(column, tokens), time_zone)
            if built_in:  # a user's macro can be redefined
                self._memory.regions.put(key, region, 200 + len(region) + len(condition))
        return region

    def positions(
        self, kind: ColumnType, constants: Sequence[str], built_in: bool
    ) -> list[Position] | None:
        """Fold constants to their common type and place them, if that is safe to do here."""
        listed = ", ".join(constants)
        values_sql = f"(SELECT unnest([{listed}]) AS v)"
        with self._cursor(listed, self._time_zone(kind.sql + listed, built_in)) as cursor:
            common = find_type(scalar(cursor, _one_select(cursor, f"SELECT typeof([{listed}][1])")))
            if common is None:
                return None
            common = type_to_compare_as(kind, common)
            export = common.export_sql(f"CAST(v AS {common.sql})")
            folded = cursor.sql(f"SELECT {export} FROM {values_sql}").to_arrow_table()[0]
        if folded.null_count or len(folded) != len(constants):
            return None
        values = Values.decode(folded, common)
        positions = [position_of(kind, common, key) for key in values.keys[values.codes].tolist()]
        return [position for position in positions if position] if all(positions) else None

    def _evaluate(
        self, column: Column, condition: str, literals: Sequence[Key], time_zone: str | None
    ) -> Region:
        if literals:
            probed = replace(column, marginal=with_probes(column.marginal, literals))
            # The expression need not be defined for values that the table does not hold.
            with suppress(InvalidSQL):
                return self._evaluate(probed, condition, [], time_zone)
        with self._cursor(condition, time_zone) as cursor:
            return _matching_values(cursor, column, condition)

    def _time_zone(self, text: str, built_in: bool) -> str | None:
        # Asking a Python caller for its time zone costs a query on its connection.
        needed = not built_in or _MAY_NEED_TIME_ZONE.search(text)
        return self._caller.context().time_zone if needed else None

    @contextmanager
    def _cursor(self, text: str, time_zone: str | None) -> Iterator[Connection]:
        with self._caller.cursor() as cursor, explained_errors(text):
            if time_zone:
                set_time_zone(cursor, time_zone)
            with transaction(cursor, "READ ONLY"):
                yield cursor


@contextmanager
def explained_errors(text: str) -> Iterator[None]:
    try:
        yield
    except (duckdb.Error, UnicodeError) as error:
        raise InvalidSQL(f"DuckDB cannot evaluate {excerpt(text)}: {first_line(error)}") from error


def _one_select(cursor: Connection, sql: str) -> str:
    """A second opinion, in case our lexer and DuckDB's disagree on where the user's text ends."""
    if len(cursor.extract_statements(sql)) != 1:
        raise UnsupportedSQL(f"Expected a single condition, but found more in {excerpt(sql)}.")
    return sql


def _matching_values(cursor: Connection, column: Column, condition: str) -> Region:
    kind = column_type(column.type)
    keys = column.marginal.keys
    values = keys_as_arrow(keys, kind)
    values = pa.concat_arrays([values, pa.nulls(1, values.type)])
    kept = pa.table({"v": values, "i": np.arange(len(values))})
    collate = f" COLLATE {quote(*column.collation.split('.'))}" if column.collation else ""
    with registered(cursor, kept) as name:
        # OFFSET keeps the filter out of the Arrow scan, whose comparisons differ on NaN.
        value = f"CAST(v AS {kind.sql}){collate} AS {quote(column.name)}"
        rows = f"(SELECT i AS {_PLACE}, {value} FROM {name} OFFSET 0)"
        query = _one_select(cursor, f"SELECT {_PLACE} FROM {rows} WHERE {condition}")
        places = cursor.sql(query).to_arrow_table()[0].to_numpy()
    matches = np.zeros(len(keys) + 1, dtype=bool)
    matches[places] = True
    return column.marginal.region_of(matches[:-1], bool(matches[-1]))
