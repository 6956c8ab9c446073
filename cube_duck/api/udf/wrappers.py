"""Create the Python UDFs that the macros call, and find the connection that a token stands for."""

from __future__ import annotations

import inspect
import itertools
import json
import weakref
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache
from typing import Any

import duckdb
from duckdb import DuckDBPyConnection as Connection

from cube_duck.api.handle import Cube
from cube_duck.api.udf import dialogue
from cube_duck.api.udf.signatures import FILTERS, FLAGS, FUNCTIONS, arrow_type, sql_type
from cube_duck.database import uncommitted
from cube_duck.database.callers import Question, SqlCaller
from cube_duck.errors import CubeError
from cube_duck.querying.estimating.selectivity import estimate_column
from cube_duck.querying.models.session import Call, Session
from cube_duck.support.lazy import pa

_next_token = itertools.count(1)
_sessions: weakref.WeakKeyDictionary[Connection, tuple[int, Session]] = weakref.WeakKeyDictionary()
_connections: weakref.WeakValueDictionary[int, Connection] = weakref.WeakValueDictionary()
_default: list[Connection] = []


def is_known(connection: Connection) -> bool:
    return connection in _sessions


def enrol(connection: Connection) -> tuple[int, Session]:
    if connection not in _sessions:
        _sessions[connection] = next(_next_token), Session()
    token, session = _sessions[connection]
    _connections[token] = connection
    return token, session


def find(token: int) -> tuple[Connection, Session]:
    connection = _connections.get(token)
    if connection is None:  # only the default connection outlives its Python object
        _default[:] = [connection := duckdb.default_connection()]
        _connections[token] = connection
        enrol(connection)
    return connection, _sessions[connection][1]


def create_udfs(cursor: Any) -> None:
    def create(name: str, udf: Any, parameters: str, returns: str, **options: Any) -> None:
        types = parameters.split() if parameters else None
        cursor.create_function(name, udf, types, returns, null_handling="special", **options)

    # Without side effects, EXPLAIN and PREPARE would train.
    started = "INTEGER VARCHAR VARCHAR VARCHAR"
    create("cube_duck_start", _start, started, "VARCHAR", type="arrow", side_effects=True)
    create("cube_duck_start_filter", _start, started, "VARCHAR", type="arrow")
    create("cube_duck_resume", dialogue.resume, "BIGINT VARCHAR[]", "VARCHAR")
    create("cube_duck_tables", _tables, "INTEGER VARCHAR", "VARCHAR[]")
    create("cube_duck_tables_near", _tables_near, "INTEGER VARCHAR VARCHAR", "VARCHAR[]")
    create("cube_duck_digests", _digests, "INTEGER VARCHAR[]", "VARCHAR")
    for name, signature in FUNCTIONS.items():
        kinds = " ".join(
            ["INTEGER", *("BOOLEAN" if p in FLAGS else "VARCHAR" for p in signature.parameters)]
        )
        if name in FILTERS:
            create(
                f"cube_duck_quick_{name}",
                _quick_filter(name),
                f"{kinds} VARCHAR",
                "DOUBLE",
                type="arrow",
            )
        elif signature.is_quick:
            create(f"cube_duck_quick_{name}", _quick(name), kinds, "DOUBLE", side_effects=True)
        returns = cursor.sqltype(sql_type(signature.returns))
        create(f"cube_duck_{name}", _result(name), "VARCHAR", returns, type="arrow")
        # A connection's macro hides this, so only an unregistered cursor gets here.
        create(f"cube_{name}", _unregistered, "", "VARCHAR", side_effects=True)


def _call(
    token: int, name: str, listed: Sequence[Any], answers: dict[str, str], digests: str = ""
) -> Any:
    signature, (connection, session) = FUNCTIONS[name], find(token)
    arguments, options = listed[: len(signature.arguments)], listed[len(signature.arguments) :]
    if None in arguments and not signature.writes:
        return None
    seen = uncommitted.read_digests(digests) if signature.trains else None
    cube = Cube(
        session, lambda: SqlCaller(connection, answers, seen), session.device, session.learner
    )
    given = zip(signature.options, options, strict=True)
    return getattr(cube, name)(*arguments, **{o: value for o, value in given if value is not None})


def _start(tokens: Any, names: Any, values: Any, digests: Any) -> Any:
    token, name = tokens[0].as_py(), names[0].as_py()
    rows = list(zip(values.to_pylist(), digests.to_pylist(), strict=True))
    queries = dialogue.start(
        lambda row, answers: _call(token, name, json.loads(row[0]), answers, row[1]), rows
    )
    return pa.array(queries, pa.string())


@cache
def _result(name: str) -> Callable[[Any], Any]:
    def result(plans: Any) -> Any:
        if (plan := plans[0].as_py()) is None:
            return pa.nulls(len(plans), pa.float64())
        return pa.array(dialogue.result(plan), arrow_type(FUNCTIONS[name].returns))

    return result


@cache
def _quick(name: str) -> Callable[..., Any]:
    def estimate(token: int, *values: Any) -> Any:
        with suppress(Question):
            return _call(token, name, values, {})

    # DuckDB reads a UDF's parameters from its signature.
    names, kind = ("token", *FUNCTIONS[name].parameters), inspect.Parameter.POSITIONAL_OR_KEYWORD
    vars(estimate)["__signature__"] = inspect.Signature([inspect.Parameter(n, kind) for n in names])
    return estimate


@cache
def _quick_filter(name: str) -> Callable[..., Any]:
    def estimate(tokens: Any, models: Any, predicates: Any, _databases: Any) -> Any:
        token, columns = tokens[0].as_py(), (models.to_pylist(), predicates.to_pylist())
        connection, session = find(token)
        call = Call(session, SqlCaller(connection, {}))
        rows: list[float | None] = [None] * len(models)
        with suppress(Question):
            for model in {*columns[0]} - {None} if session.learner else ():
                own = (text for other, text in zip(*columns, strict=True) if other == model)
                session.learner.before_queries(call, own, model)
            rows = estimate_column(call.allow_lag(), *columns, as_share=name == "selectivity")
        return pa.array(rows, pa.float64())

    return estimate


def _tables(token: int, _database: str) -> list[str]:
    with find(token)[0].cursor() as cursor:
        return list(uncommitted.stored_tables(cursor))


def _tables_near(token: int, name: str, values: str) -> list[str]:
    if name == "analyze":
        return _tables(token, "")
    connection, session = find(token)
    entries = session.library.entries(SqlCaller(connection, {}))
    with connection.cursor() as cursor:
        return uncommitted.tables_near(
            cursor,
            values,
            {e.name: [table.name for table in e.tables] for e in entries},
            name == "train_join",
        )


def _digests(token: int, tables: list[str]) -> str:
    with find(token)[0].cursor() as cursor:
        return uncommitted.digests_query(cursor, set(tables))


def _unregistered(*_arguments):  # type: ignore[no-untyped-def]  # DuckDB would read the annotation
    raise CubeError(
        "The cube_* functions belong to one connection, and this cursor or connection has not got "
        "them. Call cube_duck.register() on it; docs/tools.md has the line for each tool."
    )
