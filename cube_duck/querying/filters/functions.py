"""Look up in DuckDB's own list whether a function is scalar, and whether it is repeatable."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass

from duckdb import DuckDBPyConnection as Connection

from cube_duck.database.bind_only import error_in
from cube_duck.database.callers import Caller
from cube_duck.database.names import quote
from cube_duck.errors import UnsupportedSQL, excerpt
from cube_duck.querying.sql.cursor import word_set
from cube_duck.querying.sql.operands import NILADIC

SCALAR, AGGREGATE, UNNESTING, UNKNOWN = "scalar", "aggregate", "unnesting", "unknown"

_WINDOWS = word_set("""
    cume_dist dense_rank fill first_value lag last_value lead nth_value ntile percent_rank rank
    rank_dense row_number""")
# The list lacks what the parser or the binder takes care of. The commonest aggregates are here too,
# which spares most queries from reading it.
_WITHOUT_LOOKUP = {
    **dict.fromkeys(word_set("coalesce extract grouping grouping_id if ifnull lambda try"), SCALAR),
    **dict.fromkeys(["avg", "count", "max", "min", "sum", "within group"], AGGREGATE),
    **dict.fromkeys(_WINDOWS, AGGREGATE),
    **dict.fromkeys(["unnest", "unlist"], UNNESTING),
}
_CLOCK_PREFIXES = ("current_", "localtime", "get_current_")  # DuckDB 1.x marks some as consistent
_BARE_CLOCK = re.compile(r"\b(?:current_date|(?:current_|local)time(?:stamp)?)\b")
_PLAN_ONLY_PREFIX = "__"
_CALL = re.compile(r'(\w+)"?\(')
_SYNTAX = word_set("any cast columns decimal exists row struct try_cast")
_MOST_ARGUMENTS = 6


@dataclass
class _Function:
    built_in: bool = True
    is_volatile: bool = False
    reads_clock: bool = False
    is_aggregate: bool = False
    definition: str = ""  # of a macro


class Functions:
    """DuckDB's list of functions is slow to read, so it is read again only for a new name."""

    def __init__(self) -> None:
        self._known: dict[str, _Function] = {}
        self._unlisted: set[str] = set()  # operators that appear in plans alone, and TEMP macros

    def kind(self, caller: Caller, name: str) -> str:
        if name in _WITHOUT_LOOKUP or name in NILADIC:
            return _WITHOUT_LOOKUP.get(name, SCALAR)
        self._look_up(caller, {name})
        function = self._known.get(name)
        if function and function.is_aggregate:
            return AGGREGATE
        if not function or not function.built_in or "SELECT" in function.definition:
            return _kind_in_plans(caller, name)
        inner = set(_CALL.findall(function.definition)) - {name}
        kinds = {self.kind(caller, called) for called in inner & {*self._known, *_WITHOUT_LOOKUP}}
        return next((kind for kind in (UNNESTING, AGGREGATE) if kind in kinds), SCALAR)

    def are_built_in(self, caller: Caller, names: set[str]) -> bool:
        names = names - _WITHOUT_LOOKUP.keys() - NILADIC
        self._look_up(caller, names)
        return all(name in self._known and self._known[name].built_in for name in names)

    def require_deterministic(self, caller: Caller, names: set[str], text: str) -> None:
        """Refuse volatile functions. The clock is none: it stands still during a query."""
        names = {name.lower() for name in names if not name.startswith(_PLAN_ONLY_PREFIX)}
        self._look_up(caller, names - _WITHOUT_LOOKUP.keys())
        for name in sorted(names):
            if self._known.get(name, _Function()).is_volatile:
                raise UnsupportedSQL(
                    f"Cannot estimate {excerpt(text)}: {name} is not deterministic. "
                    "Put its value in as a literal."
                )

    def are_lasting(self, names: Iterable[str]) -> bool:
        """Tell whether what they give now can be remembered."""
        functions = [self._known.get(name.lower(), _Function()) for name in names]
        return all(function.built_in and not function.reads_clock for function in functions)

    def _look_up(self, caller: Caller, names: set[str]) -> None:
        if names - self._known.keys() - self._unlisted:
            with caller.cursor() as cursor:
                self._known = _read(cursor)
            self._unlisted |= {
                name for name in names - self._known.keys() if not name.isidentifier()
            }


def unrepeatable(connection: Connection, names: set[str]) -> list[str]:
    """Return those functions that are not built in and scalar, or whose results can change."""
    names = {name for name in names if _WITHOUT_LOOKUP.get(name) != SCALAR}
    known = _read(connection) if names else {}
    functions = ((name, known.get(name, _Function(built_in=False))) for name in sorted(names))
    return [
        name
        for name, function in functions
        if not function.built_in
        or function.is_volatile
        or function.reads_clock
        or function.is_aggregate
        or "SELECT" in function.definition
    ]


def called_in(sql: str) -> set[str]:
    """Return the functions that a text calls, if DuckDB has written it."""
    return set(_CALL.findall(sql.lower())) - _SYNTAX


def changeable(connection: Connection, sql: str) -> list[str]:
    """Return the functions in a text, or in its macros, that are volatile or read the clock."""
    known, names = _read(connection), _CALL.findall(sql.lower())
    for name in names:
        inner = _CALL.findall(known.get(name, _Function()).definition.lower())
        names += [called for called in inner if called not in names]
    functions = ((name, known.get(name, _Function())) for name in {*names} - {"error"})
    found = [name for name, function in functions if function.is_volatile or function.reads_clock]
    return sorted({*found, *_BARE_CLOCK.findall(sql.lower())})


def _kind_in_plans(caller: Caller, name: str) -> str:
    """Bind calls of a macro, which may be TEMP or redefined, and see what they become."""
    calls = (
        f"SELECT {quote(name)}({', '.join([argument] * count)})"
        for count in range(_MOST_ARGUMENTS + 1)
        for argument in ("NULL", "1", "'1'")
    )
    plans = [plan for plan in caller.plans(list(calls)) if not error_in(plan)]
    for plan in plans:
        if "JOIN" in plan or "CROSS_PRODUCT" in plan:  # what its subquery does is its own affair
            return SCALAR
        if "LOGICAL_UNNEST" in plan or "LOGICAL_AGGREGATE" in plan:
            return UNNESTING if "LOGICAL_UNNEST" in plan else AGGREGATE
    return SCALAR if plans else UNKNOWN


def _read(connection: Connection) -> dict[str, _Function]:
    rows = connection.execute(
        """SELECT lower(function_name), internal, stability, len(parameters),
                  function_type, macro_definition
           FROM duckdb_functions() WHERE function_type IN ('scalar', 'macro', 'aggregate')"""
    ).fetchall()
    known: dict[str, _Function] = {}
    for name, internal, stability, arity, kind, definition in rows:
        function = known.setdefault(name, _Function())
        function.built_in &= internal
        function.is_aggregate |= kind == "aggregate"
        function.definition += definition or ""
        function.is_volatile |= stability == "VOLATILE"
        # With arguments, "consistent within a query" only means that the time zone matters.
        function.reads_clock |= name == "age" or name.startswith(_CLOCK_PREFIXES)
        function.reads_clock |= stability == "CONSISTENT_WITHIN_QUERY" and not arity
    return known
