"""Whatever `FROM 'source'` reads, training learns with the same rows and values."""

import random
import subprocess
import sys
from datetime import datetime
from urllib.parse import quote

import duckdb
import pytest
from fsspec.implementations.http import HTTPFileSystem
from tables import count

from cube_duck import UnknownTable
from cube_duck.database.names import file_table, quote_text
from cube_duck.learning.scanning import chunks
from cube_duck.learning.scanning.tables import plan_source
from cube_duck.querying.sources.lakes import find_lake

pytestmark = pytest.mark.sql

PARTITIONS = [
    ["5", "NULL", "07"],
    ["unknown", "2024-01-01T10:00:00", "5"],
    ["2024-01-01", "2024-02-02"],
    ["a b", "é/ü", ""],
    ["1.5", "true"],
]
COLUMNS = [
    "i % 7 AS x",
    "i % 7 AS X",
    "(i % 5)::INT AS x",
    "i % 3 AS x, i % 2 AS file_row_number",
    "i % 4 AS x, i % 2 AS k",
]


def write(path, columns="i % 7 AS x", rows=300):
    path.parent.mkdir(parents=True, exist_ok=True)
    duckdb.connect().execute(
        f"COPY (SELECT {columns} FROM range({rows}) r(i)) TO {quote_text(str(path))} "
        "(ROW_GROUP_SIZE 2048)"
    )


def assert_learned_alike(con, cube, source, sql=None):
    sql = sql or quote_text(source)
    [model] = cube.models(cube.train(source, "m"))
    assert model["columns"] == con.sql(f"FROM {sql}").columns
    assert (model["row_count"], model["stale"]) == (count(con, sql), False)
    for name in model["columns"]:
        for value, rows in con.execute(
            f'SELECT "{name}"::VARCHAR, count(*) FROM {sql} GROUP BY 1'
        ).fetchall():
            text = f'"{name}" IS NULL' if value is None else f'"{name}" = {quote_text(value)}'
            assert cube.cardinality("m", text) == pytest.approx(rows), text


@pytest.mark.parametrize("seed", range(12))
def test_generated_layouts(con, cube, tmp_path, monkeypatch, seed):
    chance = random.Random(seed)
    monkeypatch.setattr(chunks, "_FEWEST_ROWS", 1000)
    folder = tmp_path / chance.choice(["plain", "run[1]", "it's"])
    write(tmp_path / "run1/d/k=1/data_0.parquet", "9 AS x")
    columns = chance.choice(COLUMNS)
    for number, value in enumerate(sorted(chance.choice(PARTITIONS), key=quote)):
        key = "l" if number and chance.random() < 0.15 else "k"
        own = (
            chance.choice([columns, columns.replace(" x", " X"), columns.replace("i % 7", "NULL")])
            if number
            else columns
        )
        write(
            folder / f"d/{key}={quote(value, safe=':')}/data_0.parquet",
            own,
            chance.choice([10, 300, 7000]),
        )
    monkeypatch.chdir(folder)
    assert_learned_alike(con, cube, "d/*/*.parquet")


def test_a_working_folder_is_no_partition(con, cube, tmp_path, monkeypatch):
    write(tmp_path / "x=2/a.parquet")
    write(tmp_path / "x=2/k=1/a.parquet")
    monkeypatch.chdir(tmp_path / "x=2")
    assert_learned_alike(con, cube, "a.parquet")
    assert cube.estimate("FROM 'a.parquet' WHERE x = 2") == 43
    with pytest.raises(UnknownTable, match="absolute path"):
        cube.train("*/a.parquet")


def test_the_callers_settings_apply(con, cube, tmp_path):
    write(tmp_path / "far/a.parquet", "encode(['é', 'e'][1 + i % 2]) AS x")
    con.execute(f"SET binary_as_string = true; SET file_search_path = '{tmp_path}/far'")
    assert_learned_alike(con, cube, "a.parquet")


@pytest.mark.skipif(duckdb.__version__ < "2", reason="older releases read no folders")
def test_a_folder_as_spark_writes_it(con, cube, tmp_path):
    for number in range(2):
        write(tmp_path / f"out.parquet/part-{number}.parquet")
    (tmp_path / "out.parquet/_SUCCESS").touch()
    assert_learned_alike(con, cube, str(tmp_path / "out.parquet"))


def test_a_view_can_select_what_duckdb_knows_of_each_file(con, cube, tmp_path, monkeypatch):
    monkeypatch.setattr(chunks, "_FEWEST_ROWS", 100)
    for number in range(3):
        write(tmp_path / f"{number}.parquet", rows=100)
    con.execute(f"CREATE VIEW v AS SELECT x, file_index, filename FROM '{tmp_path}/*.parquet'")
    assert_learned_alike(con, cube, "v", "v")


def test_files_of_one_name_draw_different_rows(con, tmp_path):
    for number in range(4):
        write(tmp_path / f"k={number}/data_0.parquet", rows=20000)
    table = file_table(f"{tmp_path}/*/*.parquet")
    scan = plan_source(con, table, table.sql, None, find_lake(con, table))
    assert len({chunk.salt for chunk in chunks.chunks_of(scan)}) == 4


class DatedFileSystem(HTTPFileSystem):
    """DuckDB asks for the date of each file, which fsspec does not give for HTTP."""

    def modified(self, path):
        return datetime(2020, 1, 1)


def test_a_signed_address_is_read_over_http(con, cube, tmp_path):
    write(tmp_path / "a.parquet", rows=5000)
    serve = [sys.executable, "-u", "-c", SERVER]
    with subprocess.Popen(serve, cwd=tmp_path, stdout=subprocess.PIPE, text=True) as server:
        try:
            con.register_filesystem(DatedFileSystem())
            address = f"http://127.0.0.1:{int(server.stdout.readline())}/a.parquet?sig=x"
            assert_learned_alike(con, cube, address, f"read_parquet('{address}')")
        finally:
            server.kill()


SERVER = """
import socket
from aiohttp import web
listening = socket.create_server(("127.0.0.1", 0))
print(listening.getsockname()[1])
application = web.Application()
application.router.add_static("/", ".")
web.run_app(application, sock=listening, print=None)
"""
