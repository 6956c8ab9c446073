import shutil

import duckdb
import pytest
from lakes import write_day
from tables import SHOP_JOINS, SHOP_SQL, TINY_SQL, WEATHER_SQL

import cube_duck
from cube_duck.learning.training import compressing, methods, table


@pytest.fixture(autouse=True)
def private_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("CUBE_DUCK_CACHE", str(tmp_path / "cache"))


@pytest.fixture
def always_networks(monkeypatch):
    """Groups no columns, and gives networks to all that can have them, however they measure."""
    monkeypatch.setattr(table, "find_groups", lambda *_: [])
    monkeypatch.setattr(compressing, "network_bytes", lambda _: 1)
    monkeypatch.setattr(methods, "_AS_GOOD", 1e300)


@pytest.fixture
def con():
    with duckdb.connect() as connection:
        yield connection


@pytest.fixture
def cube(con):
    return cube_duck.register(con)


@pytest.fixture
def tiny(con, cube):
    """A handle with a model of `t`, which is small enough to be learned exactly."""
    con.execute(TINY_SQL)
    cube.train("t")
    return cube


@pytest.fixture(scope="session")
def trained_file(tmp_path_factory):
    """A database with a model of `weather`, and a join model `shop`. Do not write to it."""
    path = tmp_path_factory.mktemp("trained") / "trained.duckdb"
    with duckdb.connect(path) as connection:
        connection.execute(WEATHER_SQL + SHOP_SQL)
        handle = cube_duck.register(connection)
        handle.train("weather", components=100)
        handle.train_join("shop", SHOP_JOINS, components=60)
    return path


@pytest.fixture
def database(trained_file, tmp_path):
    """The path of a private copy of that database."""
    return shutil.copy(trained_file, tmp_path / "copy.duckdb")


@pytest.fixture
def trained(database):
    """A connection to that copy, and its handle."""
    with duckdb.connect(database) as connection:
        yield connection, cube_duck.register(connection)


@pytest.fixture
def lake(tmp_path):
    for day in range(4):
        write_day(tmp_path / "lake", day)
    return str(tmp_path / "lake/*/*.parquet")
