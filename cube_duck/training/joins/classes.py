"""Divide the keys of a link into classes.

Where there is room, each key has a class to itself. Otherwise the heaviest keep theirs, and the
others are split like a table's rows, with each table's columns for a group. So the keys of a class
agree on whatever ties the tables together, such as the tenant of an order and its payment.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from cube_duck.model.sample import ABSENT
from cube_duck.scanning.counting import encode, read_batches
from cube_duck.scanning.encoding import Encoder
from cube_duck.scanning.join_reader import JoinReader
from cube_duck.scanning.reader import column_encoders
from cube_duck.training.run import TrainingRun
from cube_duck.training.splits.likelihood import raise_likelihood
from cube_duck.training.splits.likelihood_loops import SplitSample
from cube_duck.training.splits.tree import GrowingTree
from cube_duck.training.variables import pieces_at, positions_of

_POSITION_STEPS = 2**16  # to one standard deviation: sums of whole numbers have no order


def find_classes(reader: JoinReader, link: int, most: int, run: TrainingRun) -> np.ndarray:
    """Return each key's class, of at most so many."""
    weights = _key_weights(reader, link)
    if len(weights) <= most:
        return np.arange(len(weights))
    is_alone = weights > 2 * weights.sum() / most
    shared = run.random.permutation(np.flatnonzero(~is_alone))
    features = [
        (table, feature[shared].astype(np.float32))
        for table, key in enumerate(reader.keys_of(link))
        for feature in _features(reader, key, run)
    ]
    owners, points = zip(*features, strict=True)
    no_tuples = np.empty((0, len(shared)), np.int32)
    rows = SplitSample(np.column_stack(points), np.array(owners), no_tuples, 0, 1.0, 1.0)
    del features, points
    tree = GrowingTree(len(shared), len(owners))
    raise_likelihood(tree, rows, most - int(is_alone.sum()), run)
    classes = is_alone.cumsum() - 1
    classes[shared] = is_alone.sum() + tree.labels()
    return classes


def _key_weights(reader: JoinReader, link: int) -> np.ndarray:
    """Return each key's share of the self-joins, which is what makes it weigh on any join."""
    squares = np.column_stack([reader.sample.key_rows[key] for key in reader.keys_of(link)]) ** 2.0
    return np.asarray((squares / squares.sum(0).clip(1)).sum(1))


def _features(reader: JoinReader, key: int, run: TrainingRun) -> Iterator[np.ndarray]:
    """Yield what one table says of each key: its rows, and their mean position in each column.

    The columns of keys are left out, since their values are mere names.
    """
    table = reader.sample.keys[key].table
    keys = {
        column for number in reader.keys_in(table) for column in reader.sample.keys[number].columns
    }
    rows, columns = reader.sample.key_rows[key], reader.sample.tables[table].columns
    yield np.log(rows.clip(1))
    yield rows > 0
    others = [number for number in range(len(columns)) if number not in keys]
    steps = [
        np.rint(_POSITION_STEPS * positions_of(columns[n].marginal.boundaries)) for n in others
    ]
    sums = np.zeros((len(others), len(rows)))
    for ids, pieces in _all_rows(reader, key, others):
        run.step("comparing keys")
        has_key = ids != ABSENT
        for total, positions, of_rows in zip(sums, steps, pieces, strict=True):
            total += np.bincount(ids[has_key], positions[of_rows[has_key]], len(rows))
    yield from (total / (_POSITION_STEPS * rows.clip(1)) for total in sums)


def _all_rows(
    reader: JoinReader, key: int, wanted: Sequence[int]
) -> Iterator[tuple[np.ndarray, list[np.ndarray]]]:
    """Yield the key and the pieces of some columns, for every row of the key's table."""
    table = reader.tables[reader.sample.keys[key].table]
    columns = [table.sample.columns[number] for number in wanted]
    if table.sample.is_whole:
        ranks = [table.sample.ranks[number] for number in wanted]
        marginals = [column.marginal for column in columns]
        yield reader.sample.key_ids[key], list(map(pieces_at, marginals, ranks))
        return
    encoders: list[Encoder] = [reader.encoders[key], *column_encoders(columns, None)]
    for batch in read_batches(reader.connection, encoders, table.scan.sql):
        (ids, *pieces), _ = encode(encoders, batch)
        yield ids, pieces
