"""Divide the keys of a link into classes.

Where there is room, each key has a class to itself. Otherwise the heaviest keep theirs, and the
others are split like a table's rows, with each table's columns for a group. So the keys of a class
agree on whatever ties the tables together, such as the tenant of an order and its payment.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np

from cube_duck.learning.scanning.join_reader import KeyedSample, NumberedKeys
from cube_duck.learning.training.run import TrainingRun
from cube_duck.learning.training.splits.likelihood import raise_likelihood
from cube_duck.learning.training.splits.likelihood_loops import SplitSample
from cube_duck.learning.training.splits.tree import GrowingTree
from cube_duck.learning.training.variables import positions_of
from cube_duck.model.counts import number_tuples
from cube_duck.model.sample import ABSENT

_POSITION_STEPS = 2**16  # to one standard deviation: sums of whole numbers have no order


def find_classes(
    keys: NumberedKeys,
    samples: Mapping[int, KeyedSample],
    link: int,
    free: np.ndarray,
    strata: np.ndarray,
    most: int,
    run: TrainingRun,
) -> np.ndarray:
    """Return a class for each of some `free` keys, of at most so many.

    No class has keys of two `strata`, and the classes are numbered in their order.
    """
    if len(free) <= most:
        return number_tuples([strata, np.arange(len(free))])[0].astype(np.int64)
    run = run.part("keys", 0.2)
    weights = _key_weights(keys, link)[free]
    is_alone = weights > 2 * weights.sum() / most
    shared = run.random.permutation(np.flatnonzero(~is_alone))
    features = [
        (owner, feature[free[shared]].astype(np.float32))
        for owner, key in enumerate(keys.of_link(link))
        if (sample := samples.get(keys.schema.keys[key].table))
        for feature in _features(keys, sample, key, run)
    ]
    owners, points = zip(*features, strict=True)
    no_tuples = np.empty((0, len(shared)), np.int32)
    rows = SplitSample(np.column_stack(points), np.array(owners), no_tuples, 0, 1.0, 1.0)
    del features, points
    tree = GrowingTree(len(shared), len(owners))
    tree.set_apart(0, strata[shared], len(shared))
    raise_likelihood(tree, rows, max(most - int(is_alone.sum()), len(tree)), run)
    classes = is_alone.cumsum() - 1
    classes[shared] = is_alone.sum() + tree.labels()
    return number_tuples([strata, classes])[0].astype(np.int64)


def _key_weights(keys: NumberedKeys, link: int) -> np.ndarray:
    """Return each key's share of the self-joins, which is what makes it weigh on any join."""
    squares = np.column_stack([keys.rows[key] for key in keys.of_link(link)]) ** 2.0
    return np.asarray((squares / squares.sum(0).clip(1)).sum(1))


def _features(
    keys: NumberedKeys, sample: KeyedSample, key: int, run: TrainingRun
) -> Iterator[np.ndarray]:
    """Yield what one table says of each key: its rows, and their mean position in each column."""
    rows, columns = keys.rows[key], sample.table.sample.columns
    yield np.log(rows.clip(1))
    yield rows > 0
    others = sample.telling_columns(keys, sample.key_ids)
    steps = [
        np.rint(_POSITION_STEPS * positions_of(columns[n].marginal.boundaries)) for n in others
    ]
    sums = np.zeros((len(others), len(rows)))
    for ids, pieces in sample.all_rows(keys, key, others):
        run.step("comparing keys")
        has_key = ids != ABSENT
        for total, positions, of_rows in zip(sums, steps, pieces, strict=True):
            total += np.bincount(ids[has_key], positions[of_rows[has_key]], len(rows))
    yield from (total / (_POSITION_STEPS * rows.clip(1)) for total in sums)
