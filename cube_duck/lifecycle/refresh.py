"""Bring a model up to date with its tables."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import Any

from cube_duck.errors import DamagedModel, DeviceError, InvalidOption, TrainingError
from cube_duck.lifecycle.join_plan import JoinRequest
from cube_duck.lifecycle.train import Training
from cube_duck.scanning.cluster import require_client
from cube_duck.session.state import Call


def refresh(
    call: Call, name: str, max_bytes: int | None, device: str | None, cluster: Any = None
) -> str:
    """Bring a model up to date.

    The settings stay those of the training; `columns`, if it was not given, is read anew.
    """
    entry, catalog = call.session.library.find(call.caller, name), call.catalog()
    home, description = entry.database, entry.described()
    recipe = replace(
        description.recipe,
        max_bytes=max_bytes or description.recipe.max_bytes,
        device=device or _device_like(description.recipe.device),
    )
    if not entry.source_tables[0].schema:
        raise TrainingError(
            f"Model {entry.name!r} was trained on a frame or relation, which cannot be found "
            "again. Pass the new one to train."
        )
    tables = list(map(catalog.again, entry.source_tables))
    require_client(cluster)
    if cluster and recipe.strategy:
        raise InvalidOption("A cluster scans for the model of one table. Leave it out for a join.")
    training = Training(call, catalog, home, entry.name, recipe)
    if recipe.strategy:
        training.of_join(JoinRequest(catalog, recipe, tables))
        return entry.name
    earlier = None
    if not max_bytes:
        with suppress(DamagedModel):  # a full pass mends it
            earlier = call.session.library.load(call.caller, entry)
    training.of_table(tables[0], cluster=cluster, earlier=earlier)
    return entry.name


def _device_like(earlier: str) -> str:
    """Choose the device for a refresh.

    The GPU that a model was trained on may be another machine's.
    """
    if earlier in ("auto", "cpu"):
        return earlier
    from cube_duck.training.neural.device import choose_device

    try:
        choose_device(earlier)
    except DeviceError:
        return "auto"
    return earlier
