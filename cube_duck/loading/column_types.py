"""Give columns of text their types, judged on every row."""

from __future__ import annotations

from collections.abc import Collection, Sequence

from duckdb import DuckDBPyConnection as Connection

from cube_duck.database.catalog import describe
from cube_duck.database.connection import scalar
from cube_duck.database.names import quote, quote_text
from cube_duck.errors import LoadError
from cube_duck.learning.scanning.tables import resolve_columns
from cube_duck.loading.readings import DATE_READINGS, READINGS, Reading, Rivals
from cube_duck.loading.settings import TYPED, Note, ReadSettings

# These mean NULL among numbers or dates. Among text they are text: NA is Namibia.
_MISSING = "('na', 'n/a', '#n/a', '?', '-', '.', 'null', 'none', '\\n')"
_OCTET = r"(25[0-5]|2[0-4]\d|1?\d?\d)"
# Columns of nothing but phone numbers, of IP addresses, or of one letter that is no truth value.
_NO_NUMBERS = (r"\+\d{7,}", rf"{_OCTET}(\.{_OCTET}){{3}}", "[fF]", "[tT]", "(?i:no)")
_AMOUNT = r"[-+(]?(\p{Sc} ?-?\d[\d,.]*|\d[\d,. ]*(\p{Sc}|%))\)?"
_VALUES = "temp.main.cube_duck_values"
_WITH_SPACES = "' ' || chr(9) || chr(160)"
_CONVENTIONS = {
    ".": ("--decimal '.'", "a decimal point"),
    ",": ("--decimal ','", "a decimal comma"),
    "dmy": ("--date-order dmy", "the day first"),
    "mdy": ("--date-order mdy", "the month first"),
}


class TypeFinder:
    def __init__(
        self, connection: Connection, rows: str, settings: ReadSettings, note: Note
    ) -> None:
        self._connection = connection
        self._rows = rows
        self._settings = settings
        self._note = note
        self._shown: set[str] = set()  # the conventions that some column leaves no doubt about

    def typed_query(self, delimiters: Collection[str] = ",", strings: Sequence[str] = ()) -> str:
        """Write a query that gives each column its type.

        `strings` are columns that the file marks as text, which can only turn into dates.
        """
        declared = describe(self._connection, self._rows)
        as_text = resolve_columns(self._settings.text, list(declared), "The file")
        found = {
            name: self._readings(name, DATE_READINGS if name in strings else READINGS)
            if kind == "VARCHAR" and name not in as_text
            else []
            for name, kind in declared.items()
        }
        self._connection.execute(f"DROP TABLE IF EXISTS {_VALUES}")
        self._doubt_commas(found, delimiters)
        values, columns = [], []
        for number, (name, readings) in enumerate(found.items()):
            if readings:
                reading = self._choose(name, readings, delimiters)
                values.append(f"{self._cleaned(name)} AS v{number}")
                columns.append(f"{reading.applied_to(f'v{number}')} AS {quote(name)}")
            else:
                is_final = declared[name] != "VARCHAR" or name in strings
                values.append(f"{quote(name) if is_final else self._text(name)} AS v{number}")
                columns.append(f"v{number} AS {quote(name)}")
        return f"SELECT {', '.join(columns)} FROM (SELECT {', '.join(values)} FROM {self._rows})"

    def _trimmed(self, name: str) -> str:
        return f"trim({quote(name)}, {_WITH_SPACES})"

    def _unless_null(self, name: str, value: str, also: str = "false") -> str:
        nulls = ", ".join(map(quote_text, ("", *self._settings.nulls)))
        return f"CASE WHEN NOT ({self._trimmed(name)} IN ({nulls}) OR {also}) THEN {value} END"

    def _cleaned(self, name: str) -> str:
        trimmed = self._trimmed(name)
        return self._unless_null(name, trimmed, f"lower({trimmed}) IN {_MISSING}")

    def _text(self, name: str) -> str:
        """Write how to read a text column.

        Spaces around most values are padding. Around a few, they are part of the text.
        """
        padded = f"avg(({quote(name)} <> {self._trimmed(name)})::INTEGER)"
        query = f"SELECT coalesce({padded}, 0) > 0.5 FROM {self._rows} WHERE {quote(name)} <> ''"
        if not scalar(self._connection, query):
            return self._unless_null(name, f"ltrim({quote(name)}, '{TYPED}')")
        self._note(f"{name}: trimmed the spaces around its values")
        return self._unless_null(name, self._trimmed(name))

    def _readings(self, name: str, candidates: Sequence[Rivals]) -> list[Reading]:
        """Return the ways to read a column: none for text, one, or two that disagree."""
        self._connection.execute(
            f"CREATE OR REPLACE TEMP TABLE {_VALUES} AS SELECT {self._cleaned(name)} AS v "
            f"FROM (SELECT DISTINCT {quote(name)} FROM {self._rows}) WHERE v IS NOT NULL"
        )
        for pattern in _NO_NUMBERS:
            if self._example(f"NOT regexp_full_match(v, '{pattern}')") is None:
                return []
        for rivals in candidates:
            if fitting := self._fitting(rivals):
                self._shown.update(reading.convention for reading in fitting if len(fitting) == 1)
                self._note_missing(name)
                return fitting
        self._note_near_miss(name)
        return []

    def _fitting(self, rivals: Rivals) -> list[Reading]:
        """Return those of some rival readings that fit every value; one, if they all agree."""
        fitting = [reading for types in rivals if (reading := self._narrowest(types))]
        if [reading.convention for reading in fitting] == [","] and self._settings.decimal == ".":
            return []
        if len(fitting) == 2 and self._example(f"{fitting[0].value} <> {fitting[1].value}") is None:
            return [Reading(fitting[0].type, fitting[0].value)]
        return fitting

    def _doubt_commas(self, found: dict[str, list[Reading]], delimiters: Collection[str]) -> None:
        """Decide whether decimal commas are really lists.

        Beside numbers with a point, `"1,2"` in a file of commas is more likely a list.
        """
        commas = [
            name for name, readings in found.items() if [r.convention for r in readings] == [","]
        ]
        points = [
            name for name, readings in found.items() if any(r.convention == "." for r in readings)
        ]
        has_point = any(self._has(name, "^[^,\x02]*[.][^,]*$") for name in points if commas)
        are_lists = has_point and {*delimiters} == {","} and not self._settings.decimal
        for name in commas if are_lists else ():
            found[name] = []
            self._shown.discard(",")
            self._note(f"{name}: kept as text; --decimal ',' reads its commas as decimal")

    def _has(self, name: str, pattern: str) -> bool:
        query = f"SELECT bool_or(regexp_matches({quote(name)}, '{pattern}')) FROM {self._rows}"
        return bool(scalar(self._connection, query))

    def _narrowest(self, types: Sequence[Reading]) -> Reading | None:
        return next((r for r in types if self._example(f"({r.value}) IS NULL") is None), None)

    def _choose(self, name: str, readings: list[Reading], delimiters: Collection[str]) -> Reading:
        chosen = self._likely(name, {reading.convention for reading in readings}, delimiters)
        if len(readings) > 1 and len(chosen) != 1:
            example = scalar(
                self._connection,
                f"SELECT min(v) FROM (SELECT {self._cleaned(name)} AS v FROM {self._rows}) "
                f"WHERE {readings[0].value} <> {readings[1].value}",
            )
            flags, meanings = zip(*(_CONVENTIONS[r.convention] for r in readings), strict=True)
            raise LoadError(
                f"Column {name!r} is ambiguous: {example!r} could have {' or '.join(meanings)}. "
                f"Pass {' or '.join(flags)}."
            )
        [reading] = [r for r in readings if len(readings) == 1 or r.convention in chosen]
        if reading.convention in (",", "dmy", "mdy") or (
            len(readings) > 1 and self._has(name, ",")
        ):
            self._note(f"{name}: read with {_CONVENTIONS[reading.convention][1]}")
        return reading

    def _likely(self, name: str, conventions: set[str], delimiters: Collection[str]) -> set[str]:
        """Return the conventions that the settings, or else the other columns, speak for."""
        chosen = conventions & {self._settings.decimal, self._settings.date_order}
        shown = conventions & self._shown
        if chosen or "." not in conventions:
            return chosen or shown
        # Another column's mark counts only if it changes nothing, or the delimiter agrees.
        if "," in shown:
            return {","} if shown == {","} and ";" in delimiters else set()
        if shown:
            return {"."} if {*delimiters} == {","} or not self._has(name, ",") else set()
        return {"."} if ";" not in delimiters and not self._has(name, ",") else set()

    def _note_missing(self, name: str) -> None:
        marks = self._connection.execute(
            f"SELECT mark, count(*) FROM (SELECT {self._trimmed(name)} AS mark FROM {self._rows}) "
            f"WHERE lower(mark) IN {_MISSING} GROUP BY mark ORDER BY mark"
        ).fetchall()
        for mark, rows in marks:
            self._note(f"{name}: {mark!r} is NULL in {rows:,} row(s)")

    def _note_near_miss(self, name: str) -> None:
        """Say why a column that is mostly numbers, or amounts, has stayed text."""
        is_number = f"TRY_CAST(ltrim(v, '{TYPED}') AS DOUBLE) IS NOT NULL"
        is_amount = f"regexp_full_match(v, '{_AMOUNT}')"
        if (odd_one := self._example(f"NOT {is_number}")) and self._holds_mostly(is_number):
            self._note(
                f"{name}: kept as text because of {odd_one!r:.60}; --null can make that NULL"
            )
        elif self._holds_mostly(is_amount):
            self._note(
                f"{name}: kept as text because of the unit in {self._example(is_amount)!r:.60}; "
                "a view can take that off and cast the rest"
            )

    def _holds_mostly(self, condition: str) -> bool:
        query = f"SELECT avg(({condition})::INTEGER) > 0.5 FROM {_VALUES}"
        return bool(scalar(self._connection, query))

    def _example(self, condition: str) -> str | None:
        rows = self._connection.execute(
            f"SELECT v FROM {_VALUES} WHERE {condition} LIMIT 1"
        ).fetchall()
        return str(rows[0][0]) if rows else None
