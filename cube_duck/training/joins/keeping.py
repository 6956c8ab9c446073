"""Carry the unchanged tables of a `keys` model over into its successor.

A table's model counts its rows by class of key. So it stays valid if each key that the table has
keeps its class, however the keys are numbered now.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from cube_duck.model.joins.keys import KeysModel
from cube_duck.model.sample import ABSENT, JoinSample
from cube_duck.model.table import TableModel


@dataclass
class KeptTables:
    tables: dict[int, TableModel] = field(default_factory=dict)
    classes: dict[int, np.ndarray] = field(default_factory=dict)  # by link; ABSENT for free keys
    class_counts: dict[int, int] = field(default_factory=dict)


def keep_tables(model: KeysModel, places: Mapping[int, int], sample: JoinSample) -> KeptTables:
    """Keep the models of unchanged tables.

    `places` has each unchanged table's place in the model, by its place in the sample.
    """
    kept, old_links = KeptTables(), set[tuple[int, int]]()
    for table, place in places.items() if model.present_keys and model.most_rows else ():
        if not (pairs := _paired_keys(sample, table, model, place)):
            continue
        links = old_links | {(sample.keys[new].link, model.keys[old].link) for new, old in pairs}
        if len(links) > len(dict(links)):  # one link would take its classes from two earlier ones
            continue
        kept.tables[table], old_links = model.tables[place], links
        for new, old in pairs:
            link, rows = sample.keys[new].link, sample.key_rows[new]
            classes = kept.classes.setdefault(link, np.full(len(rows), ABSENT))
            classes[rows > 0] = model.link_of(old).classes[model.present_keys[old]]
            kept.class_counts[link] = model.link_of(old).class_count
    return kept


def _paired_keys(
    sample: JoinSample, table: int, model: KeysModel, place: int
) -> list[tuple[int, int]]:
    """Pair a table's keys with the model's, if it has the same columns and keys as it had."""
    new = [n for n, key in enumerate(sample.keys) if key.table == table]
    old = [n for n, key in enumerate(model.keys) if key.table == place]
    now = [(sample.keys[n].columns, np.count_nonzero(sample.key_rows[n])) for n in new]
    then = [(model.keys[n].columns, model.present_keys[n].sum()) for n in old]
    names = [[c.name for c in side.columns] for side in (sample.tables[table], model.tables[place])]
    return list(zip(new, old, strict=True)) if now == then and names[0] == names[1] else []


def with_kept(fresh: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """Return each key's class. The free keys' classes take the numbers that no kept key has."""
    is_free = kept == ABSENT
    wanted, places = np.unique(fresh[is_free], return_inverse=True)
    unused = np.setdiff1d(np.arange(kept.max(initial=0) + 1 + len(wanted)), kept)
    classes = kept.copy()
    classes[is_free] = unused[places]
    return classes


def with_classes(table: TableModel, hidden: int, count: int) -> TableModel:
    """Return a table with a hidden column widened to so many classes, and NULL after them."""
    number = table.group_of[hidden]
    group = table.groups[number]
    place = group.columns.index(hidden)
    edges, tuples = list(group.edges), group.counts.tuples.copy()
    null = len(edges[place]) - 2
    edges[place] = np.insert(edges[place], null, np.full(count - null, edges[place][null]))
    tuples[place, tuples[place] == null] = count
    groups = list(table.groups)
    groups[number] = replace(group, edges=tuple(edges), counts=group.counts._replace(tuples=tuples))
    return replace(table, groups=tuple(groups))
