"""What choosing the join order gains: on STATS, and on TPC-H, where there is little to gain."""

from __future__ import annotations

import json
import os
import shutil
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

from cube_duck.benchmark.end_to_end import summarise, time_queries
from cube_duck.benchmark.figures.lab import STATS, Lab, Rows
from cube_duck.errors import LoadError
from cube_duck.handle import call_of

TPCH_JOINS = [
    "lineitem.l_orderkey = orders.o_orderkey",
    "lineitem.l_partkey = part.p_partkey",
    "lineitem.l_suppkey = supplier.s_suppkey",
    "partsupp.ps_partkey = part.p_partkey",
    "partsupp.ps_suppkey = supplier.s_suppkey",
    "orders.o_custkey = customer.c_custkey",
    "customer.c_nationkey = nation.n_nationkey",
    "supplier.s_nationkey = nation.n_nationkey",
    "nation.n_regionkey = region.r_regionkey",
]
QUERIES_VARIABLE = "CUBE_DUCK_TPCH"
_REPEATS = 15  # one plan of one query can vary by half from run to run
_TPCH_SECONDS = 90


def stats(lab: Lab) -> Iterator[Rows]:
    lab.trained(STATS)
    with lab.connect("stats") as (_, cube):
        queries = [q for q in lab.workload(STATS, "ceb_joins").queries if len(cube.edges(q)) > 1]
        yield summarise(time_queries(call_of(cube), queries, _REPEATS))


def tpch(lab: Lab) -> Iterator[Rows]:
    queries = tpch_queries()
    generate_tpch(lab.scratch / "tpch", scale=1)
    lab.load("tpch", lab.scratch / "tpch")
    lab.train("tpch", "tpch", joins=TPCH_JOINS, max_seconds=_TPCH_SECONDS)
    with lab.connect("tpch") as (_, cube):
        yield summarise(time_queries(call_of(cube), queries, _REPEATS))


def tpch_queries() -> list[str]:
    if QUERIES_VARIABLE not in os.environ:
        raise LoadError(f"Set {QUERIES_VARIABLE} to a JSON list of the queries, as `make` does.")
    return list(json.loads(Path(os.environ[QUERIES_VARIABLE]).read_text()))


def generate_tpch(folder: Path, scale: float) -> None:
    program = shutil.which("tpchgen-cli", path=Path(sys.executable).parent) or shutil.which(
        "tpchgen-cli"
    )
    if program is None:
        raise LoadError("TPC-H data comes from tpchgen-cli: pip install tpchgen-cli.")
    command = [program, "parquet", "-s", str(scale), "--output-dir", str(folder)]
    subprocess.run(command, check=True, capture_output=True)
