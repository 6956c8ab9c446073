"""A *session* is what one registered connection remembers, and a *call* is one use of it."""

from __future__ import annotations

import threading
from collections import defaultdict
from functools import partial
from typing import Any, NamedTuple

from cube_duck.database.callers import Caller
from cube_duck.database.catalog import Catalog, Listing
from cube_duck.database.names import SearchPath
from cube_duck.querying.filters.evaluation import EvaluationCache, Evaluator
from cube_duck.querying.models.library import Library
from cube_duck.storage.readings import LastReading

ESTIMATE_LAG = 1.0  # seconds; reading the catalog costs more than a hundred estimates


class Session:
    """A session holds no reference to its connection, which must close when it is dropped."""

    def __init__(self) -> None:
        self.memory = EvaluationCache()
        self.library = Library()
        # For each kind of caller, since a SQL function or a cursor sees fewer tables.
        self.listings: dict[type[Caller], LastReading[Listing]] = defaultdict(LastReading)
        self.search_path = LastReading[SearchPath]()
        self.locking = LastReading[list[str]]()  # the setting lock_configuration
        self.connection_lock = threading.RLock()
        self.device = "auto"  # for the SQL functions, like the next
        self.learner: Any = None  # under `auto=True`
        self.query_seconds = 0.0  # of `execute`, since it last let the database be read
        self.patience = 1.0  # how many times longer than its planning a query runs before that


class Call(NamedTuple):
    session: Session
    caller: Caller

    @property
    def evaluator(self) -> Evaluator:
        return Evaluator(self.caller, self.session.memory)

    def detached(self) -> Call:
        return Call(self.session, self.caller.detached())

    def allow_lag(self, seconds: float | None = None) -> Call:
        """Let this call take what was read a while ago: by default, as estimates do."""
        self.caller.lag = ESTIMATE_LAG if seconds is None else seconds
        return self

    def catalog(self) -> Catalog:
        session, caller = self
        listing = session.listings[type(caller)]
        return Catalog(caller, listing.get(caller, partial(Listing, caller, listing.last)))
