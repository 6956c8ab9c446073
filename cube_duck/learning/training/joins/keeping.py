"""Carry the tables of a `keys` model over into its successor.

A table's model counts its rows by class of key. So those counts stay valid if each key that the
rows have keeps its class, however the keys are numbered now.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import replace
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from cube_duck.database.values import pieces_among
from cube_duck.learning.scanning.join_keys import JoinSchema
from cube_duck.learning.scanning.join_reader import NumberedKeys
from cube_duck.model.joins.links import KeyedTables, Link
from cube_duck.model.marginal import key_array
from cube_duck.model.sample import ABSENT
from cube_duck.model.table import Column, TableModel


class KeptClasses(NamedTuple):
    classes: np.ndarray  # of each of a link's keys; ABSENT for one that is free to get any
    class_count: int
    strata: np.ndarray  # of each class, or empty


class Inheritance(NamedTuple):
    """A new model takes these over. A table without a sample is kept as it is."""

    tables: Mapping[int, TableModel] = MappingProxyType({})
    appended: Collection[int] = ()  # the tables whose samples are of their new rows
    links: Mapping[int, KeptClasses] = MappingProxyType({})


def with_same_keys(
    model: KeyedTables, places: Mapping[int, int], schema: JoinSchema
) -> dict[int, dict[int, int]]:
    """Pair the keys of some tables with a model's, for those that have the keys that they had.

    `places` has each table's place in the model, by its place in the schema.
    """
    paired, old_links = {}, set[tuple[int, int]]()
    for table, place in places.items() if model.present_keys and model.most_rows else ():
        new = {n: key for n, key in enumerate(schema.keys) if key.table == table}
        old = {n: key for n, key in enumerate(model.keys) if key.table == place}
        columns = [(column.name, column.type) for column in model.tables[place].columns]
        if columns != [(name, kind.sql) for name, kind in schema.scans[table].types.items()]:
            continue
        if [key.columns for key in new.values()] != [key.columns for key in old.values()]:
            continue
        links = old_links | {
            (a.link, b.link) for a, b in zip(new.values(), old.values(), strict=True)
        }
        if len(links) == len(dict(links)):  # or one link would take its classes from two
            paired[table], old_links = dict(zip(new, old, strict=True)), links
    return paired


def kept_classes(
    model: KeyedTables,
    keys: NumberedKeys,
    pairs: Mapping[int, int],
    old_rows: Mapping[int, np.ndarray],
) -> dict[int, KeptClasses] | None:
    """Return the classes that each link's keys had, or None if some that matter are not known.

    `old_rows` has, for the keys of the tables whose old rows are all there, those rows by id.
    """
    kept: dict[int, KeptClasses] = {}
    for new, old in pairs.items():
        link, earlier = keys.schema.keys[new].link, model.link_of(old)
        if link not in kept:
            classes = _by_value(earlier, keys.link_values[link], len(keys.rows[new]))
            kept[link] = KeptClasses(classes, earlier.class_count, earlier.strata)
        if new in old_rows:
            is_present = old_rows[new] > 0
            if is_present.sum() != model.present_keys[old].sum():
                return None
            kept[link].classes[is_present] = earlier.classes[model.present_keys[old]]
    # Classes are never renumbered, so those of keys that have gone would pile up.
    is_used = (2 * len(np.unique(classes)) > count for classes, count, _ in kept.values())
    return kept if all(is_used) else None


def _by_value(earlier: Link, values: Column | None, count: int) -> np.ndarray:
    """Look up the keys' earlier classes, if all their values are kept, then as now."""
    then, now = earlier.values, values
    if not (then and now and then.type == now.type):
        return np.full(count, ABSENT)
    if not (then.marginal.is_complete and now.marginal.is_complete):
        return np.full(count, ABSENT)
    places, is_known = np.divmod(
        pieces_among(key_array(then.marginal.keys), key_array(now.marginal.keys)), 2
    )
    return np.where(is_known, earlier.classes.take(places, mode="clip"), ABSENT)


def with_classes(table: TableModel, hidden: int, count: int) -> TableModel:
    """Return a table with a hidden column widened to so many classes, and NULL after them."""
    number = table.group_of[hidden]
    group = table.groups[number]
    place = group.columns.index(hidden)
    edges, tuples = list(group.edges), group.counts.tuples.astype(np.int32)
    if (null := len(edges[place]) - 2) == count:
        return table
    edges[place] = np.insert(edges[place], null, np.full(count - null, edges[place][null]))
    tuples[place, tuples[place] == null] = count
    groups = list(table.groups)
    groups[number] = replace(group, edges=tuple(edges), counts=group.counts._replace(tuples=tuples))
    return replace(table, groups=tuple(groups))
