"""Check the options of a training before any work is done."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral, Real
from typing import Any

from cube_duck.errors import InvalidOption
from cube_duck.model.description import Recipe
from cube_duck.model.mixture import MAX_COMPONENTS

METHODS = ("data", "query", "hybrid", "paper")
WORKLOAD_METHODS = ("query", "hybrid")
STRATEGIES = ("keys", "global")
MAX_NAME_CHARACTERS = 255
_DEVICE = re.compile(r"auto|cpu|mps|cuda(:(0|[1-9][0-9]?))?")
_CONTROL_OR_SURROGATE = re.compile("[\0-\x1f\ud800-\udfff]")


def make_recipe(
    *,
    columns: Any = None,
    components: Any = None,
    sample_rows: Any = None,
    max_seconds: Any = None,
    seed: Any = None,
    device: Any = None,
    method: Any = None,
    workload: Any = None,
    max_bytes: Any = None,
) -> Recipe:
    """Check a training's options.

    Values come from SQL or Python unchecked, and None stands for the default.
    """
    if max_seconds is not None and not (_is_number(max_seconds, Real) and 0 < max_seconds < 1e12):
        raise _invalid("max_seconds", "a number above 0", max_seconds)
    method = _choice("method", method, METHODS)
    if (workload is None) == (method in WORKLOAD_METHODS):
        raise InvalidOption(
            "The methods 'query' and 'hybrid' need a workload, and no other method takes one. "
            "It is a table with the columns query and true_count."
        )
    return Recipe(
        method=method,
        columns=names("columns", columns),
        components=_whole_number("components", components, 1, MAX_COMPONENTS),
        sample_rows=_whole_number("sample_rows", sample_rows, 1, 10**12),
        max_seconds=None if max_seconds is None else float(max_seconds),
        seed=_whole_number("seed", seed, 0, 2**63 - 1) or 0,
        device=device_name(device),
        workload=None if workload is None else text("workload", workload),
        max_bytes=byte_limit(max_bytes),
    )


def make_join_recipe(joins: Any, strategy: Any, **settings: Any) -> Recipe:
    recipe = make_recipe(**settings)
    strategy = _choice("strategy", strategy, STRATEGIES)
    return replace(recipe, joins=names("joins", joins), strategy=strategy)


def byte_limit(max_bytes: Any) -> int | None:
    if isinstance(max_bytes, float) and max_bytes.is_integer():
        max_bytes = int(max_bytes)  # as in 5e6
    return _whole_number("max_bytes", max_bytes, 1, 10**12)


def row_limit(max_rows: Any) -> int | None:
    if isinstance(max_rows, float) and max_rows.is_integer():
        max_rows = int(max_rows)  # as in 1e9
    return _whole_number("max_rows", max_rows, 0, 10**30)


def device_name(device: Any) -> str:
    name = "auto" if device is None else str(device).lower()
    if not _DEVICE.fullmatch(name):
        raise _invalid("device", "'auto', 'cpu', 'cuda', 'cuda:N' or 'mps'", device)
    return name


def model_name(name: Any) -> str:
    is_text = isinstance(name, str) and name.strip() and not _CONTROL_OR_SURROGATE.search(name)
    if not is_text or len(name) > MAX_NAME_CHARACTERS:
        raise _invalid("name", f"printable text of 1 to {MAX_NAME_CHARACTERS} characters", name)
    return str(name)


def text(option: str, value: Any) -> str:
    if not isinstance(value, str):
        raise _invalid(option, "text", value)
    return value


def flag(option: str, value: Any) -> bool:
    if value not in (True, False):
        raise _invalid(option, "true or false", value)
    return bool(value)


def _choice(option: str, value: Any, choices: Sequence[str]) -> str:
    if value is None:
        return choices[0]
    if not isinstance(value, str) or value.lower() not in choices:
        raise _invalid(option, "one of " + ", ".join(map(repr, choices)), value)
    return value.lower()


def names(option: str, value: Any) -> tuple[str, ...] | None:
    if value is None:
        return None
    if (
        not isinstance(value, list | tuple)
        or not value
        or not all(isinstance(v, str) for v in value)
    ):
        raise _invalid(option, "a list of one or more strings", value)
    return tuple(value)


def _whole_number(option: str, value: Any, least: int, most: int) -> int | None:
    if value is None:
        return None
    if not _is_number(value, Integral) or not least <= value <= most:
        raise _invalid(option, f"a whole number from {least:,} to {most:,}", value)
    return int(value)


def _is_number(value: Any, kind: type) -> bool:
    return isinstance(value, kind) and not isinstance(value, bool)


def _invalid(option: str, expected: str, value: Any) -> InvalidOption:
    return InvalidOption(f"{option} must be {expected}, not {value!r:.80}.")
