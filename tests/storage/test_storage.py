import json
import random
from pathlib import Path

import duckdb
import numpy as np
import pytest
from tables import one

import cube_duck
from cube_duck import DamagedModel, UnknownModel
from cube_duck.model.region import BOTTOM, TOP, before
from cube_duck.storage import store
from cube_duck.storage.format import FORMAT_VERSION, decode, encode
from cube_duck.storage.packing import pack, unpack

pytestmark = pytest.mark.sql

FIXTURES = Path(__file__).parents[1] / "fixtures"
QUERIES = [
    "FROM weather WHERE pm10 > 100 AND wind = 'south'",
    "FROM orders o JOIN customers c ON o.customer = c.id WHERE age > 60 AND total < 50",
]


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_models_of_every_format_version_still_open(con, cube, version):
    folder = FIXTURES / f"format_{version}"
    con.execute(f"IMPORT DATABASE '{folder}'")
    expected = json.loads((folder / "estimates.json").read_text())
    assert {row["format_version"] for row in cube.models()} == {version}
    assert {row["name"] for row in cube.models()} == {model for model, _, _ in expected}
    for model, query, rows in expected:
        assert cube.estimate(query, model=model) == pytest.approx(rows, rel=1e-9)


def test_models_of_format_1_refresh_into_the_present_one(con, cube):
    con.execute(f"IMPORT DATABASE '{FIXTURES / 'format_1'}'")
    con.execute("INSERT INTO contracts SELECT i, i, i + 365 FROM range(100) r(i)")
    [query] = {
        q
        for m, q, _ in json.loads((FIXTURES / "format_1/estimates.json").read_text())
        if m == "keys"
    }
    before = cube.estimate(query, model="keys")
    [model] = cube.models(cube.refresh("tie"))
    assert (model["format_version"], model["groups"] is None) == (FORMAT_VERSION, False)
    assert cube.cardinality("tie", "start < 50") == 50
    assert cube.estimate(query, model="keys") == before
    assert cube.models("keys")[0]["groups"] is None


@pytest.mark.parametrize("kind", [np.int16, np.int32, np.int64])
def test_packed_integers_come_back(kind):
    limits, chance = np.iinfo(kind), np.random.default_rng(0)
    wild = np.append(chance.integers(limits.min, limits.max, 999), [limits.min, limits.max])
    for numbers in wild, np.sort(wild), wild % 7:
        unpacked = unpack(pack(numbers.astype(kind)), len(numbers))
        assert (unpacked.dtype, unpacked.tolist()) == (kind, numbers.tolist())


@pytest.mark.parametrize("file_format", ["csv", "parquet"])
def test_models_survive_export_and_import(con, cube, trained, tmp_path, file_format):
    trained[0].execute(f"EXPORT DATABASE '{tmp_path / 'dump'}' (FORMAT {file_format})")
    con.execute(f"IMPORT DATABASE '{tmp_path / 'dump'}'")
    assert list(map(cube.estimate, QUERIES)) == list(map(trained[1].estimate, QUERIES))
    assert [row["stale"] for row in cube.models()] == [False, False]


def test_models_of_an_attached_database_are_found(con, cube, database):
    con.execute(f"ATTACH '{database}' AS other (READ_ONLY)")
    assert cube.estimate("FROM other.weather") == cube.cardinality("other.weather", "") == 20000


def test_a_retrain_or_drop_on_another_connection_is_seen_at_once(database):
    with duckdb.connect(database) as first, duckdb.connect(database) as second:
        reader, writer = cube_duck.register(first), cube_duck.register(second)
        assert reader.cardinality("weather", "") == 20000
        writer.train("customers", "weather", components=2)
        assert reader.cardinality("weather", "") == 3000
        writer.drop("weather")
        with pytest.raises(UnknownModel):
            reader.cardinality("weather", "")


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        ("DROP TABLE {arrays}", "parameters is missing"),
        ("DELETE FROM {arrays} WHERE path LIKE '%group/0/%'", "incomplete or altered"),
        ("UPDATE {arrays} SET floats = list_reverse(floats)", "checksum"),
        ("UPDATE {arrays} SET packed = packed[:9]", "incomplete or altered"),
        ("UPDATE {arrays} SET shape = NULL", "incomplete or altered"),
        ("ALTER TABLE {arrays} DROP COLUMN texts", "incomplete or altered"),
        ("UPDATE cube_duck.models SET sources = NULL WHERE name = 'weather'", "incomplete"),
        ("UPDATE cube_duck.models SET format_version = 99 WHERE name = 'weather'", "Upgrade"),
    ],
)
def test_damage_names_the_model_and_the_remedy_and_spares_the_others(trained, damage, message):
    con, cube = trained
    model_id = one(con, "SELECT model_id FROM cube_duck.models WHERE name = 'weather'")
    con.execute(damage.format(arrays=f"cube_duck.arrays_{model_id}"))
    for call in lambda: cube.selectivity("weather", ""), lambda: cube.estimate(QUERIES[0]):
        with pytest.raises(DamagedModel, match=f"'weather'.*{message}.*(?i:train).* again"):
            call()
    assert cube.estimate(QUERIES[1]) > 0
    cube.drop("weather")
    assert [row["name"] for row in cube.models()] == ["shop"]


def test_altered_arrays_with_a_matching_checksum_are_refused_or_usable(trained):
    con, _ = trained
    chance, refused = random.Random(0), 0
    stored = encode(
        store.decoded(store.list_models(con)[1], store.fetch(con, store.list_models(con)[1]))
    )
    box = {2: (before(50), TOP), 4: (BOTTOM, before(18400))}
    for _ in range(150):
        path = chance.choice(list(stored))
        altered = chance.choice(
            [stored[path][1:], stored[path][::-1], np.array([-1]), np.array([np.nan])]
        )
        try:
            model = decode(stored | {path: altered})
        except store._MALFORMED:
            refused += 1
        else:
            assert 0 <= model.mixtures[0].rows([box]) <= 20000
    assert refused > 75


@pytest.mark.parametrize(
    ("name", "path", "value"),
    [
        ("keys", "keys/key/0/columns", np.array([], dtype=np.int16)),
        ("global", "global/subsets", np.array([1, 2, 2])),
        ("sampled", "table/weights", np.array([10**15, 1, 1])),
    ],
)
def test_faults_that_fuzzing_found_are_refused(con, name, path, value):
    con.execute(f"IMPORT DATABASE '{FIXTURES / f'format_{FORMAT_VERSION}'}'")
    [entry] = [entry for entry in store.list_models(con) if entry.name == name]
    with pytest.raises(ValueError, match=r"without columns|do not add up"):
        decode(encode(store.decoded(entry, store.fetch(con, entry))) | {path: value})
