"""Learn from queries and their counts, as the paper's CUBE-q does, or tune a fitted model so."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch.nn.functional import softplus

from cube_duck.learning.training import grid
from cube_duck.learning.training.budget import Budget
from cube_duck.learning.training.compressing import network_count
from cube_duck.learning.training.neural import networks
from cube_duck.learning.training.neural.trainable import (
    Exported,
    Subjoins,
    TrainableModel,
    finished,
)
from cube_duck.learning.training.run import TrainingRun
from cube_duck.model.axis import Axis, Networks
from cube_duck.model.marginal import coverage
from cube_duck.model.mixture import Mixture
from cube_duck.model.region import Box
from cube_duck.model.table import Column, RankBox, TableModel
from cube_duck.support.devices import (
    add_rows,
    floats,
    indexes,
    to_numpy,
    with_smaller_chunks,
    without_denormals,
)
from cube_duck.support.q_error import q_errors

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
) -> Exported:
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

    optimiser = torch.optim.Adam(model.parameters, rate := run.learning_rate or descent.rate)
    best, best_score = model.export(), with_smaller_chunks(score, descent.batch)
    started = time.monotonic()
    for number in range(1, descent.most_steps + 1):
        run.step(f"step {number}")
        elapsed = (time.monotonic() - started) / max(run.deadline - started, 1e-9)
        progress = min(max(number / descent.most_steps, elapsed), 1)
        optimiser.param_groups[0]["lr"] = rate * (1 + math.cos(math.pi * progress)) / 2
        with_smaller_chunks(step, descent.batch)
        is_last = run.is_late() or number == descent.most_steps
        if is_last or number % descent.check_steps == 0:
            latest = with_smaller_chunks(score, descent.batch)
            if latest < best_score:
                best, best_score = model.export(), latest
        if is_last:
            break
    return best


class CountedBoxes(NamedTuple):
    """This is a query of a workload, in the columns of one mixture."""

    boxes: Sequence[Box]
    rows: int
    subjoin: int = 0


COMPONENTS = 384  # counts say less than rows do, so a larger mixture only overfits
FROM_SCRATCH = Descent(rate=0.03, batch=1_024, most_steps=3_200, check_steps=200)
FROM_DATA = Descent(rate=0.015, batch=1_024, most_steps=250, check_steps=50)
_MOST_EPOCHS = 200
_MOST_CPU_NETWORK_STEPS = 7_500_000  # over all networks, which takes about two minutes
_PILOT_EXAMPLES = 1_000
_ABSURD_ERROR = 1e8  # such queries are left out of a step, as in the paper
_START_SPREAD = 0.5


def fit_to_queries(
    columns: Sequence[Column], examples: Sequence[CountedBoxes], budget: Budget, run: TrainingRun
) -> TableModel:
    """Fit a model to a workload's counts. Of the table, this sees only each column's marginal."""
    start = random_model(columns, budget, run)
    return from_scratch(start, Subjoins.of_table(start), examples, run).model


def random_model(columns: Sequence[Column], budget: Budget, run: TrainingRun) -> TableModel:
    count, rows = network_count(columns, budget, COMPONENTS, run), columns[0].marginal.total_rows
    axes = {number: _random_axis(column, count, run) for number, column in enumerate(columns)}
    return TableModel(tuple(columns), Mixture(np.full(count, rows / count)), axes=axes)


def from_scratch(
    start: TableModel, subjoins: Subjoins, examples: Sequence[CountedBoxes], run: TrainingRun
) -> Exported:
    return _descend(start, subjoins, examples, softplus, FROM_SCRATCH, run)  # log(q-error + 1)


def tune(fitted: TableModel, examples: Sequence[CountedBoxes], run: TrainingRun) -> TableModel:
    """Take the last steps of a fitted model's networks on a workload.

    A fitted model is close already, so the loss is aimed at its tail and the steps are small.
    They shrink with the model's error, or their noise would outweigh what is left to gain.
    """
    pilot = examples[:: len(examples) // _PILOT_EXAMPLES + 1]
    errors = q_errors([fitted.rows(e.boxes) for e in pilot], [e.rows for e in pilot])
    descent = replace(FROM_DATA, rate=FROM_DATA.rate * min(float(np.log(errors).mean()), 1))
    return _descend(fitted, Subjoins.of_table(fitted), pilot, torch.square, descent, run).model


def _descend(
    start: TableModel,
    subjoins: Subjoins,
    examples: Sequence[CountedBoxes],
    loss: Callable[[torch.Tensor], torch.Tensor],
    descent: Descent,
    run: TrainingRun,
) -> Exported:
    """Minimise a loss of the log q-error, by differentiating through the merged calculation."""
    run.step("encoding the workload")
    model, place = TrainableModel(start, subjoins, run.device), partial(floats, device=run.device)
    located = [start.locate(box)[0] for example in examples for box in example.boxes]
    covered = {axis: place(cells) for axis, cells in _cell_coverage(start, located).items()}
    is_cut = {axis: np.array([axis in box for box in located]) for axis in covered}
    if not covered:
        return finished(model.export(), subjoins)
    # The filters on groups are not tuned, so the kernel reads them once.
    counted = place(np.array([_group_shares(start, b) for b in located])) if start.groups else None
    sizes = np.array([len(example.boxes) for example in examples])
    firsts, sets = sizes.cumsum() - sizes, np.array([example.subjoin for example in examples])
    counts = np.array([example.rows for example in examples], dtype=np.float64)
    # Flooring every estimate at one row would leave the worst of them without a gradient.
    truths, floors = place(counts.clip(1)), place(np.where(counts <= 1, 1, 1e-20))
    set_rows = place(np.diag(subjoins.sizes))

    def losses(numbers: np.ndarray) -> torch.Tensor:
        owners = np.repeat(np.arange(len(numbers)), sizes[numbers])
        turns = np.arange(len(owners)) - np.searchsorted(owners, owners)
        numbered, shares = firsts[numbers][owners] + turns, model.shares()
        rows = set_rows[indexes(sets[numbers][owners], run.device)] @ shares
        rows = rows if counted is None else rows * counted[indexes(numbered, run.device)]
        for axis, cells in covered.items():
            cut = np.flatnonzero(is_cut[axis][numbered])
            passing = cells[indexes(numbered[cut], run.device)] @ model.masses(axis, shares)
            rows = rows.index_put((at := indexes(cut, run.device),), rows[at] * passing)
        chosen = indexes(numbers, run.device)
        estimates = add_rows(rows.new_zeros(len(numbers)), indexes(owners, run.device), rows.sum(1))
        log_errors = (torch.maximum(estimates, floors[chosen]) / truths[chosen]).log().abs()
        return loss(log_errors.clamp_max(math.log(_ABSURD_ERROR)))

    steps = _MOST_EPOCHS * math.ceil(len(examples) / descent.batch)
    if run.device == "cpu":
        steps = min(
            steps, _MOST_CPU_NETWORK_STEPS // (len(covered) * len(start.mixture.weights)) + 1
        )
    descent = replace(descent, most_steps=min(descent.most_steps, steps))
    return finished(descend(model, losses, len(examples), descent, run), subjoins)


def _cell_coverage(model: TableModel, boxes: Sequence[RankBox]) -> dict[int, np.ndarray]:
    """Return, for each filtered axis, the part of each cell in each box."""
    covered: dict[int, np.ndarray] = {}
    for number, located in enumerate(boxes):
        for axis in sorted(located.keys() & model.axes.keys()):
            edges = model.axes[axis].edges
            if axis not in covered:
                covered[axis] = np.ones((len(boxes), len(edges) - 1), np.float32)
            covered[axis][number] = coverage(edges, located[axis])
    return covered


def _group_shares(model: TableModel, box: RankBox) -> np.ndarray:
    """Return each component's share that passes the filters on groups, which are not tuned."""
    return model.shares_in({column: box[column] for column in box if column in model.group_of})


def _random_axis(column: Column, count: int, run: TrainingRun) -> Axis:
    edges = grid.cell_edges(column.marginal)
    shares, positions = np.diff(edges) / edges[-1], grid.network_inputs(column, edges)
    masses: Networks | np.ndarray
    if positions is None:
        noise = np.exp(run.random.normal(size=(len(shares), count)))
        masses = (shares[:, None] * noise).astype(np.float32)
    else:
        parameters = networks.placed_parameters(run.random.normal(size=count), _START_SPREAD, run)
        null_shares = np.full(count if column.marginal.null_rows else 0, shares[-1])
        masses = Networks(parameters, positions, null_shares, shape=run.shape)
    return Axis(edges, masses)
