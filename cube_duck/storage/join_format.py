"""Turn the two kinds of join model into named arrays, and back."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from cube_duck.model.joins.keys import KeysModel
from cube_duck.model.joins.links import KeyedTables, Link
from cube_duck.model.joins.outer import GlobalModel
from cube_duck.model.joins.outer_join import MAX_GLOBAL_TABLES, connected_table_sets
from cube_duck.model.joins.schema import JoinKey
from cube_duck.model.table import TableModel
from cube_duck.storage.folder import Folder, require
from cube_duck.storage.table_format import read_column, write_column, write_table

_MOST_UNUSED_CLASSES = 1_000_000  # whose keys have gone since an earlier training


def write_keys_model(folder: Folder, model: KeyedTables) -> None:
    for number, table in enumerate(model.tables):
        write_table(folder / "table" / number, table)
    _write_keys(folder, model.keys)
    for number, link in enumerate(model.links):
        _write_link(folder / "link" / number, link)
    for number, held in enumerate(model.present_keys):
        (folder / "key" / number).put_integers("held", np.packbits(held))
    for number, rows in enumerate(model.most_rows):
        (folder / "key" / number).put_integers("most_rows", rows)


def read_keys_model(folder: Folder, read_table: Callable[[Folder], TableModel]) -> KeysModel:
    tables = tuple(map(read_table, folder.numbered("table", "weights")))
    links = tuple(map(read_link, folder.numbered("link", "groups")))
    model = KeysModel(tables, read_keys(folder, [len(table.columns) for table in tables]), links)
    for (table, _, link), hidden in zip(model.keys, model.hidden_columns, strict=True):
        group = tables[table].groups[tables[table].group_of[hidden]]
        cells = len(group.edges[group.columns.index(hidden)]) - 1
        require(cells == links[link].class_count + 1, "classes of keys do not add up")
    present_keys = tuple(
        np.unpackbits(
            place.integers("held", None, below=256).astype(np.uint8), count=len(link.classes)
        )
        for place, key in zip(folder.numbered("key", "held"), model.keys, strict=False)
        for link in [links[key.link]]
    )
    require(len(present_keys) in (0, len(model.keys)), "present keys do not add up")
    most_rows = tuple(
        place.integers("most_rows", 0 if links[key.link].is_plain else links[key.link].class_count)
        for place, key in zip(folder.numbered("key", "most_rows"), model.keys, strict=False)
    )
    require(len(most_rows) in (0, len(model.keys)), "rows of keys do not add up")
    return replace(
        model, present_keys=tuple(held > 0 for held in present_keys), most_rows=most_rows
    )


def write_global_model(folder: Folder, model: GlobalModel) -> None:
    write_table(folder / "joined", model.joined)
    folder.put_integers("column_counts", model.column_counts)
    _write_keys(folder, model.keys)
    folder.put_integers("subsets", list(model.subset_rows))
    folder.put_reals("subset_rows", list(model.subset_rows.values()))


def read_global_model(folder: Folder, read_table: Callable[[Folder], TableModel]) -> GlobalModel:
    joined = read_table(folder / "joined")
    counts = folder.integers("column_counts", None, least=1).tolist()
    require(sum(counts) == len(joined.columns), "columns do not add up")
    require(len(counts) <= MAX_GLOBAL_TABLES, "too many tables")
    keys, subsets = read_keys(folder, counts), folder.integers("subsets", None).tolist()
    require(subsets == connected_table_sets(keys, len(counts)), "sub-joins do not add up")
    rows = folder.reals("subset_rows", len(subsets), len(joined.mixture.weights))
    subset_rows = dict(zip(subsets, rows, strict=True))
    return GlobalModel(joined, tuple(counts), keys, subset_rows)


def _write_keys(folder: Folder, keys: Sequence[JoinKey]) -> None:
    for number, key in enumerate(keys):
        for name, value in key._asdict().items():
            (folder / "key" / number).put_integers(name, value)


def read_keys(folder: Folder, column_counts: Sequence[int]) -> tuple[JoinKey, ...]:
    keys = []
    for place in folder.numbered("key", "table"):
        table = place.integer("table", below=len(column_counts))
        columns = place.integers("columns", None, below=column_counts[table]).tolist()
        keys.append(JoinKey(table, tuple(columns), place.integer("link")))
    widths = {(key.link, len(key.columns)) for key in keys}
    require(keys and all(key.columns for key in keys), "a key without columns")
    require(len(widths) == len({key.link for key in keys}), "keys of unequal width")
    return tuple(keys)


def _write_link(folder: Folder, link: Link) -> None:
    folder.put_integers("groups", link.classes)
    folder.put_integers("group_count", link.class_count)
    folder.put_integers("filterable", link.filterable)
    if link.strata.any():
        folder.put_integers("strata", link.strata)
    if link.values:
        write_column(folder / "values", link.values)


def read_link(folder: Folder) -> Link:
    class_count = folder.integer("group_count")
    classes = folder.integers("groups", None, below=class_count)
    require(0 < class_count <= len(classes) + _MOST_UNUSED_CLASSES, "more classes than keys")
    values = read_column(folder / "values") if "definition" in folder / "values" else None
    require(not values or values.marginal.total_rows == len(classes), "keys do not add up")
    link = Link(classes, class_count, values, tuple(folder.integers("filterable", None).tolist()))
    return (
        replace(link, strata=folder.integers("strata", class_count)) if "strata" in folder else link
    )
