"""Reading the tables of a join, and numbering their keys. The join itself is never run."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from duckdb import DuckDBPyConnection as Connection

from cube_duck.database.types import ColumnType
from cube_duck.database.values import Values
from cube_duck.lazy import pa
from cube_duck.model.joins.schema import Key
from cube_duck.model.sample import ABSENT, JoinSample
from cube_duck.model.table import Column
from cube_duck.sampling.fingerprints import Fingerprint
from cube_duck.sampling.join_keys import JoinSchema
from cube_duck.sampling.marginals import kept_values, summarise
from cube_duck.sampling.samples import read_sample

KeyParts = Sequence["pa.ChunkedArray"]  # one array per column of a key


def read_join(
    connection: Connection, schema: JoinSchema, rows: Sequence[int], seed: int
) -> tuple[JoinSample, list[Fingerprint]]:
    """`rows` is the size of each table's sample."""
    keys = schema.keys
    samples, sampled_keys, fingerprints = [], {}, []
    for table, scan in enumerate(schema.scans):
        own = [number for number, key in enumerate(keys) if key.table == table]
        exports = [sql for number in own for sql in _exports(schema, keys[number])]
        reading = read_sample(connection, scan, rows[table], seed, exports)
        samples.append(reading.sample)
        fingerprints.append(reading.fingerprint)
        for number in own:
            sampled_keys[number] = [reading.extras.pop(0) for _ in keys[number].columns]

    key_ids: dict[int, np.ndarray] = {}
    key_rows, link_values = {}, []
    for link, types in enumerate(schema.link_types):
        members = [number for number, key in enumerate(keys) if key.link == link]
        counted = [_count_keys(connection, schema, keys[number]) for number in members]
        parts = [*(columns[:-1] for columns in counted), *(sampled_keys[n] for n in members)]
        ids, count, values = _number_keys(parts, types)
        for number, columns, counted_ids in zip(members, counted, ids, strict=False):
            present = counted_ids != ABSENT
            rows_per_key = columns[-1].to_numpy()[present]
            key_rows[number] = np.bincount(counted_ids[present], rows_per_key, count).astype(
                np.int64
            )
        key_ids.update(zip(members, ids[len(members) :], strict=True))
        link_values.append(values)

    numbers = range(len(keys))
    return JoinSample(
        tuple(samples),
        keys,
        tuple(key_ids[number] for number in numbers),
        tuple(key_rows[number] for number in numbers),
        tuple(link_values),
        tuple(n for n in numbers if link_values[keys[n].link] and _is_filterable(schema, keys[n])),
    ), fingerprints


def _exports(schema: JoinSchema, key: Key) -> list[str]:
    pairs = zip(schema.link_types[key.link], schema.key_sql(key), strict=True)
    return [kind.export_sql(sql) for kind, sql in pairs]


def _count_keys(connection: Connection, schema: JoinSchema, key: Key) -> list[pa.ChunkedArray]:
    exports = ", ".join(f"{sql} AS k{number}" for number, sql in enumerate(_exports(schema, key)))
    query = f"SELECT {exports}, count(*) FROM {schema.scans[key.table].sql} GROUP BY ALL"
    return list(connection.sql(query).to_arrow_table().columns)


def _number_keys(
    lists: Sequence[KeyParts], types: Sequence[ColumnType]
) -> tuple[list[np.ndarray], int, Column | None]:
    """An id for each key in each list, the number of ids, and the keys if they have one part."""
    lengths = [len(parts[0]) for parts in lists]
    ids, is_null = np.zeros(sum(lengths), dtype=np.int64), np.zeros(sum(lengths), dtype=bool)
    for place, kind in enumerate(types):
        values = Values.decode_all([parts[place] for parts in lists], kind)
        is_null |= values.codes == len(values.keys)
        combined = (ids * (len(values.keys) + 1) + values.codes)[~is_null]
        distinct, ids[~is_null] = np.unique(combined, return_inverse=True)
    ids[is_null] = ABSENT
    column = None
    if len(types) == 1 and len(distinct):
        # The most frequent keys are kept exactly, since a filter on one of them matters most.
        rows = np.bincount(ids[~is_null])
        marginal = summarise(values.keys, np.ones_like(rows), 0, kept_values(1), importance=rows)
        column = Column("key", types[0].sql, "", marginal)
    return np.split(ids, np.cumsum(lengths)[:-1]), len(distinct), column


def _is_filterable(schema: JoinSchema, key: Key) -> bool:
    kind = list(schema.scans[key.table].types.values())[key.columns[0]]
    return kind.has_keys_like(schema.link_types[key.link][0])
