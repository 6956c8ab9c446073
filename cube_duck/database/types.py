"""Describe the supported column types, and turn their values into keys and back into text.

Text, ENUM and UUID keys are strings, in byte order. Every other key is an integer: the value
counted in the type's smallest step or, for floats, its bits arranged to sort as DuckDB sorts.
"""

from __future__ import annotations

import math
import re
import struct
from dataclasses import dataclass
from enum import Enum, auto
from functools import lru_cache

import numpy as np

from cube_duck.database.connection import scalar, scratch
from cube_duck.model.region import Key


class Family(Enum):
    INTEGER = auto()
    DECIMAL = auto()
    FLOAT = auto()
    BOOLEAN = auto()
    DATE = auto()
    TIME = auto()
    TIMESTAMP = auto()
    TIMESTAMPTZ = auto()
    TEXT = auto()
    ENUM = auto()
    UUID = auto()
    INTERVAL = auto()


EXACT_NUMBERS = frozenset({Family.INTEGER, Family.DECIMAL})
NUMBERS = EXACT_NUMBERS | {Family.FLOAT}
INSTANTS = frozenset({Family.DATE, Family.TIMESTAMP, Family.TIMESTAMPTZ})
TEXTS = frozenset({Family.TEXT, Family.ENUM, Family.UUID})

MAX_TEXT_BYTES = 4_096
NANOSECONDS = {"D": 86_400 * 10**9, "s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}
_DAY = 86_400 * 10**6
_MICROSECONDS = {
    "year": 360 * _DAY,
    "month": 30 * _DAY,
    "day": _DAY,
    "hour": _DAY // 24,
    "minute": 60 * 10**6,
    "microsecond": 1,
}
_SIGN_FREE_BITS = 2**63 - 1
_NAN_KEY = 0x7FF8 << 48
_DECIMAL = re.compile(r"DECIMAL\((\d\d?),(\d\d?)\)")
_ENUM = re.compile(r"ENUM\('(?:[^']|'')*'(?:, '(?:[^']|'')*')*\)")


@dataclass(frozen=True)
class ColumnType:
    sql: str
    family: Family
    digits: int = 0  # of an exact number, in all
    scale: int = 0  # of an exact number, after the point
    unit: str = ""  # of a date or time, as numpy names it

    @property
    def is_wide(self) -> bool:
        """Tell whether keys can exceed 64 bits."""
        return self.digits > (18 if self.family is Family.DECIMAL else 19)

    @property
    def infinity(self) -> int:
        return 2**31 - 1 if self.family is Family.DATE else 2**63 - 1

    def has_keys_like(self, other: ColumnType) -> bool:
        """Tell whether equal values of the two types have equal keys."""
        if self.family in TEXTS or other.family in TEXTS:
            return self.family in TEXTS and other.family in TEXTS
        return (self.family, self.scale, self.unit) == (other.family, other.scale, other.unit)

    def ordered_sql(self, value: str) -> str:
        """Return the value in a form that DuckDB sorts and groups as its key."""
        if self.family in TEXTS:
            return f'(CAST({value} AS VARCHAR) COLLATE "binary")'
        return value

    def export_sql(self, value: str) -> str:
        """Return the value in a form that Arrow carries without loss."""
        if self.family is Family.DECIMAL:
            value = f"replace(CAST({value} AS VARCHAR), '.', '')"
        if self.family in TEXTS or self.is_wide:
            return f"CAST({value} AS VARCHAR)"
        if self.family is Family.FLOAT:
            return f"CAST({value} AS DOUBLE)"
        if self.family is Family.INTERVAL:  # which compare as if each month had 30 days
            parts = (
                f"datepart('{part}', {value})::HUGEINT * {n}" for part, n in _MICROSECONDS.items()
            )
            length = f"least(greatest({' + '.join(parts)}, -{_SIGN_FREE_BITS}), {_SIGN_FREE_BITS})"
            return f"if({value} IS NULL, NULL, {length})::BIGINT"
        return value if self.unit else f"CAST({value} AS BIGINT)"

    def text(self, key: Key) -> str:
        """Return text that DuckDB casts to the value with this key."""
        if self.family is Family.FLOAT:
            return repr(key_as_float(key))
        if self.family is Family.BOOLEAN:
            return "true" if key else "false"
        if self.scale:
            whole, fraction = divmod(abs(key), 10**self.scale)
            return f"{'-' if key < 0 else ''}{whole}.{fraction:0{self.scale}}"
        if self.family is Family.TIME:
            seconds, fraction = divmod(key * NANOSECONDS[self.unit], 10**9)
            clock = f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}"
            return _without_trailing_zeros(f"{clock}.{fraction:09}")
        if self.family in INSTANTS:
            if abs(key) >= self.infinity:
                return "infinity" if key > 0 else "-infinity"
            instant = str(np.array(key).astype(f"datetime64[{self.unit}]")).replace("T", " ")
            zone = "+00" if self.family is Family.TIMESTAMPTZ else ""
            return _without_trailing_zeros(instant) + zone
        return f"{key} microseconds" if self.family is Family.INTERVAL else str(key)


_INTEGER_DIGITS = {
    "TINYINT": 3,
    "SMALLINT": 5,
    "INTEGER": 10,
    "BIGINT": 19,
    "HUGEINT": 39,
    "UTINYINT": 3,
    "USMALLINT": 5,
    "UINTEGER": 10,
    "UBIGINT": 20,
    "UHUGEINT": 39,
}
_PLAIN_TYPES = [
    *(ColumnType(name, Family.INTEGER, digits) for name, digits in _INTEGER_DIGITS.items()),
    ColumnType("FLOAT", Family.FLOAT),
    ColumnType("DOUBLE", Family.FLOAT),
    ColumnType("BOOLEAN", Family.BOOLEAN),
    ColumnType("DATE", Family.DATE, unit="D"),
    ColumnType("TIME", Family.TIME, unit="us"),
    ColumnType("TIMESTAMP_S", Family.TIMESTAMP, unit="s"),
    ColumnType("TIMESTAMP_MS", Family.TIMESTAMP, unit="ms"),
    ColumnType("TIMESTAMP", Family.TIMESTAMP, unit="us"),
    ColumnType("TIMESTAMP_NS", Family.TIMESTAMP, unit="ns"),
    ColumnType("TIMESTAMP WITH TIME ZONE", Family.TIMESTAMPTZ, unit="us"),
    ColumnType("VARCHAR", Family.TEXT),
    ColumnType("UUID", Family.UUID),
    ColumnType("INTERVAL", Family.INTERVAL),
]
_BY_NAME = {plain.sql: plain for plain in _PLAIN_TYPES}


@lru_cache(maxsize=256)
def find_type(sql: str) -> ColumnType | None:
    """Return the type that DESCRIBE spells this way, if it is supported.

    Only text that passes here is ever put into SQL as a type, so a stored model cannot inject any.
    """
    if match := _DECIMAL.fullmatch(sql):
        return ColumnType(sql, Family.DECIMAL, int(match[1]), int(match[2]))
    if _ENUM.fullmatch(sql):
        return ColumnType(sql, Family.ENUM)
    return _BY_NAME.get(sql)


def column_type(sql: str) -> ColumnType:
    """Return a type that is known to be supported."""
    found = find_type(sql)
    if found is None:
        raise ValueError(f"unsupported type {sql!r}")
    return found


@lru_cache(maxsize=256)
def listed_type(types: frozenset[str]) -> ColumnType:
    """Return the type that DuckDB gives a list of values of these types."""
    nulls = ", ".join(sorted(f"CAST(NULL AS {column_type(name).sql})" for name in types))
    with scratch() as connection:
        return column_type(scalar(connection, f"SELECT typeof([{nulls}][1])"))


def float_key(value: float) -> int:
    """Return a float's key, so that -inf < numbers < inf < NaN, with one zero and one NaN."""
    if math.isnan(value):
        return _NAN_KEY
    bits: int = struct.unpack("q", struct.pack("d", value))[0]
    return bits if bits >= 0 else -(bits & _SIGN_FREE_BITS)


def float_keys(values: np.ndarray) -> np.ndarray:
    keys = np.abs(values).view(np.int64)
    return np.where(np.isnan(values), _NAN_KEY, np.where(values < 0, -keys, keys))


def key_as_float(key: int) -> float:
    return math.copysign(struct.unpack("d", struct.pack("q", abs(key)))[0], key)


def _without_trailing_zeros(text: str) -> str:
    return text.rstrip("0").rstrip(".") if "." in text else text
