"""The compiled kernel beside a plain reference."""

import numpy as np
import pytest
from tables import workload

from cube_duck.model.marginal import coverage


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
