"""Load the models that one connection can see on demand, and keep them while they are current."""

from __future__ import annotations

import threading
from collections.abc import Hashable, Sequence
from functools import partial
from typing import Any

from cube_duck.database.callers import Caller
from cube_duck.database.connection import transaction
from cube_duck.database.names import TEMPORARY, fold, split_name
from cube_duck.errors import CubeError, UnknownModel, suggest
from cube_duck.querying.models.loaded import LoadedModel
from cube_duck.storage import store
from cube_duck.storage.readings import LastReading
from cube_duck.storage.sharing import shared_model
from cube_duck.storage.store import Entry
from cube_duck.support.caching import BoundedCache

_LOADED_MODELS = 32
_REMEMBERED_NAMES = 256
_TEMPLATE_BYTES = 32_000_000


class ModelList:
    """A list of the models also keeps what holds for as long as they stay the same."""

    def __init__(self, entries: list[Entry]) -> None:
        self.entries = entries
        # Whether any is of a frame or a TEMP table, which a cursor cannot see.
        self.has_private = any(t.database == TEMPORARY for entry in entries for t in entry.tables)
        self.by_name: BoundedCache[str, LoadedModel] = BoundedCache(_REMEMBERED_NAMES)
        self.templates: BoundedCache[Hashable, Any] = BoundedCache(_TEMPLATE_BYTES)


class Library:
    def __init__(self) -> None:
        self._listed = LastReading[ModelList]()
        self._loaded: dict[Entry, LoadedModel] = {}
        self._lock = threading.Lock()

    def model_list(self, caller: Caller) -> ModelList:
        return self._listed.current(caller) or self._listed.get(caller, partial(self._read, caller))

    def entries(self, caller: Caller) -> list[Entry]:
        return self.model_list(caller).entries

    def get(self, caller: Caller, name: str) -> LoadedModel:
        while not (loaded := self.model_list(caller).by_name.get(name)):
            entry = self.named(caller, name)
            loaded, model_list = self.load(caller, entry), self.model_list(caller)
            # With several models of that name, USE could change the answer.
            if loaded and _named(model_list.entries, name) != [entry]:
                return loaded
            if loaded:
                model_list.by_name.put(name, loaded)
        return loaded

    def find(self, caller: Caller, name: str) -> Entry:
        """Find a model that is about to change, so that no short form of its name will do."""
        return _choose(caller, self.entries(caller), name, short_forms=False)

    def named(self, caller: Caller, name: str) -> Entry:
        if not _named(self.entries(caller), name):
            caller.lag = 0  # it may have come with an ATTACH
        return _choose(caller, self.entries(caller), name)

    def load(self, caller: Caller, entry: Entry) -> LoadedModel | None:
        """Return None if the model has been replaced or dropped since it was listed."""
        if loaded := self._loaded.get(entry):
            return loaded
        with self._lock:
            if loaded := self._loaded.get(entry):
                return loaded
            with caller.cursor() as cursor, transaction(cursor):
                if entry not in store.list_models(cursor):
                    self._listed = LastReading[ModelList]()
                    return None
                model = shared_model(cursor, entry)
            try:
                loaded = LoadedModel(entry.described(), model, entry.database)
            except (ValueError, CubeError) as error:
                raise entry.damaged("its tables do not match its sources") from error
            if len(self._loaded) >= _LOADED_MODELS:
                self._listed = LastReading[ModelList]()  # whose templates hold on to models
            self._loaded = dict([*self._loaded.items(), (entry, loaded)][-_LOADED_MODELS:])
            return loaded

    def _read(self, caller: Caller) -> ModelList:
        with caller.cursor() as cursor:
            entries, last = store.list_models(cursor), self._listed.last
        self._loaded = {entry: loaded for entry, loaded in self._loaded.items() if entry in entries}
        return last if last and last.entries == entries else ModelList(entries)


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
    """Return the entries with this name, or else with it qualified, or else shortened."""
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
    if len(entry.source_tables) == 1:
        [(database, schema, table)] = entry.source_tables
        if fold(entry.name).rpartition(".")[2] == fold(table):  # named after its table
            names += [f"{schema}.{table}", f"{database}.{schema}.{table}"]
    return [fold(name) for name in names]
