"""The 22 queries of TPC-H. `make test` takes their text from DuckDB's tpch extension."""

import os
import re

import duckdb
import pytest
from tables import count

import cube_duck
from cube_duck.benchmark.figures.join_order import (
    QUERIES_VARIABLE,
    TPCH_JOINS,
    generate_tpch,
    tpch_queries,
)
from cube_duck.ordering import optimize

pytestmark = [
    pytest.mark.sql,
    pytest.mark.skipif(QUERIES_VARIABLE not in os.environ, reason="run through `make test`"),
]

# A column against a constant, found without the parser under test.
FILTER = re.compile(
    r"\b[a-z]{1,2}_[a-z]+\s+(?:[<>=]+|(?:NOT )?(?:LIKE|IN)|BETWEEN)\s+\(?(?:'|\d|CAST|date)"
)


@pytest.fixture(scope="module")
def tpch(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tpch")
    generate_tpch(folder, 0.01)
    with duckdb.connect() as con:
        for file in folder.glob("*.parquet"):
            con.execute(f"CREATE TABLE {file.stem} AS FROM '{file}'")
        cube = cube_duck.register(con)
        cube.train_join("tpch", TPCH_JOINS, components=4, sample_rows=3000, max_seconds=5)
        yield con, cube


@pytest.mark.parametrize("number", range(1, 23))
def test_every_filter_is_modelled_or_listed(tpch, monkeypatch, number):
    (con, cube), query = tpch, tpch_queries()[number - 1]
    listed, compared = cube.predicates(query), cube.compare(query)
    found = " ".join(row["predicate"] for row in listed)
    assert set(FILTER.findall(re.sub(r"(?s)CASE.*?END", "", query))) <= set(FILTER.findall(found))
    for row in [row for row in listed if row["table_name"]]:
        assert row["modelled"] or any(row["predicate"] in other["unmodelled"] for other in compared)
    for row in compared:
        if row["table_name"]:
            table = f"{row['table_name']} AS {row['relation']}"
            assert row["actual_rows"] == count(con, table, row["predicate"] or "true")
            assert row["cube_rows"] is not None
    monkeypatch.setattr(optimize, "LEAST_GAIN_SECONDS", -1)
    monkeypatch.setattr(optimize, "LEAST_GAIN_SHARE", -1)
    assert cube.execute(query).fetchall() == con.execute(query).fetchall()
