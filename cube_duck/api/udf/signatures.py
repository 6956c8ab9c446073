"""Declare the SQL functions. Each calls the handle's method of its name, and has its arguments."""

from __future__ import annotations

import inspect
import types
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from typing import Any, get_args, get_origin, get_type_hints, is_typeddict

from cube_duck.api.handle import Cube
from cube_duck.learning.lifecycle.analyze import AnalyzeRow
from cube_duck.learning.lifecycle.models import ModelRow
from cube_duck.querying.estimating.bounds import BoundsRow
from cube_duck.querying.reports.compare import CompareRow
from cube_duck.querying.reports.explain import ExplainRow
from cube_duck.querying.reports.predicates import EdgeRow, PredicateRow
from cube_duck.querying.reports.subplans import SubplanRow
from cube_duck.support.lazy import pa

_PYTHON_ONLY = ("self", "parameters", "cluster")
_TYPES = {
    str: ("VARCHAR", "string"),
    int: ("BIGINT", "int64"),
    float: ("DOUBLE", "double"),
    bool: ("BOOLEAN", "bool"),
    datetime: ("TIMESTAMP", "timestamp[us]"),
}


@dataclass(frozen=True)
class Signature:
    name: str
    returns: Any
    trains: bool = False  # if so, it refuses uncommitted changes
    writes: bool = False  # if so, a NULL argument is an error, and does not give NULL
    is_quick: bool = False  # if so, it first tries to answer without any question

    @cached_property
    def arguments(self) -> tuple[str, ...]:
        return self._of_method(has_default=False)

    @cached_property
    def options(self) -> tuple[str, ...]:
        return self._of_method(has_default=True)

    @property
    def parameters(self) -> tuple[str, ...]:
        return *self.arguments, *self.options

    @property
    def returns_rows(self) -> bool:
        return get_origin(self.returns) is list

    def _of_method(self, has_default: bool) -> tuple[str, ...]:
        listed = inspect.signature(getattr(Cube, self.name)).parameters.values()
        names = (p.name for p in listed if (p.default is not p.empty) == has_default)
        return tuple(name for name in names if name not in _PYTHON_ONLY)


FLAGS = ("check_stale", "strict")  # the other parameters of a quick function are text
FILTERS = ("selectivity", "cardinality")  # which DuckDB may fold, and hands whole columns
FUNCTIONS = {
    signature.name: signature
    for signature in [
        Signature("selectivity", float, is_quick=True),
        Signature("cardinality", float, is_quick=True),
        Signature("models", list[ModelRow]),
        Signature("train", str, trains=True, writes=True),
        Signature("train_join", str, trains=True, writes=True),
        Signature("analyze", list[AnalyzeRow], trains=True),
        Signature("refresh", str, trains=True, writes=True),
        Signature("drop", str, writes=True),
        Signature("estimate", float, is_quick=True),
        Signature("result_rows", float, is_quick=True),
        Signature("join_cardinality", float, is_quick=True),
        Signature("rewrite", str),
        Signature("predicates", list[PredicateRow]),
        Signature("edges", list[EdgeRow]),
        Signature("compare", list[CompareRow]),
        Signature("subplans", list[SubplanRow]),
        Signature("optimize", str),
        Signature("bounds", list[BoundsRow]),
        Signature("explain", list[ExplainRow]),
    ]
}


def sql_type(annotation: Any) -> str:
    if isinstance(annotation, types.UnionType):  # X | None
        return sql_type(get_args(annotation)[0])
    if get_origin(annotation) is list:
        return sql_type(get_args(annotation)[0]) + "[]"
    if is_typeddict(annotation):
        fields = get_type_hints(annotation).items()
        return "STRUCT(" + ", ".join(f'"{name}" {sql_type(kind)}' for name, kind in fields) + ")"
    return _TYPES[annotation][0]


def arrow_type(annotation: Any) -> pa.DataType:
    if isinstance(annotation, types.UnionType):
        return arrow_type(get_args(annotation)[0])
    if get_origin(annotation) is list:
        return pa.list_(arrow_type(get_args(annotation)[0]))
    if is_typeddict(annotation):
        return pa.struct({name: arrow_type(k) for name, k in get_type_hints(annotation).items()})
    return pa.type_for_alias(_TYPES[annotation][1])
