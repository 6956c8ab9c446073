"""The compiled kernel beside a plain reference, and how its code is compiled and kept."""

import os
import subprocess
import sys

import numpy as np
import pytest
from tables import workload

from cube_duck.model.marginal import coverage

COMPILED = """
from cube_duck.support.compiling import compiled
@compiled
def double(x):
    return 2 * x
print(double(21))
"""


def plain_rows(model, box):
    """Add up, for each component, the product of its groups' passing shares."""
    spans, _ = model.locate(box)
    rows = model.mixture.weights.astype(float)
    for group in model.groups:
        tuples, components = group.counts.entries()
        passing = group.counts.rows.astype(float)
        for column, edges, cells in zip(
            group.columns, group.edges, group.counts.tuples, strict=True
        ):
            if column in spans:
                passing *= coverage(edges, spans[column])[cells[tuples]]
        rows *= np.bincount(components, passing, len(rows)) / model.mixture.weights
    return rows.sum()


@pytest.fixture
def filters(trained):
    return [query.split("WHERE")[1] for query in workload(trained[1], "weather", 300).queries]


def test_the_kernel_agrees_with_the_reference(trained, filters):
    call = trained[1]._call
    loaded = call.session.library.get(call.caller, "weather")
    assert not loaded.table.axes
    for text in [*filters, *(f"pm10 NOT IN (3, 50, 77) AND {text}" for text in filters[:50])]:
        boxes = loaded.readers[0].selection(text, call.evaluator).boxes
        expected = sum(plain_rows(loaded.table, box) for box in boxes)
        assert loaded.table.rows(boxes) == pytest.approx(expected, abs=1e-6), text


@pytest.mark.parametrize("threads", [1, 2, 5])
def test_an_answer_is_the_same_bits_alone_and_in_any_batch(trained, filters, threads):
    con, cube = trained
    con.execute(f"SET threads = {threads}")
    alone = [cube.cardinality("weather", text) for text in filters]
    assert cube.cardinality("weather", filters).tolist() == alone
    assert [cube.estimate(f"FROM weather WHERE {text}") for text in filters] == alone
    column = con.execute("SELECT cube_cardinality('weather', unnest(?))", [filters]).fetchall()
    assert [rows for (rows,) in column] == alone


def start(folder, **environment):
    (folder / "loop.py").exists() or (folder / "loop.py").write_text(COMPILED)
    return subprocess.Popen(
        [sys.executable, "loop.py"],
        cwd=folder,
        env=os.environ | environment,
        text=True,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
    )


def test_of_processes_that_start_at_once_only_one_compiles(tmp_path):
    outputs = [process.communicate() for process in [start(tmp_path) for _ in range(3)]]
    assert [out for out, _ in outputs] == ["42\n"] * 3
    assert sum("is compiling" in notice for _, notice in outputs) == 1


def test_without_a_folder_to_write_to_each_process_compiles(tmp_path):
    (tmp_path / "__pycache__").touch()  # a file in a folder's place stops even the superuser
    blocked = {"XDG_CACHE_HOME": str(tmp_path / "__pycache__"), "NUMBA_CACHE_DIR": ""}
    for _ in range(2):
        out, notice = start(tmp_path, **blocked).communicate()
        assert (out, "is compiling" in notice) == ("42\n", True)
