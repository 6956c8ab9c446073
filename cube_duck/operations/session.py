"""What is remembered for one registered connection, and what one call works with."""

from __future__ import annotations

import threading
import time
from collections.abc import Hashable
from typing import NamedTuple

from cube_duck.caching import BoundedCache
from cube_duck.database.catalog import Catalog
from cube_duck.database.connection import Caller
from cube_duck.operations.library import RECHECK_SECONDS, Library
from cube_duck.query.evaluation import Evaluator, Memory
from cube_duck.storage import store

_REMEMBERED_ORDERS = 4_000_000  # about their size in bytes


class Session:
    """Holds no reference to its connection, which must be free to close when it is dropped."""

    def __init__(self) -> None:
        self.library = Library()
        self.memory = Memory()
        self.orders: BoundedCache[Hashable, object] = BoundedCache(_REMEMBERED_ORDERS)
        self.connection_lock = threading.RLock()
        self.last_catalog: tuple[Catalog, int, float] | None = None  # its generation and expiry


class Call(NamedTuple):
    session: Session
    caller: Caller

    @property
    def evaluator(self) -> Evaluator:
        return Evaluator(self.caller, self.session.memory)

    def catalog(self) -> Catalog:
        catalog = Catalog(self.caller)
        self.session.last_catalog = catalog, store.generation, time.monotonic() + RECHECK_SECONDS
        return catalog

    def recent_catalog(self) -> Catalog | None:
        """Reading the catalog costs more than estimating a join, so a fresh one is used again."""
        if not self.session.last_catalog:
            return None
        catalog, generation, expiry = self.session.last_catalog
        is_recent = generation == store.generation and time.monotonic() < expiry
        return catalog if is_recent and catalog.suits(self.caller) else None
