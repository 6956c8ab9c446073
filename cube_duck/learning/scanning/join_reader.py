"""Read the tables of a join, and number their keys. The join itself is never run."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from duckdb import DuckDBPyConnection as Connection

from cube_duck.database.connection import arrow_table
from cube_duck.database.types import ColumnType
from cube_duck.database.values import Values
from cube_duck.learning.scanning.counting import changed_meanwhile, encode, read_batches
from cube_duck.learning.scanning.encoding import NONE_MISSED, ColumnEncoder, Encoder, MissedValues
from cube_duck.learning.scanning.join_keys import JoinSchema
from cube_duck.learning.scanning.marginals import kept_values, summarise
from cube_duck.learning.scanning.reader import SampledTable, column_encoders
from cube_duck.model.joins.schema import JoinKey
from cube_duck.model.marginal import Marginal, as_keys
from cube_duck.model.sample import ABSENT, pieces_at
from cube_duck.model.table import Column
from cube_duck.support.lazy import pa
from cube_duck.support.memory import release_freed_memory

_LEAST_AGREEMENT = 1e-4  # the chance that two rows have the same text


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


@dataclass(frozen=True, eq=False)
class NumberedKeys:
    """The keys of each link are numbered in sorted order. `rows` has an item for each key."""

    schema: JoinSchema
    encoders: tuple[KeyEncoder, ...]
    rows: tuple[np.ndarray, ...]  # the whole table's rows with each id
    link_values: tuple[Column | None, ...]  # for each link, its distinct keys; None if composite

    def of_link(self, link: int) -> list[int]:
        return [number for number, key in enumerate(self.schema.keys) if key.link == link]

    def in_table(self, table: int) -> list[int]:
        return [number for number, key in enumerate(self.schema.keys) if key.table == table]

    def filterable(self, link: int) -> tuple[int, ...]:
        """Return the keys whose columns order their values as their link does."""
        keys = self.of_link(link) if self.link_values[link] else ()
        return tuple(key for key in keys if _is_filterable(self.schema, self.schema.keys[key]))


@dataclass(frozen=True, eq=False)
class KeyedSample:
    """This is a sample of one of a join's tables, or of its new rows, with their keys' ids."""

    connection: Connection
    table: SampledTable
    key_ids: Mapping[int, np.ndarray]  # ABSENT for NULL

    def all_rows(
        self, keys: NumberedKeys, key: int, wanted: Sequence[int] = ()
    ) -> Iterator[tuple[np.ndarray, list[np.ndarray]]]:
        """Yield a key's id and the pieces of some columns, for every row that was sampled from."""
        sample = self.table.sample
        columns = [sample.columns[number] for number in wanted]
        if sample.is_whole:
            pairs = zip(columns, wanted, strict=True)
            yield self.key_ids[key], [pieces_at(c.marginal, sample.ranks[n]) for c, n in pairs]
            return
        encoders: list[Encoder] = [keys.encoders[key], *column_encoders(columns, None)]
        for batch in read_batches(self.connection, encoders, self.table.scan.sql):
            (ids, *pieces), _ = encode(encoders, batch)
            yield ids, pieces

    def telling_columns(self, keys: NumberedKeys, of_keys: Iterable[int]) -> list[int]:
        """Return the columns but those of some keys, and free text, whose values are mere names."""
        named = {column for key in of_keys for column in keys.schema.keys[key].columns}
        return [
            number
            for number, column in enumerate(self.table.sample.columns)
            if number not in named
            and (column.type != "VARCHAR" or column.marginal.agreement > _LEAST_AGREEMENT)
        ]

    def rows_by_id(self, keys: NumberedKeys, key: int) -> np.ndarray:
        size = len(keys.rows[key])
        found = (ids[ids != ABSENT] for ids, _ in self.all_rows(keys, key))
        return np.sum([np.bincount(ids, minlength=size) for ids in found], 0)


def number_keys(connection: Connection, schema: JoinSchema) -> NumberedKeys:
    """Number the keys of each link, and count their rows in each table."""
    encoders, key_rows, link_values = {}, {}, []
    for link, types in enumerate(schema.link_types):
        keys = {number: key for number, key in enumerate(schema.keys) if key.link == link}
        counted = [_count_keys(connection, schema, key) for key in keys.values()]
        encoder, ids, values = _number_keys([columns[:-1] for columns in counted], types)
        for (number, key), columns, numbers in zip(keys.items(), counted, ids, strict=True):
            encoders[number] = replace(encoder, sql=_exports(schema, key))
            has_key = numbers != ABSENT
            rows = np.bincount(numbers[has_key], columns[-1].to_numpy()[has_key], encoder.size)
            key_rows[number] = rows.astype(np.int64)
        link_values.append(values)
    order = sorted(encoders)
    return NumberedKeys(
        schema,
        tuple(encoders[n] for n in order),
        tuple(key_rows[n] for n in order),
        tuple(link_values),
    )


def draw_keyed(
    connection: Connection, keys: NumberedKeys, table: int, draw: Callable[..., SampledTable]
) -> KeyedSample:
    """Draw a table's sample with its keys. `draw` is `draw_sample` with all but its `extras`."""
    encoders = {key: keys.encoders[key] for key in keys.in_table(table)}
    sampled, ids = draw(extras=[sql for of_key in encoders.values() for sql in of_key.sql]), {}
    for key, encoder in encoders.items():
        ids[key], _ = encoder.encode([sampled.extras.pop(0).combine_chunks() for _ in encoder.sql])
    release_freed_memory()
    return KeyedSample(connection, sampled, ids)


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
