"""Run Adam on batches, and keep the parameters that did best on the examples held out."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch

from cube_duck.model.table import TableModel
from cube_duck.training.neural.device import to_numpy, with_smaller_chunks, without_denormals
from cube_duck.training.neural.trainable import TrainableModel
from cube_duck.training.run import TrainingRun

Losses = Callable[[np.ndarray], torch.Tensor]  # of the examples with these numbers

_HELD_OUT_SHARE = 0.1
_MOST_HELD_OUT = 2_000
_FEWEST_TO_HOLD_OUT = 100  # of fewer examples none can be spared


@dataclass(frozen=True)
class Descent:
    rate: float  # which falls to zero by the last step or the deadline
    batch: int
    most_steps: int
    check_steps: int  # between two looks at the held-out examples


@without_denormals()
def descend(
    model: TrainableModel, losses: Losses, examples: int, descent: Descent, run: TrainingRun
) -> TableModel:
    order = run.random.permutation(examples)
    held_out, used = order, order
    if examples >= _FEWEST_TO_HOLD_OUT:
        held_out, used = np.split(order, [min(int(_HELD_OUT_SHARE * examples), _MOST_HELD_OUT)])

    def score(chunk: int) -> float:
        with torch.no_grad():
            parts = (held_out[start : start + chunk] for start in range(0, len(held_out), chunk))
            return float(np.concatenate([to_numpy(losses(part)) for part in parts]).mean())

    def step(batch: int) -> None:
        optimiser.zero_grad()
        torch.autograd.backward(losses(run.random.choice(used, min(batch, len(used)))).mean())
        for parameter in model.parameters:
            if parameter.grad is not None:
                parameter.grad.nan_to_num_(0.0, 0.0, 0.0)
        optimiser.step()

    optimiser = torch.optim.Adam(model.parameters, descent.rate)
    best, best_score = model.start, with_smaller_chunks(score, descent.batch)
    started = time.monotonic()
    for number in range(1, descent.most_steps + 1):
        run.step(f"step {number}")
        elapsed = (time.monotonic() - started) / max(run.deadline - started, 1e-9)
        progress = min(max(number / descent.most_steps, elapsed), 1)
        optimiser.param_groups[0]["lr"] = descent.rate * (1 + math.cos(math.pi * progress)) / 2
        with_smaller_chunks(step, descent.batch)
        is_last = run.is_late() or number == descent.most_steps
        if is_last or number % descent.check_steps == 0:
            latest = with_smaller_chunks(score, descent.batch)
            if latest < best_score:
                best, best_score = model.export(), latest
        if is_last:
            break
    return best
