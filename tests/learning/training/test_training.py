import sys

import numpy as np
import pytest
from tables import WEATHER_SQL, count, error_percentiles, uniform, workload

from cube_duck import (
    CubeWarning,
    InvalidOption,
    TrainingError,
    UnknownColumn,
    UnknownModel,
    UnknownTable,
)
from cube_duck.learning.scanning import marginals
from cube_duck.support.q_error import q_errors


@pytest.fixture
def weather(con, cube):
    con.execute(WEATHER_SQL)
    return cube


def test_a_model_is_accurate_and_scores_itself(trained):
    _, cube = trained
    median, tail = error_percentiles(cube, "weather")
    [row] = cube.models("weather")
    assert median < 1.05
    assert tail < 3.5  # with only 100 components
    assert 1 < row["q_error_p50"] < 1.05 < row["q_error_p95"] < 4


def test_the_seed_fixes_the_model_and_the_callers_torch_is_untouched(con, weather):
    import torch

    state, threads = torch.get_rng_state(), torch.get_num_threads()
    for name, seed in ("a", 1), ("b", 1), ("c", 2):
        weather.train("weather", name, components=10, sample_rows=3000, seed=seed)
    a, b, c = con.execute("SELECT checksum FROM cube_duck.models ORDER BY name").fetchall()
    assert a == b != c
    assert torch.equal(state, torch.get_rng_state())
    assert threads == torch.get_num_threads()
    assert torch.tensor(1e-40).item() > 0


@pytest.mark.parametrize(
    "most_kept", [marginals.MAX_KEPT_VALUES, 1000], ids=["all kept", "with gaps"]
)
def test_marginals_come_from_the_whole_table_and_sorted_rows_bias_no_sample(
    con, cube, monkeypatch, most_kept
):
    monkeypatch.setattr(marginals, "MAX_KEPT_VALUES", most_kept)
    con.execute(f"""CREATE TABLE s AS SELECT i, 'k' || i // 3 AS k,
        (i / 1000 + 20 * {uniform(1)})::INTEGER AS y FROM range(100000) r(i)""")
    cube.train("s", sample_rows=4000, components=40)
    assert cube.models("s")[0]["sample_rows"] == pytest.approx(4000, abs=100)
    assert cube.cardinality("s", "y = 17") == count(con, "s", "y = 17")
    for predicate in "i < 30000 AND y > 25", "i > 70000 AND y < 90", "k < 'k2'":
        assert cube.cardinality("s", predicate) == pytest.approx(
            count(con, "s", predicate), rel=0.1
        )


@pytest.mark.parametrize("seed", range(3))
def test_counting_the_values_of_a_small_sample_does_not_use_it_up(con, cube, monkeypatch, seed):
    monkeypatch.setattr(marginals, "MAX_KEPT_VALUES", 1000)
    con.execute("CREATE TABLE s AS SELECT i, i // 15000 AS day, i % 3 AS k FROM range(60000) r(i)")
    cube.train("s", sample_rows=20000, components=50, seed=seed)
    for day in range(4):
        assert cube.cardinality("s", f"day = {day} AND k = 1") == pytest.approx(5000, rel=0.06)


def test_values_that_were_drawn_twice_by_chance_bend_no_marginal(con, cube, monkeypatch):
    monkeypatch.setattr(marginals, "MAX_KEPT_VALUES", 4000)
    con.execute("""CREATE TABLE s AS SELECT if(i < 100000, i // 10, i) AS k
                   FROM range(200000) r(i)""")
    cube.train("s", sample_rows=10000, components=1)
    assert cube.cardinality("s", "k < 10000") == pytest.approx(100000, rel=0.002)
    # No rows may lie between two integers. The last gap is left out, since it spans a hole.
    below = cube.cardinality("s", [f"k < {k + 1}" for k in range(9000)])
    assert list(below) == list(cube.cardinality("s", [f"k <= {k}" for k in range(9000)]))


@pytest.mark.parametrize("method", ["data", "paper"])
def test_constant_null_unique_and_non_finite_columns(con, cube, method):
    con.execute("""CREATE TABLE e AS SELECT i, 7 AS same, NULL::INTEGER AS void, uuid() AS id,
        CASE i % 50 WHEN 0 THEN 'nan' WHEN 1 THEN 'inf' WHEN 2 THEN '-inf' ELSE i::DOUBLE END AS f
        FROM range(2000) r(i)""")
    cube.train("e", components=6, method=method)
    assert cube.cardinality("e", "same = 7 AND void IS NULL") == pytest.approx(2000)
    assert cube.cardinality("e", "same = 7 AND void = 1") == 0
    assert 0 < cube.cardinality("e", "same = 7 AND f > 1e9") <= (100 if method == "paper" else 80)


def test_unsupported_columns_are_reported_or_refused(con, cube):
    con.execute("CREATE TABLE u AS SELECT 1 AS x, [1] AS xs, repeat('a', 5000) AS essay")
    with pytest.warns(CubeWarning) as warned:
        cube.train("u")
    assert [str(w.message).split(":")[0] for w in warned] == ["Left out u.xs", "Left out u.essay"]
    assert len(cube.models("u")[0]["notes"]) == 2
    with pytest.raises(UnknownColumn, match="not in the model"):
        cube.selectivity("u", "xs IS NULL")
    with pytest.raises(TrainingError, match=r"INTEGER\[\] is not supported"):
        cube.train("u", columns=["xs"])


@pytest.mark.filterwarnings("ignore:Model .* is poor")
def test_a_deadline_that_has_passed_still_gives_a_usable_model(weather):
    [model] = weather.models(weather.train("weather", max_seconds=1e-6))
    assert 1 < model["components"] < 100
    assert 0 < weather.selectivity("weather", '"PM2.5" > 60 AND pm10 < 130') < 1


@pytest.mark.parametrize("is_terminal", [True, False])
def test_progress_shows_on_a_terminal_only(weather, capsys, monkeypatch, is_terminal):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_terminal)
    weather.train("weather", components=10)
    assert ("Training weather: " in capsys.readouterr().err) == is_terminal


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"source": "tt"}, UnknownTable, "Nearest: t"),
        ({"source": "empty", "name": "t"}, TrainingError, "is empty"),
        ({"source": "wide", "name": "t"}, InvalidOption, "at most 256 columns"),
        ({"source": "broken", "name": "t"}, TrainingError, "Could not read"),
        ({"columns": ["xx"]}, UnknownColumn, "Nearest: x"),
        ({"columns": []}, InvalidOption, "columns must be"),
        ({"components": 0}, InvalidOption, "components must be"),
        ({"components": 65537}, InvalidOption, "65,536"),
        ({"max_seconds": float("nan")}, InvalidOption, "max_seconds must be"),
        ({"max_bytes": 0}, InvalidOption, "max_bytes must be"),
        ({"seed": 1.5}, InvalidOption, "seed must be"),
        ({"device": "tpu"}, InvalidOption, "device must be"),
        ({"method": "magic"}, InvalidOption, "method must be"),
        ({"method": "query"}, InvalidOption, "need a workload"),
        ({"method": "query", "workload": "t"}, UnknownColumn, "no column 'query'"),
        ({"name": " "}, InvalidOption, "name must be"),
    ],
)
def test_a_failed_training_names_the_cause_and_keeps_the_earlier_model(
    con, tiny, options, error, message
):
    con.execute(
        "CREATE TABLE empty (x INTEGER); CREATE VIEW broken AS SELECT s::INTEGER AS x FROM t"
    )
    con.execute(f"CREATE TABLE wide ({', '.join(f'c{n} INTEGER' for n in range(257))})")
    with pytest.raises(error, match=message):
        tiny.train(**{"source": "t"} | options)
    assert tiny.cardinality("t", "x < 25 AND y >= 2") == 5


def test_an_unknown_model_lists_the_nearest(trained):
    with pytest.raises(UnknownModel, match="Nearest: weather"):
        trained[1].selectivity("wether", "")


def independent_tail(cube):
    """The 95th-percentile q-error of taking the columns for independent."""
    tests = workload(cube, "weather")
    filters = [query.split(" WHERE ")[1].split(" AND ") for query in tests.queries]
    estimates = [20000 * cube.selectivity("weather", own).prod() for own in filters]
    return np.percentile(q_errors(estimates, tests.true_counts), 95)


def store_workload(con, cube, queries):
    seen = workload(cube, "weather", queries, seed=5)
    con.execute(
        "CREATE TABLE seen AS SELECT unnest(?) AS query, unnest(?) AS true_count",
        [seen.queries, seen.true_counts],
    )


def test_the_query_method_learns_from_counts_alone(con, weather):
    store_workload(con, weather, 1500)
    # Each column keeps its values but loses its partners, so only the workload knows the truth.
    columns = ['"temp"', '"PM2.5"', "pm10", "wind", "day"]
    shuffled = [
        f"(SELECT {c} FROM original ORDER BY hash(hash(rowid, {n})))" for n, c in enumerate(columns)
    ]
    con.execute("ALTER TABLE weather RENAME TO original")
    con.execute(f"CREATE TABLE weather AS FROM {' POSITIONAL JOIN '.join(shuffled)}")
    con.execute("""INSERT INTO seen VALUES ('FROM original', 1), ('nonsense', 1), (NULL, 1),
                   ('FROM weather WHERE pm10 > "temp"', 1), ('FROM weather', -1)""")
    with pytest.warns(CubeWarning, match="Skipped 5 of the workload's 1,505 rows"):
        weather.train("weather", method="query", workload="seen", components=32)
    con.execute("DELETE FROM weather; INSERT INTO weather FROM original")
    median, tail = error_percentiles(weather, "weather")
    assert median < 1.2
    assert tail < independent_tail(weather) / 2


def test_the_hybrid_method_improves_on_the_data_method(con, weather):
    store_workload(con, weather, 8000)
    weather.train("weather", components=12)
    weather.train("weather", "h", components=12, method="hybrid", workload="seen")
    hybrid, data = (error_percentiles(weather, "weather", model) for model in ("h", "weather"))
    assert hybrid[1] < 0.9 * data[1]


def test_the_paper_method_learns_the_joint_distribution(weather):
    weather.train("weather", method="paper", components=24, sample_rows=4000)
    median, tail = error_percentiles(weather, "weather")
    assert median < 1.2
    assert tail < independent_tail(weather) / 2
