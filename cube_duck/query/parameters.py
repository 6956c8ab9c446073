"""Bound parameters, written into the text as the literals that DuckDB would take them for."""

from __future__ import annotations

import datetime
import math
import re
from collections.abc import Mapping, Sequence
from decimal import Decimal
from typing import Any
from uuid import UUID

import numpy as np

from cube_duck.database.names import fold, quote_text
from cube_duck.errors import InvalidOption
from cube_duck.query.lexer import Script, Token, tokenize, walk

Parameters = Sequence[Any] | Mapping[str, Any] | None


def bind_parameters(script: Script, parameters: Parameters) -> Script:
    placeholders = _placeholders(script)
    if isinstance(parameters, Mapping):
        values = {fold(str(name)): value for name, value in parameters.items()}
    elif parameters is None or isinstance(parameters, list | tuple):
        values = {str(number): value for number, value in enumerate(parameters or (), start=1)}
    else:
        raise InvalidOption(f"parameters must be a list, tuple or dict, not {parameters!r:.80}.")
    wanted = {name for _, name in placeholders}
    if wanted != set(values):
        listed = ", ".join(f"${name}" for name in sorted(wanted)) or "no parameters"
        raise InvalidOption(
            f"The query has {listed[:200]}, but {len(values)} value(s) were given. "
            "Pass one for each, or write literals."
        )
    return _replaced(script, [(token, _literal(values[name])) for token, name in placeholders])


def number_parameters(script: Script) -> Script:
    """`?` as `$1`, `$2`, ..., so that the text can be rearranged."""
    return _replaced(script, [(token, f"${name}") for token, name in _placeholders(script)])


def without_parameters(script: Script) -> Script:
    """With 0 for each, where only the query's shape matters."""
    return _replaced(script, [(token, "0") for token, _ in _placeholders(script)])


def _placeholders(script: Script) -> list[tuple[Token, str]]:
    if "?" not in script.text and "$" not in script.text:
        return []
    found, highest = [], 0
    for token in walk(script.tokens):
        if token.kind == "parameter":
            name = fold(token.text[1:]) or str(highest + 1)
            if re.fullmatch("[0-9]{1,9}", name):
                highest = max(highest, int(name))
            found.append((token, name))
    return found


def _replaced(script: Script, replacements: Sequence[tuple[Token, str]]) -> Script:
    if not replacements:
        return script
    pieces, done = [], 0
    for token, text in replacements:
        before, after = script.text[token.start - 1], script.text[token.end : token.end + 1]
        pieces += [script.text[done : token.start], " " * (before not in " (="), text]
        pieces.append(" " * after.isalnum())
        done = token.end
    return tokenize("".join(pieces) + script.text[done:])


def _literal(value: Any) -> str:
    if isinstance(value, np.generic):
        value = (
            value.astype("datetime64[us]").item()
            if isinstance(value, np.datetime64)
            else value.item()
        )
    match value:
        case None:
            return "NULL"
        case bool():
            return "true" if value else "false"
        case str():
            return quote_text(value)
        case float() | Decimal() if not math.isfinite(value):
            return f"CAST('{float(value)}' AS DOUBLE)"
        case int() | float() | Decimal():
            text = format(value, "f") if isinstance(value, Decimal) else repr(value)
            text += "e0" if isinstance(value, float) and "e" not in text else ""  # not a DECIMAL
            return f"({text})" if text[0] == "-" else text
        case datetime.datetime():
            return f"TIMESTAMP{'TZ' * bool(value.tzinfo)} '{value.isoformat(' ')}'"
        case datetime.date():
            return f"DATE '{value.isoformat()}'"
        case datetime.time():
            return f"TIME{'TZ' * bool(value.tzinfo)} '{value.isoformat()}'"
        case datetime.timedelta():
            clock = value.seconds * 10**6 + value.microseconds
            return f"(INTERVAL '{value.days} days {clock} microseconds')"
        case UUID():
            return f"CAST('{value}' AS UUID)"
        case list() | tuple():
            return f"[{', '.join(map(_literal, value))}]"
    raise InvalidOption(
        f"Cannot bind a {type(value).__name__}. Write it as a literal in the query."
    )
