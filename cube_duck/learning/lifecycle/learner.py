"""Under `auto=True`, one *learner* for each database decides what is learned, and when.

An estimate waits for what it needs. The tables of slow queries, and changes to the tables of
automatic models, are left to a worker thread, which exists only while it has work and time for it.
"""

from __future__ import annotations

import math
import threading
import time
import warnings
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any
from weakref import WeakValueDictionary

import duckdb
from duckdb import DuckDBPyConnection as Connection

from cube_duck.database import settings
from cube_duck.database.beside import BackgroundCaller
from cube_duck.database.callers import Caller
from cube_duck.database.connection import scalar
from cube_duck.database.names import TEMPORARY, TableName, fold, quote_text
from cube_duck.errors import CubeError, CubeWarning, UnknownModel, UnknownTable, first_line
from cube_duck.learning.discovery.in_queries import read_usage
from cube_duck.learning.lifecycle import on_demand
from cube_duck.querying.estimating.templates import outline_of
from cube_duck.querying.filters.shapes import split_conjuncts
from cube_duck.querying.models.session import Call, Session
from cube_duck.querying.sources.changes import RowCount
from cube_duck.storage.store import Entry, Overtaken

_SLOW_SECONDS = 0.03  # a quicker query ends before a plan is ready
_CHECK_SECONDS = 1.0  # between two looks at the tables' row counts
_IDLE_SHARE = 0.01  # of the time that passes, which is earned even without queries
_MOST_NOTED = 1_000
_ATTEMPTS = 3  # to store a model, while others store theirs

_learners: WeakValueDictionary[int, Learner] = WeakValueDictionary()
_tokens: list[Callable[[], int]] = []  # a database keeps its UDF, but not the function behind it
_lock = threading.Lock()


def note_drop(connection: Connection, entry: Entry) -> None:
    """Keep the worker from learning a model again that the user has dropped."""
    if _learners:
        learner_of(connection).dropped.update(entry.source_tables)


def learner_of(connection: Connection) -> Learner:
    """Return the learner of a connection's database, which a UDF there identifies."""
    with _lock, connection.cursor() as cursor:
        try:
            token = scalar(cursor, "SELECT cube_duck_database()")
        except duckdb.CatalogException:
            token = len(_tokens)
            _tokens.append(lambda: token)
            cursor.create_function(
                "cube_duck_database", _tokens[-1], None, "BIGINT", side_effects=True
            )
        return _learners.setdefault(token, Learner())


class Learner:
    def __init__(self) -> None:
        self.device = "auto"
        self._lock = threading.Lock()
        self._worker: threading.Thread | None = None
        self._settings: tuple[str, dict[str, str]] = "", {}  # of the latest caller that could tell
        self._noted: dict[Hashable, str] = {}  # slow queries
        self.dropped: set[TableName] = set()  # the tables of the models that the user dropped
        self._followed: dict[str, list[int]] = {}  # the row counts at a model's last refresh
        self._warnings: dict[str, bool] = {}  # with whether each has been given
        self._has_news = False
        self._earned = 0.0  # seconds of the user's queries, less those of the worker
        self._needed = 0.0  # before it is worth looking at the slow queries again
        self._checked = time.monotonic()

    def before_queries(self, call: Call, queries: Iterable[Any], model: str | None = None) -> None:
        """Learn what some queries lack. With the name of a `model`, they are its predicates."""
        known = call.session.library.model_list(call.allow_lag().caller).templates
        texts = (text for text in queries if isinstance(text, str))
        shaped = {(Learner, model, _shape(text, model)): text for text in texts}
        if new := {key: text for key, text in shaped.items() if not known.get(key)}:
            started = time.monotonic()
            is_settled = self._learn_now(call.allow_lag(0), new.values(), model)
            self._earned += time.monotonic() - started
            known = call.session.library.model_list(call.caller).templates
            for key, text in new.items() if is_settled else ():
                known.put(key, True, len(text))
        call.allow_lag(0)
        self._attend(call)

    def after_query(self, call: Call, sql: str) -> None:
        """Note a query that `execute` has run, if it was slow."""
        self._earned += (seconds := time.monotonic() - call.caller.started)
        if seconds > _SLOW_SECONDS and len(self._noted) < _MOST_NOTED:
            with self._lock:
                self._noted.setdefault(_shape(sql, None), sql)
        self._attend(call)

    def wait(self, call: Call) -> None:
        """Do all that is due on the caller's own thread, once the worker has ended."""
        while worker := self._worker:
            worker.join()
        self._work(Call(call.session, call.caller.anew()), is_thorough=True)
        self._give_warnings()
        for entry in on_demand.automatic_models(call):  # so that the next query can be planned
            with suppress(CubeError):
                loaded = call.session.library.load(call.caller, entry)
                for table in loaded.model.mixtures if loaded else ():
                    table.rows([])

    def remember_settings(self, caller: Caller) -> None:
        names = settings.setting_names()
        self._settings = (
            caller.search_path().setting,
            dict(zip(names, caller.settings(names), strict=True)),
        )

    def _learn_now(self, call: Call, texts: Iterable[str], model: str | None) -> bool:
        """Learn, and tell whether there will be nothing more to learn from such texts."""
        if model is not None:
            if not (table := _table_of(call, model)):
                return any(
                    fold(e.name) == fold(model) for e in call.session.library.entries(call.caller)
                )
            texts = (f"FROM {table.sql} WHERE ({text.strip() or 'true'}\n)" for text in texts)
        usage = read_usage(call, texts, see_through=False)
        with suppress(on_demand.Unreadable):  # the estimate says what is wrong, if anything is
            for _ in range(_ATTEMPTS):
                with suppress(Overtaken):
                    for used in on_demand.lacking(call, usage, model):
                        on_demand.learn(call, used, self.device, model)
                        self.dropped -= used.columns.keys()
                    return not usage.unread
        return False

    def _attend(self, call: Call) -> None:
        """Give the worker's warnings, and start it if there is work and time for that."""
        if self._has_news:
            self._give_warnings()
        idle = time.monotonic() - self._checked
        is_due = idle > _CHECK_SECONDS or (self._noted and self._earned > self._needed)
        if not is_due or self._worker or self._earned + _IDLE_SHARE * idle < 0:
            return
        if not call.caller.is_udf:
            self.remember_settings(call.caller)
        with self._lock:
            if not self._worker:
                self._earned = max(self._earned, min(self._earned + _IDLE_SHARE * idle, 0))
                caller = BackgroundCaller(call.caller.connection, self._warn)
                self._worker = threading.Thread(
                    target=self._run, args=[caller], name="cube-duck-auto"
                )
                self._worker.start()

    def _run(self, caller: BackgroundCaller) -> None:
        try:
            with suppress(KeyboardInterrupt), self._reporting(caller):
                search_path, values = self._settings
                if search_path:
                    caller.connection.execute(f"SET search_path = {quote_text(search_path)}")
                settings.copy_settings(caller.connection, values)
                self._work(Call(Session(), caller), is_thorough=False)
        finally:
            caller.close()
            self._checked = time.monotonic()
            self._earned -= self._checked - caller.started
            self._worker = None

    def _work(self, call: Call, is_thorough: bool) -> None:
        """Follow changes, and learn from the slow queries. Unless thorough, mind the time."""
        for entry in on_demand.automatic_models(call):
            with self._reporting(call.caller):
                if is_thorough or self._is_resized(call, entry):
                    on_demand.follow(call, entry)
        with self._lock:
            noted = dict(self._noted)
        needed = 0.0
        for used in on_demand.lacking(call, read_usage(call, noted.values(), see_through=False)):
            tables = used.columns.keys()
            if self.dropped.isdisjoint(tables) and all(t.database != TEMPORARY for t in tables):
                left = (
                    math.inf
                    if is_thorough
                    else self._earned - (time.monotonic() - call.caller.started)
                )
                with self._reporting(call.caller), suppress(Overtaken):
                    more = on_demand.learn(call, used, self.device, seconds=left)
                    needed = min(needed or more, more or needed)
        with self._lock:
            self._needed = needed
            for key in () if needed else noted:
                self._noted.pop(key, None)

    def _is_resized(self, call: Call, entry: Entry) -> bool:
        """Tell whether a row count has changed since the training, and since any failed refresh."""
        pairs = zip(entry.described().sources, entry.source_tables, strict=True)
        counts = [RowCount(*pair).now(call.caller) for pair in pairs]
        trained = [source.row_count for source in entry.described().sources]
        tried, self._followed[entry.name] = self._followed.get(entry.name), counts
        return counts not in (trained, tried)

    @contextmanager
    def _reporting(self, caller: Caller) -> Iterator[None]:
        """Turn a failure into a warning, since it is not that of the query at hand."""
        try:
            yield
        except Exception as error:
            if caller.is_gone():
                raise KeyboardInterrupt from error
            self._warn(f"Learning in the background failed: {first_line(error)}")

    def _warn(self, message: str) -> None:
        with self._lock:
            self._has_news |= not self._warnings.setdefault(message, False)

    def _give_warnings(self) -> None:
        with self._lock:
            new = [message for message, is_given in self._warnings.items() if not is_given]
            self._warnings, self._has_news = (
                dict.fromkeys(list(self._warnings)[-_MOST_NOTED:], True),
                False,
            )
        for message in new:
            warnings.warn(message, CubeWarning, stacklevel=5)


def _shape(text: str, model: str | None) -> Hashable:
    """Return what all texts share that use the same columns, but for their literals."""
    if model is not None:
        return tuple(split_conjuncts(text)[0])
    outline = outline_of(text)
    return outline.text, *outline.shapes


def _table_of(call: Call, model: str) -> TableName | None:
    """Return the table that a model's name stands for, unless that model is the user's own."""
    with suppress(UnknownModel):
        entry = call.session.library.named(call.caller, model)
        recipe = entry.described().recipe
        is_ours = recipe.is_automatic and not recipe.joins and fold(entry.name) == fold(model)
        return entry.source_tables[0] if is_ours else None
    with suppress(UnknownTable):
        return call.catalog().readable(model)
    return None
