"""The merged calculation for many boxes at once, on any device and differentiable."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import torch

from cube_duck.model.axis import coverage
from cube_duck.model.marginal import Spans
from cube_duck.model.ranges import Ranges, rows_together
from cube_duck.model.table import TableModel
from cube_duck.model.tree import contract
from cube_duck.tensors.device import choose_device, on_device, to_numpy, with_smaller_chunks

_CHUNK_BOXES = 256  # each takes a number for every entry of a group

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


def estimate_on_device(model: TableModel, ranges: Ranges, device_name: str) -> np.ndarray:
    """`rows_one_by_one`, up to rounding."""
    if len(ranges.columns) == 1 and model.exact_marginals:
        return ranges.ceilings
    device = choose_device(device_name)
    precision = torch.float32 if device.type == "mps" else torch.float64  # MPS has no doubles

    def place(array: np.ndarray) -> torch.Tensor:
        dtype = precision if array.dtype.kind == "f" else torch.int64
        return torch.tensor(array, dtype=dtype, device=device)

    def estimate(chunk: int) -> np.ndarray:
        chunks = (ranges.take(slice(n, n + chunk)) for n in range(0, ranges.lows.shape[1], chunk))
        return np.concatenate([[], *(to_numpy(rows_together(model, own, place)) for own in chunks)])

    with on_device(device):
        rows = with_smaller_chunks(estimate, _CHUNK_BOXES)
    return rows.clip(0, ranges.ceilings if model.exact_marginals else model.row_count)
