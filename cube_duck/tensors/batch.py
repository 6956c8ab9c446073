"""The merged calculation for many boxes at once, on any device and differentiable."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import torch

from cube_duck.model.axis import coverage
from cube_duck.model.region import Box
from cube_duck.model.table import TableModel
from cube_duck.model.tree import contract
from cube_duck.tensors.device import choose_device, to_numpy, with_smaller_chunks

_CHUNK_BOXES = 16_384


def cell_coverage(
    model: TableModel, boxes: Sequence[Box], precision: type = np.float64
) -> tuple[dict[int, np.ndarray], np.ndarray]:
    """For each filtered axis the [boxes, cells] fractions covered, and each box's ceiling."""
    covered: dict[int, np.ndarray] = {}
    ceilings = np.empty(len(boxes))
    for number, box in enumerate(boxes):
        located, ceilings[number] = model.locate(box)
        for axis, spans in located.items():
            edges = model.axes[axis].edges
            if axis not in covered:
                covered[axis] = np.ones((len(boxes), max(len(edges) - 1, 1)), precision)
            covered[axis][number] = coverage(edges, spans) if spans else 0
    return covered, ceilings


def box_rows(
    model: TableModel,
    covered: Mapping[int, torch.Tensor],
    masses: Mapping[int, torch.Tensor],
    mixings: Sequence[tuple[int, torch.Tensor]],
    weights: torch.Tensor,
) -> torch.Tensor:
    """The expected rows of each box, with these parameters in place of the model's own."""
    leaves = {axis: cells @ masses[axis] for axis, cells in covered.items()}
    tie_shares = [(weights.new_tensor(a), weights.new_tensor(b)) for a, b in model.tie_shares]
    rows: torch.Tensor = contract(model.node_leaves(leaves, tie_shares), mixings) @ weights
    return rows


def estimate_on_device(
    model: TableModel, filters: Sequence[Sequence[Box]], device_name: str
) -> np.ndarray:
    """`model.rows` of each filter, up to rounding."""
    device = choose_device(device_name)
    boxes = [box for boxes in filters for box in boxes]

    def estimate(chunk: int) -> np.ndarray:
        starts = range(0, len(boxes), chunk)
        return np.concatenate(
            [[], *(_chunk_rows(model, boxes[i : i + chunk], device) for i in starts)]
        )

    owners = np.repeat(np.arange(len(filters)), [len(boxes) for boxes in filters])
    rows = np.bincount(owners, with_smaller_chunks(estimate, _CHUNK_BOXES), len(filters))
    return rows.astype(np.float64).clip(max=model.row_count)


def _chunk_rows(model: TableModel, boxes: Sequence[Box], device: torch.device) -> np.ndarray:
    def tensor(array: np.ndarray) -> torch.Tensor:
        precision = torch.float32 if device.type == "mps" else torch.float64  # MPS has no doubles
        return torch.tensor(array, dtype=precision, device=device)

    covered, ceilings = cell_coverage(model, boxes)
    if not covered:
        return ceilings
    rows = box_rows(
        model,
        {axis: tensor(cells) for axis, cells in covered.items()},
        {axis: tensor(model.tabulated(axis).masses) for axis in covered},
        [(parent, tensor(mixing)) for parent, mixing in model.tree.mixings],
        tensor(model.tree.weights),
    )
    if not model.exact_marginals:
        return to_numpy(rows)
    exact = np.array([len(box) <= 1 for box in boxes])
    return np.where(exact, ceilings, np.minimum(to_numpy(rows), ceilings))
