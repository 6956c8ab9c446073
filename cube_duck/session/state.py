"""What is remembered for one registered connection, and what one call works with."""

from __future__ import annotations

import threading
import time
from collections.abc import Hashable
from typing import NamedTuple

from cube_duck.caching import BoundedCache
from cube_duck.database.callers import Caller
from cube_duck.database.catalog import Catalog, Listing
from cube_duck.query.evaluation import Evaluator, Memory
from cube_duck.session.library import RECHECK_SECONDS, Library
from cube_duck.storage import store

_REMEMBERED_ORDERS = 4_000_000  # about their size in bytes
_REMEMBERED_TEMPLATES = 16_000_000


class _ReadListing(NamedTuple):
    listing: Listing
    generation: int
    expiry: float


class Session:
    """Holds no reference to its connection, which must be free to close when it is dropped."""

    def __init__(self) -> None:
        self.memory = Memory()
        self.orders: BoundedCache[Hashable, object] = BoundedCache(_REMEMBERED_ORDERS)
        self.templates: BoundedCache[Hashable, object] = BoundedCache(_REMEMBERED_TEMPLATES)
        self.library = Library(on_change=self.templates.clear)  # which hold on to models
        self.connection_lock = threading.RLock()
        self.last_listing: _ReadListing | None = None
        self.device = "auto"  # for the SQL functions


class Call(NamedTuple):
    session: Session
    caller: Caller

    @property
    def evaluator(self) -> Evaluator:
        return Evaluator(self.caller, self.session.memory)

    def detached(self) -> Call:
        return Call(self.session, self.caller.detached())

    def catalog(self) -> Catalog:
        listing, expiry = Listing(self.caller), time.monotonic() + RECHECK_SECONDS
        self.session.last_listing = _ReadListing(listing, store.generation, expiry)
        return Catalog(self.caller, listing)

    def recent_catalog(self) -> Catalog | None:
        """Reading the catalog costs more than estimating a join, so a fresh one is used again."""
        last = self.session.last_listing
        return self.earlier_catalog() if last and time.monotonic() < last.expiry else None

    def earlier_catalog(self) -> Catalog | None:
        """The one last read, however long ago, unless a model has changed since."""
        last = self.session.last_listing
        if not last or last.generation != store.generation:
            return None
        suits = last.listing.is_for_udf == self.caller.is_udf
        return Catalog(self.caller, last.listing) if suits else None
