"""A whole filter on one table: its boxes, and weights for what relates several columns."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress

from cube_duck.errors import LimitExceeded
from cube_duck.model.region import Box
from cube_duck.model.table import Selection
from cube_duck.query import boxes
from cube_duck.query.drawn import DrawnTable
from cube_duck.query.evaluation import Evaluator
from cube_duck.query.filters import FilterReader, RelatesColumns
from cube_duck.query.lexer import Token, split
from cube_duck.query.mentions import as_reference, mentions
from cube_duck.query.predicates import as_constant
from cube_duck.query.selects import row_items
from cube_duck.query.syntax import And, Or, Predicate, Test, conjuncts


def read_selection(
    reader: FilterReader, whole: Predicate, evaluator: Evaluator, drawn: Callable[[], DrawnTable]
) -> Selection:
    found: list[list[Box]] = []
    related: dict[str, list[int]] = {}
    for predicate in conjuncts(whole):
        if spelt_out := _row_lookup(predicate.tokens):
            with suppress(LimitExceeded, RelatesColumns):
                found.append(reader.boxes(spelt_out))
                continue
        try:
            found.append(reader.boxes(predicate))
        except RelatesColumns:
            sql, places = reader.sql(predicate.tokens)
            related[f"({sql})"] = places
    if not related:
        return Selection(boxes.all_of(found))
    condition = " AND ".join(sorted(related))
    calls = bool(mentions(whole.tokens).functions)
    places = sorted({place for own in related.values() for place in own})
    return Selection(boxes.all_of(found), evaluator.weights(drawn(), places, condition, calls))


def _row_lookup(tokens: list[Token]) -> Predicate | None:
    """`(a, b) = (1, 2)` and `(a, b) IN (...)` as equalities, which the model answers directly."""
    if len(tokens) != 3 or tokens[1].word not in ("=", "in") or tokens[2].word != "(":
        return None
    columns = list(map(as_reference, row_items(tokens[:1])))
    rows = split(tokens[2].items, ",") if tokens[1].word == "in" else [tokens[2:]]
    terms: list[Predicate] = []
    for row in filter(None, rows):
        fields = row_items(row)
        tests: list[Predicate] = []
        for column, field in zip(columns, fields, strict=False):
            constant = as_constant(field)
            if column and constant and constant.literal and constant.literal.text != "null":
                tests.append(Test(tokens, column, "=", [constant]))
        if not 1 < len(tests) == len(columns) == len(fields):
            return None
        terms.append(And(tokens, tests))
    return Or(tokens, terms) if terms else None
