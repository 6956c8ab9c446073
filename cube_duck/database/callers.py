"""Run SQL on behalf of whoever called us, so that it means what it would mean to them.

Most work runs on a *mirror*: a fresh cursor with the caller's search path and settings. It cannot
see TEMP objects or uncommitted changes, so a query is first bound on both sides. Where the plans
differ, a Python caller lends its own connection, and a SQL function refuses.
"""

from __future__ import annotations

import json
import re
import threading
import time
import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from copy import copy
from functools import cached_property
from typing import NamedTuple

import duckdb
from duckdb import DuckDBPyConnection as Connection

from cube_duck.database import bind_only, settings, uncommitted
from cube_duck.database.borrowing import borrowed, is_in_transaction
from cube_duck.database.connection import scalar, transaction
from cube_duck.database.names import SearchPath, quote, quote_text
from cube_duck.errors import CubeError, CubeWarning, InvalidSQL, UnsupportedSQL, excerpt

VARIABLE = re.compile(r"getvariable\s*\(\s*('(?:[^']|'')*')", re.IGNORECASE)
_CONTEXT = ("current_database()", "current_schema()", "current_setting('search_path')")

_mirrors: set[Connection] = set()


class Mirror(NamedTuple):
    cursor: Connection
    difference: str | None  # what the caller sees, and the cursor does not


class Caller(ABC):
    """A caller lives for one call, and remembers what it has learned of its connection."""

    is_udf = False
    is_background = False

    def __init__(self, connection: Connection) -> None:
        self.connection = connection
        self._answers: dict[str, str] = {}
        self.started = time.monotonic()
        self.lag = 0.0  # how long before that the catalog and the list of models may have been read

    @abstractmethod
    def _ask(self, expressions: Sequence[str]) -> Sequence[str]:
        """Evaluate constant expressions as the caller would."""

    @abstractmethod
    def reader(self, *queries: str, rows: bool = True) -> AbstractContextManager[Connection]:
        """Return a connection on which the queries mean what they mean to the caller.

        Unless `rows`, only their names and expressions matter, and not what their tables hold.
        """

    def snapshot(self, *queries: str) -> AbstractContextManager[Connection]:
        """Return a `reader` for long work: one that sees a single state of the data, if one can."""
        return self.reader(*queries)

    def ask(self, expressions: Sequence[str]) -> list[str]:
        if missing := [sql for sql in dict.fromkeys(expressions) if sql not in self._answers]:
            self._answers.update(zip(missing, self._ask(missing), strict=True))
        return [self._answers[sql] for sql in expressions]

    def warn(self, message: str) -> None:
        warnings.warn(message, CubeWarning, stacklevel=5)

    def is_gone(self) -> bool:
        """Tell whether long work should stop, since no one wants it any more."""
        return False

    def search_path(self) -> SearchPath:
        return SearchPath(*self.ask(_CONTEXT))

    def settings(self, names: Sequence[str]) -> list[str]:
        return self.ask(list(map(settings.setting_sql, names)))

    def plans(self, queries: Sequence[str]) -> list[str]:
        return self.ask(list(map(bind_only.plan_sql, queries)))

    def describe(self, queries: Sequence[str]) -> list[bind_only.Columns | None]:
        """Return each query's columns, or None if it is not valid."""
        return list(map(bind_only.columns_in, self.plans([f"DESCRIBE {q}" for q in queries])))

    def value(self, expression: str, label: str) -> str:
        """Return the text of a constant expression that is not NULL.

        `label` stands for it in errors.
        """
        [plan] = self.plans([bind_only.value_query(expression)])
        if error := bind_only.error_in(plan):
            raise InvalidSQL(f"DuckDB cannot evaluate {excerpt(label)}: {error.splitlines()[0]}")
        return bind_only.value_in(plan)

    def cursor(self) -> AbstractContextManager[Connection]:
        """Return a fresh cursor with default settings, which commits on its own."""
        try:
            return self.connection.cursor()
        except duckdb.ConnectionException as error:
            raise CubeError("The connection is closed. Connect and register again.") from error

    def anew(self) -> Caller:
        """Return the same caller for a later call, for which nothing has been learned yet."""
        later = copy(self)
        later._answers, later.started = {}, time.monotonic()
        return later

    def detached(self) -> Caller:
        """Return a like caller that asks nothing more, for work that cannot start over."""
        self._ask_for_mirror([])
        return _Detached(self.connection, self._answers)

    @contextmanager
    def mirror(self, *queries: str) -> Iterator[Mirror]:
        """Yield a cursor with the caller's settings, whose scans all see one state of the data."""
        self._ask_for_mirror(queries)
        names = settings.setting_names()
        with self.cursor() as cursor:
            if search_path := self.search_path().setting:
                with suppress(duckdb.CatalogException):  # an uncommitted schema
                    cursor.execute(f"SET search_path = {quote_text(search_path)}")
            locked = settings.copy_settings(
                cursor, dict(zip(names, self.settings(names), strict=True))
            )
            difference = self._difference(cursor, queries, locked) if queries else None
            try:
                _mirrors.add(cursor)
                with transaction(cursor):
                    yield Mirror(cursor, difference)
            finally:
                _mirrors.discard(cursor)

    def _ask_for_mirror(self, queries: Sequence[str]) -> None:
        """Ask all that a mirror needs at once, since each question costs a round trip."""
        wanted = map(settings.setting_sql, settings.setting_names())
        self.ask([*_CONTEXT, *wanted, *map(bind_only.plan_sql, queries)])

    def _difference(
        self, cursor: Connection, queries: Sequence[str], locked: Sequence[str]
    ) -> str | None:
        plans = self.plans(queries)

        def agree() -> bool:
            mirrored = bind_only.evaluate_by_binding(cursor, list(map(bind_only.plan_sql, queries)))
            return all(map(bind_only.are_alike, plans, mirrored))

        unseen = any(settings.can_change_unseen(name, plan) for name in locked for plan in plans)
        if not unseen and (agree() or (self._copy_variables(cursor, queries) and agree())):
            return None
        if locked:
            return f"your setting of {', '.join(locked)}, under a locked configuration"
        return "a TEMP or uncommitted table, view or macro"

    def _copy_variables(self, cursor: Connection, queries: Sequence[str]) -> bool:
        """Copy the variables that queries, views or macros name, and tell whether any do."""
        definitions = cursor.execute(
            """SELECT sql FROM duckdb_views() WHERE NOT internal UNION ALL
               SELECT macro_definition FROM duckdb_functions() WHERE NOT internal"""
        ).fetchall()
        texts = [*queries, *(text or "" for (text,) in definitions)]
        names = sorted({name for text in texts for name in VARIABLE.findall(text)})
        described = "to_json([typeof(getvariable({0})), getvariable({0})::VARCHAR])"
        for name, answer in zip(names, self.ask(list(map(described.format, names))), strict=True):
            kind, text = json.loads(answer)
            with suppress(duckdb.Error):  # then the plans still differ
                variable = quote(name[1:-1].replace("''", "'"))
                cursor.execute(f"SET VARIABLE {variable} = CAST(? AS {kind})", [text])
        return bool(names)


class PythonCaller(Caller):
    """This caller is a Python program that holds a `Cube` handle."""

    def __init__(self, connection: Connection, lock: threading.RLock) -> None:
        super().__init__(connection)
        self.lock = lock

    def _ask(self, expressions: Sequence[str]) -> Sequence[str]:
        with self.lock, suppress(duckdb.Error):
            return bind_only.evaluate_by_binding(self.connection, expressions)
        with self.cursor() as cursor:  # it is running a query, or its transaction has failed
            return bind_only.evaluate_by_binding(cursor, expressions)

    def describe(self, queries: Sequence[str]) -> list[bind_only.Columns | None]:
        with self.lock:  # this is several times quicker, but an unfinished result blocks it
            found = [bind_only.columns_of(self.connection, query) for query in queries]
        return super().describe(queries) if None in found else found

    @cached_property
    def in_transaction(self) -> bool:
        with self.lock, suppress(duckdb.Error):
            return is_in_transaction(self.connection)
        return True

    def reader(self, *queries: str, rows: bool = True) -> AbstractContextManager[Connection]:
        # In a transaction, an error of ours on the caller's connection would end it.
        return (
            self.snapshot(*queries, rows=rows)
            if not rows or self.in_transaction
            else self.borrowed()
        )

    @contextmanager
    def snapshot(self, *queries: str, rows: bool = True) -> Iterator[Connection]:
        with self.mirror(*queries) as (cursor, difference):
            may_differ = rows and self.in_transaction and not difference
            if not difference and not (may_differ and self._may_have_changed(cursor, queries)):
                yield cursor
                return
        with self.borrowed() as connection:
            yield connection

    @contextmanager
    def borrowed(self) -> Iterator[Connection]:
        with self.lock, borrowed(self.connection, self.in_transaction) as connection:
            yield connection

    def _may_have_changed(self, cursor: Connection, queries: Sequence[str]) -> bool:
        tables = sorted({t for plan in self.plans(queries) for t in bind_only.tables_in(plan)})
        if not tables:
            return False
        signs = list(map(uncommitted.sign_of_inserts, tables))
        return uncommitted.may_exist(cursor) or self.ask(signs) != bind_only.evaluate_by_binding(
            cursor, signs
        )


class Question(BaseException):
    """A question stops a SQL function until its statement has evaluated these expressions."""

    def __init__(self, expressions: Sequence[str]) -> None:
        self.expressions = expressions


class SqlCaller(Caller):
    """This caller is a statement that runs one of our UDFs. `udf.dialogue` asks it things."""

    is_udf = True

    def __init__(
        self,
        connection: Connection,
        answers: dict[str, str],
        digests: Mapping[str, uncommitted.Digest] | None = None,
    ) -> None:
        super().__init__(connection)
        self._answers = answers
        self._digests = digests

    def _ask(self, expressions: Sequence[str]) -> Sequence[str]:
        raise Question(expressions)

    @contextmanager
    def reader(self, *queries: str, rows: bool = True) -> Iterator[Connection]:
        with self.mirror(*queries) as (cursor, difference):
            if rows and self._digests is not None:
                tables = {t for plan in self.plans(queries) for t in bind_only.tables_in(plan)}
                uncommitted.require_none(cursor, sorted(tables), self._digests)
            if difference:
                raise UnsupportedSQL(
                    f"{excerpt(', '.join(queries))} depends on {difference}, which a SQL function "
                    "cannot see. Commit it or write it out, or use the Python handle that "
                    "register() returns."
                )
            yield cursor


class _Detached(Caller):
    def __init__(self, connection: Connection, answers: Mapping[str, str]) -> None:
        super().__init__(connection)
        self._answers = dict(answers)

    def _ask(self, expressions: Sequence[str]) -> Sequence[str]:
        with self.reader() as cursor:
            return list(scalar(cursor, f"SELECT {bind_only.as_texts(expressions)}"))

    @contextmanager
    def reader(self, *queries: str, rows: bool = True) -> Iterator[Connection]:
        with self.mirror() as (cursor, _):
            yield cursor


def interrupt_mirrors() -> None:
    """Stop the queries that run on cursors, which their caller's interrupt does not reach."""
    for cursor in _mirrors.copy():
        with suppress(duckdb.Error):  # it has just been closed
            cursor.interrupt()
