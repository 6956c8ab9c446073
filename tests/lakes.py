"""A small lake of Parquet files, which the tests of lakes and of clusters share."""

import duckdb
import pytest
from tables import count, one, uniform

FILTERS = ["id < 9000 AND v > 60", "day = 2 AND kind = 'k1'", "id >= 60000", "kind = 'new'"]
OPTIONS = {"name": "events", "components": 200, "sample_rows": 20000}


def write_day(folder, day, rows=15000, kind="'k' || i % 3"):
    (folder / f"day={day}").mkdir(parents=True, exist_ok=True)
    path = folder / f"day={day}" / "part[0].parquet"
    duckdb.connect().execute(f"""COPY (
        SELECT i AS id, (40 * {uniform(1)} + 20 * (i % 3))::INT AS v, {kind} AS kind
        FROM range({day * 15000}, {day * 15000 + rows}) r(i)) TO '{path}' (ROW_GROUP_SIZE 4096)""")
    return path


def assert_close(con, cube, lake):
    for text in FILTERS:
        rows = count(con, f"'{lake}'", text)
        assert cube.cardinality("events", text) == pytest.approx(rows, rel=0.15), text


def checksum(con):
    return one(con, "SELECT checksum FROM cube_duck.models")


def damage_pages(path):
    content = path.read_bytes()
    path.write_bytes(content[:4] + b"\xff" * 2000 + content[2004:])
