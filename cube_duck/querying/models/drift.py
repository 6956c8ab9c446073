"""Allow for the rows that a table has gained or lost, until its model is refreshed.

Estimates warn, and the planner scales its sizes. Both look for new rows past either end of a
column's trained range, which DuckDB's zone maps find without reading the old rows.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import duckdb

from cube_duck.database.callers import Caller
from cube_duck.database.connection import arrow_table
from cube_duck.database.context import Context
from cube_duck.database.names import TableName, quote, quote_text
from cube_duck.database.types import TEXTS, column_type
from cube_duck.database.values import Values
from cube_duck.errors import CubeWarning
from cube_duck.model import region as regions
from cube_duck.model.description import Source
from cube_duck.model.joins.schema import take_filter
from cube_duck.model.marginal import span_rows
from cube_duck.model.region import Key, Region
from cube_duck.model.table import Column, Selection
from cube_duck.querying.sources.changes import RowCount, row_count_change, stale_message
from cube_duck.storage.readings import LastReading

MOST_DRIFT = 0.2  # of the rows; beyond that, estimates warn and joins are left to DuckDB


class _OutOfRange(NamedTuple):
    """Some new rows lie past one end of a column's trained range, from `low` to `high`."""

    rows: int
    low: Key = 0
    high: Key = 0

    def rows_in(self, region: Region) -> float:
        """Return those in a region, taking them to be evenly spread."""
        covered = regions.intersection(region, (regions.before(self.low), regions.after(self.high)))
        keys = sum(b[1] + b[2] - a[1] - a[2] for a, b in regions.intervals(covered))
        return max(self.rows * keys / (self.high - self.low + 1), 1) if keys and self.rows else 0


class _Size(NamedTuple):
    rows: int
    out_of_range: dict[tuple[int, bool], _OutOfRange]  # by column, and whether it is the upper one


class Drift:
    """A drift follows how one of a model's tables has changed in size and range."""

    def __init__(
        self, source: Source, table: TableName, columns: Sequence[Column], context: Context | None
    ) -> None:
        self._source = source
        self._table = table
        self._columns = columns
        self._context = context
        self._lapse = LastReading[str]()
        self.row_count = RowCount(source, table)
        self._last_size = _Size(source.row_count, {})
        self._has_warned = False

    def warn_once(self, caller: Caller, model: str, selection: Selection) -> None:
        """Warn if the table has drifted far, or the selection reaches into rows that are new."""
        rows = self.row_count.if_stored(caller)
        context = None if self._has_warned else self._context
        lapse = context and self._lapse.get(caller, lambda: context.change(caller) or "")
        if (rows == self._source.row_count and not lapse) or self._has_warned:
            return
        size = self._size(rows)
        reason = f"{self._source.name} is a view, and {lapse}" if lapse else self._excess(size)
        for place, region in (item for box in selection.boxes for item in box.items()):
            if not reason and self._new_rows(caller, size, place, region):
                name = f"{self._source.name}.{self._columns[place].name}"
                reason = f"the filter on {name} reaches rows past those that it was trained on"
        if reason:
            self._has_warned = True
            warnings.warn(stale_message(model, reason), CubeWarning, stacklevel=5)

    def excess(self, caller: Caller) -> str | None:
        """Say how the table has drifted, if that is too far to plan with its model."""
        return self._excess(self._size(self.row_count.now(caller)))

    def adjusted(self, caller: Caller, selection: Selection) -> tuple[Selection, float]:
        """Return a selection and a factor for its rows, that stand for the table as it is now."""
        size, trained = self._size(self.row_count.now(caller)), self._source.row_count
        factor = size.rows / trained
        for place in selection.boxes[0] if selection.boxes and factor > 1 else ():
            others, region = take_filter(selection.boxes, place)
            if others is not selection.boxes and (
                new := self._new_rows(caller, size, place, region)
            ):
                old = span_rows(self._columns[place].marginal.spans(region))
                if new > old:  # the model knows little of them, so take them for a fair sample
                    return selection._replace(boxes=others), (old + new) / trained
                factor = max(factor, 1 + new / old)
        return selection, factor

    def _excess(self, size: _Size) -> str | None:
        then = self._source.row_count
        if abs(size.rows - then) <= MOST_DRIFT * then:
            return None
        return f"{row_count_change(self._source, size.rows)}, a drift of over {MOST_DRIFT:.0%}"

    def _size(self, rows: int) -> _Size:
        if (size := self._last_size).rows != rows:
            size = self._last_size = _Size(rows, {})
        return size

    def _new_rows(self, caller: Caller, size: _Size, place: int, region: Region) -> float:
        if size.rows <= self._source.row_count:
            return 0
        return sum(end.rows_in(region) for end in self._ends_passed(caller, size, place, region))

    def _ends_passed(
        self, caller: Caller, size: _Size, place: int, region: Region
    ) -> Iterator[_OutOfRange]:
        column, values = self._columns[place], regions.intersection(region, regions.NOT_NULL)
        kind, keys = column_type(column.type), column.marginal.keys
        if (
            not values
            or not keys
            or kind.family in TEXTS
            or column.name not in self._source.column_names
        ):
            return
        reaches = values[0] < regions.before(keys[0]), values[-1] > regions.after(keys[-1])
        for is_upper in (side for side in (False, True) if reaches[side]):
            if (place, is_upper) not in size.out_of_range:
                size.out_of_range[place, is_upper] = self._count_past_end(caller, column, is_upper)
            yield size.out_of_range[place, is_upper]

    def _count_past_end(self, caller: Caller, column: Column, is_upper: bool) -> _OutOfRange:
        kind, name = column_type(column.type), quote(column.name)
        last = kind.text(column.marginal.keys[-1 if is_upper else 0])
        end = f"CAST({quote_text(last)} AS {kind.sql})"
        ends = ", ".join(
            kind.export_sql(f"CAST({extreme}({name}) AS {kind.sql})") for extreme in ("min", "max")
        )
        past = f"{name} {'>' if is_upper else '<'} {end}"
        query = f"SELECT count(*), {ends} FROM {self._table.sql} WHERE {past}"
        with suppress(duckdb.Error), caller.cursor() as cursor:
            rows, *found = arrow_table(cursor, query).columns
            if keys := Values.decode_all(found, kind).keys.tolist():
                return _OutOfRange(rows[0].as_py(), keys[0], keys[-1])
        return _OutOfRange(0)
