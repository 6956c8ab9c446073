"""Decode each stored model once for the whole process, however many connections ask for it."""

from __future__ import annotations

import threading
from collections.abc import Hashable
from dataclasses import dataclass
from weakref import WeakValueDictionary

from duckdb import DuckDBPyConnection as Connection

from cube_duck.model.interface import Model
from cube_duck.storage import store
from cube_duck.storage.store import Entry
from cube_duck.support.alarms import alarms
from cube_duck.support.memory import release_freed_memory

_HELD_SECONDS = 60.0  # so that a model outlives a short-lived cursor, until the next one comes
_CONTENT = "SELECT sum(hash(hash(stored))) AS content FROM {} AS stored"

_models: WeakValueDictionary[Hashable, Model] = WeakValueDictionary()
_decoding: WeakValueDictionary[Hashable, threading.Lock] = WeakValueDictionary()
_held: dict[tuple[str, str], Model] = {}
_lock = threading.Lock()


@dataclass(frozen=True)
class _Release:
    """All releases of one name are equal, so a later alarm takes the place of an earlier one."""

    name: tuple[str, str]

    def __call__(self) -> None:
        _held.pop(self.name, None)


def shared_model(cursor: Connection, entry: Entry) -> Model:
    """Return a model. It is found by what is stored now, so damage is never hidden."""
    [stored] = store.fetch(cursor, entry, _CONTENT)
    key = entry.checksum, entry.format_version, stored["content"]
    with _lock:
        decoding = _decoding.setdefault(key, threading.Lock())
    with decoding:
        if (model := _models.get(key)) is None:
            model = _models[key] = store.decoded(entry, store.fetch(cursor, entry))
            release_freed_memory()
    _held[entry.database, entry.name] = model
    alarms.set(_HELD_SECONDS, _Release((entry.database, entry.name)))
    return model
