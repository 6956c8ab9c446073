import csv
import json
import os
import shutil
import socket
import subprocess
import tempfile
from html.parser import HTMLParser
from pathlib import Path

import duckdb
import numpy as np
import pytest
from tables import command, one

from cube_duck.benchmark import end_to_end, rules
from cube_duck.benchmark.baselines import Estimator
from cube_duck.benchmark.cases import read_cases
from cube_duck.benchmark.workload_files import read_workload
from cube_duck.cli import measuring
from cube_duck.errors import CubeWarning
from cube_duck.learning.workloads.styles import STYLES


def generate(database, name, path, *options):
    assert command("workload", database, name, "-o", path, "-n", 40, *options).exit_code == 0
    return read_workload(path)


def bench(*arguments):
    result = command("bench", *arguments, "--format", "json")
    assert result.exit_code == 0, result.stderr
    return {row.get("estimator") or row["plan"]: row for row in json.loads(result.stdout)}


@pytest.mark.sql
@pytest.mark.parametrize("name", ["weather", "orders", "shop"])
def test_a_workload_is_seeded_and_its_counts_are_exact(database, tmp_path, name):
    first, again, other = (
        generate(database, name, tmp_path / "w.csv", "--seed", s) for s in (1, 1, 2)
    )
    assert first == again != other
    assert min(first.true_counts) >= 1
    with duckdb.connect(database) as con:
        assert [one(con, query) for query in first.queries] == first.true_counts


@pytest.mark.sql
@pytest.mark.parametrize("name", ["weather", "shop"])
def test_a_workload_has_the_styles_asked_for(database, tmp_path, name):
    every, windows = (
        generate(database, name, tmp_path / "w.csv", "--style", s) for s in ("all", "windows")
    )
    assert (set(every.styles), set(windows.styles)) == (set(STYLES), {"windows"})
    assert " BETWEEN " in " ".join(windows.queries)
    with duckdb.connect(database) as con:
        assert [one(con, query) for query in every.queries] == every.true_counts


def test_without_a_file_every_style_is_scored(database, monkeypatch):
    monkeypatch.setattr(measuring, "_QUERIES", 50)
    scores = bench(database, "--model", "weather")
    for style in STYLES:
        assert scores["CUBE"][f"{style}_p95"] < scores["DuckDB"][f"{style}_p95"]


def test_ranges_only_has_no_equality_on_ordered_columns(database, tmp_path):
    mixed, ranges = (
        generate(database, "weather", tmp_path / "w.csv", *o) for o in ([], ["--ranges-only"])
    )
    assert ['"day" =' in " ".join(workload.queries) for workload in (mixed, ranges)] == [
        True,
        False,
    ]


@pytest.mark.sql
@pytest.mark.parametrize("name", ["weather", "shop"])
def test_cube_beats_the_classic_estimators_and_breaks_no_rule(database, tmp_path, name):
    generate(database, name, tmp_path / "w.csv", "--ranges-only")
    scores = bench(database, tmp_path / "w.csv")
    assert list(scores) == ["CUBE", "DuckDB", "histograms", "1% sample", "sample of CUBE's size"]
    for other in "DuckDB", "histograms", "1% sample":
        assert scores["CUBE"]["q_error_p95"] < scores[other]["q_error_p95"]
    assert [scores["CUBE"][f"not_{rule}"] for rule in rules.RULES] == [0, 0, 0, 0]
    assert scores["DuckDB"]["not_additive"] > 0


def test_the_rule_check_catches_each_violation(trained):
    cases = read_cases(trained[1]._call, ["FROM weather WHERE pm10 > 5"], None).cases
    answers = iter(range(10, 20))
    assert set(rules.violations(Estimator("rising", lambda _: next(answers)), cases).values()) == {
        1
    }


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.links, self.text = [], set(), ""
        self.feed(text)

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)
        self.links |= {value[0] for name, value in attrs if name.endswith(("href", "src"))}

    def handle_data(self, data):
        self.text += data


def test_the_report_is_self_contained_and_escapes_the_users_text(database, tmp_path):
    hostile = "FROM weather WHERE wind <> '<script>alert(1)</script>'"
    with (tmp_path / "w.csv").open("w") as file:
        header = ["query", "true_count", "<b>$mine$", "remark"]
        csv.writer(file).writerows(
            [header, [hostile, 20000, 10000, "x"], ["FROM weather", 20000, "", ""]]
        )
    scores = bench(database, tmp_path / "w.csv", "--html", tmp_path / "r.html")
    assert (scores["<b>$mine$"]["queries"], scores["<b>$mine$"]["q_error_max"]) == (1, 2)
    page = Page((tmp_path / "r.html").read_text())
    assert page.tags.count("svg") == 4
    assert not {"script", "b"} & set(page.tags)
    assert page.links == {"#"}
    assert hostile in page.text


def test_wrong_true_counts_are_pointed_out(database, tmp_path):
    (tmp_path / "w.csv").write_text("query,true_count\nFROM weather,5\n")
    assert "true counts differ" in command("bench", database, tmp_path / "w.csv").stderr


@pytest.mark.parametrize("cells", [("7", "n/a"), ("", "1,5")])
def test_a_column_of_estimates_with_an_unreadable_cell_is_pointed_out(tmp_path, cells):
    path = tmp_path / "w.csv"
    path.write_text("query;true_count;mine;remark\nFROM t;5;{};slow\nFROM u;6;{};\n".format(*cells))
    with pytest.warns(CubeWarning, match=f"'mine' of w.csv .* row 2 has `{cells[1]}`") as caught:
        assert read_workload(path).estimates == {}
    assert len(caught) == 1


def test_end_to_end_times_each_plan(database, tmp_path):
    generate(database, "shop", tmp_path / "w.csv")
    plans = bench(database, tmp_path / "w.csv", "--end-to-end", "--repeats", 1)
    assert [row["queries"] for row in plans.values()] == [40] * 4
    ours, theirs = (plans[name] for name in ("CUBE, first run", "DuckDB"))
    assert ours["queries"] == theirs["queries"] > 0


@pytest.fixture
def postgres():
    """A server of our own on loopback, which will not run as root."""
    initdb = max(Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=None)
    if initdb is None:
        pytest.skip("needs Debian's postgresql package")
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    user = "postgres" if os.geteuid() == 0 else None
    with tempfile.TemporaryDirectory() as folder:

        def run(program, *arguments):
            line = [initdb.with_name(program), "-D", f"{folder}/data", *arguments]
            subprocess.run(line, check=True, user=user, cwd=folder, stdout=subprocess.DEVNULL)

        if user:
            shutil.chown(folder, user)
        run("initdb", "--username=cube", "--auth=trust", "--no-sync")
        run("pg_ctl", "start", "-o", f"-h 127.0.0.1 -p {port} -k {folder}")
        yield f"host=127.0.0.1 port={port} user=cube dbname=postgres"
        run("pg_ctl", "stop", "--mode=immediate")


def test_postgres_is_scored_with_and_without_extended_statistics(database, tmp_path, postgres):
    generate(database, "weather", tmp_path / "w.csv")
    scores = bench(database, tmp_path / "w.csv", "--postgres", postgres)
    plain, extended = scores["PostgreSQL"], scores["PostgreSQL, CREATE STATISTICS"]
    assert plain["queries"] == extended["queries"] == 40
    assert plain["q_error_p50"] < scores["DuckDB"]["q_error_p50"]
    refused = command(
        "bench", database, tmp_path / "w.csv", "--postgres", postgres + " user=nobody"
    )
    assert (refused.exit_code, refused.stderr.count("\n")) == (1, 1)


def test_postgres_takes_its_own_reserved_names_and_our_collations(tmp_path, postgres):
    database, file = tmp_path / "d.duckdb", tmp_path / "w.csv"
    script = """CREATE TABLE t AS SELECT i % 4 AS xmin,
                ['a', 'A', 'b'][1 + i % 3] COLLATE NOCASE AS s FROM range(600) r(i);
                CALL cube_train('t')"""
    command("sql", database, script)
    file.write_text("query,true_count\nFROM t WHERE xmin = 1,150\nFROM t WHERE s = 'a',400\n")
    assert bench(database, file, "--postgres", postgres)["PostgreSQL"]["q_error_max"] == 1


def test_a_true_count_may_have_thousands_separators(tmp_path):
    (tmp_path / "w.csv").write_text('query,true_count\nFROM t,"1,500"\nFROM u,7.0\n')
    assert read_workload(tmp_path / "w.csv").true_counts == [1500, 7]


def test_a_summary_of_timings_sets_each_plan_against_duckdbs():
    [_, ours] = end_to_end.summarise(np.array([[0.1, 0.3], [0.9, 0.2], [0.001, 0.001]]))
    assert (ours["speed_up"], ours["best_speed_up"]) == (1.998, 4.5)
    assert (ours["worst_slow_down_over_50ms"], ours["over_twice_plus_30ms"]) == (3, 1)
