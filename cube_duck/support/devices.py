"""Choose a device, and live within its memory."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import TypeVar

import numpy as np
import torch
from threadpoolctl import threadpool_limits

from cube_duck.errors import DeviceError, first_line

T = TypeVar("T")
Device = torch.device | str

_SMALLEST_CHUNK = 64
_mps_lock = threading.RLock()  # that backend is not thread-safe


def choose_device(name: str) -> torch.device:
    if name == "auto":
        return _best_device()[0]
    device = torch.device(name)
    counts = {"cpu": lambda: 1, "cuda": torch.cuda.device_count, "mps": torch.mps.device_count}
    present = counts[device.type]()
    if (device.index or 0) >= present:
        raise DeviceError(
            f"No GPU {name!r} is available: torch sees {present} {device.type} device(s). "
            "Use device 'cpu' or 'auto', or install a torch build for your GPU."
        )
    if device.type != "cpu":
        with on_device(device):
            _trial(device)
    return device


def device_notes(name: str) -> tuple[str, ...]:
    """Return why 'auto' has passed over a GPU, if it has."""
    return _best_device()[1] if name == "auto" else ()


@contextmanager
def on_device(name: Device) -> Iterator[None]:
    """Turn a device's failures, which come in several rather general classes, into our error."""
    device = torch.device(name)
    try:
        with _mps_lock if device.type == "mps" else nullcontext():
            yield
    except (RuntimeError, AssertionError, TypeError) as error:
        if device.type == "cpu" and not _is_out_of_memory(error):
            raise
        remedy = "Use fewer components or columns"
        remedy += "" if device.type == "cpu" else ", or device 'cpu'"
        raise DeviceError(f"Device '{device}' failed: {first_line(error)}. {remedy}.") from error


def _best_device() -> tuple[torch.device, tuple[str, ...]]:
    name = "cuda" if torch.cuda.is_available() else "mps" if torch.mps.is_available() else "cpu"
    try:
        return choose_device(name), ()
    except DeviceError as error:
        cause = first_line(error.__cause__ or error)
        return torch.device("cpu"), (f"Using the CPU, since {name} failed a trial: {cause}",)


@torch.inference_mode(False)
@torch.enable_grad()  # type: ignore[untyped-decorator, unused-ignore]
def _trial(device: torch.device) -> None:
    """Try the operations that we need. An available device may still lack kernels or memory."""
    values = floats(np.arange(12.0).reshape(4, 3), device).requires_grad_()
    optimiser = torch.optim.Adam([values])
    sums = running_shares(values.detach().softmax(0)).T.contiguous()
    places = torch.searchsorted(sums, sums).T.contiguous()
    mixed = values.gather(0, places).softmax(0).logsumexp(1) @ values.tanh().expm1().sigmoid()
    torch.autograd.backward(mixed.sum())
    optimiser.step()
    add_rows(sums, places[:3, 0].clamp_max(2), sums.clone())
    if not np.isfinite(to_numpy(values)).all():
        raise RuntimeError("it gives wrong results")


def _is_out_of_memory(error: Exception) -> bool:
    """Tell whether a device is out of memory.

    MPS and the CPU raise a plain RuntimeError, so the class alone does not tell.
    """
    phrases = "out of memory", "can't allocate memory"
    return isinstance(error, torch.OutOfMemoryError) or any(text in str(error) for text in phrases)


@contextmanager
def without_denormals() -> Iterator[None]:
    """Flush tiny numbers to zero.

    Vanishing masses would slow the CPU tenfold. The mode is the thread's, and reaches DuckDB.
    """
    torch.set_flush_denormal(True)
    try:
        yield
    finally:
        torch.set_flush_denormal(False)


@contextmanager
def on_one_thread() -> Iterator[None]:
    """Use one thread, since on small tensors all would wait for any that is paused."""
    torch.get_num_threads()  # or torch would set this thread's count on first use
    with threadpool_limits(limits=1):
        yield


def precision_on(device: torch.device) -> torch.dtype:
    return torch.float32 if device.type == "mps" else torch.float64  # MPS has no doubles


def floats(array: np.ndarray, device: Device) -> torch.Tensor:
    return torch.tensor(array, dtype=torch.float32, device=device)


def indexes(array: np.ndarray, device: Device) -> torch.Tensor:
    return torch.tensor(array, dtype=torch.int64, device=device)


def add_rows(total: torch.Tensor, places: torch.Tensor, rows: torch.Tensor) -> torch.Tensor:
    """Add rows to those of `total` at some places, in the same order every time.

    Of torch's two ways to do so, one is deterministic on a CPU and the other on a GPU.
    """
    if total.device.type == "cpu":
        return total.index_add_(0, places, rows)
    return total.index_put_((places,), rows, accumulate=True)


def running_shares(shares: torch.Tensor) -> torch.Tensor:
    """Return the running totals down columns that add up to 1. Integers add alike in any order."""
    return (shares * 2**30).round().int().cumsum(0, dtype=torch.int32) / 2**30


def to_numpy(tensor: torch.Tensor) -> np.ndarray:
    return tensor.detach().cpu().numpy()


def with_smaller_chunks(work: Callable[[int], T], chunk_rows: int) -> T:
    """Call `work(chunk_rows)`, and again with smaller chunks while the device is out of memory."""
    while True:
        try:
            return work(chunk_rows)
        except RuntimeError as error:
            if not _is_out_of_memory(error):
                raise
            if chunk_rows <= _SMALLEST_CHUNK:
                raise DeviceError(
                    f"The GPU ran out of memory, even with chunks of {chunk_rows} rows. "
                    "Use fewer components or columns, or device 'cpu'."
                ) from error
        chunk_rows = max(chunk_rows // 4, _SMALLEST_CHUNK)
        torch.cuda.empty_cache()
