"""Read the tables of a join, and number their keys. The join itself is never run."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from duckdb import DuckDBPyConnection as Connection

from cube_duck.database.connection import arrow_table
from cube_duck.database.types import ColumnType
from cube_duck.database.values import Values
from cube_duck.model.joins.schema import JoinKey
from cube_duck.model.marginal import Marginal, as_keys
from cube_duck.model.sample import ABSENT, JoinSample
from cube_duck.model.table import Column
from cube_duck.scanning.counting import changed_meanwhile
from cube_duck.scanning.encoding import NONE_MISSED, ColumnEncoder, MissedValues
from cube_duck.scanning.marginals import kept_values, summarise
from cube_duck.scanning.reader import TableReader
from cube_duck.scanning.scanners import Scanner
from cube_duck.sources.join_keys import JoinSchema
from cube_duck.support.lazy import pa


@dataclass(frozen=True)
class KeyEncoder:
    """This gives each row its key's id, or ABSENT for NULL; or, with `classes`, its key's class."""

    sql: list[str]
    parts: Sequence[ColumnEncoder]
    # After each part, the distinct codes of the id so far and the part's piece.
    codes: Sequence[np.ndarray]
    size: int
    classes: np.ndarray | None = None
    most_missed: int = 0

    def of_classes(self, classes: np.ndarray, count: int) -> KeyEncoder:
        return replace(self, classes=classes, size=count)

    def encode(self, arrays: list[pa.Array]) -> tuple[np.ndarray, MissedValues]:
        ids, is_null = np.zeros(len(arrays[0]), np.int64), np.zeros(len(arrays[0]), bool)
        is_known = ~is_null
        for part, codes, array in zip(self.parts, self.codes, arrays, strict=True):
            pieces, _ = part.encode([array])
            is_null |= pieces == part.size - 1
            wanted = ids * (part.size + 1) + pieces
            ids = pieces // 2 if len(self.parts) == 1 else codes.searchsorted(wanted)
            is_known &= np.append(codes, -1).take(ids, mode="clip") == wanted
        if not (is_known | is_null).all():
            raise changed_meanwhile()
        ids = np.where(is_null, ABSENT, ids).astype(np.int32)
        return ids if self.classes is None else self.classes[ids], NONE_MISSED


class JoinReader:
    """A join reader draws each table's sample and counts the rows of every key, when it is made."""

    def __init__(
        self,
        connection: Connection,
        scanner: Scanner,
        schema: JoinSchema,
        rows: Sequence[int],
        seed: int,
    ) -> None:
        """Read the keys and the samples. `rows` is the size of each table's sample."""
        self.connection = connection
        self.encoders: dict[int, KeyEncoder] = {}
        self._keys = keys = schema.keys
        self._key_rows: dict[int, np.ndarray] = {}
        values = tuple(self._read_link(schema, link) for link in range(len(schema.link_types)))
        self.tables, key_ids = [], {}
        for table, scan in enumerate(schema.scans):
            extras = [sql for key in self.keys_in(table) for sql in self.encoders[key].sql]
            reader = TableReader(connection, scanner, scan, rows[table], seed, extras=extras)
            for key in self.keys_in(table):
                arrays = [reader.extras.pop(0).combine_chunks() for _ in keys[key].columns]
                key_ids[key], _ = self.encoders[key].encode(arrays)
            self.tables.append(reader)
        numbers = range(len(keys))
        self.sample = JoinSample(
            tuple(reader.sample for reader in self.tables),
            keys,
            tuple(key_ids[key] for key in numbers),
            tuple(self._key_rows[key] for key in numbers),
            values,
            tuple(n for n in numbers if values[keys[n].link] and _is_filterable(schema, keys[n])),
        )

    def _read_link(self, schema: JoinSchema, link: int) -> Column | None:
        """Number a link's keys and count their rows. Returns the keys, if they have one part."""
        keys = self.keys_of(link)
        counted = [_count_keys(self.connection, schema, self._keys[key]) for key in keys]
        encoder, ids, values = _number_keys([c[:-1] for c in counted], schema.link_types[link])
        for key, columns, numbers in zip(keys, counted, ids, strict=True):
            self.encoders[key] = replace(encoder, sql=_exports(schema, self._keys[key]))
            has_key = numbers != ABSENT
            rows = np.bincount(numbers[has_key], columns[-1].to_numpy()[has_key], encoder.size)
            self._key_rows[key] = rows.astype(np.int64)
        return values

    def keys_of(self, link: int) -> list[int]:
        return [number for number, key in enumerate(self._keys) if key.link == link]

    def keys_in(self, table: int) -> list[int]:
        return [number for number, key in enumerate(self._keys) if key.table == table]


def _exports(schema: JoinSchema, key: JoinKey) -> list[str]:
    pairs = zip(schema.link_types[key.link], schema.key_sql(key), strict=True)
    return [kind.export_sql(sql) for kind, sql in pairs]


def _count_keys(connection: Connection, schema: JoinSchema, key: JoinKey) -> list[pa.ChunkedArray]:
    exports = ", ".join(f"{sql} AS k{number}" for number, sql in enumerate(_exports(schema, key)))
    query = f"SELECT {exports}, count(*) FROM {schema.scans[key.table].sql} GROUP BY ALL"
    return list(arrow_table(connection, query).columns)


def _number_keys(
    lists: Sequence[Sequence[pa.ChunkedArray]], types: Sequence[ColumnType]
) -> tuple[KeyEncoder, list[np.ndarray], Column | None]:
    """Number the keys of some lists, each of which has an array for each part, in sorted order.

    Returns an encoder of such keys, the ids in each list, and the keys if they have one part.
    """
    lengths = [len(parts[0]) for parts in lists]
    ids, is_null = np.zeros(sum(lengths), np.int64), np.zeros(sum(lengths), bool)
    parts, codes = [], []
    for place, kind in enumerate(types):
        values = Values.decode_all([columns[place] for columns in lists], kind)
        ones = np.ones(len(values.keys), np.int64)
        parts.append(ColumnEncoder("", kind, Marginal(as_keys(values.keys), ones, ones, ones, 0)))
        is_null |= values.codes == len(values.keys)
        combined = (ids * (parts[-1].size + 1) + 2 * values.codes + 1)[~is_null]
        distinct, ids[~is_null] = np.unique(combined, return_inverse=True)
        codes.append(distinct)
    ids[is_null] = ABSENT
    column = None
    if len(types) == 1 and len(distinct):
        # The most frequent keys are kept exactly, since a filter on one of them matters most.
        rows = np.bincount(ids[~is_null])
        marginal = summarise(values.keys, ones, 0, kept_values(1), importance=rows)
        column = Column("key", types[0].sql, "", marginal)
    encoder = KeyEncoder([], parts, codes, len(distinct))
    return encoder, np.split(ids, np.cumsum(lengths)[:-1]), column


def _is_filterable(schema: JoinSchema, key: JoinKey) -> bool:
    kind = list(schema.scans[key.table].types.values())[key.columns[0]]
    return kind.has_keys_like(schema.link_types[key.link][0])
