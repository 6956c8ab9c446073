"""List and drop models."""

from __future__ import annotations

from datetime import datetime
from typing import Any, TypedDict, cast

from cube_duck.database.catalog import Catalog
from cube_duck.errors import DamagedModel
from cube_duck.learning.lifecycle.learner import note_drop
from cube_duck.querying.models.session import Call
from cube_duck.querying.sources.changes import Change, changes_of, first_of
from cube_duck.storage import store
from cube_duck.storage.store import Entry


class ModelRow(TypedDict):
    name: str
    source: str
    columns: list[str]
    row_count: int
    method: str
    size_bytes: int
    trained_at: datetime
    train_seconds: float
    q_error_p50: float
    q_error_p95: float
    stale: bool | None  # None if the source cannot be checked from here
    stale_reason: str | None
    components: int
    sample_rows: int
    max_seconds: float | None
    seed: int
    device: str
    workload: str | None
    strategy: str | None
    joins: list[str] | None
    notes: list[str]
    database: str
    format_version: int
    max_bytes: int | None
    groups: list[list[str]] | None  # None for a model of format 1, and so is the next
    networks: list[str] | None
    depth: int | None
    width: int | None
    learning_rate: float | None


def list_models(call: Call, name: str | None = None) -> list[ModelRow]:
    library = call.session.library
    entries = library.entries(call.caller) if name is None else [library.find(call.caller, name)]
    catalog = call.catalog()
    readable = [entry for entry in entries if entry.description]
    changes = dict(zip(readable, changes_of(call.caller, catalog, readable), strict=True))
    return [_row(catalog, entry, first_of(changes.get(entry, {}))) for entry in entries]


def drop(call: Call, name: str) -> str:
    entry = call.session.library.find(call.caller, name)
    with call.caller.cursor() as cursor:
        note_drop(cursor, entry)
        store.drop(cursor, entry.database, entry.name)
    return entry.name


def _row(catalog: Catalog, entry: Entry, change: Change) -> ModelRow:
    row: dict[str, Any] = dict.fromkeys(ModelRow.__annotations__)
    row.update(name=entry.name, size_bytes=entry.size_bytes)
    row.update(database=entry.database, format_version=entry.format_version)
    try:
        description = entry.described()
    except DamagedModel as error:  # listed all the same, so that it can be found and dropped
        return cast(ModelRow, row | {"stale": True, "stale_reason": str(error)})
    sources, recipe, report = description.sources, description.recipe, description.report
    row["stale"], row["stale_reason"] = (
        bool(change.reason) if change.is_certain else None,
        change.reason,
    )
    row.update(
        source=", ".join(table.short(catalog.search_path) for table in entry.source_tables),
        columns=[
            f"{source.name}.{column}" if recipe.strategy else column
            for source in sources
            for column in source.modelled
        ],
        row_count=sum(source.row_count for source in sources),
        method=recipe.method,
        depth=recipe.depth,
        width=recipe.width,
        learning_rate=recipe.learning_rate,
        max_seconds=recipe.max_seconds,
        seed=recipe.seed,
        workload=recipe.workload,
        strategy=recipe.strategy,
        joins=list(recipe.joins) if recipe.joins else None,
        max_bytes=recipe.max_bytes,
    )
    for field, value in vars(report).items():
        row[field] = _as_lists(value)
    return cast(ModelRow, row)


def _as_lists(value: Any) -> Any:
    return list(map(_as_lists, value)) if isinstance(value, tuple) else value
