"""The models that one connection can see, loaded on demand and kept while they are current."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from cube_duck.caching import BoundedCache
from cube_duck.database.callers import Caller
from cube_duck.database.connection import transaction
from cube_duck.database.names import fold, split_name
from cube_duck.errors import UnknownModel, suggest
from cube_duck.session.loaded import Loaded
from cube_duck.sources.changes import source_table
from cube_duck.storage import store
from cube_duck.storage.store import Entry

# Trainings and drops are noticed at once. This is for ATTACH, IMPORT and edits by hand.
RECHECK_SECONDS = 1.0
_LOADED_MODELS = 32
_REMEMBERED_NAMES = 256


@dataclass
class _Listing:
    entries: list[Entry]
    generation: int
    expiry: float
    by_name: BoundedCache[str, Loaded] = field(
        default_factory=lambda: BoundedCache(_REMEMBERED_NAMES)
    )

    def is_current(self) -> bool:
        return self.generation == store.generation and time.monotonic() < self.expiry


class Library:
    def __init__(self, on_change: Callable[[], None]) -> None:
        self._on_change = on_change
        self._version = 0
        self._listing = _Listing([], -1, 0.0)
        self._loaded: dict[Entry, Loaded] = {}
        self._lock = threading.Lock()

    def get(self, caller: Caller, name: str) -> Loaded:
        listing = self._listing
        if listing.is_current() and (loaded := listing.by_name.get(name)):
            return loaded
        while True:
            listing = self._current(caller, fresh=not _named(listing.entries, name))
            loaded = self.load(caller, _choose(caller, listing.entries, name))
            if loaded:
                if len(_named(listing.entries, name)) == 1:  # else USE could change the answer
                    listing.by_name.put(name, loaded)
                return loaded

    def find(self, caller: Caller, name: str) -> Entry:
        """The entry of a model that is about to change, so no short form of its name will do."""
        entries = self.entries(caller, fresh=True)
        return _choose(caller, entries, name, short_forms=False)

    def named(self, caller: Caller, name: str) -> Entry:
        entries = self.entries(caller, fresh=not _named(self._listing.entries, name))
        return _choose(caller, entries, name)

    def entries(self, caller: Caller, fresh: bool = False) -> list[Entry]:
        return self._current(caller, fresh).entries

    def version(self, caller: Caller) -> int:
        """A number that changes with the models."""
        self._current(caller, fresh=False)
        return self._version

    def load(self, caller: Caller, entry: Entry) -> Loaded | None:
        """None if the model has been replaced or dropped since it was listed."""
        if loaded := self._loaded.get(entry):
            return loaded
        with self._lock, caller.cursor() as cursor, transaction(cursor):
            if loaded := self._loaded.get(entry):
                return loaded
            if entry not in store.list_models(cursor):
                self._listing.expiry = 0.0
                return None
            model = store.load(cursor, entry)
            try:
                loaded = Loaded(entry.described(), model)
            except ValueError as error:
                raise entry.damaged("its tables do not match its sources") from error
            if len(self._loaded) >= _LOADED_MODELS:
                self._on_change()
            self._loaded = dict([*self._loaded.items(), (entry, loaded)][-_LOADED_MODELS:])
            return loaded

    def _current(self, caller: Caller, fresh: bool) -> _Listing:
        listing = self._listing
        if fresh or not listing.is_current():
            generation = store.generation  # first, so that a write during the query is not missed
            with caller.cursor() as cursor:
                entries = store.list_models(cursor)
            if entries != listing.entries:
                self._version += 1
                self._on_change()
            self._listing = listing = _Listing(
                entries, generation, time.monotonic() + RECHECK_SECONDS
            )
            self._loaded = {e: loaded for e, loaded in self._loaded.items() if e in entries}
        return listing


def _choose(caller: Caller, entries: Sequence[Entry], name: str, short_forms: bool = True) -> Entry:
    matches = _named(entries, name, short_forms)
    if not matches:
        hint = suggest(name, (entry.name for entry in entries)) or " Train one with cube_train."
        raise UnknownModel(f"There is no such model: {name!r:.80}.{hint}")
    if len(matches) > 1:
        database = caller.search_path().database
        matches = [entry for entry in matches if entry.database == database] or matches
    if len(matches) > 1:
        options = ", ".join(f"{entry.database}.{entry.name}" for entry in matches)
        raise UnknownModel(f"The model name {name!r} is ambiguous. Use one of {options}.")
    return matches[0]


def _named(entries: Sequence[Entry], name: str, short_forms: bool = True) -> list[Entry]:
    """Entries with this name; failing that, with this name qualified; failing that, shortened."""
    parts = tuple(map(fold, split_name(name)))
    wanted = ".".join(parts)
    return (
        [entry for entry in entries if fold(entry.name) == fold(name)]
        or [entry for entry in entries if fold(entry.name) == wanted]
        or [entry for entry in entries if wanted in _qualified_names(entry)]
        or [entry for entry in entries if short_forms and fold(entry.name).endswith("." + wanted)]
    )


def _qualified_names(entry: Entry) -> list[str]:
    names = [f"{entry.database}.{entry.name}"]
    if entry.description and len(entry.description.sources) == 1:
        database, schema, table = source_table(entry.description.sources[0], entry.database)
        if fold(entry.name).rpartition(".")[2] == fold(table):  # named after its table
            names += [f"{schema}.{table}", f"{database}.{schema}.{table}"]
    return [fold(name) for name in names]
