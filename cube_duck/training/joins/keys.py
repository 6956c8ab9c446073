"""Training the `keys` strategy: class the keys, then learn each table with its keys' classes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from cube_duck.model.joins.keys import KeysModel, Link
from cube_duck.model.sample import ABSENT, JoinSample
from cube_duck.storage.format import stored_bytes
from cube_duck.training.joins.keeping import Kept, with_classes, with_kept
from cube_duck.training.run import Run
from cube_duck.training.splitting import split_rows
from cube_duck.training.table import Budget, JoinRole, TableFit, within_bytes
from cube_duck.training.variables import Variable, column_variable

_SHARED_CLASSES = 1_000  # for the keys that have none to themselves
_BYTES_PER_LONE_KEY = 80  # of a table's budget
_VALUES_SHARE = 0.2  # of a table's budget, for the values of a link's keys
_MOST_MISSED = 0.05  # the chance that a table's sample has none of a lone key's rows
# A join's size is a sum of products of key frequencies, so a class's keys must agree on those
# more than on their rows' attributes.
_FREQUENCY_WEIGHT = 3.0
_PRESENCE_WEIGHT = 3.0
_TEXT_DIMENSIONS = 4
_DIMENSIONS = 12
# Networks are fitted only once counts prove inexact. A larger fit is not kept in memory for that.
_MOST_WAITING_ROWS = 500_000


def fit_keys(
    sample: JoinSample, budget: Budget, run: Run, kept: Kept, can_be_kept: bool
) -> tuple[KeysModel, Callable[[], KeysModel]]:
    """The model with counts, and a way to the one with networks."""
    links, places = [], []
    per_table = budget.bytes / len(sample.tables)
    for number, values in enumerate(sample.link_values):
        members = [n for n, key in enumerate(sample.keys) if key.link == number]
        key_places = _key_places(sample, members, run)
        most_alone = int(per_table // _BYTES_PER_LONE_KEY)
        classes = _classes(sample, members, key_places, most_alone, run.part("keys", 0.1))
        classes = with_kept(classes, kept.classes[number]) if number in kept.classes else classes
        count = max(int(classes.max(initial=0)) + 1, kept.class_counts.get(number, 0))
        values = values and within_bytes([values], _VALUES_SHARE * per_table)[0]
        links.append(Link(classes, count, values, tuple(set(members) & set(sample.filterable))))
        places.append(_means(key_places, classes, count))

    holdings = tuple(rows > 0 for rows in sample.key_rows) if can_be_kept else ()
    linked = partial(KeysModel, keys=sample.keys, links=tuple(links), holdings=holdings)
    # The smallest tables come first, and leave what they do not need to the others.
    spare = budget.bytes - stored_bytes(linked(()))
    counted = dict(kept.tables)
    for number, table in kept.tables.items():
        own = [n for n, key in enumerate(sample.keys) if key.table == number]
        for hidden_column, key in enumerate(own, start=len(table.columns)):
            count = links[sample.keys[key].link].class_count
            counted[number] = with_classes(counted[number], hidden_column, count)
        spare -= stored_bytes(table)
    neural, fits = dict(counted), dict[int, TableFit]()
    wanted = [number for number in range(len(sample.tables)) if number not in counted]
    for done, number in enumerate(sorted(wanted, key=lambda n: sample.tables[n].size)):
        own = [n for n, key in enumerate(sample.keys) if key.table == number]
        hidden = [
            _class_variable(sample, n, links[sample.keys[n].link], places[sample.keys[n].link])
            for n in own
        ]
        role = JoinRole(hidden, importance=_importance(sample, own))
        left = len(wanted) - done
        stage = run.part(f"table {done + 1} of {len(wanted)}", 1 / left)
        share = Budget(min(max(spare, 0) / left, per_table), budget.components)
        fits[number] = TableFit(sample.tables[number], share, stage, role)
        counted[number] = fits[number].counted
        spare -= stored_bytes(counted[number])
        if sample.tables[number].size > _MOST_WAITING_ROWS:
            neural[number] = fits.pop(number).neural
    every = range(len(sample.tables))
    return (
        linked(tuple(counted[n] for n in every)),
        lambda: linked(tuple(neural.get(n) or fits[n].neural for n in every)),
    )


def _key_places(sample: JoinSample, members: list[int], run: Run) -> np.ndarray:
    """[keys, k]: keys lie close if they are about as frequent, and their rows are alike."""
    rows = np.column_stack([sample.key_rows[n] for n in members])
    blocks = [_FREQUENCY_WEIGHT * np.log(rows.clip(1)), _PRESENCE_WEIGHT * (rows > 0)]
    for n in members:
        table, present = sample.tables[sample.keys[n].table], sample.key_ids[n] != ABSENT
        for column, ranks in zip(table.columns, table.ranks, strict=True):
            run.step("comparing keys")
            variable = column_variable(column, ranks[present], _TEXT_DIMENSIONS, run.random)
            own = variable.places[variable.cells]
            blocks.append(_means(own, sample.key_ids[n][present], len(rows)))
    places = np.hstack(blocks, dtype=np.float32)
    places -= places.sum(0) / max(len(places), 1)
    directions = np.linalg.eigh((places.T @ places).astype(np.float64))[1][:, -_DIMENSIONS:]
    return places @ directions.astype(np.float32) / 2


def _classes(
    sample: JoinSample, members: list[int], places: np.ndarray, most_alone: int, run: Run
) -> np.ndarray:
    """Each key's class. The heaviest keys that the samples know well have one each."""
    is_known = np.ones(len(places), bool)
    for n in members:
        table, rows = sample.tables[sample.keys[n].table], sample.key_rows[n]
        is_known &= (rows == 0) | (max(1 - table.size / table.row_count, 0) ** rows < _MOST_MISSED)
    heaviest = np.argsort(-_key_weights(sample, sample.keys[members[0]].link), kind="stable")
    is_alone = np.zeros(len(places), bool)
    is_alone[heaviest[is_known[heaviest]][:most_alone]] = True
    classes = is_alone.cumsum() - 1
    if len(shared := run.random.permutation(np.flatnonzero(~is_alone))):
        keys = Variable(shared, (), places)
        count = min(_SHARED_CLASSES, most_alone + 1)
        classes[shared] = is_alone.sum() + split_rows([keys], [0], count, run).labels(count)
    return classes


def _key_weights(sample: JoinSample, link: int) -> np.ndarray:
    """Each key's share of the self-joins, which is what makes it weigh on any join."""
    rows = [r for key, r in zip(sample.keys, sample.key_rows, strict=True) if key.link == link]
    squares = np.column_stack(rows) ** 2.0
    return np.asarray((squares / squares.sum(0).clip(1)).sum(1))


def _importance(sample: JoinSample, keys: Sequence[int]) -> np.ndarray:
    """A row that decides on many joined rows, such as the busiest user's, counts for more.

    Among others in a component, such a row would pass a part of every filter that they pass.
    """
    importance = np.ones(len(sample.key_ids[keys[0]]))
    for key in keys:
        per_row = _key_weights(sample, sample.keys[key].link) / sample.key_rows[key].clip(1)
        weights = np.append(per_row, 0)[sample.key_ids[key]]
        importance += weights / (weights.mean() or 1)
    return importance


def _class_variable(sample: JoinSample, key: int, link: Link, places: np.ndarray) -> Variable:
    """A row's class of key as one more unordered column, with a last cell for NULL."""
    rows = np.bincount(link.classes, sample.key_rows[key], link.class_count).astype(np.int64)
    edges = np.concatenate([[0], rows.cumsum(), [sample.tables[sample.keys[key].table].row_count]])
    cells = np.append(link.classes, link.class_count).astype(np.int32)[sample.key_ids[key]]
    with_null = np.vstack([places, np.ones(places.shape[1])], dtype=np.float32)
    return Variable(cells, (edges,), with_null, is_key=True)


def _means(points: np.ndarray, labels: np.ndarray, count: int) -> np.ndarray:
    """[count, k]; zero for a label without points."""
    sums = np.column_stack([np.bincount(labels, axis, count) for axis in points.T])
    return (sums / np.bincount(labels, minlength=count).clip(1)[:, None]).astype(np.float32)
