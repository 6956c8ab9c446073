"""Estimating a predicate against a named model."""

from __future__ import annotations

import ctypes
from collections.abc import Iterable
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np
import pyarrow as pa

from cube_duck.database.callers import Question
from cube_duck.model.table import Selection
from cube_duck.session import options
from cube_duck.session.loaded import Loaded
from cube_duck.session.state import Call
from cube_duck.storage.format_1.ties import TiedTableModel

GPU_BATCH = 20_000  # fewer predicates than this do not repay the trip to a GPU


def estimate_one(call: Call, model: str, predicate: str, as_share: bool) -> float:
    loaded = call.session.library.get(call.caller, model)
    table = loaded.table
    rows = table.selected_rows(read_selection(call, loaded, predicate))
    return rows / table.row_count if as_share else rows


def estimate_many(
    call: Call, model: str, predicates: Iterable[str | None], as_share: bool, device: str
) -> np.ndarray:
    """A missing predicate gives NaN."""
    loaded = call.session.library.get(call.caller, model)
    table = loaded.table
    texts = [None if text is None else options.text("predicate", text) for text in predicates]
    filters = (
        Selection([]) if text is None else read_selection(call, loaded, text) for text in texts
    )
    suits_gpu = len(texts) >= GPU_BATCH and not isinstance(table, TiedTableModel)
    if suits_gpu and device != "cpu" and (device != "auto" or _has_cuda_driver()):
        from cube_duck.tensors.batch import estimate_on_device

        rows = estimate_on_device(table, list(filters), device)
    else:
        rows = np.fromiter(map(table.selected_rows, filters), dtype=np.float64, count=len(texts))
    rows[[text is None for text in texts]] = np.nan
    return rows / table.row_count if as_share else rows


def estimate_column(call: Call, models: Any, predicates: Any, as_share: bool) -> pa.Array:
    """For a SQL function. A row gives NULL if it needs to ask the caller something."""
    rows: list[float | None] = []
    for model, predicate in zip(models.to_pylist(), predicates.to_pylist(), strict=True):
        rows.append(None)
        if model is not None and predicate is not None:
            with suppress(Question):
                rows[-1] = estimate_one(call, model, predicate, as_share)
    return pa.array(rows, pa.float64())


def read_selection(call: Call, loaded: Loaded, predicate: str) -> Selection:
    return loaded.readers[0].read(predicate, call.evaluator)


@cache
def _has_cuda_driver() -> bool:
    """Asked without torch, whose import costs more than thousands of estimates."""
    for library in "libcuda.so.1", "nvcuda.dll":
        try:
            return bool(ctypes.CDLL(library).cuInit(0) == 0)
        except OSError:
            continue
    return False
