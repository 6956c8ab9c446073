"""Measure what `cube_analyze` finds without any option, and what it costs."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import suppress

from cube_duck import CubeError
from cube_duck.api.handle import call_of
from cube_duck.benchmark.figures import tpc
from cube_duck.benchmark.figures.lab import Lab, ResultRows
from cube_duck.database.connection import scalar
from cube_duck.estimating.analysis import analyse
from cube_duck.plan.nodes import top_block
from cube_duck.plan.writing import probe_sql
from cube_duck.workloads.files import read_queries
from cube_duck.workloads.q_error import percentiles


def analysis(lab: Lab) -> Iterator[ResultRows]:
    folders = {f"whole_{name}": lab.folder / name for name in ("f1", "retail")}
    rows = []
    for database, folder in (folders | {"tpch": tpc.tpch_folder(lab)}).items():
        cost = lab.analyzed(database, folder)
        with lab.connect(database) as (_, cube):
            started = time.perf_counter()
            joins = [join for row in cube.analyze() for join in row["joins"]]
            again = {"again_seconds": round(time.perf_counter() - started, 1)}
        rows.append({"data": database.removeprefix("whole_"), "joins": len(joins)} | cost | again)
    yield rows
    estimates, truths = [], []
    with lab.connect("whole_f1") as (connection, cube):
        for query in read_queries(lab.folder / "f1/bird.csv"):
            with suppress(CubeError):
                if block := top_block(analyse(call_of(cube), query).query.root):
                    estimates.append(cube.estimate(query))
                    truths.append(scalar(connection, f"SELECT count(*) FROM ({probe_sql(block)})"))
    yield [{"set": "f1/bird", "queries": len(truths)} | percentiles(estimates, truths)]
