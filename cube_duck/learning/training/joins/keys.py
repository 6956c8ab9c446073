"""Train the `keys` strategy: class the keys, then learn each table with its keys' classes."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from cube_duck.learning.scanning.join_reader import KeyedSample, NumberedKeys
from cube_duck.learning.scanning.reader import Census
from cube_duck.learning.training.appending import count_appended
from cube_duck.learning.training.budget import Budget, within_bytes
from cube_duck.learning.training.focus import Example, interest_in
from cube_duck.learning.training.grouping import TupleBudget
from cube_duck.learning.training.joins.classes import find_classes
from cube_duck.learning.training.joins.keeping import (
    Inheritance,
    KeptClasses,
    with_classes,
)
from cube_duck.learning.training.joins.strata import find_strata
from cube_duck.learning.training.refreshing import can_count_again, count_again
from cube_duck.learning.training.run import TrainingRun
from cube_duck.learning.training.table import JoinKeys, fit_table
from cube_duck.learning.training.variables import hidden_variable
from cube_duck.model.joins.keys import KeysModel
from cube_duck.model.joins.links import Link
from cube_duck.model.sample import ABSENT
from cube_duck.model.table import TableModel
from cube_duck.storage.format import stored_bytes
from cube_duck.storage.packing import forecast_packed
from cube_duck.support.memory import release_freed_memory

_BYTES_PER_CLASS = 50  # of a table's budget
_VALUES_SHARE = 0.2  # of a table's budget, for the values of a link's keys


def fit_keys(
    keys: NumberedKeys,
    samples: Mapping[int, KeyedSample],
    budget: Budget,
    run: TrainingRun,
    inherited: Inheritance,
    examples: Sequence[Example],
) -> tuple[KeysModel, dict[int, Census]]:
    """Learn or count the tables that have samples. Returns the census of each of them too."""
    schema = keys.schema
    per_table = budget.bytes / len(schema.scans)
    classes, links = zip(
        *(
            _link(keys, samples, link, per_table, run, inherited.links.get(link))
            for link in range(len(schema.link_types))
        ),
        strict=True,
    )
    can_be_kept = all(link.classes is known for link, known in zip(links, classes, strict=True))
    without_tables = KeysModel(
        (),
        schema.keys,
        links,
        present_keys=tuple(rows > 0 for rows in keys.rows) if can_be_kept else (),
        most_rows=tuple(
            _most_rows(classes[link], links[link], rows)
            for (_, _, link), rows in zip(schema.keys, keys.rows, strict=True)
        ),
    )
    earlier = {n: _widened(keys, n, table, links) for n, table in inherited.tables.items()}
    tables, censuses = {n: table for n, table in earlier.items() if n not in samples}, {}
    spare = budget.bytes - stored_bytes(replace(without_tables, tables=(*tables.values(),)))
    # The smallest tables come first, and leave what they do not need to the others.
    for done, number in enumerate(sorted(samples, key=lambda n: schema.scans[n].row_count)):
        release_freed_memory()
        left, sampled = len(samples) - done, samples[number].table
        stage = run.part(f"table {done + 1} of {len(samples)}", 1 / left)
        share = Budget(min(max(spare, 0) / left, per_table), budget.components)
        given = sampled, share, stage, _join_keys(keys, samples[number], classes, links)
        if number in inherited.appended:
            counted = count_appended(earlier[number], *given)
        elif number in earlier and can_count_again(earlier[number], sampled.sample, share):
            counted = count_again(earlier[number], *given)
        else:
            count = len(sampled.sample.columns)
            counted = fit_table(*given, interest_in(examples, number, count, keys.in_table(number)))
        tables[number], censuses[number] = counted
        spare -= stored_bytes(tables[number]) if left > 1 else 0
    return replace(without_tables, tables=tuple(tables[n] for n in sorted(tables))), censuses


def _link(
    keys: NumberedKeys,
    samples: Mapping[int, KeyedSample],
    number: int,
    table_bytes: float,
    run: TrainingRun,
    kept: KeptClasses | None,
) -> tuple[np.ndarray, Link]:
    """Return the class of each of a link's keys, and as much of the link as there is room for."""
    size = keys.encoders[keys.of_link(number)[0]].size
    classes, count, kept_strata = kept or (np.full(size, ABSENT), 0, np.zeros(0, np.int64))
    free, most = np.flatnonzero(classes == ABSENT), int(table_bytes // _BYTES_PER_CLASS) + 1
    tables = {keys.schema.keys[key].table for key in keys.of_link(number)}
    if all(_tuple_budget(keys, table, table_bytes).holds_all_rows for table in tables):
        most = max(most, size)
    # Once the classes are used up, new keys get as many as the old ones have for their number.
    room = max(most - count, math.ceil(most * len(free) / max(size, 1)))
    of_keys = np.zeros(len(free), np.int64)
    if size > most and len(free):
        of_keys = find_strata(keys, samples, number, room // 2, run)[free]
    classes[free] = count + find_classes(keys, samples, number, free, of_keys, room, run)
    count = max(int(classes.max(initial=0)) + 1, count)
    strata = np.pad(kept_strata, (0, count - len(kept_strata)))
    strata[classes[free]] = of_keys + (kept_strata.max() + 1 if len(kept_strata) else 0)
    if size > count and forecast_packed(classes) > table_bytes:
        # Without the class of each single key, a filter on the key is one on any other column.
        return classes, Link(np.sort(classes), count, None, (), strata)
    values = keys.link_values[number]
    values = values and within_bytes([values], _VALUES_SHARE * table_bytes)[0]
    return classes, Link(classes, count, values, keys.filterable(number), strata)


def _tuple_budget(keys: NumberedKeys, table: int, table_bytes: float) -> TupleBudget:
    scan = keys.schema.scans[table]
    return TupleBudget(table_bytes, len(scan.types) + len(keys.in_table(table)), scan.row_count)


def _widened(
    keys: NumberedKeys, number: int, table: TableModel, links: Sequence[Link]
) -> TableModel:
    """Return a table's earlier model, with room for its links' new classes."""
    for hidden, key in enumerate(keys.in_table(number), start=len(table.columns)):
        table = with_classes(table, hidden, links[keys.schema.keys[key].link].class_count)
    return table


def _most_rows(classes: np.ndarray, link: Link, rows: np.ndarray) -> np.ndarray:
    """Return the most rows that one key of each class has; nothing, if each has only one key."""
    most = np.zeros(link.class_count, np.int64)
    np.maximum.at(most, classes, rows)
    return most[:0] if link.is_plain else most


def _join_keys(
    keys: NumberedKeys, sample: KeyedSample, classes: Sequence[np.ndarray], links: Sequence[Link]
) -> JoinKeys:
    """Make a hidden column of each of a table's keys, which holds the key's class."""
    variables, encoders = [], []
    for key, ids in sample.key_ids.items():
        link = keys.schema.keys[key].link
        count = links[link].class_count
        with_null = np.append(classes[link], count).astype(np.int32)
        variables.append(hidden_variable(with_null[ids], count + 1, links[link].strata))
        encoders.append(keys.encoders[key].of_classes(with_null, count + 1))
    return JoinKeys(variables, encoders)
