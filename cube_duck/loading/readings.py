"""List the ways to read a column of text as another type, each as SQL over the value `v`."""

from __future__ import annotations

import re
from dataclasses import dataclass

from cube_duck.loading.settings import TYPED

_GROUPERS = "\u00a0\u202f\u2019''"  # no-break spaces and apostrophes, as SQL text
_CLOCKS = (" %H:%M", " %H:%M:%S", " %H:%M:%S.%f", " %I:%M %p", " %I:%M:%S %p")
_CLOCK = r"\d\d?:\d\d(:\d\d(\.\d{1,6})?)?"
_ZONE = r"(Z| ?[-+]\d\d(:?\d\d)?| (UTC|GMT)| \pL+/[\pL_/]+)"
_ISO_DATE = r"\d{4}-\d\d?-\d\d?"


@dataclass(frozen=True)
class Reading:
    type: str
    value: str  # NULL where the text cannot be read this way
    convention: str = ""  # the setting that picks it, if it has a rival

    def applied_to(self, column: str) -> str:
        return re.sub(r"\bv\b", column, self.value)


def _matching(pattern: str, value: str, text: str = "v") -> str:
    return f"CASE WHEN regexp_full_match({text}, '{pattern}') THEN {value} END"


def _cast(kind: str, pattern: str, text: str = "v") -> Reading:
    return Reading(kind, _matching(pattern, f"TRY_CAST({text} AS {kind})"))


def _numbers(point: str, grouper: str) -> list[Reading]:
    """Return the ways to read text as numbers.

    A leading zero marks a code such as 007, so it makes no number.
    """
    whole = rf"(0|[1-9]\d*|[1-9]\d{{0,2}}([{grouper}{_GROUPERS}]\d{{3}})+)"
    real = rf"({whole}([{point}]\d*)?|[{point}]\d+)([eE][-+]?\d+)?|(?i:nan|inf|infinity)"
    plain = f"translate(v, '\u2212{point}{grouper}{_GROUPERS}', '-.')"
    *integers, double = (
        Reading(kind, _matching(f"[-+\u2212]?({digits})", f"TRY_CAST({plain} AS {kind})"), point)
        for kind, digits in (("BIGINT", whole), ("HUGEINT", whole), ("DOUBLE", real))
    )
    typed = _matching(f"{TYPED}.*", "TRY_CAST(v[2:] AS DOUBLE)")
    return [*integers, Reading("DOUBLE", f"coalesce({double.value}, {typed})", point)]


def _dates(convention: str, shape: str, *days: str) -> list[Reading]:
    def parsed(clocks: tuple[str, ...]) -> str:
        formats = ", ".join(f"'{day}{clock}'" for day in days for clock in clocks)
        return _matching(f"{shape}( .*)?", f"try_strptime(v, [{formats}])")

    return [
        Reading("DATE", f"CAST({parsed(('',))} AS DATE)", convention),
        Reading("TIMESTAMP", parsed(("", *_CLOCKS)), convention),
    ]


_NUMERIC_DATE = r"\d\d?[-/.]\d\d?[-/.]\d{4}"

# Rival conventions, each with its types from narrow to wide.
Rivals = list[list[Reading]]

DATE_READINGS: list[Rivals] = [
    [
        [
            _cast("DATE", f"{_ISO_DATE}|-?infinity"),
            _cast("TIMESTAMP", f"{_ISO_DATE}([ T]{_CLOCK})?|-?infinity"),
            _cast("TIMESTAMP_NS", rf"{_ISO_DATE}([ T]{_CLOCK}\d{{0,3}})?"),
            _cast("TIMESTAMPTZ", rf"{_ISO_DATE}[ T]{_CLOCK}\d{{0,3}}{_ZONE}"),
        ]
    ],
    [[_cast("TIME", _CLOCK)]],
    [
        _dates("dmy", _NUMERIC_DATE, "%d/%m/%Y", "%d-%m-%Y", "%d.%m.%Y"),
        _dates("mdy", _NUMERIC_DATE, "%m/%d/%Y", "%m-%d-%Y"),
    ],
    [_dates("", r"\d{4}[/.]\d\d?[/.]\d\d?", "%Y/%m/%d", "%Y.%m.%d")],
    [_dates("", r"\d\d?[- ]\pL+[- ]\d{4}", "%d %b %Y", "%d-%b-%Y", "%d %B %Y")],
    [_dates("", r"\pL+ \d\d?, \d{4}", "%b %d, %Y", "%B %d, %Y")],
]
READINGS: list[Rivals] = [
    [_numbers(".", ","), _numbers(",", ".")],
    [[_cast("BOOLEAN", "(?i:true|false)"), _cast("BOOLEAN", "(?i:true|false|t|f|yes|no)")]],
    *DATE_READINGS,
]
