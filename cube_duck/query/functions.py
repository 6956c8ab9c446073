"""Which functions give the same result every time."""

from __future__ import annotations

from dataclasses import dataclass, field

from cube_duck.database.connection import Caller
from cube_duck.errors import UnsupportedSQL, excerpt
from cube_duck.query.lexer import tokenize
from cube_duck.query.mentions import SPECIAL_FORMS, mentions

_CLOCK_PREFIXES = ("current_", "localtime", "session_")  # DuckDB 1.x marks some as consistent
_SESSION_FUNCTIONS = ("age", "getvariable", "in_search_path")


@dataclass
class _Function:
    built_in: bool = True
    varies: bool = False
    definitions: list[str] = field(default_factory=list)  # of a macro's overloads


class Functions:
    """DuckDB's function list, which is slow to read, so the built-in part is read once."""

    def __init__(self) -> None:
        self._known: dict[str, _Function] = {}

    def check(self, caller: Caller, names: set[str], text: str) -> bool:
        """Refuse the text if one of its functions varies. Returns whether all are built in."""
        names = names - SPECIAL_FORMS
        if not all(name in self._known and self._known[name].built_in for name in names):
            self._known = _read(caller)
        for name in sorted(names):
            if self._varies(name, frozenset()):
                raise UnsupportedSQL(
                    f"Cannot estimate {excerpt(text)}: {name} is not deterministic. "
                    "Put its value in as a literal."
                )
            if name not in self._known:
                raise UnsupportedSQL(
                    f"Cannot estimate {excerpt(text)}: there is no function {name!r}. "
                    "If it is a TEMP macro, write out its definition."
                )
        return all(self._known[name].built_in for name in names)

    def _varies(self, name: str, callers: frozenset[str]) -> bool:
        function = self._known.get(name, _Function())
        if (
            function.varies
            or name.startswith(_CLOCK_PREFIXES)
            or name in _SESSION_FUNCTIONS
            or name in callers
        ):
            return True
        for definition in function.definitions:
            found = mentions(tokenize(definition).tokens)
            if found.subqueries and not function.built_in:
                return True
            if any(self._varies(inner, callers | {name}) for inner in found.functions - {name}):
                return True
        return False


def _read(caller: Caller) -> dict[str, _Function]:
    with caller.cursor() as cursor:
        rows = cursor.execute(
            """SELECT lower(function_name), internal, stability, len(parameters), macro_definition
               FROM duckdb_functions() WHERE function_type IN ('scalar', 'macro', 'aggregate')"""
        ).fetchall()
    known: dict[str, _Function] = {}
    for name, internal, stability, arity, definition in rows:
        function = known.setdefault(name, _Function())
        function.built_in &= internal
        # With arguments, "consistent within a query" only means that the time zone matters.
        function.varies |= stability == "VOLATILE" or (
            stability == "CONSISTENT_WITHIN_QUERY" and not arity
        )
        if definition:
            function.definitions.append(definition)
    return known
