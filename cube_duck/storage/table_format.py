"""Turn a table's model into named arrays, and back. Reading checks all that estimates rely on."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace

import numpy as np

from cube_duck.database.catalog import COLLATION
from cube_duck.database.types import TEXTS, ColumnType, column_type
from cube_duck.model.axis import Axis, Networks, NetworkShape
from cube_duck.model.counts import Counts, Group
from cube_duck.model.marginal import Marginal, as_keys, key_array
from cube_duck.model.mixture import MAX_COMPONENTS, Branch, Mixture
from cube_duck.model.region import Key
from cube_duck.model.splits import SLANTED, Splits
from cube_duck.model.table import Column, TableModel
from cube_duck.storage.folder import Folder, require

_MOST_MASSES = 100_000_000  # in one table, far beyond any that training makes
_LARGEST_PARAMETER = 1e6


def write_table(folder: Folder, model: TableModel) -> None:
    weights = model.mixture.weights
    if model.splits:
        folder.put_integers("weights", weights)
        write_splits(folder / "splits", model.splits)
    else:
        folder.put_reals("weights", weights)
    folder.put_integers("exact_marginals", model.exact_marginals)
    for number, (parent, mixing) in enumerate(model.mixture.branches):
        (folder / "branch" / number).put_integers("parent", parent)
        _write_masses(folder / "branch" / number, mixing)
    for number, column in enumerate(model.columns):
        write_column(folder / "column" / number, column)
    for number, axis in model.axes.items():
        write_axis(folder / "axis" / number, axis)
    for number, group in enumerate(model.groups):
        write_group(folder / "group" / number, group)


def read_table(folder: Folder) -> TableModel:
    is_counted = "middles" in folder / "splits"
    weights = folder.integers("weights", None) if is_counted else folder.reals("weights", None)
    mixture = read_mixture(folder, weights.astype(np.float64), _read_masses)
    columns, is_exact = read_columns(folder, mixture)
    axes = {
        number: _read_axis(place, mixture, column.marginal)
        for number, column in enumerate(columns)
        if "edges" in (place := folder / "axis" / number)
    }
    groups = read_groups(folder, columns, axes, len(weights))
    for group in groups if is_counted else ():
        require((group.counts.rows_by_component() == weights).all(), "counts do not add up")
    splits = (
        _read_splits(folder / "splits", groups, len(axes), len(weights)) if is_counted else None
    )
    return TableModel(columns, mixture, groups, axes, is_exact, splits)


def read_mixture(
    folder: Folder,
    weights: np.ndarray,
    read_mixing: Callable[[Folder, int | None, int], np.ndarray],
) -> Mixture:
    sizes, branches = [len(weights)], []
    for place in folder.numbered("branch", "parent"):
        parent = place.integer("parent", below=len(sizes))
        mixing = read_mixing(place, None, sizes[parent]).astype(np.float64)
        branches.append(Branch(parent, mixing / mixing.sum(0)))
        sizes.append(len(mixing))
    require(weights.sum() > 0 and 0 < min(sizes) <= max(sizes) <= MAX_COMPONENTS, "no components")
    return Mixture(weights, tuple(branches))


def read_columns(folder: Folder, mixture: Mixture) -> tuple[tuple[Column, ...], bool]:
    """Read a table's columns, and whether the model has their exact marginals."""
    columns = tuple(map(read_column, folder.numbered("column", "definition")))
    require(columns, "no columns")
    if is_exact := bool(folder.integer("exact_marginals")):
        row_counts = {column.marginal.total_rows for column in columns}
        require(len(row_counts) == 1, "unequal row counts")
        require(np.isclose(mixture.weights.sum(), max(row_counts)), "weights do not add up")
    return columns, is_exact


def write_splits(folder: Folder, splits: Splits) -> None:
    is_slanted = splits.columns == SLANTED
    folder.put_integers("middles", splits.middles)
    folder.put_integers("columns", splits.columns)
    folder.put_integers("slopes", splits.slopes[is_slanted].T)
    folder.put_reals("thresholds", splits.thresholds[is_slanted])
    folder.put_reals("error", splits.error)


def _read_splits(folder: Folder, groups: Sequence[Group], axes: int, components: int) -> Splits:
    width = axes + sum(len(group.columns) for group in groups)
    middles = folder.integers("middles", components - 1)
    require((np.sort(middles) == np.arange(1, components)).all(), "splits do not add up")
    columns = folder.integers("columns", len(middles), least=SLANTED, below=width)
    is_slanted = columns == SLANTED
    slopes, thresholds = np.zeros((len(middles), width), np.int16), np.zeros(len(middles), "f4")
    slopes[is_slanted] = folder.integers("slopes", width, is_slanted.sum(), least=-(2**15)).T
    thresholds[is_slanted] = folder.reals("thresholds", is_slanted.sum(), least=-np.inf)
    return Splits(middles, columns, slopes, thresholds, float(folder.reals("error", 1)[0]))


def write_group(folder: Folder, group: Group) -> None:
    folder.put_integers("columns", group.columns)
    counts = group.counts
    for place, (edges, cells) in enumerate(zip(group.edges, counts.tuples, strict=True)):
        (folder / "member" / place).put_integers("edges", edges)
        (folder / "member" / place).put_integers("cells", cells)
    folder.put_integers("positions", counts.places)
    folder.put_integers("rows", counts.rows)


def read_groups(
    folder: Folder, columns: Sequence[Column], axes: Collection[int], components: int
) -> tuple[Group, ...]:
    places = folder.numbered("group", "columns")
    groups = tuple(_read_group(place, columns, components) for place in places)
    modelled = sorted([*axes, *(column for group in groups for column in group.columns)])
    is_whole = modelled == list(range(max(len(modelled), len(columns))))
    require(is_whole, "axes and groups do not add up")
    return groups


def _read_group(folder: Folder, columns: Sequence[Column], components: int) -> Group:
    members = folder.integers("columns", None).tolist()
    require(members, "a group without columns")
    edges, cells = [], []
    for place, number in enumerate(members):
        ranks = (folder / "member" / place).integers("edges", None)
        is_hidden = number >= len(columns)  # a table may have no rows in some classes of keys
        require(ranks[0] == 0 and (np.diff(ranks) >= (not is_hidden)).all(), "cells out of order")
        rows = columns[0 if is_hidden else number].marginal.total_rows
        require(ranks[-1] == rows, "cells do not cover the rows")
        edges.append(ranks)
        cells.append((folder / "member" / place).narrow("cells", None, below=len(ranks) - 1))
    tuples = np.array(cells)
    places = folder.narrow("positions", None, below=tuples.shape[1] * components)
    places = places.astype(np.promote_types(places.dtype, np.int32), copy=False)
    owners = places // components
    is_whole = owners[0] == 0 and owners[-1] == tuples.shape[1] - 1
    require(is_whole and np.diff(owners).max(initial=0) <= 1, "tuples lack rows")
    require((places[1:] > places[:-1]).all(), "entries out of order")
    rows_each = folder.narrow("rows", len(places), least=1, below=2**48)
    return Group(tuple(members), tuple(edges), Counts(tuples, places, rows_each, components))


def write_column(folder: Folder, column: Column) -> None:
    folder.put_texts("definition", [column.name, column.type, column.collation])
    _write_marginal(folder, column.marginal, column_type(column.type))


def read_column(folder: Folder) -> Column:
    name, kind, collation = folder.texts("definition", 3)
    require(COLLATION.fullmatch(collation), "bad collation")
    marginal = read_marginal(folder, column_type(kind))
    require(marginal.total_rows > 0, "no rows")
    return Column(name, kind, collation, marginal)


def _write_marginal(folder: Folder, marginal: Marginal, kind: ColumnType) -> None:
    if kind.family in TEXTS or kind.is_wide:
        folder.put_texts("keys", [str(key) for key in marginal.keys])
    else:
        folder.put_integers("keys", marginal.keys)
    folder.put_integers("rows", marginal.rows)
    folder.put_integers("null_rows", marginal.null_rows)
    if marginal.by_length:
        folder.put_integers("by_length", 1)
    if not marginal.is_complete:
        folder.put_integers("gaps", [marginal.gap_rows, marginal.gap_values])


def read_marginal(folder: Folder, kind: ColumnType) -> Marginal:
    keys: Sequence[Key]
    if kind.family in TEXTS:
        keys = folder.texts("keys")
    elif kind.is_wide:
        keys = [int(text) for text in folder.texts("keys")]
    else:
        keys = as_keys(folder.integers("keys", None, least=-(2**63)))
    rows = folder.integers("rows", len(keys), below=2**48)
    gaps = np.zeros((2, len(keys)), dtype=np.int64)
    if "gaps" in folder:
        gaps = folder.integers("gaps", 2, len(keys), below=2**48)
    require((key_array(keys)[:-1] < key_array(keys)[1:]).all(), "values out of order")
    require(not gaps[0, :1].any() and gaps[1, gaps[0] > 0].all(), "impossible gaps")
    by_length = "by_length" in folder
    require(not by_length or (kind.family in TEXTS and keys and all(keys)), "texts lack lengths")
    null_rows = folder.integer("null_rows", below=2**48)
    return Marginal(keys, rows, gaps[0], gaps[1], null_rows, by_length)


def write_axis(folder: Folder, axis: Axis) -> None:
    folder.put_integers("edges", axis.edges)
    folder.put_integers("node", axis.node)
    if axis.scales is not None:
        folder.put_reals("scales", axis.scales)
    if not isinstance(axis.form, Networks):
        _write_masses(folder, axis.form)
        return
    folder.put_reals("parameters", axis.form.parameters)
    folder.put_reals("inputs", axis.form.positions)
    folder.put_reals("null_shares", axis.form.null_shares)
    folder.put_integers("layers", axis.form.shape)
    if axis.form.ranges is not None:
        folder.put_integers("ranges", axis.form.ranges)


def _read_axis(folder: Folder, mixture: Mixture, marginal: Marginal) -> Axis:
    axis = read_axis(folder, mixture, marginal, _read_masses)
    if "scales" in folder:
        scales = folder.reals("scales", len(axis.edges) - 1, least=1e-100)
        require(scales.max() < 1e100, "scales out of range")
        return replace(axis, scales=scales)
    return axis


def read_axis(
    folder: Folder,
    mixture: Mixture,
    marginal: Marginal,
    read_masses: Callable[[Folder, int | None, int], np.ndarray],
) -> Axis:
    edges = folder.integers("edges", None)
    require(edges[0] == 0 and (np.diff(edges) > 0).all(), "cells out of order")
    require(edges[-1] == marginal.total_rows, "cells do not cover the rows")
    node = folder.integer("node", below=len(mixture.branches) + 1)
    cells, components = len(edges) - 1, len(mixture.node_weights(node))
    if "parameters" not in folder:
        return Axis(edges, read_masses(folder, cells, components), node)
    null_shares = folder.reals("null_shares", None)
    require(len(null_shares) in (0, components), "NULL shares of the wrong size")
    layers = folder.integers("layers", 2, least=1).tolist() if "layers" in folder else ()
    parameters = folder.reals(
        "parameters", (shape := NetworkShape(*layers)).size, components, least=-np.inf
    )
    require(np.abs(parameters).max() < _LARGEST_PARAMETER, "parameters out of range")
    inputs = folder.reals("inputs", cells - 1 - bool(len(null_shares)), least=-np.inf)
    ranges = folder.integers("ranges", 2, components) if "ranges" in folder else None
    networks = Networks(parameters, inputs, null_shares, ranges, shape)
    require(networks.support().any(0).all(), "a component without a range")
    return Axis(edges, networks, node)


def _write_masses(folder: Folder, masses: np.ndarray) -> None:
    """Write a table of [cells, components] sparsely, since a mixing is mostly zeros."""
    places = np.flatnonzero(masses)
    folder.put_integers("shape", masses.shape)
    folder.put_integers("positions", places)
    folder.put_reals("rows", masses.ravel()[places].astype(np.float32))


def read_sparse(folder: Folder, cells: int | None, components: int) -> np.ndarray:
    height, width = folder.integers("shape", 2).tolist()
    require(cells in (None, height) and width == components, "masses of the wrong shape")
    require(height * width <= _MOST_MASSES, "masses too large")
    places = folder.integers("positions", None if height * width else 0, below=height * width)
    masses = np.zeros((height, width))
    masses.ravel()[places] = folder.reals("rows", len(places))
    return masses


def _read_masses(folder: Folder, cells: int | None, components: int) -> np.ndarray:
    masses = read_sparse(folder, cells, components)
    require(masses.any(0).all(), "a component without masses")
    return masses
