"""Write bound parameters into the text, as the literals that DuckDB would take them for."""

from __future__ import annotations

import datetime
import math
import re
from collections.abc import Callable, Mapping, Sequence
from decimal import Decimal
from typing import Any
from uuid import UUID

import numpy as np

from cube_duck.database.names import fold, quote_text
from cube_duck.errors import InvalidOption
from cube_duck.querying.sql.lexer import PARAMETER, Script, tokenize

Parameters = Sequence[Any] | Mapping[str, Any] | None


def bind_parameters(script: Script, parameters: Parameters) -> Script:
    """Write each parameter's value into the text."""
    literals = parameter_literals(script, parameters)
    return _replaced(script, literals.__getitem__)


def number_parameters(script: Script) -> Script:
    """Write `?` as `$1`, `$2` and so on, so that the text can be rearranged."""
    return _replaced(script, str)


def with_literals(sql: str, literals: Mapping[str, str]) -> str:
    """Write values into part of a query whose parameters are numbered."""
    return _replaced(tokenize(sql), literals.__getitem__).text if literals else sql


def parameter_names(sql: str) -> set[str]:
    return set(_placeholders(tokenize(sql)).values()) if "$" in sql else set()


def without_parameters(script: Script) -> Script:
    """Write 0 for each parameter, where only the query's shape matters."""
    return _replaced(script, lambda _: "0")


def parameter_literals(script: Script, parameters: Parameters) -> dict[str, str]:
    """Return the SQL of each value, by its placeholder: `$1` or `$name`."""
    if isinstance(parameters, Mapping):
        values = {f"${fold(str(name))}": value for name, value in parameters.items()}
    elif parameters is None or isinstance(parameters, list | tuple):
        values = {f"${number}": value for number, value in enumerate(parameters or (), start=1)}
    else:
        raise InvalidOption(f"parameters must be a list, tuple or dict, not {parameters!r:.80}.")
    wanted = set(_placeholders(script).values())
    if wanted != set(values):
        listed = ", ".join(sorted(wanted)) or "no parameters"
        raise InvalidOption(
            f"The query has {listed[:200]}, but {len(values)} value(s) were given. "
            "Pass one for each, or write literals."
        )
    return {name: _literal(value) for name, value in values.items()}


def _placeholders(script: Script) -> dict[tuple[int, int], str]:
    """Return each one's name, by its place in the text."""
    if "?" not in script.text and "$" not in script.text:
        return {}
    found, highest = {}, 0
    for kind, start, end in zip(script.kinds, script.starts, script.ends, strict=True):
        if kind is PARAMETER:
            name = fold(script.text[start + 1 : end]) or str(highest + 1)
            if re.fullmatch("[0-9]{1,9}", name):
                highest = max(highest, int(name))
            found[start, end] = "$" + name
    return found


def _replaced(script: Script, text_of: Callable[[str], str]) -> Script:
    fragments, done = list[str](), 0
    for (start, end), name in _placeholders(script).items():
        before, after = script.text[start - 1], script.text[end : end + 1]
        # Spaces keep the value from running into its neighbours.
        lead, trail = "" if before in " (=" else " ", " " if after.isalnum() else ""
        fragments += script.text[done:start], lead, text_of(name), trail
        done = end
    return tokenize("".join(fragments) + script.text[done:]) if fragments else script


def _literal(value: Any) -> str:
    if isinstance(value, np.generic):
        is_instant = isinstance(value, np.datetime64)
        value = (value.astype("datetime64[us]") if is_instant else value).item()
    match value:
        case None:
            return "NULL"
        case bool():
            return "true" if value else "false"
        case str():
            return quote_text(value)
        case int() | float() | Decimal():
            return _number(value)
        case datetime.date() | datetime.time() | datetime.timedelta():
            return _temporal(value)
        case UUID():
            return f"CAST('{value}' AS UUID)"
        case list() | tuple():
            return f"[{', '.join(map(_literal, value))}]"
    raise InvalidOption(
        f"Cannot bind a {type(value).__name__}. Write it as a literal in the query."
    )


def _number(value: int | float | Decimal) -> str:
    if not isinstance(value, int) and not math.isfinite(value):
        return f"CAST('{float(value)}' AS DOUBLE)"
    text = format(value, "f") if isinstance(value, Decimal) else repr(value)
    text += "e0" if isinstance(value, float) and "e" not in text else ""  # not a DECIMAL
    return f"({text})" if text[0] == "-" else text


def _temporal(value: datetime.date | datetime.time | datetime.timedelta) -> str:
    match value:
        case datetime.datetime():
            return f"TIMESTAMP{'TZ' if value.tzinfo else ''} '{value.isoformat(' ')}'"
        case datetime.date():
            return f"DATE '{value.isoformat()}'"
        case datetime.time():
            return f"TIME{'TZ' if value.tzinfo else ''} '{value.isoformat()}'"
    clock = value.seconds * 10**6 + value.microseconds
    return f"(INTERVAL '{value.days} days {clock} microseconds')"
