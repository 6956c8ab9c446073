"""Dividing the rows into components, within which different groups are nearly independent.

Starting from one component, keep halving the one in which different groups still covary most,
along that direction. Stopping early gives a smaller model of the same rows.
"""

from __future__ import annotations

import heapq
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
from threadpoolctl import threadpool_limits

from cube_duck.training.run import Run
from cube_duck.training.variables import Variable

_PROBE_ROWS = 8_192  # of a component, which show its covariance
# Covariance misses a dependence that bends or alternates, so spread counts for a little too.
_SPREAD_WEIGHT = 0.05
# A dependence counts for about as much as it stands out from chance: by the root of the rows.
_SIZE_POWER = 0.55
_POWER_ROUNDS = 4
_CHUNK_ROWS = 65_536
_COMPONENTS_DESPITE_DEADLINE = 64


@dataclass(frozen=True, eq=False)
class Splits:
    """Components as runs of rows."""

    rows: np.ndarray  # the sample's, in an order that makes every component one run
    cuts: np.ndarray  # places in that order, the first split first

    def labels(self, components: int) -> np.ndarray:
        """Each row's component, if splitting had stopped at so many."""
        starts = np.zeros(len(self.rows), np.int32)
        starts[self.cuts[: components - 1]] = 1
        labels = np.empty_like(starts)
        labels[self.rows] = starts.cumsum()
        return labels


@contextmanager
def _one_blas_thread() -> Iterator[None]:
    """Threads gain nothing on such small products, and on a busy machine they lose tenfold."""
    with threadpool_limits(limits=1, user_api="blas"):
        yield


@_one_blas_thread()
def split_rows(
    variables: Sequence[Variable],
    owners: Sequence[int],
    components: int,
    run: Run,
    importance: np.ndarray | None = None,
) -> Splits:
    """`variables` has its rows in random order.

    Args:
        owners: for each variable, a number that it shares with the rest of its group.
        importance: what each row counts for, if not all alike.
    """
    points = _points(variables)
    owner_of = np.repeat(owners, [variable.places.shape[1] for variable in variables])
    counted = (owner_of[:, None] != owner_of) + _SPREAD_WEIGHT * np.eye(len(owner_of))
    order, cuts = np.arange(len(points), dtype=np.int32), list[int]()

    def candidate(start: int, end: int) -> tuple[float, int, int, np.ndarray]:
        probe = order[start : min(end, start + _PROBE_ROWS)]
        centred, size = points.take(probe, axis=0), float(end - start)
        centred -= centred[0].copy()  # exactly zero where the rows agree
        if importance is None:
            centred -= centred.mean(0)
            covariance = centred.T @ centred / len(probe)
        else:
            size, shares = importance[order[start:end]].sum(), importance[probe]
            shares = (shares / shares.sum()).astype(np.float32)
            centred -= shares @ centred
            covariance = centred.T @ (centred * shares[:, None])
        covariance = covariance * counted
        strength = float(np.linalg.norm(covariance))
        return -strength * size**_SIZE_POWER, start, end, _main_direction(covariance)

    waiting = [candidate(0, len(order))]
    while waiting and len(cuts) + 1 < components:
        if len(cuts) % _COMPONENTS_DESPITE_DEADLINE == 0:
            run.step(f"component {len(cuts) + 1:,}")
            if cuts and run.is_late():
                break
        _, start, end, direction = heapq.heappop(waiting)
        rows = order[start:end]
        is_beyond = _halves(points, rows, direction, importance)
        if not is_beyond.any() or is_beyond.all():
            is_beyond = _any_difference(variables, rows)
        if is_beyond.any():
            cuts.append(end - int(np.count_nonzero(is_beyond)))
            order[start:end] = np.concatenate([rows[~is_beyond], rows[is_beyond]])
            for part in (start, cuts[-1]), (cuts[-1], end):
                if part[1] - part[0] > 1:
                    heapq.heappush(waiting, candidate(*part))
    return Splits(order, np.array(cuts, dtype=np.intp))


def split_new_rows(
    variables: Sequence[Variable],
    owners: Sequence[int],
    components: int,
    run: Run,
    kept: np.ndarray,
) -> Splits:
    """Rows that have a component in `kept` stay in it, and the others get components of their own.

    Beyond a quarter more than were asked for, some neighbours become one again.
    """
    new, old = np.flatnonzero(kept < 0), np.flatnonzero(kept >= 0)
    old = old[np.argsort(kept[old], kind="stable")]
    cuts = run.random.permutation(np.flatnonzero(np.diff(kept[old])) + 1)
    if not len(new):
        return Splits(old, cuts)
    count = max(math.ceil(components * len(new) / len(kept)), components - len(cuts) - 1)
    splits = split_rows([variable.take(new) for variable in variables], owners, count, run)
    turns = np.concatenate([np.linspace(0, 1, len(own)) for own in (cuts, splits.cuts)])
    cuts = np.concatenate([cuts, len(old) + splits.cuts])[np.argsort(turns, kind="stable")]
    most = components + components // 4 - 1
    return Splits(np.concatenate([old, new[splits.rows]]), np.append(len(old), cuts)[:most])


def _points(variables: Sequence[Variable]) -> np.ndarray:
    ends = np.cumsum([variable.places.shape[1] for variable in variables])
    points = np.empty((len(variables[0].cells), ends[-1]), np.float32)
    for variable, end in zip(variables, ends, strict=True):
        points[:, end - variable.places.shape[1] : end] = variable.places[variable.cells]
    return points


def _main_direction(covariance: np.ndarray) -> np.ndarray:
    """Roughly the eigenvector of the largest eigenvalue, by shifted power iteration."""
    direction = np.zeros(len(covariance))
    direction[np.einsum("ij,ij->i", covariance, covariance).argmax()] = 1
    for _ in range(_POWER_ROUNDS):
        image = covariance @ direction
        direction = direction + image / (np.sqrt(image @ image) or 1)
        direction /= np.sqrt(direction @ direction) or 1
    return direction.astype(np.float32)


def _halves(
    points: np.ndarray, rows: np.ndarray, direction: np.ndarray, importance: np.ndarray | None
) -> np.ndarray:
    chunks = (rows[start : start + _CHUNK_ROWS] for start in range(0, len(rows), _CHUNK_ROWS))
    # Unlike BLAS, einsum rounds equal rows alike, so they stay together.
    along = np.concatenate(
        [np.einsum("ij,j->i", points.take(c, axis=0), direction) for c in chunks]
    )
    return along > (along.mean() if importance is None else np.average(along, 0, importance[rows]))


def _any_difference(variables: Sequence[Variable], rows: np.ndarray) -> np.ndarray:
    """For rows whose places coincide: two sides, or all False if their cells do too."""
    for variable in variables:
        cells = variable.cells[rows]
        if (is_beyond := cells > cells.mean()).any():
            break
    return is_beyond
