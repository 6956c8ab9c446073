"""Training the `keys` strategy: group the keys, then learn each table with its keys' groups."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from cube_duck.model.joins.anchors import Anchored
from cube_duck.model.joins.keys import KeysModel, Link
from cube_duck.model.masses import Counts, Masses
from cube_duck.model.sample import ABSENT, JoinSample
from cube_duck.model.table import TableModel
from cube_duck.training.clustering import cluster, group_means
from cube_duck.training.grid import Dimension, row_features
from cube_duck.training.run import Run
from cube_duck.training.table import Extra, cut_into_cells, fit_table, flag

GROUPS = 1_000
_MOST_UNGROUPED_KEYS = 2_000
_HEAVY_KEYS = 200  # each gets a group to itself
# A join's size is a sum of products of key frequencies, so a group's keys must agree on those
# more than on their rows' attributes.
_FREQUENCY_WEIGHT = 3.0
_PRESENCE_WEIGHT = 3.0
_ANCHOR_WEIGHT = 40.0
_WEIGHTY = 5  # times the mean weight of a key
_NEGLIGIBLE_ROWS = 0.05
_GROUP_FEATURES = 24


def fit_keys(
    sample: JoinSample, components: int | None, run: Run, earlier: Sequence[TableModel] = ()
) -> KeysModel:
    links, dimensions = [], []
    for number, values in enumerate(sample.link_values):
        members = [n for n, key in enumerate(sample.keys) if key.link == number]
        groups, features = _group_keys(sample, members, run.part("grouping keys", 0.1))
        filterable = tuple(n for n in members if n in sample.filterable)
        anchors = tuple(found.anchor for found in sample.anchors if found.link == number)
        links.append(Link(groups, len(features), values, filterable, anchors))
        dimensions.append(features)

    tables, key_rows, anchored = [], {}, []
    for number, table in enumerate(sample.tables):
        own = {n: key.link for n, key in enumerate(sample.keys) if key.table == number}
        totals = {
            n: np.bincount(links[link].groups, sample.key_rows[n], links[link].group_count)
            for n, link in own.items()
        }
        extras = [
            _group_extra(
                links[link], dimensions[link], totals[n], sample.key_ids[n], table.row_count
            )
            for n, link in own.items()
        ]
        flags = [
            (key, column, links[found.link].anchors.index(found.anchor), matches)
            for found in sample.anchors
            for (key, column), matches in found.matches.items()
            if key in own
        ]
        extras += [flag(matches) for *_, matches in flags]
        stage = run.part(
            f"table {number + 1} of {len(sample.tables)}", 1 / (len(sample.tables) - number)
        )
        start = earlier[number] if earlier else None
        loners = _weighty_rows(sample, number)
        fitted = fit_table(
            table,
            components,
            stage,
            start,
            extras=extras,
            loners=loners,
            is_flat=True,  # a branch would hide its columns' detail from the key groups
            free_masses=bool(loners),  # a network cannot be as sharp as a single row
        )
        tables.append(fitted.model)
        for n, masses in zip(own, fitted.extra_masses, strict=False):
            key_rows[n] = _exact_group_rows(masses, totals[n], fitted.model.tree.weights)
        for place, (key, column, anchor, _) in enumerate(flags, start=len(own)):
            shares = fitted.extra_masses[place].tabulate(extras[place].dimension.shares)[1]
            anchored.append(Anchored(key, column, anchor, shares.astype(np.float32)))
    ordered = tuple(key_rows[n] for n in range(len(sample.keys)))
    return KeysModel(tuple(tables), sample.keys, tuple(links), ordered, tuple(anchored))


def _group_keys(sample: JoinSample, members: list[int], run: Run) -> tuple[np.ndarray, np.ndarray]:
    """Each key's group, and each group's features."""
    rows = np.column_stack([sample.key_rows[n] for n in members])
    blocks = [_FREQUENCY_WEIGHT * np.log(rows.clip(1)), _PRESENCE_WEIGHT * (rows > 0)]
    for n in members:
        _, dimensions, cells = cut_into_cells(sample.tables[sample.keys[n].table], run)
        present = sample.key_ids[n] != ABSENT
        attributes = row_features(dimensions, cells[present])
        blocks.append(group_means(attributes, sample.key_ids[n][present], len(rows)))
    if anchors := [found for found in sample.anchors if found.link == sample.keys[members[0]].link]:
        # Rows that do not repeat their anchor still tend to follow it, so groups are narrow in it.
        commonest = max(anchors, key=lambda found: sum(m.sum() for m in found.matches.values()))
        # That gives way to frequency where some keys are far heavier than others.
        evenness = (rows.mean(0) ** 2 / (rows**2.0).mean(0).clip(1e-9)).min()
        blocks.append(_ANCHOR_WEIGHT * evenness * (commonest.anchor.ranks / len(rows))[:, None])
    features = np.hstack(blocks, dtype=np.float32)

    groups = np.arange(len(rows))
    if len(rows) > _MOST_UNGROUPED_KEYS:
        weights = _key_weights(sample, sample.keys[members[0]].link)
        heavy, light = np.split(np.argsort(-weights, kind="stable"), [_HEAVY_KEYS])
        groups[heavy] = np.arange(_HEAVY_KEYS)
        groups[light] = _HEAVY_KEYS + cluster(features[light], GROUPS - _HEAVY_KEYS, run)
        groups = np.unique(groups, return_inverse=True)[1]
    centres = group_means(features, groups, int(groups.max(initial=0)) + 1)
    centres -= centres.mean(0)
    directions = np.linalg.svd(centres, full_matrices=False)[2][:_GROUP_FEATURES]
    return groups, centres @ directions.T / 2


def _key_weights(sample: JoinSample, link: int) -> np.ndarray:
    """Each key's share of the self-joins, which is what makes it weigh on any join."""
    rows = [r for key, r in zip(sample.keys, sample.key_rows, strict=True) if key.link == link]
    squares = np.column_stack(rows) ** 2.0
    return np.asarray((squares / squares.sum(0).clip(1)).sum(1))


def _weighty_rows(sample: JoinSample, table: int) -> list[int]:
    """The sampled rows that alone decide on many joined rows, such as the busiest user's.

    Among others in a component, such a row would pass a part of every filter that they pass.
    """
    weights = np.zeros(sample.tables[table].size)
    for number, key in enumerate(sample.keys):
        if key.table == table and sample.key_rows[number].max(initial=0) == 1:
            by_key = _key_weights(sample, key.link)
            stands_out = by_key * len(by_key) > _WEIGHTY * by_key.sum()
            weights += np.append(by_key * stands_out, 0)[sample.key_ids[number]]
    return list(np.argsort(-weights, kind="stable")[: np.count_nonzero(weights)])


def _group_extra(
    link: Link, features: np.ndarray, group_rows: np.ndarray, ids: np.ndarray, row_count: int
) -> Extra:
    """A row's key group as one more unordered column, with a last cell for NULL."""
    shares = np.append(group_rows, row_count - group_rows.sum()).clip(0) / row_count
    with_null = np.vstack([features, np.full(features.shape[1], 1.0)])
    return Extra(Dimension(shares, with_null), np.append(link.groups, link.group_count)[ids])


def _exact_group_rows(masses: Masses, group_rows: np.ndarray, weights: np.ndarray) -> Counts:
    """The learned spread of each group over the components, scaled to the group's true rows."""
    assert isinstance(masses, Counts)
    table = masses.dense()[:-1]
    table[table < np.minimum(_NEGLIGIBLE_ROWS, table.max(1, keepdims=True))] = 0
    table[table.sum(1) == 0] = weights  # a group that the sample missed
    return Counts.of(table * (group_rows / table.sum(1))[:, None], smoothing=0.0)
