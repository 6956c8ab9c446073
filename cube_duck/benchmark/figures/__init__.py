"""These experiments produce docs/benchmarks.md. Each gives one or more tables."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from cube_duck.benchmark.figures import (
    accuracy,
    any_join,
    appends,
    join_order,
    lake,
    large,
    ordinary,
    scale,
    speed,
    sql,
)
from cube_duck.benchmark.figures.lab import Lab, ResultRows, open_lab

EXPERIMENTS: dict[str, Callable[[Lab], Iterator[ResultRows]]] = {
    "large": large.accuracy,
    "classes": large.shared_classes,
    "ordinary": ordinary.published,
    "generated": ordinary.generated,
    "accuracy": accuracy.defaults,
    "estimators": accuracy.other_estimators,
    "speed": speed.latency,
    "bounds": speed.bounds,
    "join-order": join_order.stats,
    "ceb6": join_order.six_tables,
    "graphs": join_order.graphs,
    "by-hand": join_order.by_hand,
    "tpch": join_order.tpc_queries,
    "any-join": any_join.any_join,
    "analyze": sql.analysis,
    "shapes": sql.shapes,
    "queries": sql.written,
    "methods": accuracy.hybrid,
    "paper": accuracy.paper,
    "paper-joins": accuracy.paper_joins,
    "refresh": accuracy.refresh,
    "appends": appends.appends,
    "columns": scale.columns,
    "rows": scale.rows,
    "joins": scale.joins,
    "lake": lake.lake,
    "cluster": lake.cluster,
}
_NEED_NO_DATA = ("classes", "generated", "tpch", "columns", "rows", "lake", "cluster")


def run_experiments(
    names: Sequence[str], folder: Path | None, seed: int, device: str | None = None
) -> Iterator[tuple[str, ResultRows]]:
    """Run the named experiments, or all that can run. They share their trained models."""
    with open_lab(folder, seed, device) as lab:
        for name in names or (EXPERIMENTS if folder else _NEED_NO_DATA):
            for rows in EXPERIMENTS[name](lab):
                yield name, rows
