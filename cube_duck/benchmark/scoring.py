"""Score every estimator on one workload, in one run."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Any

import numpy as np
from duckdb import DuckDBPyConnection as Connection

from cube_duck.benchmark import baselines
from cube_duck.benchmark.baselines import Estimator
from cube_duck.benchmark.cases import Case, Cases, read_cases
from cube_duck.benchmark.postgres import postgres
from cube_duck.benchmark.rules import RULES, violations
from cube_duck.benchmark.workload_files import Workload
from cube_duck.database.connection import scalar
from cube_duck.errors import CubeWarning
from cube_duck.querying.models.session import Call
from cube_duck.support.display import status_line
from cube_duck.support.q_error import percentiles

_COUNTED_CASES = 200
_SAMPLE_SHARE = 0.01


@dataclass(frozen=True)
class Score:
    name: str
    estimates: np.ndarray  # NaN where it has no answer
    seconds: float | None = None  # the median, from text to number
    size_bytes: int | None = None
    violations: dict[str, int] = field(default_factory=dict)


@dataclass(frozen=True)
class Results:
    workload: Workload
    filter_counts: np.ndarray
    unfiltered_rows: np.ndarray  # of each query's FROM and joins, as CUBE estimates them
    count_seconds: float
    scores: list[Score]

    def summary(self) -> list[dict[str, Any]]:
        rows = []
        for score in self.scores:
            answered = ~np.isnan(score.estimates)
            truths = np.array(self.workload.true_counts)[answered]
            rows.append(
                {"estimator": score.name, "queries": int(answered.sum())}
                | percentiles(score.estimates[answered], truths)
                | {
                    "latency_us": score.seconds and round(score.seconds * 1e6),
                    "count_us": round(self.count_seconds * 1e6),
                    "size_bytes": score.size_bytes,
                }
                | {f"not_{rule}": score.violations.get(rule) for rule in RULES}
            )
        return rows

    def by_style(self) -> list[dict[str, Any]]:
        """Return each estimator's 95th-percentile q-error in each of the workload's styles."""
        styles, truths = np.array(self.workload.styles), np.array(self.workload.true_counts)
        rows: list[dict[str, Any]] = [{"estimator": score.name} for score in self.scores]
        for style in filter(None, dict.fromkeys(self.workload.styles)):
            for row, score in zip(rows, self.scores, strict=True):
                in_style = (styles == style) & ~np.isnan(score.estimates)
                row[f"{style}_p95"] = percentiles(score.estimates[in_style], truths[in_style])[
                    "q_error_p95"
                ]
        return rows if any(self.workload.styles) else []


def score_workload(
    call: Call,
    workload: Workload,
    models: Sequence[str] = (),
    dsn: str | None = None,
    seed: int = 0,
) -> Results:
    """Score each model under its name. The baselines take their size from the first."""
    names: Sequence[str | None] = models or [None]
    by_model = {name: read_cases(call, workload.queries, name) for name in names}
    cubes = [baselines.cube(call, cases, name) for name, cases in by_model.items()]
    if len(cubes) > 1:
        cubes = [replace(cube, name=str(name)) for cube, name in zip(cubes, by_model, strict=True)]
    (model, cases), cube = next(iter(by_model.items())), cubes[0]
    scores = []
    with call.caller.reader() as connection, status_line() as show:
        for estimator in chain(cubes, _baselines(call, connection, cases, model, dsn, seed)):
            show(f"Scoring {estimator.name}")
            estimates, seconds = timed(estimator.rows, cases.cases)
            broken = violations(estimator, cases.cases)
            scores.append(Score(estimator.name, estimates, seconds, estimator.size_bytes, broken))
        show("Counting")
        counts, count_seconds = timed(
            lambda case: scalar(connection, case.sql("count(*)")), cases.cases[:_COUNTED_CASES]
        )
    if wrong := int((counts != workload.true_counts[: len(counts)]).sum()):
        message = f"{wrong} of the first {len(counts)} true counts differ from this database's."
        warnings.warn(message, CubeWarning, stacklevel=2)
    scores += [Score(name, np.array(values)) for name, values in workload.estimates.items()]
    unfiltered = [cube.rows(Case(case.relations, case.edges, ())) for case in cases.cases]
    filter_counts = np.array([len(case.filters) for case in cases.cases])
    return Results(workload, filter_counts, np.array(unfiltered), count_seconds, scores)


def timed(function: Callable[[Any], float], inputs: Sequence[Any]) -> tuple[np.ndarray, float]:
    """Return each result, and the median of the seconds that one took."""
    results, seconds = [], []
    for item in inputs:
        started = time.perf_counter()
        results.append(function(item))
        seconds.append(time.perf_counter() - started)
    return np.array(results, dtype=np.float64), float(np.median(seconds))


def _baselines(
    call: Call,
    connection: Connection,
    cases: Cases,
    model: str | None,
    dsn: str | None,
    seed: int,
) -> Iterator[Estimator]:
    yield baselines.duckdb_planner(connection)
    if dsn is not None:
        with postgres(dsn, connection, cases) as server:
            yield from server.estimators()
    yield baselines.histograms(call, model)
    with baselines.sample(connection, cases, "1% sample", _SAMPLE_SHARE, seed) as estimator:
        yield estimator
    with baselines.equal_sample(connection, cases, seed) as estimator:
        yield estimator
