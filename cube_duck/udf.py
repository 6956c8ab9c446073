"""The SQL functions: TEMP macros over Python UDFs.

Only a macro can take named options and see the caller's USE, time zone and TEMP tables. It also
passes a token that stands for the connection. So the UDFs are plain module-level functions that
hold no connection: they keep no file locked, and they outlive the connection that created them,
where a freed closure would crash the process.
"""

from __future__ import annotations

import itertools
import json
import threading
import types
import weakref
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, get_args, get_origin, get_type_hints, is_typeddict

import duckdb
from duckdb import DuckDBPyConnection as Connection

from cube_duck.database.connection import CONTEXT_SQL, Context, SqlCaller
from cube_duck.handle import Cube
from cube_duck.operations.compare import CompareRow
from cube_duck.operations.execute import ExplainRow
from cube_duck.operations.models import ModelRow
from cube_duck.operations.predicates import EdgeRow, PredicateRow
from cube_duck.operations.selectivity import estimate_one
from cube_duck.operations.session import Call, Session
from cube_duck.operations.subplans import SubplanRow

_TRAINING_OPTIONS = ("columns", "components", "sample_rows", "max_seconds", "seed", "device")
_SQL_TYPES = {
    str: "VARCHAR",
    int: "BIGINT",
    float: "DOUBLE",
    bool: "BOOLEAN",
    datetime: "TIMESTAMP",
}


@dataclass(frozen=True)
class _Function:
    """A SQL function that calls the handle's method of the same name."""

    method: str
    returns: Any
    arguments: tuple[str, ...] = ()
    options: tuple[str, ...] = ()
    writes_model: bool = False  # if so, CALL returns that model's row
    udf: Callable[..., Any] = field(init=False)

    def __post_init__(self) -> None:
        def udf(token: int, context: str, values: str) -> Any:
            cube = Cube(_call(token, Context.from_json(context)))
            named = json.loads(values)
            positional = [named.pop(argument) for argument in self.arguments]
            if None in positional and self.only_reads:
                return None
            return getattr(cube, self.method)(*positional, **named)

        object.__setattr__(self, "udf", udf)

    @property
    def only_reads(self) -> bool:
        return not self.writes_model and self.method != "drop"

    def macros(self, token: int) -> list[str]:
        header = ", ".join([*self.arguments, *(f"{option} := NULL" for option in self.options)])
        create = f"CREATE OR REPLACE TEMP MACRO cube_{self.method}({header}) AS"
        values = ", ".join(f"'{name}': \"{name}\"" for name in (*self.arguments, *self.options))
        call = f"cube_duck_{self.method}({token}, {CONTEXT_SQL}, to_json({{{values}}}))"
        if get_origin(self.returns) is list:  # unnesting a list calls once, a struct once per field
            return [f"{create} TABLE SELECT r.* FROM (SELECT unnest({call}) AS r)"]
        # As a subquery, a call with constant arguments runs once, not once per row around it.
        table = f"SELECT {call} AS cube_{self.method}"
        if self.writes_model:
            listed = f"cube_duck_models({token}, {CONTEXT_SQL}, to_json({{'name': {call}}}))"
            table = f"SELECT r.* FROM (SELECT unnest({listed}) AS r)"
        return [f"{create} (SELECT {call})", f"{create} TABLE {table}"]


_FUNCTIONS = [
    _Function("models", list[ModelRow], options=("name",)),
    _Function(
        "train",
        str,
        ("source",),
        ("name", *_TRAINING_OPTIONS, "method", "workload", "max_bytes"),
        writes_model=True,
    ),
    _Function(
        "train_join",
        str,
        ("name",),
        ("joins", "strategy", *_TRAINING_OPTIONS, "max_bytes"),
        writes_model=True,
    ),
    _Function("refresh", str, ("name",), ("max_bytes",), writes_model=True),
    _Function("drop", str, ("name",)),
    _Function("estimate", float, ("query",), ("model", "check_stale")),
    _Function("join_cardinality", float, ("model", "relations", "predicate")),
    _Function("rewrite", str, ("query",), ("model",)),
    _Function("predicates", list[PredicateRow], ("query",), ("model",)),
    _Function("edges", list[EdgeRow], ("query",)),
    _Function("compare", list[CompareRow], ("query",), ("model",)),
    _Function("subplans", list[SubplanRow], ("query",), ("model",)),
    _Function("optimize", str, ("query",)),
    _Function("explain", list[ExplainRow], ("query",)),
]


def _selectivity(token: int, database: str, time_zone: str, model: str, predicate: str) -> float:
    return estimate_one(_call(token, Context(database, time_zone)), model, predicate, True)


def _cardinality(token: int, database: str, time_zone: str, model: str, predicate: str) -> float:
    return estimate_one(_call(token, Context(database, time_zone)), model, predicate, False)


# These two are on the fast path, so they take no more of the context than they need.
_FILTERS = {"selectivity": _selectivity, "cardinality": _cardinality}

_lock = threading.Lock()
_next_token = itertools.count(1)
_sessions: weakref.WeakKeyDictionary[Connection, tuple[int, Session]] = weakref.WeakKeyDictionary()
_connections: weakref.WeakValueDictionary[int, Connection] = weakref.WeakValueDictionary()


def function_names() -> list[str]:
    return sorted(f"cube_{name}" for name in [*_FILTERS, *(f.method for f in _FUNCTIONS)])


def install(connection: Connection) -> Session:
    """Create the SQL functions for this connection. Doing it again does no harm."""
    with _lock:
        if connection not in _sessions:
            _sessions[connection] = next(_next_token), Session()
        token, session = _sessions[connection]
        _connections[token] = connection
        # On a cursor, so that the caller's ROLLBACK cannot take the UDFs away again.
        with connection.cursor() as cursor:
            _create_udfs(cursor)
    macros = [macro for function in _FUNCTIONS for macro in function.macros(token)]
    macros += [
        f"CREATE OR REPLACE TEMP MACRO cube_{name}(model, predicate) AS cube_duck_{name}("
        f"{token}, current_database(), current_setting('TimeZone'), model, predicate)"
        for name in _FILTERS
    ]
    connection.execute(";\n".join(macros)).fetchall()
    return session


def _create_udfs(cursor: Any) -> None:
    try:
        # DuckDB may fold these while it plans, which is faster. A prepared statement still sees
        # a retrain, because current_database() in the macro makes DuckDB plan it anew each time.
        for name, udf in _FILTERS.items():
            cursor.create_function(
                f"cube_duck_{name}", udf, ["INTEGER", *["VARCHAR"] * 4], "DOUBLE"
            )
    except duckdb.CatalogException:
        return  # all connections to a database share its UDFs
    for function in _FUNCTIONS:
        cursor.create_function(
            f"cube_duck_{function.method}",
            function.udf,
            ["BIGINT", "VARCHAR", "VARCHAR"],
            cursor.sqltype(_sql_type(function.returns)),
            side_effects=True,  # or EXPLAIN and PREPARE would train
            null_handling="special",
        )


def _call(token: int, context: Context) -> Call:
    connection = _connections[token]
    return Call(_sessions[connection][1], SqlCaller(connection, context))


def _sql_type(annotation: Any) -> str:
    if isinstance(annotation, types.UnionType):  # X | None
        return _sql_type(get_args(annotation)[0])
    if get_origin(annotation) is list:
        return _sql_type(get_args(annotation)[0]) + "[]"
    if is_typeddict(annotation):
        fields = get_type_hints(annotation).items()
        return "STRUCT(" + ", ".join(f'"{name}" {_sql_type(kind)}' for name, kind in fields) + ")"
    return _SQL_TYPES[annotation]
