"""Estimating predicates against a named model."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import islice

import numpy as np

from cube_duck.database.callers import Question
from cube_duck.gpu import may_use_gpu
from cube_duck.model.table import Selection, TableModel
from cube_duck.session import options
from cube_duck.session.loaded import Loaded
from cube_duck.session.state import Call

GPU_BATCH = 20_000  # fewer predicates than this do not repay the trip to a GPU
_CHUNK = 65_536  # predicates in memory at a time


def estimate_one(call: Call, model: str, predicate: str, as_share: bool) -> float:
    loaded = call.session.library.get(call.caller, model)
    table, boxes = loaded.table, loaded.readers[0].known_shape(predicate)
    if boxes is None:
        rows = table.selected_rows(read_selection(call, loaded, predicate))
    else:
        rows = table.rows(boxes)
    return rows / table.row_count if as_share else rows


def estimate_many(
    call: Call, model: str, predicates: Iterable[str | None], as_share: bool, device: str = "cpu"
) -> np.ndarray:
    """A missing predicate gives NaN, and so does one for which a SQL function must first ask."""
    loaded, remaining, chunks = call.session.library.get(call.caller, model), iter(predicates), []
    row_count = loaded.table.row_count
    while chunk := list(islice(remaining, _CHUNK)):
        texts = dict.fromkeys(options.text("predicate", text) for text in chunk if text is not None)
        rows = dict(zip(texts, _rows(call, loaded, list(texts), device).tolist(), strict=True))
        chunks.append(np.array([np.nan if text is None else rows[text] for text in chunk]))
    return np.concatenate([[], *chunks]) / (row_count if as_share else 1)


def estimate_column(
    call: Call, models: Sequence[str | None], predicates: Sequence[str | None], as_share: bool
) -> list[float | None]:
    """For a SQL function, with a model for each row. None if it must first ask its caller."""
    rows: list[float | None] = [None] * len(models)
    places: dict[str, dict[int, str]] = defaultdict(dict)
    for place, (model, predicate) in enumerate(zip(models, predicates, strict=True)):
        if model is not None and predicate is not None:
            places[model][place] = predicate
    for model, own in places.items():
        with suppress(Question):
            if len(own) == 1:
                found = [estimate_one(call, model, text, as_share) for text in own.values()]
            else:
                found = estimate_many(call, model, own.values(), as_share).tolist()
            for place, value in zip(own, found, strict=True):
                rows[place] = None if math.isnan(value) else value
    return rows


def read_selection(call: Call, loaded: Loaded, predicate: str) -> Selection:
    return loaded.readers[0].read(predicate, call.evaluator)


def _rows(call: Call, loaded: Loaded, texts: Sequence[str], device: str) -> np.ndarray:
    table, rows = loaded.table, np.full(len(texts), np.nan)
    places, program = [], list[float]()
    for place, text in enumerate(texts):
        with suppress(Question):
            selection = read_selection(call, loaded, text)
            if selection.weights:
                rows[place] = table.selected_rows(selection)
            else:
                places.append(place)
                program += table.program(selection.boxes)
    rows[places] = _run(table, program, len(places), device)
    return rows


def _run(table: TableModel, program: list[float], queries: int, device: str) -> np.ndarray:
    if queries >= GPU_BATCH and may_use_gpu(device) and type(table) is TableModel:
        from cube_duck.training.neural import batch  # torch is slow to import
        from cube_duck.training.neural.device import choose_device

        if (chosen := choose_device(device)).type != "cpu":
            return batch.estimate_on_device(table.layout, program, queries, chosen)
    return table.run(program, queries)
