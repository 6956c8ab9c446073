"""Score a fitted model on test queries of its own, and report how its training went."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cube_duck.learning.scanning.reader import SampledTable
from cube_duck.learning.training.focus import Example
from cube_duck.learning.workloads.styles import STYLES, conjunction, in_turn
from cube_duck.model.description import POOR, Description, Recipe, Report, Source
from cube_duck.model.interface import Model
from cube_duck.model.table import TableModel
from cube_duck.querying.filters.columns import ColumnIndex
from cube_duck.querying.filters.reading import FilterReader
from cube_duck.querying.filters.synthetic import SyntheticTable
from cube_duck.querying.models.loaded import LoadedModel
from cube_duck.querying.models.session import Call
from cube_duck.storage.format import stored_bytes
from cube_duck.support.q_error import q_errors

_QUERY_STYLES = in_turn(list(STYLES), 300)
_FEWEST_QUERIES = 100
_MOST_CHECKS = 10**10  # rows times queries, or counting would take most of the training
_NAMED_COLUMNS = 3
_ROUNDING = 1e-9
_FOCUS_COST = 1.2  # times the mean logarithm of the q-error of other queries
NO_FOCUS = (
    "The workload has not changed the model, which could not gain there without losing elsewhere. "
    "Raise max_bytes, or model fewer columns."
)
_BYTES_TOLERANCE = 1.1
# A refresh splits again when the mean logarithm of the test queries' q-errors has grown by both.
_WORSE_FACTOR, _WORSE_MARGIN = 1.25, 0.01


class Score(NamedTuple):
    errors: np.ndarray
    columns: Sequence[Sequence[str]]  # that each query filters

    @property
    def mean_log(self) -> float:
        return float(np.log(self.errors).mean())

    def holds_up(self, earlier_mean_log: float) -> bool:
        return self.mean_log <= _WORSE_FACTOR * earlier_mean_log + _WORSE_MARGIN


@dataclass(frozen=True)
class FittedModel:
    """A fitted model is yet to be stored."""

    model: Model
    sources: tuple[Source, ...]
    report: Report
    fitted: Sequence[int]  # the tables that were read
    changes: Sequence[str] = ()  # since an earlier model


def query_styles(rows: int) -> Sequence[str]:
    return _QUERY_STYLES[: max(_MOST_CHECKS // rows, _FEWEST_QUERIES)]


def for_testing(model: Model, sources: Sequence[Source]) -> LoadedModel:
    # The test queries name a computed column as they do any other.
    named = tuple(replace(source, column_names=source.modelled) for source in sources)
    return LoadedModel(Description("", named, Recipe(), Report()), model)


def score_table(call: Call, model: TableModel, sampled: SampledTable, truths: ArrayLike) -> Score:
    """Score a model on the test queries that were made with a sample."""
    names = [column.name for column in model.columns]
    index = ColumnIndex(sampled.scan.label, model.columns, names)
    reader = FilterReader(index, partial(SyntheticTable, model, {}), {})
    selections = (reader.selection(conjunction(test), call.evaluator) for test in sampled.tests)
    errors = q_errors(list(map(model.selected_rows, selections)), truths)
    model.forget_layout()
    return Score(errors, [[names[item.column] for item in test] for test in sampled.tests])


def focus_pays(
    plain: tuple[Model, Score], focused: tuple[Model, Score], examples: Sequence[Example]
) -> bool:
    """Tell whether a model that was spent on a workload gains there, and loses little elsewhere."""
    before, after = (
        np.log(q_errors([model.join_rows(e.query) for e in examples], [e.rows for e in examples]))
        for model, _ in (plain, focused)
    )
    is_cheap = focused[1].mean_log <= _FOCUS_COST * plain[1].mean_log + _ROUNDING
    return is_cheap and bool(after.mean() <= before.mean() + _ROUNDING)


def with_error(model: TableModel, score: Score) -> TableModel:
    """Note how well a new tree does, which later refreshes compare with."""
    if not model.splits or model.splits.error:
        return model
    return replace(model, splits=replace(model.splits, error=score.mean_log))


def report_on(
    name: str, recipe: Recipe, model: Model, sources: Sequence[Source], score: Score, facts: Report
) -> Report:
    """Complete a report with the score, and with what the model's user should know."""
    median, tail = np.percentile(score.errors, [50, 95]).tolist()
    notes = list(facts.notes)
    if tail > POOR:
        is_sampled = facts.sample_rows < sum(source.row_count for source in sources)
        notes.append(_poor(name, score, _limits(recipe, is_sampled)))
    if recipe.max_bytes and (size := stored_bytes(model)) > _BYTES_TOLERANCE * recipe.max_bytes:
        notes.append(
            f"Model {name!r} takes {size:,} bytes, though max_bytes is {recipe.max_bytes:,}. "
            "To make it smaller, model fewer columns."
        )
    return replace(facts, q_error_p50=median, q_error_p95=tail, notes=tuple(notes))


def with_structure(report: Report, model: Model, sources: Sequence[Source]) -> Report:
    """Report by their names which columns are grouped, and which have networks."""
    labels = (
        f"{source.name}.{column.name}" if model.keys else column.name
        for source, columns in zip(sources, model.table_columns, strict=True)
        for column in columns
    )
    named = [(table, list(islice(labels, len(table.columns)))) for table in model.mixtures]
    groups = [
        tuple(names[column] for column in sorted(group.columns) if column < len(names))
        for table, names in named
        for group in table.groups
    ]
    return replace(
        report,
        components=max(len(table.mixture.weights) for table in model.mixtures),
        groups=tuple(group for group in groups if len(group) > 1),
        networks=tuple(names[column] for table, names in named for column in table.network_columns),
    )


def _poor(name: str, score: Score, remedies: Sequence[str]) -> str:
    blame: Counter[str] = Counter()
    for error, columns in zip(*score, strict=True):
        blame.update(columns if error > POOR else ())
    named, tail = blame.most_common(_NAMED_COLUMNS), np.percentile(score.errors, 95)
    worst = ", ".join(column for column, count in named if 2 * count >= named[0][1])
    return (
        f"Model {name!r} is poor: 1 test query in 20 is off by a factor of {tail:.0f} or more"
        + (f", most often with filters on {worst}. " if worst else ". ")
        + f"Raise {' or '.join(remedies)}, or model only the columns that you filter on."
    )


def _limits(recipe: Recipe, is_sampled: bool) -> list[str]:
    """Return the options that may have held a model back."""
    applies = {
        "components": recipe.components,
        "max_seconds": recipe.max_seconds,
        "sample_rows": is_sampled or recipe.strategy == "global",
        "max_bytes": True,
    }
    return [option for option, value in applies.items() if value]
