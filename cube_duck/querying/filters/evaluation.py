"""Let DuckDB evaluate whatever is more than a comparison with literals."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Hashable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import replace

import duckdb
import numpy as np
from duckdb import DuckDBPyConnection as Connection

from cube_duck.database.bind_only import error_in, functions_in
from cube_duck.database.callers import Caller
from cube_duck.database.catalog import is_binary
from cube_duck.database.connection import arrow_table, registered, scalar, scratch
from cube_duck.database.context import Context
from cube_duck.database.names import quote
from cube_duck.database.settings import scratch_settings, settings_that_affect
from cube_duck.database.types import ColumnType, Family, column_type, find_type, float_key
from cube_duck.database.values import Values, keys_as_arrow
from cube_duck.errors import InvalidSQL, UnsupportedSQL, excerpt, first_line
from cube_duck.model import region as regions
from cube_duck.model.region import Key, Region
from cube_duck.model.table import Column, RowWeights
from cube_duck.querying.filters.columns import Modelled, modelled_in
from cube_duck.querying.filters.functions import Functions
from cube_duck.querying.filters.literals import (
    Position,
    at,
    may_lose_digits,
    position_of,
    type_to_compare_as,
)
from cube_duck.querying.filters.probes import literal_keys, with_probes
from cube_duck.querying.filters.synthetic import SyntheticColumn, SyntheticTable
from cube_duck.querying.sql.expressions import (
    COMPARISONS,
    ConstantQuery,
    Expression,
    FunctionCall,
    Literal,
    Verbatim,
    Window,
    as_written,
)
from cube_duck.support.caching import BoundedCache
from cube_duck.support.lazy import pa

_PLACE = "cube_duck_place"
_CACHED_WEIGHT = 500_000  # cuts and characters, in all
_READS_OTHER_ROWS = re.compile('"LOGICAL_(AGGREGATE_AND_GROUP_BY|UNNEST|WINDOW)"')
_READS_A_TABLE = re.compile('"LOGICAL_(GET|[A-Z_]*JOIN|CROSS_PRODUCT)"')


class EvaluationCache:
    """One connection's evaluations remember functions and regions between calls."""

    def __init__(self) -> None:
        self.functions = Functions()
        self.regions: BoundedCache[object, tuple[Region, bool]] = BoundedCache(_CACHED_WEIGHT)


class Evaluator:
    """An evaluator computes expressions as the caller's connection would."""

    def __init__(self, caller: Caller, memory: EvaluationCache) -> None:
        self._asked = caller
        self._memory = memory
        self.has_been_used = False  # if so, a result may depend on settings or the clock

    @property
    def _caller(self) -> Caller:
        self.has_been_used = True
        return self._asked

    def require_deterministic(self, functions: set[str], text: str) -> None:
        self._memory.functions.require_deterministic(self._caller, functions, text)

    def require_evaluable(self, expression: Expression) -> None:
        self._meaning(expression)

    def has_default_collation(self) -> bool:
        return not is_binary(*self._caller.settings(["default_collation"]))

    def change(self, context: Context) -> str | None:
        return context.change(self._caller)

    def is_true(self, condition: Expression) -> bool:
        """Decide a condition that names no column."""
        self._plan(f"SELECT {(sql := condition.sql())}", text := as_written(condition))
        return self._value(f"CASE WHEN {sql} THEN 1 ELSE 0 END", text) == "1"

    def number(self, constant: Expression) -> float | None:
        self._plan(f"SELECT {(sql := constant.sql())}", text := as_written(constant))
        value = self._value(f"concat(({sql})::DOUBLE, ' ')", text).strip()
        return float(value) if value else None

    def region(self, column: Column, condition: Expression) -> tuple[Region, bool]:
        """Return the values, and NULL, for which a condition is true, and whether that is exact."""
        query, key = self._meaning(condition)
        if (found := self._memory.regions.get(key)) is None:
            sql, literals = condition.sql(), literal_keys(column, condition)
            with (
                self._caller.reader(query, rows=False) as connection,
                explained_errors(as_written(condition)),
            ):
                region = _region(connection, column, sql, literals)
                is_exact = column.marginal.is_complete and _ignores_signs(connection, column, sql)
            found = region, is_exact
            if key:
                self._memory.regions.put(key, found, 200 + len(region) + len(sql))
        return found

    def weights(self, table: SyntheticTable, condition: Expression) -> RowWeights:
        """Return the share of each part of a model for which a condition is true."""
        _, key = self._meaning(condition)
        if (weights := table.weights.get(key)) is None:
            places = [column.place for column in modelled_in(condition)]
            passing = self.passing(list(map(table.column, places)), condition)
            weights = table.rows.weights_of(passing, places)
            if key:
                table.weights.put(key, weights, 2 * table.rows.size)
        return weights

    def passing(self, columns: Sequence[SyntheticColumn], condition: Expression) -> np.ndarray:
        """Return for each synthetic row whether a condition is true."""
        sql = f"coalesce(TRY(({condition.sql()})::BOOLEAN), false)"
        return np.asarray(self._over_rows(columns, sql, condition).to_numpy())

    def values(
        self, columns: Sequence[SyntheticColumn], expression: Expression, is_collated: bool
    ) -> tuple[Values, ColumnType]:
        """Return an expression's value in each synthetic row, and its type.

        Texts that a collation takes for equal come back as one of them.
        """
        (query, _), sql = self._meaning(expression), expression.sql()
        with (
            self._caller.reader(query, rows=False) as connection,
            explained_errors(as_written(expression)),
        ):
            kind = find_type(str(connection.sql(query).types[0])) or column_type("VARCHAR")
        value = f"TRY({sql})" if columns else f"({sql})"
        value = f"min({value}) OVER (PARTITION BY {value})" if is_collated else value
        exported = self._over_rows(
            columns, kind.export_sql(f"CAST({value} AS {kind.sql})"), expression
        )
        return Values.decode(exported, kind), kind

    def positions(
        self, kind: ColumnType, constants: Sequence[str], comparison: Expression
    ) -> list[Position] | None:
        """Fold constants to their common type and place them, if that is safe to do here."""
        listed, text = f"[{', '.join(constants)}]", as_written(comparison)
        if comparison.find(FunctionCall):
            self._plan(f"SELECT {listed}", text)
        common = find_type(self._value(f"typeof({listed}[1])", text))
        if common is None or may_lose_digits(kind, common):
            return None
        common = type_to_compare_as(kind, common)
        # The caller's connection gives the values: it alone has the variables and TEMP macros.
        texts = self._value(f"to_json({listed}::{common.sql}[]::VARCHAR[])", text)
        export = common.export_sql(f"CAST(v AS {common.sql})")
        query = f"SELECT {export} AS v FROM (SELECT unnest(?::VARCHAR[]) AS v)"
        with scratch() as connection, explained_errors(text):
            folded = arrow_table(connection, query, [json.loads(texts)])[0]
        if folded.null_count or len(folded) != len(constants):
            return None
        values = Values.decode(folded, common)
        positions = [position_of(kind, common, key) for key in values.keys[values.codes].tolist()]
        return [position for position in positions if position] if all(positions) else None

    def _over_rows(
        self, columns: Sequence[SyntheticColumn], sql: str, expression: Expression
    ) -> pa.ChunkedArray:
        """Run `sql`, which puts the expression in TRY, since synthetic rows may make it fail."""
        query, _ = self._meaning(expression)
        arrays = {f"v{number}": column.as_arrow() for number, column in enumerate(columns)}
        rows = pa.table({"i": np.arange(len(columns[0].values.codes) if columns else 1), **arrays})
        pairs = zip(arrays, columns, strict=True)
        typed = "".join(f", {_typed(name, synthetic.column)}" for name, synthetic in pairs)
        with (
            self._reader(query, expression) as connection,
            explained_errors(as_written(expression)),
            registered(connection, rows) as name,
        ):
            query = f"SELECT {_PLACE}, {sql} FROM (SELECT i AS {_PLACE}{typed} FROM {name})"
            result = arrow_table(connection, _one_select(connection, query))
        places = result[0].to_numpy()
        return result[1] if (np.diff(places) > 0).all() else result[1].take(places.argsort())

    def _reader(self, query: str, expression: Expression) -> AbstractContextManager[Connection]:
        """Spare the milliseconds that a cursor takes, where mere operators need none."""
        names = settings_that_affect(query)
        is_plain = all(
            not isinstance(node, FunctionCall | Window | Verbatim)
            and node.operator not in ("cast", "collate")
            for node in expression.walk()
        )
        if is_plain and self._caller.settings(names) == [scratch_settings()[n] for n in names]:
            return scratch()
        return self._caller.reader(query, rows=False)

    def _meaning(self, expression: Expression) -> tuple[str, Hashable]:
        """Return a query of the expression, and a key for its results if they last."""
        columns, sql = [found.column for found in modelled_in(expression)], expression.sql()
        _require_plain_intervals(expression)
        row = ", ".join(_typed("NULL", column) for column in columns) or "1"
        query = f"SELECT {sql} FROM (SELECT {row})"
        has_calls = any(isinstance(node, FunctionCall | Window) for node in expression.walk())
        plan = ""
        if has_calls:  # a long list has been checked, and would look like a table
            bare = expression.map_leaves(
                lambda n: Literal("NULL") if isinstance(n, ConstantQuery) else n
            )
            plan = self._plan(f"SELECT {bare.sql()} FROM (SELECT {row})", as_written(expression))
        if plan and not self._memory.functions.are_lasting(functions_in(plan)):
            return query, None
        settings = settings_that_affect(query + plan if "ZONE" in plan else query)
        return query, (*columns, sql, hash(plan), *self._caller.settings(settings))

    def _value(self, expression: str, text: str) -> str:
        # DuckDB 1.x applies this setting while it parses, but not to a text that it only binds.
        if "/" in expression and self._caller.settings(["integer_division"]) == ["true"]:
            query = f"SELECT ({expression})::VARCHAR"
            with self._caller.reader(query, rows=False) as connection, explained_errors(text):
                return str(scalar(connection, _one_select(connection, query)))
        return self._caller.value(expression, text)

    def _plan(self, query: str, text: str) -> str:
        """Return the plan, with macros written out. Refuses what is not deterministic."""
        [plan] = self._caller.plans([query])
        if error := error_in(plan):
            if "Function with name" in error:
                raise UnsupportedSQL(f"Cannot estimate {excerpt(text)}: {error.splitlines()[0]}")
            raise InvalidSQL(f"DuckDB cannot evaluate {excerpt(text)}: {error.splitlines()[0]}")
        if _READS_A_TABLE.search(plan):
            raise UnsupportedSQL(
                f"Cannot estimate {excerpt(text)}: it calls a macro with a subquery, which is not "
                "deterministic. Put its value in as a literal."
            )
        if _READS_OTHER_ROWS.search(plan):
            raise InvalidSQL(f"Cannot estimate {excerpt(text)}: it aggregates or unnests.")
        self.require_deterministic(functions_in(plan), text)
        return plan


@contextmanager
def explained_errors(text: str) -> Iterator[None]:
    try:
        yield
    except (duckdb.Error, UnicodeError) as error:
        raise InvalidSQL(f"DuckDB cannot evaluate {excerpt(text)}: {first_line(error)}") from error


def _require_plain_intervals(expression: Expression) -> None:
    """Refuse more than comparisons of an INTERVAL: a model has its length, but not its parts."""
    for node in expression.walk():
        has_interval = any(
            isinstance(n, Modelled) and n.column.type == "INTERVAL" for n in node.operands
        )
        if has_interval and node.operator not in COMPARISONS:
            raise UnsupportedSQL(
                f"Cannot estimate {excerpt(as_written(node))}: an INTERVAL can only be compared. "
                "Train again with this expression among the columns."
            )


def _one_select(cursor: Connection, sql: str) -> str:
    """Make sure that DuckDB agrees with our lexer on where the user's text ends."""
    if len(cursor.extract_statements(sql)) != 1:
        raise UnsupportedSQL(f"Expected a single condition, but found more in {excerpt(sql)}.")
    return sql


def _typed(value: str, column: Column) -> str:
    collate = f" COLLATE {quote(*column.collation.split('.'))}" if column.collation else ""
    return f"CAST({value} AS {column_type(column.type).sql}){collate} AS {quote(column.name)}"


def _region(
    connection: Connection, column: Column, condition: str, literals: Sequence[Key]
) -> Region:
    if literals:
        probed = replace(column, marginal=with_probes(column.marginal, literals))
        plain = _matching_values(connection, column, condition)  # raises the errors that count
        # The expression need not be defined for values that the table does not hold, and TRY
        # takes no subquery, such as that of `= ANY`.
        for attempt in f"TRY({condition})", condition:
            with suppress(duckdb.Error):
                return _matching_values(connection, probed, attempt)
        return plain
    return _matching_values(connection, column, condition)


def _ignores_signs(connection: Connection, column: Column, condition: str) -> bool:
    """Tell whether a condition treats -0.0 and -NaN like 0 and NaN, whose keys they share."""
    if column_type(column.type).family is not Family.FLOAT:
        return True
    marginal = column.marginal
    held = [x for x in (0.0, math.nan) if marginal.spans(regions.between(*at(float_key(x))))]
    signed = pa.array([math.copysign(x, sign) for x in held for sign in (1, -1)], pa.float64())
    with suppress(duckdb.Error):
        matches = _matches(connection, column, condition, signed) if held else np.zeros(0)
        return bool((matches[::2] == matches[1::2]).all())
    return False


def _matching_values(cursor: Connection, column: Column, condition: str) -> Region:
    values = keys_as_arrow(column.marginal.values, column_type(column.type))
    matches = _matches(
        cursor, column, condition, pa.concat_arrays([values, pa.nulls(1, values.type)])
    )
    return column.marginal.region_of(matches[:-1], bool(matches[-1]))


def _matches(cursor: Connection, column: Column, condition: str, values: pa.Array) -> np.ndarray:
    with registered(cursor, pa.table({"v": values, "i": np.arange(len(values))})) as name:
        # OFFSET keeps the filter out of the Arrow scan, whose comparisons differ on NaN.
        rows = f"(SELECT i AS {_PLACE}, {_typed('v', column)} FROM {name} OFFSET 0)"
        query = _one_select(cursor, f"SELECT {_PLACE} FROM {rows} WHERE {condition}")
        places = arrow_table(cursor, query)[0].to_numpy()
    matches = np.zeros(len(values), dtype=bool)
    matches[places] = True
    return matches
