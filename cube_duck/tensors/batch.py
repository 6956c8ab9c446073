"""The merged calculation for many boxes at once, on any device and differentiable."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import torch

from cube_duck.model.axis import coverage
from cube_duck.model.marginal import Spans
from cube_duck.model.region import Box
from cube_duck.model.table import Selection, TableModel
from cube_duck.model.tree import contract
from cube_duck.tensors.device import choose_device, on_device, to_numpy, with_smaller_chunks

_CHUNK_BOXES = 2_048

Located = Sequence[Mapping[int, Spans]]  # boxes, as ranks


def cell_coverage(model: TableModel, boxes: Located, precision: type) -> dict[int, np.ndarray]:
    """For each filtered axis, the [boxes, cells] fractions covered."""
    covered: dict[int, np.ndarray] = {}
    for number, located in enumerate(boxes):
        for axis in sorted(located.keys() & model.axes.keys()):
            edges = model.axes[axis].edges
            if axis not in covered:
                covered[axis] = np.ones((len(boxes), len(edges) - 1), precision)
            covered[axis][number] = coverage(edges, located[axis])
    return covered


def group_shares(model: TableModel, boxes: Located, precision: type) -> np.ndarray:
    """[boxes, components]: the shares that pass the filters on groups, which the CPU looks up."""
    shares: np.ndarray = np.zeros((len(boxes), len(model.tree.weights)), precision)
    for number, located in enumerate(boxes):
        if all(located.values()):
            shares[number] = model.shares_in(
                {c: located[c] for c in located if c in model.group_of}
            )
    return shares


def box_rows(
    model: TableModel,
    covered: Mapping[int, torch.Tensor],
    masses: Mapping[int, torch.Tensor],
    mixings: Sequence[tuple[int, torch.Tensor]],
    weights: torch.Tensor,
) -> torch.Tensor:
    """The expected rows of each box, with these parameters in place of the model's own.

    `weights` is by component, or by [box, component] once `group_shares` is multiplied in.
    """
    leaves = [(model.axes[axis].node, cells @ masses[axis]) for axis, cells in covered.items()]
    return (contract(leaves, mixings) * weights if leaves else weights).sum(-1)


def estimate_on_device(
    model: TableModel, selections: Sequence[Selection], device_name: str
) -> np.ndarray:
    """`model.selected_rows` of each, up to rounding. Those with weights stay on the CPU."""
    device = choose_device(device_name)
    filters = [[] if own.weights else own.boxes for own in selections]
    boxes = [box for boxes in filters for box in boxes]

    def estimate(chunk: int) -> np.ndarray:
        starts = range(0, len(boxes), chunk)
        return np.concatenate(
            [[], *(_chunk_rows(model, boxes[i : i + chunk], device) for i in starts)]
        )

    owners = np.repeat(np.arange(len(filters)), [len(boxes) for boxes in filters])
    with on_device(device):
        rows = np.bincount(owners, with_smaller_chunks(estimate, _CHUNK_BOXES), len(filters))
    weighted = [model.selected_rows(own) if own.weights else 0.0 for own in selections]
    return (rows + weighted).clip(max=model.row_count)


def _chunk_rows(model: TableModel, boxes: Sequence[Box], device: torch.device) -> np.ndarray:
    def tensor(array: np.ndarray) -> torch.Tensor:
        precision = torch.float32 if device.type == "mps" else torch.float64  # MPS has no doubles
        return torch.tensor(array, dtype=precision, device=device)

    located, ceilings = zip(*map(model.locate, boxes), strict=True)
    covered = cell_coverage(model, located, np.float64)
    rows = box_rows(
        model,
        {axis: tensor(cells) for axis, cells in covered.items()},
        {axis: tensor(model.tabulated(axis).masses) for axis in covered},
        [(parent, tensor(mixing)) for parent, mixing in model.tree.mixings],
        tensor(group_shares(model, located, np.float64) * model.tree.weights),
    )
    if not model.exact_marginals:
        return to_numpy(rows)
    exact = np.array([len(box) <= 1 for box in boxes])
    return np.where(exact, ceilings, np.minimum(to_numpy(rows), ceilings))
