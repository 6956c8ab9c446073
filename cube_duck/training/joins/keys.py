"""Train the `keys` strategy: class the keys, then learn each table with its keys' classes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cube_duck.model.joins.keys import KeysModel, Link
from cube_duck.model.table import TableModel
from cube_duck.scanning.join_reader import JoinReader
from cube_duck.storage.format import stored_bytes
from cube_duck.storage.packing import forecast_packed
from cube_duck.training.budget import Budget, within_bytes
from cube_duck.training.joins.classes import find_classes
from cube_duck.training.joins.keeping import KeptTables, with_classes, with_kept
from cube_duck.training.run import TrainingRun
from cube_duck.training.table import JoinKeys, fit_table
from cube_duck.training.variables import hidden_variable

_BYTES_PER_CLASS = 50  # of a table's budget
_VALUES_SHARE = 0.2  # of a table's budget, for the values of a link's keys


def fit_keys(
    reader: JoinReader, budget: Budget, run: TrainingRun, kept: KeptTables, can_be_kept: bool
) -> KeysModel:
    sample, per_table = reader.sample, budget.bytes / len(reader.tables)
    classes, links = zip(
        *(_link(reader, n, per_table, run, kept) for n in range(len(sample.link_values))),
        strict=True,
    )
    can_be_kept &= all(link.classes is known for link, known in zip(links, classes, strict=True))
    without_tables = KeysModel(
        (),
        sample.keys,
        links,
        present_keys=tuple(rows > 0 for rows in sample.key_rows) if can_be_kept else (),
        most_rows=tuple(
            _most_rows(classes[link], links[link], rows)
            for (_, _, link), rows in zip(sample.keys, sample.key_rows, strict=True)
        ),
    )
    tables = {n: _reused(reader, n, table, links) for n, table in kept.tables.items()}
    spare = budget.bytes - stored_bytes(replace(without_tables, tables=(*kept.tables.values(),)))
    wanted = [number for number in range(len(sample.tables)) if number not in tables]
    # The smallest tables come first, and leave what they do not need to the others.
    for done, number in enumerate(sorted(wanted, key=lambda n: sample.tables[n].size)):
        left = len(wanted) - done
        stage = run.part(f"table {done + 1} of {len(wanted)}", 1 / left)
        share = Budget(min(max(spare, 0) / left, per_table), budget.components)
        keys = _join_keys(reader, reader.keys_in(number), classes, links)
        tables[number] = fit_table(reader.tables[number], share, stage, keys)
        spare -= stored_bytes(tables[number])
    return replace(without_tables, tables=tuple(tables[n] for n in range(len(tables))))


def _link(
    reader: JoinReader, number: int, table_bytes: float, run: TrainingRun, kept: KeptTables
) -> tuple[np.ndarray, Link]:
    """Return the class of each of a link's keys, and as much of the link as there is room for."""
    most = int(table_bytes // _BYTES_PER_CLASS) + 1
    classes = find_classes(reader, number, most, run.part("keys", 0.2))
    classes = with_kept(classes, kept.classes[number]) if number in kept.classes else classes
    count = max(int(classes.max(initial=0)) + 1, kept.class_counts.get(number, 0))
    if len(classes) > count and forecast_packed(classes) > table_bytes:
        # Without the class of each single key, a filter on the key is one on any other column.
        return classes, Link(np.sort(classes), count, None, ())
    values = reader.sample.link_values[number]
    values = values and within_bytes([values], _VALUES_SHARE * table_bytes)[0]
    filterable = tuple(key for key in reader.keys_of(number) if key in reader.sample.filterable)
    return classes, Link(classes, count, values, filterable)


def _reused(
    reader: JoinReader, number: int, table: TableModel, links: Sequence[Link]
) -> TableModel:
    """Return an unchanged table's earlier model, with room for its links' new classes."""
    reader.tables[number].count_tests()
    for hidden, key in enumerate(reader.keys_in(number), start=len(table.columns)):
        table = with_classes(table, hidden, links[reader.sample.keys[key].link].class_count)
    return table


def _most_rows(classes: np.ndarray, link: Link, rows: np.ndarray) -> np.ndarray:
    """Return the most rows that one key of each class has; nothing, if each has only one key."""
    most = np.zeros(link.class_count, np.int64)
    np.maximum.at(most, classes, rows)
    return most[:0] if link.is_plain else most


def _join_keys(
    reader: JoinReader, keys: Sequence[int], classes: Sequence[np.ndarray], links: Sequence[Link]
) -> JoinKeys:
    """Make a hidden column of each of a table's keys, which holds the key's class."""
    sample, variables, encoders = reader.sample, [], []
    for key in keys:
        link, ids = sample.keys[key].link, sample.key_ids[key]
        count = links[link].class_count
        with_null = np.append(classes[link], count).astype(np.int32)
        variables.append(hidden_variable(with_null[ids], count + 1))
        encoders.append(reader.encoders[key].of_classes(with_null, count + 1))
    return JoinKeys(variables, encoders)
