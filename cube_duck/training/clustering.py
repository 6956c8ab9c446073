"""K-means, which gives the mixture its start."""

from __future__ import annotations

import numpy as np
import torch

from cube_duck.tensors.device import floats, to_numpy
from cube_duck.training.run import Run

_ROUNDS = 6
_POINTS_PER_CENTRE = 60
_CHUNK_POINTS = 2_048


def cluster(points: np.ndarray, count: int, run: Run) -> np.ndarray:
    """Each point's cluster, below `count`. Some stay empty if few points are distinct."""
    chosen = points[run.random.permutation(len(points))[: _POINTS_PER_CENTRE * count]]
    distinct = np.unique(chosen @ run.random.normal(size=points.shape[1]), return_index=True)[1]
    centres = chosen[run.random.permutation(distinct)[:count]]
    for _ in range(_ROUNDS):
        if run.is_late():
            break
        labels = _nearest(chosen, centres, run)
        occupied = np.bincount(labels, minlength=len(centres)) > 0
        centres[occupied] = group_means(chosen, labels, len(centres))[occupied]
    return _nearest(points, centres, run)


def group_means(points: np.ndarray, labels: np.ndarray, count: int) -> np.ndarray:
    """[count, k]; zero for a group without points."""
    sums = np.column_stack([np.bincount(labels, feature, count) for feature in points.T])
    return sums / np.bincount(labels, minlength=count).clip(1)[:, None]


def _nearest(points: np.ndarray, centres: np.ndarray, run: Run) -> np.ndarray:
    on_device = floats(centres, run.device)
    lengths = on_device.square().sum(1)
    labels = []
    for start in range(0, len(points), _CHUNK_POINTS):
        run.step("clustering")
        chunk = floats(points[start : start + _CHUNK_POINTS], run.device)
        labels.append(to_numpy(torch.addmm(lengths, chunk, on_device.T, alpha=-2).min(1).indices))
    return np.concatenate(labels)
