import json

import pytest
from tables import SHOP_SQL, command, count

from cube_duck import CubeWarning
from cube_duck.learning.discovery import in_data
from cube_duck.learning.lifecycle import analyze, join_fitting
from cube_duck.learning.training.joins import keys

STORE = """
CREATE TABLE categories AS SELECT i AS id, 'c' || i AS label FROM range(1, 7) r(i);
CREATE TABLE items AS
SELECT i AS id, 1 + i % 6 AS categoryId, md5(i::VARCHAR)[:6] AS sku FROM range(1, 41) r(i);
CREATE TABLE stock AS
SELECT 1 + i // 3 AS item_id, i % 3 AS depot, i AS pieces FROM range(120) r(i);
CREATE TABLE sales AS
SELECT i AS id, 1 + i * i % 40 AS item_id, i % 3 AS depot, 1 + i % 6 AS quantity
FROM range(1, 301) r(i);
CREATE TABLE labels AS SELECT md5((1 + i % 30)::VARCHAR)[:6] AS printed_for FROM range(70) r(i);
CREATE TABLE log AS SELECT i AS id, i % 2 AS level FROM range(1, 41) r(i);
CREATE TABLE unused (x INTEGER);
"""
JOINS = {
    "items.categoryId = categories.id",
    "stock.item_id = items.id",
    "sales.item_id = items.id",
    "labels.printed_for = items.sku",
    "sales.item_id = stock.item_id AND sales.depot = stock.depot",
}
QUERY = """FROM sales JOIN stock USING (item_id, depot) JOIN items i ON i.id = item_id
           JOIN categories c ON c.id = categoryId WHERE label <> 'c2' AND pieces < 70"""


def actions(rows):
    return {row["name"] or row["tables"][0]: row["action"] for row in rows}


@pytest.mark.sql
def test_one_statement_finds_the_joins_and_trains(con, cube):
    con.execute(STORE)
    rows = con.execute("CALL cube_analyze()").fetchall()
    rows = [dict(zip(analyze.AnalyzeRow.__annotations__, row, strict=True)) for row in rows]
    assert actions(rows) == {"unused": "failed", "log": "trained", "sales_joins": "trained"}
    assert {join for row in rows for join in row["joins"]} == JOINS
    assert cube.estimate(QUERY) == pytest.approx(count(con, f"({QUERY})"))
    assert set(actions(cube.analyze()).values()) == {"failed", "unchanged"}


def test_a_later_run_fits_only_the_tables_that_changed(con, cube, monkeypatch):
    con.execute(STORE)
    cube.train("log", "mine", columns=["level"])
    cube.analyze()
    con.execute("""INSERT INTO sales SELECT 1000 + i, i, 0, 1 FROM range(-3, 43) r(i);
        DELETE FROM log WHERE id = 1;
        CREATE TABLE notes AS SELECT 1 + i % 9 AS item_id FROM range(20) r(i)""")
    fits, fit = [], keys.fit_table
    monkeypatch.setattr(
        keys, "fit_table", lambda sample, *rest: fits.append(1) or fit(sample, *rest)
    )
    rows = cube.analyze()
    assert actions(rows) == {"unused": "failed", "mine": "left alone", "sales_joins": "refreshed"}
    assert (rows[-1]["fitted"], len(fits)) == (
        ["notes", "sales"],
        1,
    )  # sales only adds its new rows
    for query in (
        QUERY,
        "FROM sales ANTI JOIN items i ON i.id = item_id",
        "FROM notes NATURAL JOIN stock",
    ):
        assert cube.estimate(query) == pytest.approx(count(con, f"({query})"))


def test_models_of_dropped_or_newly_joined_tables_go(con, cube):
    con.execute("CREATE TABLE users AS FROM range(9) r(id); CREATE TABLE old AS SELECT 'x' AS s")
    cube.analyze()
    con.execute("DROP TABLE old; CREATE TABLE posts AS SELECT i % 7 AS user_id FROM range(30) r(i)")
    assert actions(cube.analyze()) == {
        "posts_joins": "trained",
        "old": "dropped",
        "users": "dropped",
    }


@pytest.mark.sql
def test_queries_and_declared_keys_say_what_matters(con, cube):
    con.execute(f"{STORE} CREATE TABLE asked (query TEXT)")
    queries = [
        "SELECT level FROM log WHERE id IN (SELECT quantity FROM sales WHERE depot = ?) GROUP BY 1",
        "DELETE FROM log",
    ]
    con.executemany("INSERT INTO asked VALUES (?)", [[query] for query in queries])
    with pytest.warns(CubeWarning, match="Skipped 1 of the queries"):
        [row] = cube.analyze(queries="asked")
    assert (row["joins"], row["evidence"]) == (["log.id = sales.quantity"], ["in 1 of the queries"])
    assert set(cube.models()[0]["columns"]) == {
        "log.id",
        "log.level",
        "sales.quantity",
        "sales.depot",
    }
    con.execute("""CREATE TABLE a (n INT PRIMARY KEY); CREATE TABLE b (m INT REFERENCES a);
                   INSERT INTO a VALUES (1), (2); INSERT INTO b VALUES (1), (1)""")
    [row] = cube.analyze(["a", "b"])
    assert (row["joins"], row["evidence"]) == (["b.m = a.n"], ["declared"])


def test_an_interruption_keeps_the_finished_models(con, cube, monkeypatch):
    def interrupted(*_):
        raise KeyboardInterrupt

    con.execute(STORE)
    monkeypatch.setattr(join_fitting, "fit_join", interrupted)
    with pytest.raises(KeyboardInterrupt):
        cube.analyze()
    assert [row["name"] for row in cube.models()] == ["log"]


def test_the_budget_is_shared(con, cube):
    con.execute(SHOP_SQL + "CREATE TABLE alone AS SELECT hash(i) % 999 AS x FROM range(5000) r(i)")
    assert sum(row["size_bytes"] for row in cube.analyze(max_bytes=60_000)) < 66_000


def test_the_pairs_compared_grow_with_the_tables(con, cube, monkeypatch):
    monkeypatch.setattr(analyze._Analyzer, "provide", lambda _, need: need.joins)
    compared, share = [], in_data._Evidence._share
    monkeypatch.setattr(in_data._Evidence, "_share", lambda *a: compared.append(1) or share(*a))
    for n in range(60):
        con.execute(f"""CREATE TABLE t{n}x AS SELECT i AS id, i AS seq, 'n' || i AS name,
            i % 7 AS quantity, 1 + i % 9 AS t{n // 2}x_id FROM range(1, 50) r(i)""")
    assert len(cube.analyze()) == 59  # the first table's column is named after itself
    assert len(compared) <= 3 * 60


@pytest.mark.parametrize("name", ["log.sql", "log.csv"])
def test_the_command_prints_edges_that_train_join_takes(tmp_path, name):
    database, text = tmp_path / "d.duckdb", "SELECT ';' FROM sales, items i WHERE item_id = i.id"
    command("sql", database, STORE)
    (tmp_path / name).write_text(f"{text};\n-- the end" if "sql" in name else f'query\n"{text}"\n')
    assert "--join 'i" in command("analyze", database, "--queries", tmp_path / name).stdout
    [row] = json.loads(command("analyze", database, "sales", "items", "--format", "json").stdout)
    assert command("train-join", database, "j", "--join", *row["joins"]).exit_code == 0
