"""Score a model on test queries of its own, and tell the user what to do about a poor score."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np

from cube_duck.model.description import Description, Recipe, Report, Source
from cube_duck.model.joins.keys import KeysModel
from cube_duck.session.loaded import LoadedModel
from cube_duck.storage.format import Model
from cube_duck.workloads.q_error import q_errors
from cube_duck.workloads.styles import STYLES, in_turn

M = TypeVar("M", bound=Model)

_QUERY_STYLES = in_turn(list(STYLES), 300)
_FEWEST_QUERIES = 100
_MOST_CHECKS = 10**10  # rows times queries, or counting would take most of the training
_POOR = 4.0  # q-error at the 95th percentile
_NAMED_COLUMNS = 3


def query_styles(rows: int) -> Sequence[str]:
    return _QUERY_STYLES[: max(_MOST_CHECKS // rows, _FEWEST_QUERIES)]


@dataclass(frozen=True)
class SelfTest:
    sources: tuple[Source, ...]
    truths: Sequence[int]
    columns: Sequence[Sequence[str]]  # that each query filters
    estimate: Callable[[LoadedModel], Sequence[float]]
    _errors: dict[Model, np.ndarray] = field(default_factory=dict, init=False)

    def errors(self, model: Model) -> np.ndarray:
        if model not in self._errors:
            # The test queries name a computed column as they do any other.
            sources = tuple(
                replace(source, column_names=source.modelled) for source in self.sources
            )
            loaded = LoadedModel(Description("", sources, Recipe(), Report()), model)
            self._errors[model] = q_errors(self.estimate(loaded), self.truths)
            for table in model.tables if isinstance(model, KeysModel) else ():
                table.forget_layout()
        return self._errors[model]

    def scored_alike(self, model: M, same: M) -> M:
        """Return `same`, which gives the answers of a model that has been scored."""
        self._errors[same] = self.errors(model)
        return same

    def warnings(self, model: Model, name: str, remedies: Sequence[str]) -> list[str]:
        errors = self.errors(model)
        if (tail := np.percentile(errors, 95)) <= _POOR:
            return []
        blame: Counter[str] = Counter()
        for error, columns in zip(errors, self.columns, strict=True):
            blame.update(columns if error > _POOR else ())
        named = blame.most_common(_NAMED_COLUMNS)
        worst = ", ".join(column for column, count in named if 2 * count >= named[0][1])
        return [
            f"Model {name!r} is poor: 1 test query in 20 is off by a factor of {tail:.0f} or more"
            + (f", most often with filters on {worst}. " if worst else ". ")
            + f"Raise {' or '.join(remedies)}, or model only the columns that you filter on."
        ]
