"""The paper's networks on joins, the hybrid, and the options of networks."""

import duckdb
import numpy as np
import pytest
from tables import SHOP_JOINS, count, error_percentiles, one, raw_bounds, workload

import cube_duck
from cube_duck import CubeWarning, InvalidOption, TrainingError
from cube_duck.learning.lifecycle import join_fitting
from cube_duck.learning.training import methods
from cube_duck.learning.training.neural import paper, queries
from cube_duck.support.q_error import q_errors

pytestmark = pytest.mark.filterwarnings("ignore:.*is poor")
JOINED = "FROM customers c JOIN orders ON customer = c.id WHERE"


def store(con, seen):
    listed = "SELECT unnest(?) AS query, unnest(?) AS true_count"
    con.execute(f"CREATE OR REPLACE TABLE seen AS {listed}", [seen.queries, seen.true_counts])


@pytest.mark.parametrize("method", ["paper", "query"])
def test_networks_learn_an_outer_join_and_keep_the_rules(trained, monkeypatch, method):
    con, cube = trained
    monkeypatch.setattr(paper, "_MOST_ROUNDS", 2)
    monkeypatch.setattr(queries, "_MOST_EPOCHS", 120)
    store(con, workload(cube, "shop", 500, seed=1))
    seen = "seen" if method == "query" else None
    cube.train_join("j", SHOP_JOINS, method=method, workload=seen, components=40, sample_rows=20000)
    [row] = cube.models("j")
    assert (row["strategy"], "orders.total" in row["networks"]) == ("global", True)
    assert (error_percentiles(cube, "shop", "j") < [1.15, 8 if seen else 3]).all()

    def rows(wanted):
        return cube.estimate(f"{JOINED} {wanted}", model="j")

    assert rows("true") == pytest.approx(one(con, f"SELECT count(*) {JOINED} true"))
    assert rows("total > 9 AND total < 3") == 0 < rows("age > 50 AND total < 40") < rows("age > 50")
    parts = rows("age > 50 AND total < 40") + rows("age > 50 AND total >= 40")
    assert parts == pytest.approx(rows("age > 50 AND total IS NOT NULL"))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"method": "paper", "strategy": "keys"}, InvalidOption, "needs strategy 'global'"),
        ({"method": "hybrid"}, InvalidOption, "need a workload"),
        ({"method": "paper", "depth": 0}, InvalidOption, "depth must be"),
        ({"method": "paper", "learning_rate": -1}, InvalidOption, "learning_rate must be"),
        ({"method": "query", "workload": "seen"}, TrainingError, "None of the workload's 3"),
        ({"method": "hybrid", "workload": "seen"}, TrainingError, "None of the workload's 3"),
        ({"method": "hybrid", "workload": "orders"}, cube_duck.UnknownColumn, "query"),
    ],
)
def test_what_cannot_be_used_is_refused_before_training(
    trained, monkeypatch, options, error, message
):
    con, cube = trained
    for fit in "fit_keys", "fit_outer_join":
        monkeypatch.setattr(join_fitting, fit, pytest.fail)
    unusable = [
        "FROM weather",
        "FROM customers, orders",
        "FROM customers JOIN orders ON age = total",
    ]
    con.execute("CREATE TABLE seen AS SELECT unnest(?) AS query, 1 AS true_count", [unusable])
    with pytest.raises(error, match=message):
        cube.train_join("j", SHOP_JOINS, **options)


@pytest.mark.parametrize(("depth", "width"), [(1, 1), (3, 5)])
def test_networks_have_the_depth_and_width_that_are_asked_for(database, monkeypatch, depth, width):
    monkeypatch.setattr(paper, "_MOST_ROUNDS", 1)
    with duckdb.connect(database) as con:
        cube_duck.register(con)
        options = f"depth := {depth}, width := {width}, learning_rate := 0.02, components := 60"
        con.execute(f"SELECT cube_train('weather', method := 'paper', {options})").fetchall()
    with duckdb.connect(database) as con:
        [row] = (cube := cube_duck.register(con)).models("weather")
        form = cube._call.session.library.get(cube._call.caller, "weather").table.axes[0].form
        assert (row["depth"], row["width"], row["learning_rate"]) == (depth, width, 0.02)
        assert len(form.parameters) == 4 * width + 1 + (depth - 1) * width * (width + 2)
        assert error_percentiles(cube, "weather")[0] < 1.2


def test_the_learning_rate_changes_the_model(trained, monkeypatch):
    monkeypatch.setattr(paper, "_MOST_ROUNDS", 1)
    cube, found = trained[1], set()
    for rate in None, 0.01, 0.001:
        cube.train("weather", method="paper", components=5, learning_rate=rate)
        found.add(cube.cardinality("weather", "pm10 < 90"))
    assert len(found) == 2


WIDE = """CREATE TABLE wide AS SELECT i % 500 AS k, {} FROM range(20000) r(i);
    CREATE TABLE kinds AS SELECT i AS k, i % 4 AS kind FROM range(500) r(i)""".format(
    ", ".join(f"(hash(i, {n // 3}) % 90 + hash(i, {n}, 7) % 200)::INT AS c{n}" for n in range(9))
)


@pytest.mark.parametrize("joins", [None, ["wide.k = kinds.k"]])
def test_a_hybrid_halves_the_error_where_its_workload_looks(con, cube, joins):
    con.execute(WIDE)
    cube.train("wide", "few", columns=["c0", "c1", "c4"], components=2)
    store(con, workload(cube, "few", 200, seed=1))
    later, errors = workload(cube, "few", 200, seed=2), []
    cube.drop("few")
    for options in {}, {"method": "hybrid", "workload": "seen"}:
        given = {"max_bytes": 250_000 * (1 + bool(joins)), **options}
        cube.train_join("m", joins, **given) if joins else cube.train("wide", "m", **given)
        estimates = list(map(cube.estimate, later.queries))
        errors.append(np.log(q_errors(estimates, later.true_counts)).mean())
    assert errors[1] < errors[0] / 2
    low, high = raw_bounds(cube, "FROM wide WHERE c0 < 70 AND c2 > 150 AND c8 < 99")
    assert low <= count(con, "wide", "c0 < 70 AND c2 > 150 AND c8 < 99") <= high


def test_a_hybrid_that_would_lose_is_the_default_and_says_so(trained, monkeypatch):
    con, cube = trained
    fit_table = methods.fit_table

    def poor(table, budget, run, interest):
        budget = type(budget)(budget.bytes, 1) if interest.any() else budget
        return fit_table(table, budget, run)

    monkeypatch.setattr(methods, "fit_table", poor)
    store(con, workload(cube, "weather", 50))
    with pytest.warns(CubeWarning, match="has not changed the model"):
        cube.train("weather", "h", method="hybrid", workload="seen", components=100)
    assert cube.models("h")[0]["components"] == 100
