"""A table's model as named arrays, and back. Reading checks all that estimating relies on."""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from cube_duck.database.catalog import COLLATION
from cube_duck.database.types import TEXTS, ColumnType, column_type
from cube_duck.model.axis import Axis
from cube_duck.model.group import Group
from cube_duck.model.marginal import Marginal
from cube_duck.model.masses import Counts, Masses, Networks
from cube_duck.model.network import PARAMETER_COUNT
from cube_duck.model.table import Column, TableModel
from cube_duck.model.tree import Branch, Tree
from cube_duck.storage.folder import Folder, require

_MOST_CELLS = 100_000_000  # of one table of masses, far beyond any that training makes
_LARGEST_PARAMETER = 1e6


def write_table(folder: Folder, model: TableModel) -> None:
    folder.put_reals("weights", model.tree.weights)
    folder.put_integers("exact_marginals", model.exact_marginals)
    for number, branch in enumerate(model.tree.branches):
        (folder / "branch" / number).put_integers("parent", branch.parent)
        _write_counts(folder / "branch" / number, branch.mixing)
    for number, column in enumerate(model.columns):
        write_column(folder / "column" / number, column)
    for number, axis in model.axes.items():
        _write_axis(folder / "axis" / number, axis)
    for number, group in enumerate(model.groups):
        write_group(folder / "group" / number, group)


def read_table(folder: Folder) -> TableModel:
    tree = read_tree(folder)
    columns, is_exact = read_columns(folder, tree)
    axes = {
        number: read_axis(place, tree, column.marginal)
        for number, column in enumerate(columns)
        if "edges" in (place := folder / "axis" / number)
    }
    groups = tuple(
        _read_group(place, columns, len(tree.weights))
        for place in folder.numbered("group", "columns")
    )
    modelled = sorted([*axes, *(column for group in groups for column in group.columns)])
    is_whole = modelled == list(range(max(len(modelled), len(columns))))
    require(is_whole, "axes and groups do not add up")
    return TableModel(columns, axes, tree, groups, is_exact)


def read_tree(folder: Folder) -> Tree:
    weights = folder.reals("weights", None)
    sizes, branches = [len(weights)], []
    for place in folder.numbered("branch", "parent"):
        parent = place.integer("parent", below=len(sizes))
        branches.append(Branch(parent, read_counts(place, None, sizes[parent])))
        sizes.append(branches[-1].mixing.shape[0])
    require(weights.sum() > 0 and min(sizes), "no components")
    return Tree(weights, tuple(branches))


def read_columns(folder: Folder, tree: Tree) -> tuple[tuple[Column, ...], bool]:
    """Also returns whether the model has their exact marginals."""
    columns = tuple(map(read_column, folder.numbered("column", "definition")))
    require(columns, "no columns")
    if is_exact := bool(folder.integer("exact_marginals")):
        row_counts = {column.marginal.total_rows for column in columns}
        require(len(row_counts) == 1, "unequal row counts")
        require(np.isclose(tree.weights.sum(), max(row_counts)), "weights do not add up")
    return columns, is_exact


def write_group(folder: Folder, group: Group) -> None:
    folder.put_integers("columns", group.columns)
    for place, (edges, cells) in enumerate(zip(group.edges, group.tuples, strict=True)):
        (folder / "member" / place).put_integers("edges", edges)
        (folder / "member" / place).put_integers("cells", cells)
    folder.put_integers("positions", group.counts.positions)
    folder.put_integers("rows", group.counts.rows)
    folder.put_reals("smoothing", group.counts.smoothing)


def _read_group(folder: Folder, columns: tuple[Column, ...], components: int) -> Group:
    members = folder.integers("columns", None).tolist()
    require(members, "a group without columns")
    edges, cells = [], []
    for place, number in enumerate(members):
        own = (folder / "member" / place).integers("edges", None)
        is_hidden = number >= len(columns)  # a table may have no rows in some classes of keys
        require(own[0] == 0 and (np.diff(own) >= (not is_hidden)).all(), "cells out of order")
        rows = columns[0 if is_hidden else number].marginal.total_rows
        require(own[-1] == rows, "cells do not cover the rows")
        edges.append(own)
        cells.append((folder / "member" / place).integers("cells", None, below=len(own) - 1))
    tuples = np.stack(cells)
    shape = tuples.shape[1], components
    positions = folder.integers("positions", None, below=shape[0] * shape[1])
    is_sorted = (np.diff(positions) > 0).all()
    require(is_sorted and len(np.unique(positions // components)) == shape[0], "tuples lack rows")
    rows_each = folder.integers("rows", len(positions), least=1, below=2**48)
    counts = Counts(shape, positions, rows_each, float(folder.reals("smoothing", 1)[0]))
    return Group(tuple(members), tuple(edges), tuples, counts)


def write_column(folder: Folder, column: Column) -> None:
    folder.put_texts("definition", [column.name, column.type, column.collation])
    _write_marginal(folder, column.marginal, column_type(column.type))


def read_column(folder: Folder) -> Column:
    name, kind, collation = folder.texts("definition", 3)
    require(COLLATION.fullmatch(collation), "bad collation")
    marginal = read_marginal(folder, column_type(kind))
    require(marginal.total_rows > 0, "no rows")
    return Column(name, kind, collation, marginal)


def _write_counts(folder: Folder, counts: Counts) -> None:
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


def read_marginal(folder: Folder, kind: ColumnType) -> Marginal:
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
        _write_counts(folder, axis.masses)
    else:
        folder.put_reals("parameters", axis.masses.parameters)
        folder.put_reals("inputs", axis.masses.positions)
        folder.put_reals("null_shares", axis.masses.null_shares)


def read_axis(folder: Folder, tree: Tree, marginal: Marginal) -> Axis:
    edges = folder.integers("edges", None)
    require(edges[0] == 0 and (np.diff(edges) > 0).all(), "cells out of order")
    require(edges[-1] == marginal.total_rows, "cells do not cover the rows")
    node = folder.integer("node", below=len(tree.branches) + 1)
    cells, components = len(edges) - 1, len(tree.node_weights(node))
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
