"""Parquet files as sources."""

import os
from pathlib import Path

import pytest
from lakes import OPTIONS, assert_close, checksum, damage_pages, write_day
from tables import count, python, uniform

from cube_duck import TrainingError
from cube_duck.learning.scanning import chunks, marginals
from cube_duck.querying.sources import changes


@pytest.fixture
def reads(monkeypatch):
    """The chunks that are read from files."""
    read, copy = [], chunks._copy
    monkeypatch.setattr(chunks, "_copy", lambda *given: read.append(given[-1]) or copy(*given))
    return read


@pytest.mark.sql
def test_a_glob_is_read_twice_and_found_in_queries(con, cube, lake, reads, monkeypatch, tmp_path):
    monkeypatch.setattr(marginals, "MAX_KEPT_VALUES", 500)
    con.execute(
        "CALL cube_train(?, name := 'events', components := 200, sample_rows := 20000)", [lake]
    ).fetchall()
    assert sum(chunk.rows for chunk in reads) == 2 * 60000
    assert_close(con, cube, lake)
    monkeypatch.chdir(tmp_path)
    for source in f"'{lake}'", "read_parquet('lake/*/*.parquet', hive_partitioning = true) e":
        [row] = cube.compare(f"FROM {source} WHERE day = 3")
        assert (row["cube_rows"], row["actual_rows"], row["model"]) == (15000, 15000, "events")


def test_other_files_are_sources_too(con, cube, tmp_path):
    (tmp_path / "a.csv").write_text("x,y\n1,a\n2,b\n")
    assert cube.train(str(tmp_path / "*.csv"), "c") == "c"
    assert cube.estimate(f"FROM read_csv('{tmp_path}/*.csv') WHERE x > 1") == 1
    (tmp_path / "b.csv").write_text("x,y\n3,c\n")
    assert cube.models()[0]["stale"]


@pytest.mark.sql
@pytest.mark.parametrize("view", [None, "FROM '{}'", "SELECT * FROM read_parquet(['{}'])"])
def test_a_refresh_reads_only_the_new_files(con, cube, lake, reads, monkeypatch, tmp_path, view):
    if view:
        con.execute(f"CREATE VIEW v AS {view.format(lake)}")
    cube.train("v" if view else lake, **OPTIONS)
    with monkeypatch.context() as patch:
        patch.setattr(changes, "fingerprint", None)
        assert cube.models()[0]["stale"] is False
        new = write_day(tmp_path / "lake", 4, 3000, "'new'")
        assert str(new) in cube.models()[0]["stale_reason"]
    reads.clear()
    [row] = cube.models(cube.refresh("events"))
    assert {file.path for file in reads} == {str(new)}
    assert (row["stale"], row["row_count"]) == (False, 63000)
    assert row["q_error_p50"] < 1.2
    assert_close(con, cube, lake)
    os.utime(new, (0, 0))  # which takes a scan to tell from a change
    assert cube.models()[0]["stale"] is False


@pytest.mark.parametrize("change", [Path.unlink, lambda path: write_day(path.parents[1], 1, 900)])
def test_a_changed_or_deleted_file_takes_a_full_pass(con, cube, lake, tmp_path, change):
    cube.train(lake, **OPTIONS)
    change(tmp_path / "lake/day=1/part[0].parquet")
    assert "day=1" in cube.models()[0]["stale_reason"]
    cube.refresh("events")
    assert_close(con, cube, lake)


@pytest.mark.parametrize(
    "damage",
    [
        lambda path: path.write_text("no Parquet at all"),
        damage_pages,
        lambda path: write_day(path.parents[1], 2, kind="7"),
    ],
)
def test_a_bad_file_is_named_and_the_old_model_stays(con, cube, lake, tmp_path, damage):
    cube.train(lake, **OPTIONS)
    before = checksum(con)
    damage(tmp_path / "lake/day=2/part[0].parquet")
    with pytest.raises(TrainingError, match="day=2"):
        cube.refresh("events")
    assert checksum(con) == before


def test_dask_is_not_imported_without_a_cluster(lake):
    program = """
import sys, duckdb, cube_duck
cube_duck.register(duckdb.connect()).train(sys.argv[1], components=2)
print({"dask", "distributed"} & set(sys.modules))
"""
    assert python(program, lake) == "set()"


def test_a_refresh_keeps_what_ties_columns_of_many_values(con, cube, tmp_path, monkeypatch):
    monkeypatch.setattr(marginals, "MAX_KEPT_VALUES", 2000)

    def write(first, last):
        con.execute(f"""COPY (
            SELECT i AS id, 2 * i + hash(i) % 9 AS seen, 'u' || n AS visitor, n % 4 AS region
            FROM (SELECT i, (pow({uniform(1)}, 3) * 20000)::INT n FROM range({first}, {last}) r(i))
        ) TO '{tmp_path}/{first}.parquet'""")

    write(0, 60000)
    cube.train(lake := f"{tmp_path}/*.parquet", **OPTIONS)
    write(60000, 63000)
    empty = "id < 30000 AND seen > 62000"
    cube.refresh("events")
    assert cube.cardinality("events", empty) == 0
    for text in "id > 61000", "visitor = 'u0'", "visitor = 'u1' AND region = 1":
        rows = count(con, f"'{lake}'", text)
        assert cube.cardinality("events", text) == pytest.approx(rows, rel=0.25), text
