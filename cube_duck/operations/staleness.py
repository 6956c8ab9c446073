"""Telling whether a model still matches its tables."""

from __future__ import annotations

import warnings
from collections.abc import Iterable

from cube_duck.database.catalog import TEMPORARY, Catalog
from cube_duck.database.names import quote_text
from cube_duck.database.sources import find_change, source_table
from cube_duck.errors import CubeWarning
from cube_duck.operations.session import Call
from cube_duck.storage.store import Entry


def staleness(call: Call, catalog: Catalog, entry: Entry) -> tuple[bool | None, str | None]:
    """Whether the model's tables have changed since it was trained, and how. This scans them."""
    for source in entry.described().sources:
        table = source_table(source, entry.database)
        found = catalog.find(table)
        if table.database == TEMPORARY and (found is None or call.caller.is_udf):
            return None, f"{source.name} is a frame or TEMP table that cannot be checked from here"
        if found is None:
            return True, f"{table.short(catalog.context)} was dropped, renamed or detached"
        with call.caller.reader() as connection:
            if change := find_change(connection, source, table):
                return True, change
    return False, None


def warn_if_stale(call: Call, catalog: Catalog, entries: Iterable[Entry]) -> dict[str, str]:
    """Returns the warnings too, by the model's name."""
    messages = {}
    for entry in dict.fromkeys(entries):
        is_stale, reason = staleness(call, catalog, entry)
        if is_stale:
            messages[entry.name] = stale_message(entry, str(reason))
            warnings.warn(messages[entry.name], CubeWarning, stacklevel=4)
    return messages


def stale_message(entry: Entry, reason: str) -> str:
    return (
        f"Model {entry.name!r} is stale: {reason}. "
        f"Update it with cube_refresh({quote_text(entry.name)}) or `cube-duck refresh`."
    )
