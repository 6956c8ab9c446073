"""The two kinds of join model as named arrays, and back."""

from __future__ import annotations

from collections.abc import Sequence

from cube_duck.database.types import column_type
from cube_duck.model.joins.anchors import Anchor, Anchored
from cube_duck.model.joins.keys import KeysModel, Link
from cube_duck.model.joins.outer import GlobalModel
from cube_duck.model.joins.outer_join import MAX_GLOBAL_TABLES, connected_table_sets
from cube_duck.model.joins.schema import Key
from cube_duck.model.table import TableModel
from cube_duck.storage.folder import Folder, require
from cube_duck.storage.table_format import (
    read_column,
    read_counts,
    read_table,
    write_column,
    write_counts,
    write_table,
)


def write_keys_model(folder: Folder, model: KeysModel) -> None:
    for number, table in enumerate(model.tables):
        write_table(folder / "table" / number, table)
    _write_keys(folder, model.keys)
    for number, counts in enumerate(model.key_rows):
        write_counts(folder / "key" / number, counts)
    for number, link in enumerate(model.links):
        _write_link(folder / "link" / number, link)
    for number, anchored in enumerate(model.anchored):
        place = folder / "anchored" / number
        for name in "key", "column", "anchor":
            place.put_integers(name, getattr(anchored, name))
        place.put_reals("shares", anchored.shares)


def read_keys_model(folder: Folder) -> KeysModel:
    tables = tuple(map(read_table, folder.numbered("table", "weights")))
    links = tuple(map(_read_link, folder.numbered("link", "groups")))
    keys = _read_keys(folder, [len(table.columns) for table in tables])
    key_rows = tuple(
        read_counts(folder / "key" / n, links[link].group_count, len(tables[table].tree.weights))
        for n, (table, _, link) in enumerate(keys)
    )
    anchored = tuple(
        _read_anchored(place, tables, keys, links) for place in folder.numbered("anchored", "key")
    )
    return KeysModel(tables, keys, links, key_rows, anchored)


def write_global_model(folder: Folder, model: GlobalModel) -> None:
    write_table(folder / "joined", model.joined)
    folder.put_integers("column_counts", model.column_counts)
    _write_keys(folder, model.keys)
    folder.put_integers("subsets", list(model.subset_rows))
    folder.put_reals("subset_rows", list(model.subset_rows.values()))


def read_global_model(folder: Folder) -> GlobalModel:
    joined = read_table(folder / "joined")
    counts = folder.integers("column_counts", None, least=1).tolist()
    require(sum(counts) == len(joined.columns), "columns do not add up")
    require(len(counts) <= MAX_GLOBAL_TABLES, "too many tables")
    keys, subsets = _read_keys(folder, counts), folder.integers("subsets", None).tolist()
    require(subsets == connected_table_sets(keys, len(counts)), "sub-joins do not add up")
    rows = folder.reals("subset_rows", len(subsets), len(joined.tree.weights))
    subset_rows = dict(zip(subsets, rows, strict=True))
    return GlobalModel(joined, tuple(counts), keys, subset_rows)


def _write_keys(folder: Folder, keys: Sequence[Key]) -> None:
    for number, key in enumerate(keys):
        for name, value in key._asdict().items():
            (folder / "key" / number).put_integers(name, value)


def _read_keys(folder: Folder, column_counts: Sequence[int]) -> tuple[Key, ...]:
    keys = []
    for place in folder.numbered("key", "table"):
        table = place.integer("table", below=len(column_counts))
        columns = place.integers("columns", None, below=column_counts[table]).tolist()
        keys.append(Key(table, tuple(columns), place.integer("link")))
    widths = {(key.link, len(key.columns)) for key in keys}
    require(keys and all(key.columns for key in keys), "a key without columns")
    require(len(widths) == len({key.link for key in keys}), "keys of unequal width")
    return tuple(keys)


def _write_link(folder: Folder, link: Link) -> None:
    folder.put_integers("groups", link.groups)
    folder.put_integers("group_count", link.group_count)
    folder.put_integers("filterable", link.filterable)
    if link.values:
        write_column(folder / "values", link.values)
    for number, anchor in enumerate(link.anchors):
        write_column(folder / "anchor" / number, anchor.values)
        (folder / "anchor" / number).put_integers("ranks", anchor.ranks)


def _read_link(folder: Folder) -> Link:
    group_count = folder.integer("group_count")
    groups = folder.integers("groups", None, below=group_count)
    require(0 < group_count <= max(len(groups), 1), "more groups than keys")
    values = read_column(folder / "values") if "definition" in folder / "values" else None
    anchors = tuple(
        Anchor(read_column(place), place.integers("ranks", len(groups), below=len(groups)))
        for place in folder.numbered("anchor", "ranks")
    )
    for column in values, *(anchor.values for anchor in anchors):
        require(not column or column.marginal.total_rows == len(groups), "keys do not add up")
    filterable = tuple(folder.integers("filterable", None).tolist())
    return Link(groups, group_count, values, filterable, anchors)


def _read_anchored(
    folder: Folder, tables: Sequence[TableModel], keys: Sequence[Key], links: Sequence[Link]
) -> Anchored:
    key = folder.integer("key", below=len(keys))
    table, anchors = tables[keys[key].table], links[keys[key].link].anchors
    column, anchor = folder.integer("column"), folder.integer("anchor")
    own, other = (column_type(c.type) for c in (anchors[anchor].values, table.columns[column]))
    require(own.has_keys_like(other), "an anchor of another type")
    return Anchored(key, column, anchor, folder.reals("shares", len(table.tree.weights)))
