"""The 22 queries of TPC-H. `make test` takes their text from DuckDB's tpch extension."""

import os
import re
import warnings

import duckdb
import pytest
from tables import count, take_over_always

import cube_duck
from cube_duck.benchmark.figures import tpc
from cube_duck.support.q_error import q_errors

pytestmark = [
    pytest.mark.sql,
    pytest.mark.skipif(tpc.FOLDER_VARIABLE not in os.environ, reason="run through `make test`"),
]

KEYS = {"l-o", "l-p", "l-s", "l-ps", "ps-p", "ps-s", "o-c", "c-n", "s-n", "n-r"}
# A column against a constant, found without the parser under test.
FILTER = re.compile(
    r"\b[a-z]{1,2}_[a-z]+\s+(?:[<>=]+|(?:NOT )?(?:LIKE|IN)|BETWEEN)\s+\(?(?:'|\d|CAST|date)"
)


@pytest.fixture(scope="module")
def tpch(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tpch")
    tpc.generate_tpch(folder, 0.01)
    with duckdb.connect() as con:
        for file in folder.glob("*.parquet"):
            con.execute(f"CREATE TABLE {file.stem} AS FROM '{file}'")
        cube = cube_duck.register(con)
        cube.analyze(max_seconds=3)
        yield con, cube


def test_analyze_finds_all_ten_foreign_keys_and_nothing_else(tpch):
    [model] = tpch[1].models()
    pairs = [re.findall(r"\.(\w+?)_(\w+)", join) for join in model["joins"]]
    assert {"-".join(table for table, _ in pair[:2]) for pair in pairs} == KEYS
    assert sorted(map(len, pairs)) == [2] * 9 + [4]


@pytest.mark.parametrize("number", range(1, 23))
def test_every_filter_is_modelled_or_listed(tpch, monkeypatch, number):
    (con, cube), query = tpch, tpc.queries("tpch")[number - 1]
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
    with warnings.catch_warnings(action="ignore"):
        errors = q_errors(
            cube.result_rows(query, strict=False), count(con, f"({query.rstrip().rstrip(';')})")
        )
    assert errors < (100 if number == 18 else 10)  # whose HAVING on a sum passes 2 groups of 15,000
    take_over_always(monkeypatch)
    assert cube.execute(query).fetchall() == con.execute(query).fetchall()


def test_the_joins_are_reordered_and_keep_their_results(tpch):
    """`execute` would agree with DuckDB even if it always fell back on DuckDB's order."""
    con, cube = tpch
    for number in 3, 5, 7, 8, 9, 10:
        query = tpc.queries("tpch")[number - 1]
        rewritten = cube.optimize(query, force=True)
        assert rewritten != query
        assert con.execute(rewritten).fetchall() == con.execute(query).fetchall()
