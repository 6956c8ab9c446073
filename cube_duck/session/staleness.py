"""Tell whether a model still matches its tables."""

from __future__ import annotations

import warnings
from collections.abc import Iterable

from cube_duck.database.catalog import Catalog
from cube_duck.database.names import TEMPORARY
from cube_duck.errors import CubeWarning, UnsupportedSQL
from cube_duck.model.description import Source
from cube_duck.session.drift import stale_message
from cube_duck.session.state import Call
from cube_duck.sources.changes import find_change
from cube_duck.storage.store import Entry, source_table


def staleness(call: Call, catalog: Catalog, entry: Entry) -> tuple[bool | None, str | None]:
    """Tell whether the model's tables have changed since it was trained, and how.

    This scans them.
    """
    changes = (source_change(call, catalog, entry, source) for source in entry.described().sources)
    return next((change for change in changes if change[1]), (False, None))


def source_change(
    call: Call, catalog: Catalog, entry: Entry, source: Source
) -> tuple[bool | None, str | None]:
    table = source_table(source, entry.database)
    found = catalog.find(table) if table.schema else None
    if table.database == TEMPORARY and (found is None or call.caller.is_udf):
        return None, f"{source.name} is a frame or TEMP table that cannot be checked from here"
    if found is None:
        return True, f"{table.short(catalog.search_path)} was dropped, renamed or detached"
    try:
        with call.caller.reader(f"FROM {table.sql}") as connection:
            change = find_change(connection, source, table)
    except UnsupportedSQL as error:
        return None, str(error)
    return bool(change), change


def prepare_checks(call: Call, catalog: Catalog, entries: Iterable[Entry]) -> None:
    """Ask all that checking these models will need.

    A SQL function starts over after each question, so it asks them all before it scans.
    """
    tables = [table for entry in entries for table in entry.source_tables if table.schema]
    catalog.check(tables)
    if call.caller.is_udf:
        with call.caller.mirror(*(f"FROM {table.sql}" for table in tables)):
            pass


def warn_if_stale(call: Call, catalog: Catalog, entries: Iterable[Entry]) -> dict[str, str]:
    """Warn of each stale model, and return the warnings by the model's name."""
    messages, entries = {}, list(dict.fromkeys(entries))
    prepare_checks(call, catalog, entries)
    for entry in entries:
        is_stale, reason = staleness(call, catalog, entry)
        if is_stale:
            messages[entry.name] = stale_message(entry.name, str(reason))
            warnings.warn(messages[entry.name], CubeWarning, stacklevel=4)
    return messages
