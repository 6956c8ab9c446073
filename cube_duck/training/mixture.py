"""Fitting a mixture of products by generalised, online EM."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch

from cube_duck.model.masses import Counts, Masses
from cube_duck.model.sample import ABSENT
from cube_duck.tensors.device import floats, to_numpy
from cube_duck.training.clustering import cluster
from cube_duck.training.expectation import Expectation, Statistics, usual_cells
from cube_duck.training.grid import Dimension, row_features
from cube_duck.training.maximisation import SMOOTHING, FreeFactor, factor_for
from cube_duck.training.run import Run

START_ROWS = 200_000  # rows that are clustered for the first statistics
_ROWS_PER_COMPONENT = 100  # in one round's batch
_MOST_BATCH_ROWS = 200_000
_BATCH_STEP = 0.7  # how far a batch moves the running statistics
_LONERS_SMOOTHING = 0.002  # the usual amount would scatter a twentieth of a lone row
_DETAILED_ROWS = 200_000
_DETAILED_DIMENSIONS = 8
_PROBE_ROWS = 8_192
_PATIENCE = 5  # rounds over which progress is judged
_LEAST_GAIN = 0.005  # log-likelihood per row over those rounds
_NETWORK_STEPS = 4
_FINAL_STEPS = 20
_FINAL_PACE = 0.4
_FINISHING_SHARE = 0.2  # of the time allowed


@dataclass(frozen=True)
class Schedule:
    fewest_rounds: int  # thin regions still sharpen when the mean likelihood hardly shows it
    most_rounds: int


FROM_SCRATCH = Schedule(fewest_rounds=26, most_rounds=34)
# Many rows in few dimensions hold detail that takes longer to settle, and their rounds are cheap.
FROM_SCRATCH_IN_DETAIL = Schedule(fewest_rounds=42, most_rounds=50)
FROM_EARLIER = Schedule(fewest_rounds=6, most_rounds=10)


@dataclass(frozen=True, eq=False)
class Mixture:
    weights: np.ndarray  # rows per component
    masses: list[Masses]
    expectation: Expectation


def fit_mixture(
    dimensions: list[Dimension],
    cells: np.ndarray,
    components: int,
    run: Run,
    start: np.ndarray | None = None,
    loners: Sequence[int] = (),
) -> Mixture:
    """Fit until the likelihood stops improving, the schedule ends or time is up.

    Args:
        cells: [rows, axes], in random order.
        start: a component for each of the first rows. By default k-means chooses.
        loners: some of those rows, which each start in one of the last components, alone.
    """
    rounds = run.part("", 1 - _FINISHING_SHARE)
    schedule = _from_scratch(*cells.shape) if start is None else FROM_EARLIER
    shared = components - len(loners)
    if start is None:
        start = cluster(row_features(dimensions, cells[:START_ROWS]), shared, rounds)
    start[list(loners)] = range(shared, components)
    statistics = _first_statistics(dimensions, cells, start, components, run)
    smoothing = _LONERS_SMOOTHING if loners else SMOOTHING
    factors = [factor_for(dimension, smoothing, run) for dimension in dimensions]
    usual = usual_cells(cells)
    batch_rows = min(_ROWS_PER_COMPONENT * max(components, 500), _MOST_BATCH_ROWS, len(cells))
    scores: list[float] = []
    for number in range(schedule.most_rounds):
        if rounds.is_late() or (number >= schedule.fewest_rounds and _has_converged(scores)):
            break
        run.step(f"round {number + 1}")
        masses = _fit(factors, statistics, _NETWORK_STEPS)
        expectation = Expectation(masses, statistics.weights + SMOOTHING, usual, rounds)
        if number >= schedule.fewest_rounds - _PATIENCE - 1:
            scores.append(float(expectation.log_likelihoods(cells[:_PROBE_ROWS]).mean()))
        batch = cells.take(np.arange(batch_rows) + number * batch_rows, axis=0, mode="wrap")
        step = 1.0 if batch_rows == len(cells) else _BATCH_STEP
        newer = expectation.statistics(batch, len(cells))
        if not rounds.is_late():  # else the batch was cut short, and is noisier than what we have
            statistics = statistics.blend(newer, step)

    run.step("finishing")
    if not rounds.is_late():
        masses = _fit(factors, statistics, _NETWORK_STEPS)
        newer = Expectation(masses, statistics.weights, usual, run).statistics(cells, len(cells))
        statistics = statistics if run.is_late() else newer
    masses = _fit(
        factors, statistics, _NETWORK_STEPS if run.is_late() else _FINAL_STEPS, _FINAL_PACE
    )
    return Mixture(
        to_numpy(statistics.weights).astype(np.float64) + 1e-9,
        [factor.export(counts) for factor, counts in zip(factors, statistics.counts, strict=True)],
        Expectation(masses, statistics.weights, usual, run),
    )


def memorise(dimensions: list[Dimension], cells: np.ndarray, smoothing: float, run: Run) -> Mixture:
    """A component per distinct row, which is exact."""
    distinct, rows = np.unique(cells, axis=0, return_counts=True)
    masses = [
        Counts.of(
            tally(axis_cells, np.arange(len(rows)), (len(d.shares), len(rows)), rows), smoothing
        )
        for d, axis_cells in zip(dimensions, distinct.T, strict=True)
    ]
    tables = [floats(table.dense() / rows, run.device) for table in masses]
    expectation = Expectation(tables, floats(rows, run.device), np.full(len(masses), ABSENT), run)
    return Mixture(rows.astype(np.float64), list(masses), expectation)


def tally(
    cells: np.ndarray, labels: np.ndarray, shape: tuple[int, int], rows: np.ndarray | None = None
) -> np.ndarray:
    """The rows in each [cell, label]."""
    present = cells != ABSENT
    places = cells[present].astype(np.int64) * shape[1] + labels[present]
    weights = None if rows is None else rows[present]
    return np.bincount(places, weights, shape[0] * shape[1]).reshape(shape)


def _from_scratch(rows: int, dimensions: int) -> Schedule:
    is_detailed = rows >= _DETAILED_ROWS and dimensions <= _DETAILED_DIMENSIONS
    return FROM_SCRATCH_IN_DETAIL if is_detailed else FROM_SCRATCH


def _first_statistics(
    dimensions: list[Dimension], cells: np.ndarray, start: np.ndarray, components: int, run: Run
) -> Statistics:
    scale = len(cells) / len(start)
    counts = []
    for dimension, axis_cells in zip(dimensions, cells[: len(start)].T, strict=True):
        rows = scale * tally(axis_cells, start, (len(dimension.shares), components))
        # One more row, spread like the column, lets components move beyond their first cells.
        counts.append(floats(rows + dimension.shares[:, None], run.device))
    return Statistics(floats(scale * np.bincount(start, minlength=components), run.device), counts)


def _fit(
    factors: list[FreeFactor], statistics: Statistics, steps: int, pace: float = 1.0
) -> list[torch.Tensor]:
    pairs = zip(factors, statistics.counts, strict=True)
    return [factor.fitted(counts, steps, pace) for factor, counts in pairs]


def _has_converged(scores: list[float]) -> bool:
    return (
        len(scores) > _PATIENCE and max(scores[-_PATIENCE:]) - scores[-_PATIENCE - 1] < _LEAST_GAIN
    )
