"""Estimate predicates against a named model."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from functools import partial
from itertools import islice

import numpy as np

from cube_duck import options
from cube_duck.database.callers import Question
from cube_duck.database.connection import thread_count
from cube_duck.model.table import Selection, TableModel
from cube_duck.querying.models.loaded import LoadedModel
from cube_duck.querying.models.session import Call
from cube_duck.support.gpu import may_use_gpu
from cube_duck.support.threads import Threads

GPU_BATCH = 20_000  # fewer predicates than this do not repay the trip to a GPU
_SHARE = 64  # predicates that a thread takes at a time
_CHUNK = 65_536  # predicates in memory at a time


def estimate_one(call: Call, model: str, predicate: str, as_share: bool) -> float:
    loaded = call.session.library.get(call.caller, model)
    table = loaded.table
    rows = table.selected_rows(_selection(call, loaded, predicate))
    return rows / table.row_count if as_share else rows


def estimate_many(
    call: Call, model: str, predicates: Iterable[str | None], as_share: bool, device: str = "cpu"
) -> np.ndarray:
    """Estimate a batch. NaN stands for a missing predicate, or one that needs a question."""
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
    """Estimate for a SQL function, with a model for each row. None means that it must first ask."""
    rows: list[float | None] = [None] * len(models)
    if len(models) == 1 and models[0] is not None and predicates[0] is not None:
        with suppress(Question):  # a statement of its own, which a batch's set-up would slow down
            rows[0] = estimate_one(call, models[0], predicates[0], as_share)
        return rows
    places: dict[str, dict[int, str]] = defaultdict(dict)
    for place, (model, predicate) in enumerate(zip(models, predicates, strict=True)):
        if model is not None and predicate is not None:
            places[model][place] = predicate
    for model, by_place in places.items():
        with suppress(Question):
            found = estimate_many(call, model, by_place.values(), as_share).tolist()
            for place, value in zip(by_place, found, strict=True):
                rows[place] = None if math.isnan(value) else value
    return rows


def _selection(call: Call, loaded: LoadedModel, predicate: str) -> Selection:
    reader = loaded.readers[0]
    boxes = reader.read_plain(predicate)  # before an evaluator is made, which few filters need
    selection = reader.read_text(predicate, call.evaluator) if boxes is None else Selection(boxes)
    loaded.drifts[0].warn_once(call.caller, loaded.description.name, selection)
    return selection


def _rows(call: Call, loaded: LoadedModel, texts: Sequence[str], device: str) -> np.ndarray:
    """Read the texts on this thread, while others run the kernel on those read so far."""
    table, rows = loaded.table, np.full(len(texts), np.nan)
    run, size = _on_device(table, len(texts), device) or (table.run, _SHARE)
    pending = []
    with _workers(call, len(texts) // size) as submit:
        for first in range(0, len(texts), size):
            places, program = [], list[float]()
            for place, text in enumerate(texts[first : first + size], first):
                try:
                    selection = _selection(call, loaded, text)
                except Question:
                    continue
                if selection.weights:
                    rows[place] = table.selected_rows(selection)
                else:
                    places.append(place)
                    program += table.program(selection.boxes)
            pending.append(
                (places, program, submit(run, np.array(program, np.float64), len(places)))
            )
        # This thread takes the shares that no other has begun, from the last one back.
        for places, program, future in reversed(pending):
            rows[places] = (
                future.result() if future and not future.cancel() else run(program, len(places))
            )
    return rows


@contextmanager
def _workers(call: Call, shares: int) -> Iterator[Callable[..., Future[np.ndarray] | None]]:
    """Yield what starts work on another thread, of as many as DuckDB may use; or does nothing."""
    others = 0
    if shares > 1:
        with call.caller.cursor() as cursor:
            others = min(thread_count(cursor), shares) - 1
    if not others:
        yield lambda *_: None
        return
    with Threads(others, "cube-duck") as executor:
        yield executor.submit


def _on_device(
    table: TableModel, queries: int, device: str
) -> tuple[Callable[..., np.ndarray], int] | None:
    """Return what runs a whole batch on a GPU, and its size, if there is one and that pays."""
    if queries >= GPU_BATCH and may_use_gpu(device) and type(table) is TableModel:
        from cube_duck.model import batch  # torch is slow to import
        from cube_duck.support.devices import choose_device

        if (chosen := choose_device(device)).type != "cpu":
            return partial(batch.estimate_on_device, table.layout, device=chosen), queries
    return None
