"""Reading the arrays of format 1 that format 2 does not have."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from cube_duck.database.types import column_type
from cube_duck.model.joins.keys import Link
from cube_duck.model.joins.schema import Key
from cube_duck.model.table import Column, TableModel
from cube_duck.storage import table_format
from cube_duck.storage.folder import Folder, require
from cube_duck.storage.format_1.anchors import Anchor, Anchored, Splitter
from cube_duck.storage.format_1.keys import AnchoredKeysModel
from cube_duck.storage.format_1.ties import Tie, TiedTableModel
from cube_duck.storage.join_format import read_keys, read_link
from cube_duck.storage.table_format import read_axis, read_column, read_counts, read_marginal


def read_table(folder: Folder) -> TableModel:
    if "columns" not in folder / "tie" / 0:
        return table_format.read_table(folder)
    tree = table_format.read_tree(folder)
    columns, is_exact = table_format.read_columns(folder, tree)
    ties = tuple(
        _read_tie(place, columns, len(columns) + number)
        for number, place in enumerate(folder.numbered("tie", "columns"))
    )
    marginals = [column.marginal for column in columns] + [tie.tied[0] for tie in ties]
    for tie in ties:
        marginals[tie.columns[0]], marginals[tie.columns[1]] = tie.free
    axes = {n: read_axis(folder / "axis" / n, tree, own) for n, own in enumerate(marginals)}
    for tie in ties:
        [node, *others] = {axes[n].node for n in (*tie.columns, tie.axis)}
        require(not others and len(tie.shares) == len(tree.node_weights(node)), "a tie is torn")
    return TiedTableModel(columns, axes, tree, (), is_exact, ties)


def read_keys_model(folder: Folder) -> AnchoredKeysModel:
    tables = tuple(map(read_table, folder.numbered("table", "weights")))
    links = tuple(map(read_link, folder.numbered("link", "groups")))
    keys = read_keys(folder, [len(table.columns) for table in tables])
    key_rows = tuple(
        read_counts(folder / "key" / n, links[link].class_count, len(tables[table].tree.weights))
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
    folder: Folder, tables: Sequence[TableModel], keys: Sequence[Key], links: Sequence[Link]
) -> Iterator[Splitter]:
    """Of two tied columns only the first follows its anchor, since it fixes both."""
    taken: set[tuple[int, int]] = set()
    for place in folder.numbered("anchored", "key"):
        key, column = place.integer("key", below=len(keys)), place.integer("column")
        number, _, link = keys[key]
        table = tables[number]
        anchor_place = folder / "link" / link / "anchor" / place.integer("anchor")
        anchor = _read_anchor(anchor_place, len(links[link].classes))
        own, other = (column_type(c.type) for c in (anchor.values, table.columns[column]))
        require(own.has_keys_like(other), "an anchor of another type")
        if (number, column) not in taken:
            tie = table.tie_of.get(column) if isinstance(table, TiedTableModel) else None
            taken.update((number, tied) for tied in (tie.columns if tie else ()))
            shares = place.reals("shares", len(table.tree.weights))
            yield Splitter(Anchored(key, column, shares), anchor, tie)


def _read_anchor(folder: Folder, key_count: int) -> Anchor:
    values = read_column(folder)
    require(values.marginal.total_rows == key_count, "keys do not add up")
    return Anchor(values, folder.integers("ranks", key_count, below=key_count))
