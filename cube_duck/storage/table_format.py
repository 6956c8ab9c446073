"""A table's model as named arrays, and back. Reading checks all that estimating relies on."""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from cube_duck.database.catalog import COLLATION
from cube_duck.database.types import TEXTS, ColumnType, column_type
from cube_duck.model.axis import Axis
from cube_duck.model.marginal import Marginal
from cube_duck.model.masses import Counts, Masses, Networks
from cube_duck.model.network import PARAMETER_COUNT
from cube_duck.model.table import Column, TableModel, Tie, axis_marginals
from cube_duck.model.tree import Branch, Tree
from cube_duck.storage.folder import Folder, require

_MOST_CELLS = 100_000_000  # of one table of masses, far beyond any that training makes
_LARGEST_PARAMETER = 1e6


def write_table(folder: Folder, model: TableModel) -> None:
    folder.put_reals("weights", model.tree.weights)
    folder.put_integers("exact_marginals", model.exact_marginals)
    for number, branch in enumerate(model.tree.branches):
        (folder / "branch" / number).put_integers("parent", branch.parent)
        write_counts(folder / "branch" / number, branch.mixing)
    for number, column in enumerate(model.columns):
        write_column(folder / "column" / number, column)
    for number, axis in enumerate(model.axes):
        _write_axis(folder / "axis" / number, axis)
    for number, tie in enumerate(model.ties):
        place = folder / "tie" / number
        place.put_integers("columns", tie.columns)
        place.put_reals("shares", tie.shares)
        for side, column_number in enumerate(tie.columns):
            kind = column_type(model.columns[column_number].type)
            _write_marginal(place / "tied" / side, tie.tied[side], kind)
            _write_marginal(place / "free" / side, tie.free[side], kind)


def read_table(folder: Folder) -> TableModel:
    weights = folder.reals("weights", None)
    sizes, branches = [len(weights)], []
    for place in folder.numbered("branch", "parent"):
        parent = place.integer("parent", below=len(sizes))
        branches.append(Branch(parent, read_counts(place, None, sizes[parent])))
        sizes.append(branches[-1].mixing.shape[0])
    columns = tuple(map(read_column, folder.numbered("column", "definition")))
    axes = tuple(_read_axis(place, sizes) for place in folder.numbered("axis", "edges"))
    ties = tuple(
        _read_tie(place, columns, len(columns) + number, sizes[axes[len(columns) + number].node])
        for number, place in enumerate(folder.numbered("tie", "columns"))
    )
    require(columns and weights.sum() > 0 and min(sizes), "no columns or components")
    is_exact = bool(folder.integer("exact_marginals"))
    row_counts = {column.marginal.total_rows for column in columns}
    require(len(row_counts) == 1 or not is_exact, "unequal row counts")
    require(not is_exact or np.isclose(weights.sum(), max(row_counts)), "weights do not add up")
    for tie in ties:
        require(len({axes[n].node for n in (*tie.columns, tie.axis)}) == 1, "a tie is torn")
    for axis, marginal in zip(axes, axis_marginals(columns, ties), strict=True):
        require(axis.edges[-1] == marginal.total_rows, "cells do not cover the rows")
    tree = Tree(weights, tuple(branches))
    return TableModel(columns, axes, tree, ties, is_exact)


def write_column(folder: Folder, column: Column) -> None:
    folder.put_texts("definition", [column.name, column.type, column.collation])
    _write_marginal(folder, column.marginal, column_type(column.type))


def read_column(folder: Folder) -> Column:
    name, kind, collation = folder.texts("definition", 3)
    require(COLLATION.fullmatch(collation), "bad collation")
    marginal = _read_marginal(folder, column_type(kind))
    require(marginal.total_rows > 0, "no rows")
    return Column(name, kind, collation, marginal)


def write_counts(folder: Folder, counts: Counts) -> None:
    folder.put_integers("shape", counts.shape)
    folder.put_integers("positions", counts.positions)
    folder.put_reals("rows", counts.rows)
    folder.put_reals("smoothing", counts.smoothing)


def read_counts(folder: Folder, cells: int | None, components: int) -> Counts:
    height, width = folder.integers("shape", 2).tolist()
    require(cells in (None, height) and width == components, "counts of the wrong shape")
    require(height * width <= _MOST_CELLS, "counts too large")
    positions = folder.integers("positions", None if height * width else 0, below=height * width)
    rows = folder.reals("rows", len(positions))
    return Counts((height, width), positions, rows, float(folder.reals("smoothing", 1)[0]))


def _write_marginal(folder: Folder, marginal: Marginal, kind: ColumnType) -> None:
    if kind.family in TEXTS or kind.is_wide:
        folder.put_texts("keys", [str(key) for key in marginal.keys])
    else:
        folder.put_integers("keys", marginal.keys)
    folder.put_integers("rows", marginal.rows)
    folder.put_integers("null_rows", marginal.null_rows)
    if not marginal.is_complete:
        folder.put_integers("gaps", [marginal.gap_rows, marginal.gap_values])


def _read_marginal(folder: Folder, kind: ColumnType) -> Marginal:
    keys: list[str] | list[int]
    if kind.family in TEXTS:
        keys = folder.texts("keys")
    elif kind.is_wide:
        keys = [int(text) for text in folder.texts("keys")]
    else:
        keys = folder.integers("keys", None, least=-(2**63)).tolist()
    rows = folder.integers("rows", len(keys), below=2**48)
    gaps = np.zeros((2, len(keys)), dtype=np.int64)
    if "gaps" in folder:
        gaps = folder.integers("gaps", 2, len(keys), below=2**48)
    require(all(a < b for a, b in pairwise(keys)), "values out of order")  # type: ignore[operator]
    require(not gaps[0, :1].any() and gaps[1, gaps[0] > 0].all(), "impossible gaps")
    return Marginal(keys, rows, gaps[0], gaps[1], folder.integer("null_rows", below=2**48))


def _write_axis(folder: Folder, axis: Axis) -> None:
    folder.put_integers("edges", axis.edges)
    folder.put_integers("node", axis.node)
    if isinstance(axis.masses, Counts):
        write_counts(folder, axis.masses)
    else:
        folder.put_reals("parameters", axis.masses.parameters)
        folder.put_reals("inputs", axis.masses.positions)
        folder.put_reals("null_shares", axis.masses.null_shares)


def _read_axis(folder: Folder, node_sizes: list[int]) -> Axis:
    edges = folder.integers("edges", None)
    require(edges[0] == 0 and (np.diff(edges) > 0).all(), "cells out of order")
    node = folder.integer("node", below=len(node_sizes))
    cells, components = len(edges) - 1, node_sizes[node]
    masses: Masses
    if "parameters" in folder:
        null_shares = folder.reals("null_shares", None)
        require(len(null_shares) in (0, components), "NULL shares of the wrong size")
        parameters = folder.reals("parameters", PARAMETER_COUNT, components, least=-np.inf)
        require(np.abs(parameters).max() < _LARGEST_PARAMETER, "parameters out of range")
        inputs = folder.reals("inputs", cells - 1 - bool(len(null_shares)), least=-np.inf)
        masses = Networks(parameters, inputs, null_shares)
    else:
        masses = read_counts(folder, cells, components)
    return Axis(edges, masses, node)


def _read_tie(folder: Folder, columns: tuple[Column, ...], axis: int, components: int) -> Tie:
    first, second = pair = folder.integers("columns", 2, below=len(columns)).tolist()
    kinds = [column_type(columns[number].type) for number in pair]
    tied = [_read_marginal(folder / "tied" / side, kind) for side, kind in enumerate(kinds)]
    free = [_read_marginal(folder / "free" / side, kind) for side, kind in enumerate(kinds)]
    require(first != second and 0 < tied[0].total_rows == tied[1].total_rows, "a tie is uneven")
    shares = folder.reals("shares", components)
    return Tie((first, second), axis, (tied[0], tied[1]), (free[0], free[1]), shares)
