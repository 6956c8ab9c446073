"""Declare each option of a training once, and check values before any work is done.

The handle's methods say which options they take. The SQL functions and the commands follow those.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import replace
from numbers import Integral, Real
from typing import Any, NamedTuple

from cube_duck.errors import InvalidOption
from cube_duck.model.description import Recipe
from cube_duck.model.mixture import MAX_COMPONENTS

WORKLOAD_METHODS = ("query", "hybrid")
NEURAL_METHODS = ("query", "paper")
MAX_NAME_CHARACTERS = 255
_DEVICE = re.compile(r"auto|cpu|mps|cuda(:(0|[1-9][0-9]?))?")
_CONTROL_OR_SURROGATE = re.compile("[\0-\x1f\ud800-\udfff]")


class Option(NamedTuple):
    """An option is a field of `Recipe`. Numbers lie above 0, or from `least`, and up to `most`."""

    kind: type | tuple[str, ...]  # or else the choices, of which the first is the default
    help: str
    most: int = 10**12
    least: int = 1

    def checked(self, name: str, value: Any) -> Any:
        if isinstance(self.kind, tuple):
            if not isinstance(value, str) or value.lower() not in self.kind:
                raise _invalid(name, "one of " + ", ".join(map(repr, self.kind)), value)
            return value.lower()
        if self.kind is int:
            return _whole_number(name, value, self.least, self.most)
        if self.kind is float:
            if not (_is_number(value, Real) and 0 < value < self.most):
                raise _invalid(name, f"a number above 0 and below {self.most:,}", value)
            return float(value)
        return names(name, value) if self.kind is list else text(name, value)


OPTIONS = {
    "columns": Option(list, "The columns to model. By default, all."),
    "components": Option(int, "The size of the mixture.", MAX_COMPONENTS),
    "sample_rows": Option(int, "Rows to learn the splits from."),
    "max_seconds": Option(float, "Stop fitting after about this long."),
    "max_bytes": Option(int, "About the most that may be stored."),
    "seed": Option(int, "The same seed gives the same model.", 2**63 - 1, least=0),
    "device": Option(str, "auto (the default), cpu, cuda, cuda:N or mps."),
    "method": Option(("data", "query", "hybrid", "paper"), "The default is data."),
    "workload": Option(str, "A table of queries to learn from, for query and hybrid."),
    "strategy": Option(("keys", "global"), "The default is keys, but global for paper and query."),
    "depth": Option(int, "The hidden layers of each network. The default is 2.", 8),
    "width": Option(int, "The units in each of those layers. The default is 3.", 16),
    "learning_rate": Option(float, "Adam's first rate, from which it falls.", 10),
}


def make_recipe(arguments: Mapping[str, Any], device: str) -> Recipe:
    """Check the options among a method's arguments. None stands for the default."""
    given = {name: value for name, value in arguments.items() if value is not None}
    given["device"] = device_name(given.get("device") or device)
    recipe = Recipe(**{n: OPTIONS[n].checked(n, given[n]) for n in OPTIONS if n in given})
    if (recipe.workload is None) == (recipe.method in WORKLOAD_METHODS):
        raise InvalidOption(
            "The methods 'query' and 'hybrid' need a workload, and no other method takes one. "
            "It is a table with the columns query and true_count."
        )
    if "joins" not in arguments:
        return recipe
    joins = names("joins", arguments["joins"])
    is_neural = recipe.method in NEURAL_METHODS
    if is_neural and recipe.strategy == "keys":
        raise InvalidOption(
            f"The method {recipe.method!r} needs strategy 'global'. Leave the strategy out."
        )
    return replace(
        recipe, joins=joins, strategy=recipe.strategy or ("global" if is_neural else "keys")
    )


def row_limit(max_rows: Any) -> int | None:
    return None if max_rows is None else _whole_number("max_rows", max_rows, 0, 10**30)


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


def _whole_number(option: str, value: Any, least: int, most: int) -> int:
    if isinstance(value, float) and value.is_integer() and option.startswith("max_"):
        value = int(value)  # as in 5e6
    if not _is_number(value, Integral) or not least <= value <= most:
        raise _invalid(option, f"a whole number from {least:,} to {most:,}", value)
    return int(value)


def _is_number(value: Any, kind: type) -> bool:
    return isinstance(value, kind) and not isinstance(value, bool)


def _invalid(option: str, expected: str, value: Any) -> InvalidOption:
    return InvalidOption(f"{option} must be {expected}, not {value!r:.80}.")
