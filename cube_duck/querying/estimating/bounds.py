"""Bound a query's rows.

The bounds hold for the tables as they were trained on, and after appends alone or deletes alone.
"""

from __future__ import annotations

import math
import warnings
from typing import TypedDict

from cube_duck import options
from cube_duck.errors import CubeWarning
from cube_duck.model.bounds import widened
from cube_duck.model.interface import Bounds
from cube_duck.model.joins.schema import JoinQuery
from cube_duck.querying.estimating import certainty, templates
from cube_duck.querying.estimating.analysis import analyse
from cube_duck.querying.estimating.constants import first_list
from cube_duck.querying.estimating.estimate import answer, from_and_where
from cube_duck.querying.estimating.parts import Part
from cube_duck.querying.estimating.resolving import Resolver
from cube_duck.querying.estimating.rules import Rules
from cube_duck.querying.models.session import Call
from cube_duck.querying.plan.nodes import Block, Limit, Node, RowFactor, SetOperation, top_block
from cube_duck.querying.plan.restriction import TooManyTerms
from cube_duck.querying.plan.terms import Term
from cube_duck.querying.sources.changes import stale_message
from cube_duck.querying.sql.parameters import Parameters

_NOTHING_KNOWN = Bounds(0.0, math.inf)


class BoundsRow(TypedDict):
    low: float
    estimate: float
    high: float


def bounds(
    call: Call, sql: str, parameters: Parameters, model: str | None, strict: bool, check_stale: bool
) -> list[BoundsRow]:
    sql, model = options.text("query", sql), None if model is None else options.text("model", model)
    if not check_stale and parameters is None and (quick := _of_one_table(call, sql, model)):
        return [quick]
    analysis = analyse(call, sql, parameters, model)
    rules, rows = answer(analysis, from_and_where, check_stale, strict, warns_of_drift=False)
    low, high = around(query_bounds(rules, rules.statistics.analysis.query.root), rows)
    for name, reason in rules.statistics.resized.items():
        if name not in rules.statistics.changes:
            certain = "so its bounds are wider. They hold if rows were only added, or only deleted"
            warnings.warn(stale_message(name, f"{reason}, {certain}"), CubeWarning, stacklevel=3)
    for part in rules.resolver.parts:
        if part.candidate.entry.name not in rules.statistics.resized:
            part.candidate.loaded.warn_of_drift(analysis.call.caller, part.query)
    return [BoundsRow(low=low, estimate=rows, high=high)]


def _of_one_table(call: Call, sql: str, model: str | None) -> BoundsRow | None:
    """Bound plain filters on a table that has kept its size, from their template."""
    joins = templates.joins_of(call.allow_lag(), sql, model)
    call.allow_lag(0)  # bounds are certain, so the rows are counted now
    if not joins or len(joins) > 1 or joins[0][1].shared_keys:
        return None
    [(part, query)] = joins
    loaded, [table] = part.candidate.loaded, query.tables
    if loaded.readers[table].contexts or certainty.has_missing_texts(part):
        return None
    if loaded.drifts[table].row_count.now(call.caller) != part.row_counts[0]:
        return None
    rows = loaded.model.join_rows(query)
    low, high = around(part_bounds(part, query), rows)
    return BoundsRow(low=low, estimate=rows, high=high)


def around(bounds: Bounds, estimate: float) -> Bounds:
    """Widen bounds to take in an estimate, which a guess or rounding can put outside them."""
    return Bounds(float(min(bounds.low, estimate)), float(max(bounds.high, estimate)))


def block_bounds(rules: Rules, block: Block) -> Bounds:
    try:
        return _sum([_of_term(rules, term) for term in rules.expander.block(block, {})])
    except TooManyTerms:
        return _NOTHING_KNOWN


def part_bounds(part: Part, query: JoinQuery) -> Bounds:
    """Bound a join of a part's tables."""
    return part.candidate.loaded.model.bounds(query) or _trivial(part)


def query_bounds(rules: Rules, node: Node) -> Bounds:
    while isinstance(node, Limit):
        node = node.input
    if block := top_block(node):
        return block_bounds(rules, block)
    if isinstance(node, SetOperation) and node.kind == "union":
        return _sum([query_bounds(rules, side) for side in node.inputs])
    counted = rules.statistics.constants.count(node)
    return _NOTHING_KNOWN if counted is None else Bounds(counted, counted)


def _of_term(rules: Rules, term: Term) -> Bounds:
    """Leave out whatever only drops rows and is not certain: it lowers the lower bound to 0."""
    constants = rules.statistics.constants
    leaf = first_list(term)
    if leaf and (weighted := constants.replace_leaf(term._replace(matches=()))) is not None:
        found = _sum([_product([Bounds(n, n), _of_term(rules, rest)]) for n, rest in weighted])
        is_exact = certainty.keys_stay_apart(rules.statistics, leaf, term)
        most = 1 if is_exact else constants.count(leaf.node) or 0
        return _product([found, Bounds(is_exact and not term.matches, most)])
    guesses = term.all_guesses
    if any(not step.ratio for guess in guesses for step in guess.condition.find(RowFactor)):
        return _NOTHING_KNOWN
    resolved = Resolver(rules.statistics, strict=False).resolve(term._replace(matches=()))
    factors = [_of_part(rules, part, term) for part in resolved.parts]
    low, high = _product([*factors, *[_NOTHING_KNOWN] * len(resolved.bare)])
    drops_rows = guesses or resolved.guesses or any(part.has_residual for part in resolved.parts)
    return Bounds(0 if drops_rows or term.matches or term.is_grouped else low, high)


def _of_part(rules: Rules, part: Part, term: Term) -> Bounds:
    if not certainty.has_known_rows(rules.statistics, part):
        return _NOTHING_KNOWN
    statistics, (entry, loaded) = rules.statistics, part.candidate
    now = statistics.row_counts(part.candidate, part.tables)
    most = math.prod(map(float, now))
    changes = statistics.changes.get(entry.name, {})
    growths = [rows - then for rows, then in zip(now, part.row_counts, strict=True)]
    is_altered = any(
        change.reason and not change.delta and growth >= 0
        for table, growth in zip(part.tables, growths, strict=True)
        if (change := changes.get(table))
    )
    if is_altered or not certainty.compares_as_counted(statistics, part, term):
        return Bounds(0, most)
    # Each spanning tree leaves out conditions, which can only add rows.
    bounded = ((tree, part_bounds(part, tree)) for tree in part.trees())
    low, high = min(
        (widened(loaded.model, *pair, growths) if any(growths) else pair[1] for pair in bounded),
        key=lambda bounds: bounds.high,
    )
    return Bounds(min(low, most), min(high, most))


def _trivial(part: Part) -> Bounds:
    return Bounds(0, math.prod(map(float, part.row_counts)))


def _sum(terms: list[Bounds]) -> Bounds:
    return Bounds(math.fsum(term.low for term in terms), math.fsum(term.high for term in terms))


def _product(factors: list[Bounds]) -> Bounds:
    if not all(factor.high for factor in factors):
        return Bounds(0, 0)
    return Bounds(
        math.prod(factor.low for factor in factors), math.prod(factor.high for factor in factors)
    )
