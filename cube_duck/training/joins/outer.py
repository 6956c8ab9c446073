"""Training the `global` strategy on rows drawn from the full outer join."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cube_duck.model.joins.outer import GlobalModel
from cube_duck.model.joins.outer_join import OuterJoin, connected_table_sets
from cube_duck.model.sample import ABSENT, JoinSample, TableSample
from cube_duck.model.table import TableModel
from cube_duck.training.grid import Dimension
from cube_duck.training.run import Run
from cube_duck.training.table import Extra, fit_table

_MEAN_COPIES = 2
_CHUNK_ROWS = 50_000
_FAN_OUT_STEPS = 4  # cells per doubling


def fit_global(
    sample: JoinSample, rows: int, components: int | None, run: Run, earlier: TableModel | None
) -> tuple[GlobalModel, int]:
    """Also returns how many rows of the join were drawn. `sample` holds whole tables."""
    run.step("sampling the join")
    join = OuterJoin(sample)
    drawn = join.draw(rows, run.random)
    subsets = connected_table_sets(sample.keys, len(sample.tables))
    sizes = {subset: join.inner_size(subset) for subset in subsets}
    copies = _copies(join, drawn, sizes, run)
    picks = [pick.repeat(copies) for pick in drawn]
    corrections = (1 / copies).repeat(copies)
    ranks = [
        np.append(column, ABSENT).astype(column.dtype)[pick]
        for table, pick in zip(sample.tables, picks, strict=True)
        for column in table.ranks
    ]
    columns = tuple(column for table in sample.tables for column in table.columns)
    # Corollary 2 needs each component's rows to weigh alike, so indicators and fan-outs are
    # learned along with the columns.
    fan_outs = join.fan_outs(picks)
    extras = [
        _fan_out_extra(fan_out, picks[key.table])
        for key, fan_out in zip(sample.keys, fan_outs, strict=True)
    ]
    fitted = fit_table(
        TableSample(columns, tuple(ranks)),
        components,
        run,
        earlier,
        extras=extras,
        is_flat=True,
        free_masses=True,  # a join repeats rows, which makes spikes too sharp for a network
        row_count=join.size,
    )

    totals = np.zeros((len(subsets), len(fitted.model.tree.weights)))
    for start in range(0, len(picks[0]), _CHUNK_ROWS):
        chunk = slice(start, start + _CHUNK_ROWS)
        some_picks, some_fan_outs = (
            [array[chunk] for array in arrays] for arrays in (picks, fan_outs)
        )
        weights = [join.row_weights(subset, some_picks, some_fan_outs) for subset in subsets]
        totals += fitted.root.totals(
            fitted.root_cells[chunk], np.column_stack(weights) * corrections[chunk, None]
        )
    subset_rows = {}
    for subset, total in zip(subsets, totals, strict=True):
        spread = total if total.any() else fitted.model.tree.weights
        subset_rows[subset] = spread * (sizes[subset] / spread.sum())
    counts = tuple(len(table.columns) for table in sample.tables)
    joined = replace(fitted.model, exact_marginals=False)
    return GlobalModel(joined, counts, sample.keys, subset_rows), len(copies)


def _copies(
    join: OuterJoin, picks: list[np.ndarray], sizes: dict[int, float], run: Run
) -> np.ndarray:
    """How often to show each row to the mixture.

    The outer join repeats a few heavy keys endlessly, and they would take all the components.
    So a row counts for more if it weighs more in the joins that queries ask about.
    """
    fan_outs, importance = join.fan_outs(picks), np.zeros(len(picks[0]))
    for subset, size in sizes.items():
        run.step("weighting the join's rows")
        importance += join.row_weights(subset, picks, fan_outs) / max(size, 1)
    importance = np.sqrt(importance)
    return np.rint(_MEAN_COPIES * importance / importance.mean()).clip(1).astype(np.int64)


def _fan_out_extra(fan_outs: np.ndarray, picks: np.ndarray) -> Extra:
    """One cell for "the table is absent", and others for the fan-out on a log scale."""
    levels = np.where(
        picks == ABSENT, -2 * _FAN_OUT_STEPS, np.rint(_FAN_OUT_STEPS * np.log2(fan_outs))
    )
    distinct, cells, rows = np.unique(levels, return_inverse=True, return_counts=True)
    return Extra(Dimension(rows / len(cells), distinct[:, None] / _FAN_OUT_STEPS), cells)
