"""Read the arrays of formats 1 and 2."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from cube_duck.database.types import column_type
from cube_duck.model.axis import Axis
from cube_duck.model.joins.links import Link
from cube_duck.model.joins.schema import JoinKey
from cube_duck.model.marginal import Marginal
from cube_duck.model.mixture import Mixture
from cube_duck.model.table import Column, TableModel
from cube_duck.storage import table_format
from cube_duck.storage.folder import Folder, require
from cube_duck.storage.join_format import read_keys, read_link
from cube_duck.storage.legacy.anchors import Anchor, Anchored, Splitter
from cube_duck.storage.legacy.keys import AnchoredKeysModel, ClassRows
from cube_duck.storage.legacy.sampled import SampledTableModel, scaled
from cube_duck.storage.legacy.scaling import calibrate
from cube_duck.storage.legacy.ties import Tie, TiedTableModel, axis_weights, calibrated_tie
from cube_duck.storage.table_format import read_column, read_marginal, read_sparse


def read_table(folder: Folder) -> TableModel:
    mixture = table_format.read_mixture(folder, folder.reals("weights", None), _read_masses)
    columns, is_exact = table_format.read_columns(folder, mixture)
    ties = [
        _read_tie(place, columns, len(columns) + number)
        for number, place in enumerate(folder.numbered("tie", "columns"))
    ]
    marginals = [column.marginal for column in columns] + [tie.tied[0] for tie in ties]
    for tie in ties:
        marginals[tie.columns[0]], marginals[tie.columns[1]] = tie.free
    axes = {
        number: _read_axis(place, mixture, marginal)
        for number, marginal in enumerate(marginals)
        if "edges" in (place := folder / "axis" / number)
    }
    ties = [calibrated_tie(tie, _tie_weights(tie, axes, mixture)) for tie in ties]
    if is_exact:
        axes = {n: _calibrated(axis, n, ties, mixture) for n, axis in axes.items()}
    groups = table_format.read_groups(folder, columns, axes, len(mixture.weights))
    if ties:
        return TiedTableModel(columns, mixture, (), axes, is_exact, ties=tuple(ties))
    return _with_unseen_rows(folder, TableModel(columns, mixture, groups, axes, is_exact))


def _tie_weights(tie: Tie, axes: Mapping[int, Axis], mixture: Mixture) -> np.ndarray:
    [node, *others] = {axes[n].node for n in (*tie.columns, tie.axis)}
    require(not others and len(tie.shares) == len(mixture.node_weights(node)), "a tie is torn")
    return mixture.node_weights(node)


def _calibrated(axis: Axis, number: int, ties: Sequence[Tie], mixture: Mixture) -> Axis:
    if len(axis.edges) == 1:
        return axis
    weights = axis_weights(mixture.node_weights(axis.node), ties, number)
    return replace(axis, form=calibrate(axis.masses(), weights, axis.cell_rows))


def _with_unseen_rows(folder: Folder, model: TableModel) -> TableModel:
    weights, is_exact = model.mixture.weights, model.exact_marginals
    pairs = [
        scaled(group, weights, _smoothing(folder / "group" / number), is_exact)
        for number, group in enumerate(model.groups)
    ]
    parts = model.columns, model.mixture, tuple(group for group, _ in pairs), model.axes, is_exact
    unseen = {number: rest for number, (_, rest) in enumerate(pairs) if rest}
    return SampledTableModel(*parts, unseen=unseen) if unseen else TableModel(*parts)


def _read_axis(folder: Folder, mixture: Mixture, marginal: Marginal) -> Axis:
    cell_rows = np.diff(folder.integers("edges", None))

    def read_masses(folder: Folder, cells: int | None, components: int) -> np.ndarray:
        return _read_masses(folder, cells, components, cell_rows / max(cell_rows.sum(), 1))

    return table_format.read_axis(folder, mixture, marginal, read_masses)


def _read_masses(
    folder: Folder, cells: int | None, components: int, cell_shares: np.ndarray | None = None
) -> np.ndarray:
    """Read sparse rows, and add those that each component spreads like the column as a whole."""
    table = read_sparse(folder, cells, components)
    shares = np.full(len(table), 1 / len(table)) if cell_shares is None else cell_shares
    table += _smoothing(folder) * shares[:, None]
    table[:, table.sum(0) == 0] = shares[:, None]
    return table


def _smoothing(folder: Folder) -> float:
    return float(folder.reals("smoothing", 1)[0])


def read_keys_model(folder: Folder) -> AnchoredKeysModel:
    tables = tuple(map(read_table, folder.numbered("table", "weights")))
    links = tuple(map(read_link, folder.numbered("link", "groups")))
    keys = read_keys(folder, [len(table.columns) for table in tables])
    key_rows = tuple(
        ClassRows(folder / "key" / n, links[link].class_count, tables[table].mixture.weights)
        for n, (table, _, link) in enumerate(keys)
    )
    splitters = tuple(_read_splitters(folder, tables, keys, links))
    return AnchoredKeysModel(tables, keys, links, key_rows, splitters)


def _read_tie(folder: Folder, columns: tuple[Column, ...], axis: int) -> Tie:
    first, second = pair = folder.integers("columns", 2, below=len(columns)).tolist()
    kinds = [column_type(columns[number].type) for number in pair]
    tied = [read_marginal(folder / "tied" / side, kind) for side, kind in enumerate(kinds)]
    free = [read_marginal(folder / "free" / side, kind) for side, kind in enumerate(kinds)]
    require(first != second and 0 < tied[0].total_rows == tied[1].total_rows, "a tie is uneven")
    shares = folder.reals("shares", None)
    return Tie((first, second), axis, (tied[0], tied[1]), (free[0], free[1]), shares)


def _read_splitters(
    folder: Folder, tables: Sequence[TableModel], keys: Sequence[JoinKey], links: Sequence[Link]
) -> Iterator[Splitter]:
    """Read the columns that follow an anchor.

    Of two tied columns only the first follows its anchor, since it fixes both.
    """
    taken: set[tuple[int, int]] = set()
    for place in folder.numbered("anchored", "key"):
        key, column = place.integer("key", below=len(keys)), place.integer("column")
        number, _, link = keys[key]
        table = tables[number]
        anchor_place = folder / "link" / link / "anchor" / place.integer("anchor")
        anchor = _read_anchor(anchor_place, len(links[link].classes))
        kind, other = (column_type(c.type) for c in (anchor.values, table.columns[column]))
        require(kind.has_keys_like(other), "an anchor of another type")
        if (number, column) not in taken:
            tie = table.tie_of.get(column) if isinstance(table, TiedTableModel) else None
            taken.update((number, tied) for tied in (tie.columns if tie else ()))
            shares = place.reals("shares", len(table.mixture.weights))
            yield Splitter(Anchored(key, column, shares), anchor, tie)


def _read_anchor(folder: Folder, key_count: int) -> Anchor:
    values = read_column(folder)
    require(values.marginal.total_rows == key_count, "keys do not add up")
    return Anchor(values, folder.integers("ranks", key_count, below=key_count))
