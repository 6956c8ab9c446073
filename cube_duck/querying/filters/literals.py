"""Find where a constant falls among a column's keys, under DuckDB's rules for comparing them.

A *position* is the pair of cuts around the values that equal the constant. They coincide when
no value can, as for 2.5 among integers. Every function here returns None when it is not sure,
and the caller then asks DuckDB.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from datetime import datetime, timedelta
from functools import lru_cache, partial

import numpy as np

from cube_duck.database.types import (
    EXACT_NUMBERS,
    INSTANTS,
    NANOSECONDS,
    NUMBERS,
    ColumnType,
    Family,
    find_type,
    float_key,
    key_as_float,
)
from cube_duck.model.region import Cut, Key, after, before
from cube_duck.querying.filters.collations import PAST_ALL_TEXT

Position = tuple[Cut, Cut]
Reader = Callable[[str], Position | None]

_PLAIN_NUMBER = re.compile(r"(-?[0-9]{1,18})(?:\.([0-9]{1,18}))?")
_SCIENTIFIC_NUMBER = re.compile(r"-?[0-9]+(?:\.[0-9]*)?[eE][+-]?[0-9]{1,2}")
_ISO_INSTANT = re.compile(r"'\d{4}-\d\d-\d\d(?:[ T]\d\d:\d\d:\d\d(?:\.\d{3}|\.\d{6})?)?'", re.ASCII)
_PREFIX_PATTERN = re.compile("'[^%_]*%'")
_EPOCH = datetime(1970, 1, 1)
_MICROSECOND = timedelta(microseconds=1)
# DuckDB divides a decimal's digits by a power of ten. That is correctly rounded only while both
# fit the float's significand.
_EXACT_DIGITS = {"FLOAT": 7, "DOUBLE": 15}
_WIDEST_DECIMAL = 38


@lru_cache(maxsize=256)
def literal_reader(kind: ColumnType, cast: str) -> Reader:
    """Return what reads literals that have this cast, if any, for a column of this type."""
    if cast:
        written_as = find_type(cast)
        if written_as is None or written_as.family is Family.ENUM:
            return _unsure
        is_kept = type_to_compare_as(kind, written_as) is written_as
        return (
            partial(_read_cast, kind, written_as, literal_reader(written_as, ""))
            if is_kept
            else _unsure
        )
    if kind.family in (Family.DATE, Family.TIMESTAMP):
        return partial(_read_instant, NANOSECONDS[kind.unit], kind.infinity)
    if kind.family in EXACT_NUMBERS:
        return partial(_read_exact_number, 10**kind.scale)
    if kind.family is Family.FLOAT:
        return partial(_read_float, kind.sql)
    if kind.family is Family.BOOLEAN:
        return {"FALSE": at(0), "TRUE": at(1)}.get
    return _read_text if kind.family in (Family.TEXT, Family.ENUM) else _unsure


def read_prefix(pattern: str) -> Position | None:
    """Return the texts that a LIKE pattern matches, if it ends in its only wildcard."""
    if not _PREFIX_PATTERN.fullmatch(pattern):
        return None
    prefix = pattern[1:-2].replace("''", "'")
    return before(prefix), before(prefix + PAST_ALL_TEXT)


def type_to_compare_as(kind: ColumnType, constant: ColumnType) -> ColumnType:
    """Return the type that DuckDB casts a constant to, where that cast can round or shift it."""
    if kind.family is Family.FLOAT and constant.family in EXACT_NUMBERS:
        return kind
    if kind.family is Family.TIMESTAMPTZ and constant.sql in ("DATE", "TIMESTAMP"):
        return kind
    return constant


def may_lose_digits(kind: ColumnType, constants: ColumnType) -> bool:
    """Tell whether DuckDB may give up digits after the point, to fit all values in one decimal."""
    if Family.DECIMAL not in (kind.family, constants.family):
        return False
    whole = max(side.digits - side.scale for side in (kind, constants))
    return whole + max(kind.scale, constants.scale) >= _WIDEST_DECIMAL


def position_of(kind: ColumnType, constant: ColumnType, key: Key) -> Position | None:
    """Return the position of a value of another type, given as its key."""
    families = {kind.family, constant.family}
    if Family.ENUM in families:  # against text it compares as text, else in declared order
        return at(key) if constant.family is Family.TEXT else None
    if kind == constant or families == {Family.FLOAT}:
        return at(key)
    if families <= EXACT_NUMBERS:
        return _at_ratio(key * 10**kind.scale, 10**constant.scale)
    if kind.family is Family.INTEGER and constant.sql == "DOUBLE":
        value = key_as_float(key)  # beyond 2^53, several integers equal one double
        return _at_ratio(*value.as_integer_ratio()) if abs(value) < 2**53 else None
    if families <= INSTANTS - {Family.TIMESTAMPTZ} and abs(key) < constant.infinity:
        ratio = key * NANOSECONDS[constant.unit], NANOSECONDS[kind.unit]
        return _at_ratio(*ratio) if abs(ratio[0] // ratio[1]) < kind.infinity else None
    return None


def at(key: Key) -> Position:
    return (1, key, 0), (1, key, 1)  # `before` and `after`, without two calls per literal


def _at_ratio(numerator: int, denominator: int) -> Position:
    key, remainder = divmod(numerator, denominator)
    return (after(key), after(key)) if remainder else at(key)


def _unsure(text: str) -> None:
    return None


def _read_text(text: str) -> Position | None:
    return at(text[1:-1].replace("''", "'")) if text[0] == "'" else None


def _read_exact_number(steps_per_unit: int, text: str) -> Position | None:
    if text.isdigit() and text.isascii() and len(text) <= 18:
        return at(int(text) * steps_per_unit)
    match = _PLAIN_NUMBER.fullmatch(text)
    if not match:
        return None
    whole, fraction = match.groups("")
    return _at_ratio(int(whole + fraction) * steps_per_unit, 10 ** len(fraction))


def _read_float(type_name: str, text: str) -> Position | None:
    if match := _PLAIN_NUMBER.fullmatch(text):
        if len(text) - (text[0] == "-") - bool(match[2]) > _EXACT_DIGITS[type_name]:
            return None
        return at(float_key(float(text) if type_name == "DOUBLE" else float(np.float32(text))))
    if _SCIENTIFIC_NUMBER.fullmatch(text) and math.isfinite(value := float(text)):
        return at(float_key(value))
    return None


def _read_instant(step_nanoseconds: int, infinity: int, text: str) -> Position | None:
    if not _ISO_INSTANT.fullmatch(text):
        return None
    try:
        microseconds = (datetime.fromisoformat(text[1:-1]) - _EPOCH) // _MICROSECOND
    except ValueError:
        return None
    key, rounded_off = divmod(microseconds * 1_000, step_nanoseconds)
    return None if rounded_off or abs(key) >= infinity else at(key)


def _read_cast(
    kind: ColumnType, written_as: ColumnType, read: Reader, text: str
) -> Position | None:
    if text[0] != "'" or (written_as.sql == "FLOAT" and "e" in text.lower()):
        return None  # a bare number with an exponent is a DOUBLE, so the reader would not round it
    found = read(text if written_as.unit or written_as.family not in NUMBERS else text[1:-1])
    if not found or found[0] == found[1]:  # the cast would round it
        return None
    return found if kind is written_as else position_of(kind, written_as, found[0][1])
