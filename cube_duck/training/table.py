"""Fitting a table's model to its rows: the paper's CUBE-d."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cube_duck.model.axis import Axis
from cube_duck.model.masses import Masses
from cube_duck.model.sample import ABSENT, TableSample
from cube_duck.model.table import TableModel
from cube_duck.model.tree import Tree
from cube_duck.training import grid
from cube_duck.training.expectation import Expectation
from cube_duck.training.grid import Dimension
from cube_duck.training.maximisation import SMOOTHING
from cube_duck.training.mixture import START_ROWS, memorise
from cube_duck.training.run import Run
from cube_duck.training.structure import choose_groups
from cube_duck.training.tree import as_flat_tree, fit_tree
from cube_duck.training.warm_start import WarmStart

COMPONENTS = 1_000
TREE_COMPONENTS = 2_500  # a root must also tell the components of its branches apart
_LARGE_TREE_ROWS = 200_000  # fewer cannot feed that many components
_ROWS_PER_COMPONENT = 8  # a small table gets fewer components
_LONERS_SHARE = 0.15  # of the components, at most
_FLAG_DISTANCE = 2.0


@dataclass(frozen=True, eq=False)
class Extra:
    """A further dimension for the root to learn beside the columns, such as a join key's group."""

    dimension: Dimension
    cells: np.ndarray


@dataclass(frozen=True, eq=False)
class TableFit:
    model: TableModel
    extra_masses: list[Masses]
    root: Expectation
    root_cells: np.ndarray  # the sample, in its own order, as the root sees it


def fit_table(
    sample: TableSample,
    components: int | None,
    run: Run,
    earlier: TableModel | None = None,
    *,
    extras: Sequence[Extra] = (),
    loners: Sequence[int] = (),
    is_flat: bool = False,
    free_masses: bool = False,
    row_count: int | None = None,
) -> TableFit:
    """Choose a structure for the sample's columns, and fit it.

    Args:
        loners: rows that deserve a component each, the most deserving first.
        is_flat: keep every column at the root.
        free_masses: use no networks.
        row_count: the rows that the sample was drawn from, if its marginals do not count them.
    """
    row_count = row_count or sample.row_count
    is_tiny = has_room_for_every_row(
        sample, [*sample.ranks, *(e.cells for e in extras)], components
    )
    edges, dimensions, cells = cut_into_cells(sample, run, every_value=is_tiny)
    if free_masses:
        dimensions = [replace(dimension, positions=None) for dimension in dimensions]
    # Whether a row is tied is a dimension too, which belongs with the tie's three axes.
    bundles = [[*tie.columns, tie.axis, len(edges) + n] for n, tie in enumerate(sample.ties)]
    extras = [*(flag(sample.ranks[tie.axis] != ABSENT) for tie in sample.ties), *extras]
    dimensions += [extra.dimension for extra in extras]
    cells = np.column_stack([cells, *(extra.cells.astype(cells.dtype) for extra in extras)])

    if is_tiny:
        smoothing = 0.0 if sample.size >= row_count else SMOOTHING
        fitted = as_flat_tree(memorise(dimensions, cells, smoothing, run), cells)
    else:
        order = shuffled(cells, run)
        cells = cells[order]
        groups = [] if is_flat else choose_groups(cells, len(sample.columns), bundles)
        warm = WarmStart(earlier, sample, edges) if earlier else None
        is_large_tree = groups and sample.size >= _LARGE_TREE_ROWS
        usual = TREE_COMPONENTS if is_large_tree else COMPONENTS
        count = component_count(sample, components, usual)
        places = np.argsort(order)
        alone = [place for place in places[list(loners)].tolist() if place < START_ROWS]
        alone = alone[: int(_LONERS_SHARE * count)]
        fitted = fit_tree(dimensions, cells, groups, count, run, warm, alone)
        fitted = replace(fitted, root_cells=fitted.root_cells[places])

    axes = tuple(map(Axis, edges, fitted.masses, fitted.nodes))
    ties = tuple(
        replace(tie, shares=fitted.masses[last].tabulate(dimensions[last].shares)[1].astype("f4"))
        for tie, (*_, last) in zip(sample.ties, bundles, strict=True)
    )
    weights = fitted.root.weights * (row_count / fitted.root.weights.sum())
    model = TableModel(sample.columns, axes, Tree(weights, fitted.branches), ties)
    extra_masses = fitted.masses[len(edges) + len(ties) :]
    return TableFit(model, extra_masses, fitted.root.expectation, fitted.root_cells)


def component_count(sample: TableSample, wanted: int | None, usual: int) -> int:
    default = min(usual, max(sample.size // _ROWS_PER_COMPONENT, 1))
    return min(wanted or default, sample.size)


def has_room_for_every_row(
    sample: TableSample, columns: Sequence[np.ndarray], components: int | None
) -> bool:
    room = components or COMPONENTS
    if any(len(marginal.keys) > room for marginal in sample.marginals):
        return False
    # The first rows usually settle it, and spare a large sample the sort.
    prefixes = (
        np.column_stack([column[:rows] for column in columns]) for rows in (20 * room, None)
    )
    return all(len(np.unique(prefix, axis=0)) <= room for prefix in prefixes)


def cut_into_cells(
    sample: TableSample, run: Run, every_value: bool = False
) -> tuple[list[np.ndarray], list[Dimension], np.ndarray]:
    """Each axis's edges and dimension, and the [rows, axes] cells."""
    edges, dimensions, cells = [], [], []
    for axis, marginal in enumerate(sample.marginals):
        run.step("encoding")
        edges.append(grid.value_edges(marginal) if every_value else grid.cell_edges(marginal))
        cells.append(grid.cells_of(edges[-1], sample.ranks[axis]))
        column = sample.columns[axis] if axis < len(sample.columns) else None
        dimensions.append(grid.column_dimension(column, marginal, edges[-1], run.random))
    return edges, dimensions, np.column_stack(cells)


def shuffled(cells: np.ndarray, run: Run) -> np.ndarray:
    """A random order of the rows that depends on the seed, not on the order they were read in."""
    signatures = np.zeros(len(cells), dtype=np.int64)
    for axis_cells in cells.T:
        signatures += axis_cells * run.random.integers(2**62)
    return np.argsort(signatures, kind="stable")[run.random.permutation(len(cells))]


def flag(is_set: np.ndarray) -> Extra:
    """Whether each row follows a tie, which components should not mix."""
    share = is_set.mean()
    return Extra(
        Dimension(np.array([1 - share, share]), np.array([[0.0], [_FLAG_DISTANCE]])), is_set
    )
