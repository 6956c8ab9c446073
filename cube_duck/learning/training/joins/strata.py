"""Sort a link's keys into *strata*, by the columns of one table that the others depend on.

The keys of a class are all of one stratum, and each table's first splits set the strata apart. So
a child's model knows those columns of its parent, as if it held a copy of them.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from cube_duck.learning.scanning.join_reader import KeyedSample, NumberedKeys
from cube_duck.learning.scanning.routing import cells_in
from cube_duck.learning.training.run import TrainingRun
from cube_duck.learning.training.variables import Variable, column_variable
from cube_duck.model.counts import number_tuples, pair_codes, tally
from cube_duck.model.sample import ABSENT

_MOST_STRATA = 1_024
_ROWS_PER_STRATUM = 100  # of the pilot; with fewer, any column would seem to matter
_LEAST_GAIN = 0.05  # nats a row
_CELL_COST = 2.0  # nats, as for the tuples of a group
_CHILD_CELLS = 48, 512  # the grids on which a child's column is looked at
_PAIRED_ROWS = 5_000_000  # pilot rows times pairs of columns, which bounds the search's time
_PILOT_ROWS = 20_000, 200_000


class _Grid(NamedTuple):
    """A column of the parent on one of its grids."""

    column: int
    edges: np.ndarray


class _Pilot(NamedTuple):
    """A pilot has some rows of one child, each joined to a row of the parent."""

    parents: np.ndarray  # in the parent's sample
    cells: Sequence[Sequence[np.ndarray]]  # of the child's columns, each on several grids


def find_strata(
    keys: NumberedKeys, samples: Mapping[int, KeyedSample], link: int, most: int, run: TrainingRun
) -> np.ndarray:
    """Return a stratum for each key, of at most so many. The parent has the fewest rows a key."""
    sampled = {k: s for k in keys.of_link(link) if (s := samples.get(keys.schema.keys[k].table))}
    strata = np.zeros(len(keys.rows[keys.of_link(link)[0]]), np.int64)
    if len(sampled) < 2:
        return strata
    parent = min(sampled, key=lambda k: keys.rows[k].sum() / max(np.count_nonzero(keys.rows[k]), 1))
    sample = sampled.pop(parent)
    row_of = np.full(len(strata) + 1, ABSENT)
    row_of[sample.key_ids[parent]] = np.arange(sample.table.sample.size)
    row_of[ABSENT] = ABSENT
    columns = sample.telling_columns(keys, [parent])
    pilots = [_pilot(keys, child, key, row_of, len(columns), run) for key, child in sampled.items()]
    if not (pilots := [pilot for pilot in pilots if len(pilot.parents)]):
        return strata
    room = min(most, _MOST_STRATA, max(len(pilot.parents) for pilot in pilots) // _ROWS_PER_STRATUM)
    if not (grids := _choose(sample, columns, pilots, room, run)):
        return strata
    cells = np.zeros((len(grids), len(strata) + 1), np.int32)  # 0 for a key that the parent lacks
    for ids, pieces in sample.all_rows(keys, parent, [grid.column for grid in grids]):
        for line, grid, of_rows in zip(cells, grids, pieces, strict=True):
            line[ids] = 1 + cells_in(grid.edges, of_rows)
    return number_tuples(cells[:, :-1])[0]


def _variable(sample: KeyedSample, column: int, rows: np.ndarray) -> Variable:
    table = sample.table.sample
    return column_variable(table.columns[column], table.ranks[column][rows])


def _pilot(
    keys: NumberedKeys,
    child: KeyedSample,
    key: int,
    row_of: np.ndarray,
    parent_columns: int,
    run: TrainingRun,
) -> _Pilot:
    """Take one row for each of some keys, since the rows of one key are alike in any case."""
    columns, own = child.telling_columns(keys, [key]), np.full(len(row_of), ABSENT)
    order = run.random.permutation(child.table.sample.size)
    own[child.key_ids[key][order]] = order
    size = int(np.clip(_PAIRED_ROWS // max(len(columns) * parent_columns, 1), *_PILOT_ROWS))
    ids = run.random.permutation(np.flatnonzero((own != ABSENT) & (row_of != ABSENT)))[:size]
    variables = (_variable(child, column, own[ids]) for column in columns)
    cells = [[v.cells_at(n) for n in sorted({*map(v.level_of, _CHILD_CELLS)})] for v in variables]
    return _Pilot(row_of[ids], cells)


def _choose(
    parent: KeyedSample,
    columns: Sequence[int],
    pilots: Sequence[_Pilot],
    room: int,
    run: TrainingRun,
) -> list[_Grid]:
    """Keep adding the column that tells most about the children's, while the strata fit."""
    rows = np.concatenate([pilot.parents for pilot in pilots])
    options = []
    for column in columns:
        variable = _variable(parent, column, rows)
        levels = [level for level, size in enumerate(variable.sizes) if 1 < size <= room]
        options += [(_Grid(column, variable.grids[n]), variable.cells_at(n)) for n in levels]
    chosen, strata = list[_Grid](), np.zeros(len(rows), np.int64)
    while options and not run.is_late():
        run.step("comparing keys")
        before, gains = _costs(strata, pilots), []
        for _, cells in options:
            finer = number_tuples([strata, cells])[0]
            fits = finer.max() < room
            gains.append((before - _costs(finer, pilots)).clip(0).sum() if fits else 0)
        if max(gains) < _LEAST_GAIN:
            break
        grid, cells = options[int(np.argmax(gains))]
        chosen.append(grid)
        strata = number_tuples([strata, cells])[0]
        pairs = zip(options, gains, strict=True)
        options = [option for option, gain in pairs if gain > 0 and option[0].column != grid.column]
    return chosen


def _costs(strata: np.ndarray, pilots: Sequence[_Pilot]) -> np.ndarray:
    """Return the nats a row that it takes to tell each child's cells, given the stratum."""
    costs, ends = [], np.cumsum([len(pilot.parents) for pilot in pilots])
    for pilot, given in zip(pilots, np.split(strata, ends[:-1]), strict=True):
        known = _entropy(tally(given)[1])
        for grids in pilot.cells:
            for cells in grids:
                rows = tally(pair_codes(given, cells, int(cells.max()) + 1))[1]
                cost = _entropy(rows) - known + _CELL_COST * len(rows) / len(given)
                costs.append(cost / len(grids))
    return np.array(costs)


def _entropy(rows: np.ndarray) -> float:
    return math.log(rows.sum()) - float((rows * np.log(rows)).sum() / rows.sum())
