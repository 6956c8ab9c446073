"""Measure whether a table has holes that are worth their splits. A smooth one has none."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from cube_duck.learning.training.budget import GroupCounts
from cube_duck.learning.training.grouping import Levels
from cube_duck.learning.training.run import TrainingRun
from cube_duck.learning.training.structure import learn_splits
from cube_duck.learning.training.variables import Variable
from cube_duck.learning.workloads.styles import (
    STYLES,
    SampledColumn,
    StyledFilter,
    in_turn,
    styled_filters,
)
from cube_duck.model import kernel
from cube_duck.model.layout import LazyLayout
from cube_duck.model.mixture import Mixture
from cube_duck.support.q_error import q_errors

_PILOT_ROWS, _PILOT_COMPONENTS = 100_000, 1_024
_LARGEST_GROWTH = 10
_CLEARLY_BETTER = 0.92  # times the mean logarithm of the q-error
_QUERIES = 750
_DRAWN_ROWS = 4_000


def has_holes(
    variables: Sequence[Variable],
    groups: Sequence[Levels],
    components: int,
    rows: int,
    run: TrainingRun,
) -> bool:
    """Grow a small tree on a pilot both ways, and test them. `rows` is the table's number.

    A pilot cannot show the rare regions of a table that is far larger, where they matter most.
    """
    if len(groups) == 1 or rows > _LARGEST_GROWTH * _PILOT_ROWS or run.is_late():
        return True
    pilot = [variable.take(slice(_PILOT_ROWS)) for variable in variables]
    test, components = _SampleTest(pilot, run), min(components, _PILOT_COMPONENTS)
    closed, left_open = (
        test.error(learn_splits(pilot, groups, components, 1, closes, run).count(run))
        for closes in (True, False)
    )
    return left_open >= _CLEARLY_BETTER * closed


class _SampleTest:
    """A test has queries of all five styles, with their counts in the sample."""

    def __init__(self, variables: Sequence[Variable], run: TrainingRun) -> None:
        """Draw the queries from variables whose rows are in random order."""
        self._by_piece = [variable.rows_by_piece() for variable in variables]
        ranks = [np.append(0, rows.cumsum()) for rows in self._by_piece]
        columns = [
            SampledColumn(v.pieces[:_DRAWN_ROWS], v.grids[0][-1] - 1, v.is_ordered)
            for v in variables
        ]
        program, self._truths = list[float](), []
        for style in in_turn(list(STYLES), _QUERIES):
            run.step("testing")
            filters = styled_filters(columns, style, run.random)
            spans = {
                item: ranks[item.column][[item.low, item.high + 1]].tolist() for item in filters
            }
            filters.sort(key=lambda item: spans[item][1] - spans[item][0])
            self._truths.append(_count(variables, filters))
            program += 1, np.inf, len(filters)
            for item in filters:
                program += item.column, 2, *spans[item]
        self._program = np.array(program, np.float64)

    def error(self, counts: GroupCounts) -> float:
        """Return the mean logarithm of the q-error, for counts of the sample."""
        groups, found = counts.groups(self._by_piece, len(self._by_piece)), np.empty(_QUERIES)
        layout = LazyLayout(Mixture(counts.weights()), groups, {}).whole()
        kernel.estimate(layout, self._program, found)
        return float(np.log(q_errors(found, self._truths)).mean())


def _count(variables: Sequence[Variable], filters: Sequence[StyledFilter]) -> int:
    """Count the rows that pass some filters.

    `filters` has the narrowest first, so that few rows are left for the others.
    """
    rows = None
    for item in filters:
        pieces = variables[item.column].pieces
        pieces = pieces if rows is None else pieces.take(rows)
        passing = np.flatnonzero((pieces >= item.low) & (pieces <= item.high))
        rows = passing if rows is None else rows.take(passing)
    return len(variables[0].pieces if rows is None else rows)
