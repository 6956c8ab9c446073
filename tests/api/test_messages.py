"""No error is a raw Python one, quotes what the user did not write, or gives useless advice."""

import json

import pytest
from tables import SHOP_SQL, command, count, python

import cube_duck
from cube_duck.learning.scanning import marginals


def refusal(cube, query):
    with pytest.raises(cube_duck.CubeError) as caught:
        cube.estimate(query)
    return str(caught.value)


@pytest.mark.sql
def test_training_works_when_duckdb_gives_string_views(con, cube, monkeypatch):
    monkeypatch.setattr(marginals, "MAX_KEPT_VALUES", 100)
    con.execute("""SET arrow_output_version = '1.4'; SET produce_arrow_string_view = true;
        CREATE TABLE t AS SELECT 'text number ' || range % 500 s, range % 5 n FROM range(3000)""")
    cube.train("t", sample_rows=500, components=8)
    cube.train_join("j", ["t.s = t.s"], sample_rows=500, components=8)
    assert cube.estimate("FROM t WHERE upper(s) || n LIKE 'T%'") == pytest.approx(3000)
    assert cube.estimate("FROM t a JOIN t b USING (s)") == pytest.approx(18000)


def test_a_thread_can_work_on_after_the_main_one_has_ended():
    program = """import threading, duckdb, cube_duck
def work():
    threading.main_thread().join()
    con = duckdb.connect()
    cube = cube_duck.register(con)
    con.execute("CREATE TABLE t AS SELECT range % 50 AS k FROM range(20000)")
    cube.train_join("j", ["t.k = t.k"])
    cube.train("t")
    print(cube.execute("SELECT count(*) FROM t a JOIN t b USING (k)").fetchall()[0][0])
    print(round(sum(cube.cardinality("t", [f"k < {n}" for n in range(200)]))))
threading.Thread(target=work).start()"""
    assert python(program).split() == ["8000000", str(400 * sum(min(n, 50) for n in range(200)))]


def test_a_long_run_of_unions_is_estimated(con, tiny):
    query = " UNION ALL ".join(f"SELECT x FROM t WHERE x < {n}" for n in range(100))
    assert tiny.estimate(query) == count(con, f"({query})")
    assert tiny.result_rows(query.replace(" ALL", "")) == 99


@pytest.mark.parametrize(
    "condition", ["NOT o.total > C.age ** 2", "hash(o.total, age) <> 3", "total<>'x'||age"]
)
def test_a_refusal_quotes_the_users_own_words(trained, condition):
    query = f"FROM orders o JOIN customers c ON (o.customer = c.id AND age > 70) OR {condition}"
    quoted = refusal(trained[1], query).split("`")[1]
    assert quoted in query


def test_advice_names_only_the_edges_that_are_missing(con, cube):
    con.execute(SHOP_SQL)
    cube.train_join("j", ["orders.customer = customers.id"], columns=["orders.total"], components=2)
    start = "FROM orders o JOIN customers c ON o.customer = c.id JOIN"
    assert "Add 'visits.customer = customers.id' to" in refusal(
        cube, f"{start} visits v ON v.customer = c.id"
    )
    assert "Add 'customers.age = orders.total' to" in refusal(
        cube, f"{start} customers d ON d.age = o.total"
    )


def test_a_correlated_subquery_gets_advice_that_can_be_followed(tiny):
    query = "FROM t a WHERE x > (SELECT avg(x) FROM t b WHERE {})"
    assert "Run that first" in refusal(tiny, query.format("true"))
    assert "strict := false" in refusal(tiny, query.format("a.y = b.y"))
    with pytest.warns(cube_duck.CubeWarning, match="guess"):
        assert 0 < tiny.estimate(query.format("a.y = b.y"), strict=False) < 100


@pytest.mark.parametrize(("alias", "hinted"), [('"A"', '"A"'), ("A$1", '"a$1"'), ("Ab", "ab")])
def test_hints_spell_aliases_as_postgres_does(database, alias, hinted):
    query = f"FROM orders {alias} JOIN customers c ON {alias}.customer = c.id"
    assert f"Rows({hinted} c #" in command("estimate", database, query, "--hints").stdout


def test_hints_refuse_an_alias_that_is_used_twice(database):
    query = "WITH x AS (FROM orders o) FROM x a JOIN x b USING (customer)"
    assert "an alias of its own" in command("estimate", database, query, "--hints").stderr


def test_bench_scores_each_model(database, tmp_path):
    command("train", database, "weather", "--name", "coarse", "--components", "1")
    command("workload", database, "weather", "-o", file := tmp_path / "w.csv", "-n", "30")
    models = "--model", "weather", "--model", "coarse"
    rows = json.loads(command("bench", database, file, *models, "--format", "json").stdout)
    assert [row["estimator"] for row in rows[:3]] == ["weather", "coarse", "DuckDB"]
    assert rows[0]["q_error_p95"] != rows[1]["q_error_p95"]
