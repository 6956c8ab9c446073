"""Estimating predicates against a named model."""

from __future__ import annotations

import ctypes
import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import cache
from itertools import islice

import numpy as np

from cube_duck.database.callers import Question
from cube_duck.model.ranges import Ranges, rows_one_by_one
from cube_duck.model.table import Selection, TableModel
from cube_duck.query.batches import read_batch
from cube_duck.session import options
from cube_duck.session.loaded import Loaded
from cube_duck.session.state import Call

GPU_BATCH = 20_000  # fewer predicates than this do not repay the trip to a GPU
_CHUNK = 65_536  # predicates in memory at a time
_FEWEST_TOGETHER = 32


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
    # Format 1's ties work on values, not on ranks.
    if len(texts) >= _FEWEST_TOGETHER and type(table) is TableModel:
        uses_gpu = len(texts) >= GPU_BATCH and device != "cpu" and (device != "auto" or _has_cuda())
        for places, ranges in read_batch(loaded.readers[0], texts):
            rows[places] = (
                _on_gpu(table, ranges, device) if uses_gpu else rows_one_by_one(table, ranges)
            )
    for place in np.flatnonzero(np.isnan(rows)).tolist():
        with suppress(Question):
            rows[place] = table.selected_rows(read_selection(call, loaded, texts[place]))
    return rows


def _on_gpu(table: TableModel, ranges: Ranges, device: str) -> np.ndarray:
    from cube_duck.tensors.batch import estimate_on_device  # torch is slow to import

    return estimate_on_device(table, ranges, device)


@cache
def _has_cuda() -> bool:
    """Asked without torch, whose import costs more than thousands of estimates."""
    for library in "libcuda.so.1", "nvcuda.dll":
        try:
            return bool(ctypes.CDLL(library).cuInit(0) == 0)
        except OSError:
            continue
    return False
