"""Fitting a tree of mixtures from the leaves up.

Each group of dependent columns gets a mixture of its own. To the root, the group is then a single
unordered column: the component that the row belongs to. The root's masses for that column are the
branch's mixing matrix.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cube_duck.model.masses import Counts, Masses
from cube_duck.model.tree import ROOT, Branch
from cube_duck.training.clustering import group_means
from cube_duck.training.grid import Dimension, row_features
from cube_duck.training.mixture import START_ROWS, Mixture, fit_mixture
from cube_duck.training.run import Run
from cube_duck.training.warm_start import WarmStart

_BRANCH_COMPONENTS = 256


@dataclass(frozen=True, eq=False)
class TreeFit:
    root: Mixture
    root_cells: np.ndarray
    branches: tuple[Branch, ...]
    masses: list[Masses]  # by dimension
    nodes: list[int]  # by dimension


def as_flat_tree(mixture: Mixture, cells: np.ndarray) -> TreeFit:
    return TreeFit(mixture, cells, (), mixture.masses, [ROOT] * len(mixture.masses))


def fit_tree(
    dimensions: list[Dimension],
    cells: np.ndarray,
    groups: Sequence[list[int]],
    components: int,
    run: Run,
    warm: WarmStart | None = None,
    loners: Sequence[int] = (),
) -> TreeFit:
    """`groups` lists the dimensions of each branch; the others stay at the root."""
    first = cells[:START_ROWS]
    nodes = [ROOT] * len(dimensions)
    masses: dict[int, Masses] = {}
    summaries, codes = [], []
    size = min(max(components // 4, 1), _BRANCH_COMPONENTS)
    for node, group in enumerate(groups, start=1):
        members = [dimensions[number] for number in group]
        stage = run.part(f"group {node} of {len(groups)}", 0.5 / (len(groups) - node + 2))
        features = row_features(members, first[:, group])
        start = warm.labels(first, group, features, size, stage) if warm else None
        branch = fit_mixture(members, cells[:, group], size, stage, start)
        codes.append(branch.expectation.likeliest(cells[:, group]).astype(cells.dtype))
        shares = np.bincount(codes[-1], minlength=size) / len(cells)
        summaries.append(Dimension(shares, group_means(features, codes[-1][:START_ROWS], size)))
        masses.update(zip(group, branch.masses, strict=True))
        for number in group:
            nodes[number] = node

    own = [number for number, node in enumerate(nodes) if node == ROOT]
    root_cells = np.column_stack([cells[:, own], *codes])
    members, start = [*(dimensions[n] for n in own), *summaries], None
    if warm:
        features = row_features(members, root_cells[:START_ROWS])
        start = warm.labels(first, None, features, components - len(loners), run)
    root = fit_mixture(members, root_cells, components, run, start, loners)
    masses.update(zip(own, root.masses, strict=False))
    branches = tuple(Branch(ROOT, m) for m in root.masses[len(own) :] if isinstance(m, Counts))
    return TreeFit(root, root_cells, branches, [masses[n] for n in range(len(nodes))], nodes)
