"""Bring a model up to date with its tables."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace
from typing import Any

from cube_duck.database.catalog import Catalog
from cube_duck.errors import DamagedModel, DeviceError, InvalidOption, TrainingError
from cube_duck.learning.lifecycle.records import Earlier, Training
from cube_duck.learning.lifecycle.train import fit_and_store
from cube_duck.learning.scanning.cluster import require_client
from cube_duck.model.description import Recipe
from cube_duck.querying.models.session import Call
from cube_duck.storage.format import FORMAT_VERSION
from cube_duck.storage.store import Entry

_HURRIED = 0.25  # of its `max_seconds`; a training that takes longer has cut some stage short


def refresh(
    call: Call, name: str, max_bytes: int | None, device: str | None, cluster: Any = None
) -> str:
    """Bring a model up to date.

    The settings stay those of the training; `columns`, if it was not given, is read anew.
    """
    entry, catalog = call.session.library.find(call.caller, name), call.catalog()
    recipe = entry.described().recipe
    if not entry.source_tables[0].schema:
        raise TrainingError(
            f"Model {entry.name!r} was trained on a frame or relation, which cannot be found "
            "again. Pass the new one to train."
        )
    require_client(cluster)
    if cluster and recipe.strategy:
        raise InvalidOption("A cluster scans for the model of one table. Leave it out for a join.")
    recipe = replace(
        recipe,
        max_bytes=max_bytes or recipe.max_bytes,
        max_seconds=None if recipe.is_automatic else recipe.max_seconds,  # which was a share
        device=device or _device_like(recipe.device),
    )
    tables = list(map(catalog.again, entry.source_tables))
    fit_and_store(successor_of(call, catalog, entry, recipe), tables, cluster=cluster)
    return entry.name


def successor_of(call: Call, catalog: Catalog, entry: Entry, recipe: Recipe) -> Training:
    """Return the training that takes a model's place, and keeps as much of it as it can."""
    then, earlier = entry.described().recipe, None
    if then.max_bytes == recipe.max_bytes and not _has_more_time(entry, recipe):
        with suppress(DamagedModel):  # a full pass mends it
            if loaded := call.session.library.load(call.caller, entry):
                is_same = replace(then, max_seconds=recipe.max_seconds, seed=recipe.seed) == recipe
                suffices = (
                    is_same and entry.format_version == FORMAT_VERSION and not recipe.workload
                )
                earlier = Earlier(entry, loaded.model, suffices)
    return Training(call, catalog, entry.database, entry.name, recipe, earlier)


def _has_more_time(entry: Entry, recipe: Recipe) -> bool:
    """Tell whether a model was cut short, and may now take at least twice as long."""
    description = entry.described()
    allowed, taken = description.recipe.max_seconds or math.inf, description.report.train_seconds
    return taken > _HURRIED * allowed and (recipe.max_seconds or math.inf) > 2 * allowed


def _device_like(earlier: str) -> str:
    """Choose the device for a refresh.

    The GPU that a model was trained on may be another machine's.
    """
    if earlier in ("auto", "cpu"):
        return earlier
    from cube_duck.support.devices import choose_device

    try:
        choose_device(earlier)
    except DeviceError:
        return "auto"
    return earlier
