"""Learn from queries and their counts, as the paper's CUBE-q does, or tune a fitted model so."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch.nn.functional import softplus

from cube_duck.learning.training import grid
from cube_duck.learning.training.budget import Budget
from cube_duck.learning.training.compressing import network_count
from cube_duck.learning.training.neural import networks
from cube_duck.learning.training.neural.trainable import TrainableModel, finished
from cube_duck.learning.training.run import TrainingRun
from cube_duck.model.axis import Axis, Networks
from cube_duck.model.marginal import coverage
from cube_duck.model.mixture import Mixture
from cube_duck.model.region import Box
from cube_duck.model.table import Column, RankBox, TableModel
from cube_duck.support.devices import (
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


Example = tuple[Sequence[Box], int]  # a filter and its true count

COMPONENTS = 384  # counts say less than rows do, so a larger mixture only overfits
FROM_SCRATCH = Descent(rate=0.03, batch=1_024, most_steps=3_200, check_steps=200)
FROM_DATA = Descent(rate=0.015, batch=1_024, most_steps=250, check_steps=50)
_MOST_EPOCHS = 200
_PILOT_EXAMPLES = 1_000
_ABSURD_ERROR = 1e8  # such queries are left out of a step, as in the paper
_START_SPREAD = 0.5


def fit_to_queries(
    columns: Sequence[Column], examples: Sequence[Example], budget: Budget, run: TrainingRun
) -> TableModel:
    """Fit a model to a workload's counts.

    Of the table itself, this sees only each column's marginal.
    """
    count = network_count(columns, budget, COMPONENTS)
    rows = columns[0].marginal.total_rows
    axes = {number: _random_axis(column, count, run) for number, column in enumerate(columns)}
    start = TableModel(tuple(columns), Mixture(np.full(count, rows / count)), axes=axes)
    return _descend(start, examples, softplus, FROM_SCRATCH, run)  # log(q-error + 1)


def tune(fitted: TableModel, examples: Sequence[Example], run: TrainingRun) -> TableModel:
    """Tune a fitted model on a workload.

    A fitted model is close already, so the loss is aimed at its tail and the steps are small.

    They shrink with the model's error, or their noise would outweigh what is left to gain.
    """
    errors = pilot_errors(fitted, examples)
    descent = replace(FROM_DATA, rate=FROM_DATA.rate * min(float(np.log(errors).mean()), 1))
    return _descend(fitted, examples, torch.square, descent, run)


def pilot_errors(model: TableModel, examples: Sequence[Example]) -> np.ndarray:
    pilot = examples[:: len(examples) // _PILOT_EXAMPLES + 1]
    return q_errors([model.rows(boxes) for boxes, _ in pilot], [count for _, count in pilot])


def _descend(
    start: TableModel,
    examples: Sequence[Example],
    loss: Callable[[torch.Tensor], torch.Tensor],
    descent: Descent,
    run: TrainingRun,
) -> TableModel:
    """Minimise a loss of the log q-error, by differentiating through the merged calculation."""
    run.step("encoding the workload")
    located = [start.locate(box)[0] for boxes, _ in examples for box in boxes]
    covered = _cell_coverage(start, located)
    if not covered:
        return finished(start) if start.axes else start
    sizes = np.array([len(boxes) for boxes, _ in examples])
    firsts = sizes.cumsum() - sizes
    counts = np.array([count for _, count in examples], dtype=np.float64)
    model = TrainableModel(start, run.device)

    def losses(numbers: np.ndarray) -> torch.Tensor:
        owners = np.repeat(np.arange(len(numbers)), sizes[numbers])
        places = firsts[numbers][owners] + np.arange(len(owners)) - np.searchsorted(owners, owners)
        rows = model.shares() * start.row_count
        if start.groups:
            counted = np.array([_group_shares(start, located[place]) for place in places])
            rows = rows * floats(counted.reshape(len(places), len(rows)), run.device)
        for axis, cells in covered.items():
            rows = rows * (floats(cells[places], run.device) @ model.masses(axis))
        rows = rows.sum(1)
        # Gathered, with a zero as padding, because index_add is not deterministic on CUDA.
        gathered = np.full((len(numbers), max(sizes[numbers].max(), 1)), len(owners))
        gathered[owners, places - firsts[numbers][owners]] = np.arange(len(owners))
        estimates = torch.cat([rows, rows.new_zeros(1)])[indexes(gathered, run.device)].sum(1)
        truths = floats(counts[numbers].clip(1), run.device)
        # Flooring every estimate at one row would leave the worst of them without a gradient.
        floors = floats(np.where(counts[numbers] <= 1, 1, 1e-20), run.device)
        log_errors = (torch.maximum(estimates, floors) / truths).log().abs()
        return loss(log_errors.clamp_max(math.log(_ABSURD_ERROR)))

    steps = _MOST_EPOCHS * math.ceil(len(examples) / descent.batch)
    descent = replace(descent, most_steps=min(descent.most_steps, steps))
    return finished(descend(model, losses, len(examples), descent, run))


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
        masses = Networks(parameters, positions, null_shares)
    return Axis(edges, masses)
