"""Declare each SQL function's arguments and result. It calls the handle's method of that name."""

from __future__ import annotations

import types
from dataclasses import dataclass
from datetime import datetime
from typing import Any, get_args, get_origin, get_type_hints, is_typeddict

from cube_duck.estimating.bounds import BoundsRow
from cube_duck.lifecycle.analyze import AnalyzeRow
from cube_duck.lifecycle.models import ModelRow
from cube_duck.reports.compare import CompareRow
from cube_duck.reports.explain import ExplainRow
from cube_duck.reports.predicates import EdgeRow, PredicateRow
from cube_duck.reports.subplans import SubplanRow
from cube_duck.support.lazy import pa

_TRAINING_OPTIONS = ("columns", "components", "sample_rows", "max_seconds", "seed", "device")
_ESTIMATING_OPTIONS = ("model", "check_stale", "strict")
_TYPES = {
    str: ("VARCHAR", "string"),
    int: ("BIGINT", "int64"),
    float: ("DOUBLE", "double"),
    bool: ("BOOLEAN", "bool"),
    datetime: ("TIMESTAMP", "timestamp[us]"),
}


@dataclass(frozen=True)
class Signature:
    returns: Any
    arguments: tuple[str, ...] = ()
    options: tuple[str, ...] = ()
    trains: bool = False  # if so, it refuses uncommitted changes
    writes: bool = False  # if so, a NULL argument is an error, and does not give NULL
    is_quick: bool = False  # if so, it first tries to answer without any question

    @property
    def parameters(self) -> tuple[str, ...]:
        return *self.arguments, *self.options

    @property
    def returns_rows(self) -> bool:
        return get_origin(self.returns) is list


FLAGS = ("check_stale", "strict")  # the other parameters of a quick function are text
FILTERS = ("selectivity", "cardinality")  # which DuckDB may fold, and hands whole columns
FUNCTIONS = {
    "selectivity": Signature(float, ("model", "predicate"), is_quick=True),
    "cardinality": Signature(float, ("model", "predicate"), is_quick=True),
    "models": Signature(list[ModelRow], options=("name",)),
    "train": Signature(
        str,
        ("source",),
        ("name", *_TRAINING_OPTIONS, "method", "workload", "max_bytes"),
        trains=True,
        writes=True,
    ),
    "train_join": Signature(
        str,
        ("name",),
        ("joins", "strategy", *_TRAINING_OPTIONS, "max_bytes"),
        trains=True,
        writes=True,
    ),
    "analyze": Signature(
        list[AnalyzeRow],
        options=("tables", "queries", "max_seconds", "max_bytes", "seed", "device"),
        trains=True,
    ),
    "refresh": Signature(str, ("name",), ("max_bytes", "device"), trains=True, writes=True),
    "drop": Signature(str, ("name",), writes=True),
    "estimate": Signature(float, ("query",), _ESTIMATING_OPTIONS, is_quick=True),
    "result_rows": Signature(float, ("query",), _ESTIMATING_OPTIONS, is_quick=True),
    "join_cardinality": Signature(float, ("model", "relations", "predicate"), is_quick=True),
    "rewrite": Signature(str, ("query",), ("model",)),
    "predicates": Signature(list[PredicateRow], ("query",), ("model",)),
    "edges": Signature(list[EdgeRow], ("query",)),
    "compare": Signature(list[CompareRow], ("query",), ("model",)),
    "subplans": Signature(list[SubplanRow], ("query",), ("model",)),
    "optimize": Signature(str, ("query",), ("force",)),
    "bounds": Signature(list[BoundsRow], ("query",), ("model", "strict")),
    "explain": Signature(list[ExplainRow], ("query",), ("analyze",)),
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
