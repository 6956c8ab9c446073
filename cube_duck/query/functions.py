"""Which functions give the same result every time."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass

from cube_duck.database.callers import Caller
from cube_duck.errors import UnsupportedSQL, excerpt
from cube_duck.query.mentions import RESERVED, SPECIAL_FORMS

_CLOCK_PREFIXES = ("current_", "localtime", "get_current_")  # DuckDB 1.x marks some as consistent
_PLAN_ONLY_PREFIX = "__"
_PLAIN_AGGREGATES = ("avg", "count", "max", "min", "sum")
_CALL = re.compile(r"(\w+)\(")


@dataclass
class _Function:
    built_in: bool = True
    is_volatile: bool = False
    reads_clock: bool = False
    is_aggregate: bool = False
    calls: frozenset[str] = frozenset()  # of a macro, outside its subqueries


class Functions:
    """DuckDB's function list, which is slow to read, so it is read again only for a new name."""

    def __init__(self) -> None:
        self._known: dict[str, _Function] = {}
        self._unlisted: set[str] = set()  # operators that appear in plans alone, and TEMP macros

    def check(self, caller: Caller, names: set[str], text: str) -> bool:
        """For names as they were written. Returns whether all are built in."""
        names = names - SPECIAL_FORMS - set(_PLAIN_AGGREGATES)
        self.require_deterministic(caller, names, text)
        return all(name in self._known and self._known[name].built_in for name in names)

    def require_deterministic(self, caller: Caller, names: set[str], text: str) -> None:
        """The clock counts as deterministic: it stands still during a query."""
        names = {name.lower() for name in names if not name.startswith(_PLAN_ONLY_PREFIX)}
        if names - self._known.keys() - self._unlisted:
            self._known = _read(caller)
            self._unlisted |= {
                name for name in names - self._known.keys() if not name.isidentifier()
            }
        for name in sorted(names):
            if self._known.get(name, _Function()).is_volatile:
                raise UnsupportedSQL(
                    f"Cannot estimate {excerpt(text)}: {name} is not deterministic. "
                    "Put its value in as a literal."
                )

    def is_aggregate(self, caller: Caller, name: str) -> bool:
        if name in _PLAIN_AGGREGATES or name in SPECIAL_FORMS or name in RESERVED:
            return name in _PLAIN_AGGREGATES
        if name not in self._known and name not in self._unlisted:
            self._known = _read(caller)
            self._unlisted |= {name} - self._known.keys()
        function = self._known.get(name, _Function())
        inner = function.calls - {name}
        return function.is_aggregate or any(self.is_aggregate(caller, own) for own in inner)

    def are_lasting(self, names: Iterable[str]) -> bool:
        """Whether what they give now can be remembered."""
        functions = [self._known.get(name.lower(), _Function()) for name in names]
        return all(function.built_in and not function.reads_clock for function in functions)


def _read(caller: Caller) -> dict[str, _Function]:
    with caller.cursor() as cursor:
        rows = cursor.execute(
            """SELECT lower(function_name), internal, stability, len(parameters),
                      function_type, macro_definition
               FROM duckdb_functions() WHERE function_type IN ('scalar', 'macro', 'aggregate')"""
        ).fetchall()
    known: dict[str, _Function] = {}
    for name, internal, stability, arity, kind, definition in rows:
        function = known.setdefault(name, _Function())
        function.built_in &= internal
        function.is_aggregate |= kind == "aggregate"
        if definition and "SELECT" not in definition:
            function.calls |= set(_CALL.findall(definition))
        function.is_volatile |= stability == "VOLATILE"
        # With arguments, "consistent within a query" only means that the time zone matters.
        function.reads_clock |= name == "age" or name.startswith(_CLOCK_PREFIXES)
        function.reads_clock |= stability == "CONSISTENT_WITHIN_QUERY" and not arity
    return known
