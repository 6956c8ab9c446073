"""Coverage-guided fuzzing, outside CI. Needs `pip install atheris`.

python tests/fuzz.py sql -max_total_time=300 -len_control=0 -max_len=48
python tests/fuzz.py loader -max_total_time=300 -len_control=0 -max_len=48
"""

import sys
from contextlib import suppress
from pathlib import Path

import atheris
import duckdb
import numpy as np

with atheris.instrument_imports(include=["cube_duck"]):
    import cube_duck
    from cube_duck.querying.models.loaded import LoadedModel
    from cube_duck.storage import store
    from cube_duck.storage.format import FORMAT_VERSION, decode, encode

FIXTURE = Path(__file__).parent / "fixtures" / f"format_{FORMAT_VERSION}"
QUERIES = [
    "SELECT * FROM staff s JOIN contracts ON s . id = person WHERE hired > 5 AND stop < 900",
    "WITH c AS ( FROM staff WHERE a IN ( 1 , 2 ) ) FROM c , staff WHERE NOT staff . flag",
    "FROM staff WHERE name LIKE 'n%' OR day BETWEEN DATE '2020-01-01' AND '2020-01-03' :: date",
    "FROM contracts WHERE start > 1e2 AND stop IS NOT NULL UNION FROM contracts LIMIT 1",
    "FROM staff WHERE a < 20 AND total > 30 AND rate > 7.5 AND hired < 700 AND wide > 0",
]
WORDS = sorted({word for query in QUERIES for word in query.split()})
WORDS += ["USING", "NATURAL", "LEFT", "LATERAL", "CASE", "WHEN", "END", "NULL", "$1", "$$", "--"]
WORDS += ["/*", "*/", *"[]()?;-:'\""]

connection = duckdb.connect()
connection.execute(f"IMPORT DATABASE '{FIXTURE}'; SET enable_external_access = false")
cube = cube_duck.register(connection)
ENTRIES = store.list_models(connection)
STORED = [encode(store.decoded(entry, store.fetch(connection, entry))) for entry in ENTRIES]


def fuzz_sql(data):
    source = atheris.FuzzedDataProvider(data)
    words = source.PickValueInList(QUERIES).split()
    for _ in range(source.ConsumeIntInRange(0, 6)):
        place = source.ConsumeIntInRange(0, len(words))
        word = source.PickValueInList(WORDS) if source.ConsumeBool() else source.ConsumeUnicode(4)
        words[place : place + source.ConsumeIntInRange(0, 3)] = [word]
    text = " ".join(words)
    for call in cube.predicates, cube.rewrite, cube.subplans, cube.optimize:
        with suppress(cube_duck.CubeError):
            call(text)
    with suppress(cube_duck.CubeError):
        assert 0 <= cube.selectivity("staff", text.partition("WHERE")[2]) <= 1


def fuzz_loader(data):
    """As if the checksum had been forged: a model must be refused, or else be usable."""
    source = atheris.FuzzedDataProvider(data)
    number = source.ConsumeIntInRange(0, len(STORED) - 1)
    arrays = dict(STORED[number])
    for _ in range(source.ConsumeIntInRange(1, 3)):
        path = source.PickValueInList(list(arrays))
        arrays[path] = altered(arrays[path], source)
        if source.ConsumeIntInRange(0, 9) == 9:
            del arrays[path]
    try:
        loaded = LoadedModel(ENTRIES[number].described(), decode(arrays))
    except store._MALFORMED:
        return
    cube._call.session.library.load = lambda *_: loaded
    for query in QUERIES:
        with suppress(cube_duck.CubeError):
            assert cube.estimate(query, model=ENTRIES[number].name) >= 0


def altered(array, source):
    if not array.size or source.ConsumeBool():
        return (
            np.delete(array, source.ConsumeIntInRange(0, len(array) - 1), 0)
            if len(array)
            else array
        )
    array = array.copy()
    place = source.ConsumeIntInRange(0, array.size - 1)
    if array.dtype == object:
        array.flat[place] = source.ConsumeUnicodeNoSurrogates(8)
    else:
        array.flat[place] = source.ConsumeInt(2) * (
            source.PickValueInList([1e-30, 1, 1e30]) if array.dtype.kind == "f" else 1
        )
    return array


if __name__ == "__main__":
    atheris.Setup(
        sys.argv[:1] + sys.argv[2:], {"sql": fuzz_sql, "loader": fuzz_loader}[sys.argv[1]]
    )
    atheris.Fuzz()
