"""Estimate a query's FROM and WHERE or its result, as a number or as SQL that gives one."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence

from cube_duck import options
from cube_duck.database.names import fold, quote, quote_text
from cube_duck.errors import CubeWarning, UnsupportedSQL, excerpt
from cube_duck.querying.estimating import templates
from cube_duck.querying.estimating.analysis import Analysis, analyse
from cube_duck.querying.estimating.groups import TooMuchWork
from cube_duck.querying.estimating.parts import Part, within
from cube_duck.querying.estimating.resolving import REFUSALS
from cube_duck.querying.estimating.rules import Rules
from cube_duck.querying.estimating.statistics import Statistics
from cube_duck.querying.models.session import Call
from cube_duck.querying.plan.expansion import Expander
from cube_duck.querying.plan.nodes import Grouping, Limit, Node, SetOperation, top_block
from cube_duck.querying.plan.restriction import TooManyTerms
from cube_duck.querying.plan.terms import Term, unqualified
from cube_duck.querying.sources.changes import warn_if_stale
from cube_duck.querying.sql.cursor import balanced
from cube_duck.querying.sql.expressions import COMPARISONS, Expression
from cube_duck.querying.sql.lexer import tokenize, within_stack
from cube_duck.querying.sql.parameters import Parameters, bind_parameters

RowRule = Callable[[Rules, Node], float]


def estimate(
    call: Call,
    sql: str,
    parameters: Parameters,
    model: str | None,
    check_stale: bool = False,
    strict: bool = True,
) -> float:
    """Return the rows of FROM and WHERE."""
    sql, model = options.text("query", sql), None if model is None else options.text("model", model)
    if not check_stale:
        text = sql if parameters is None else bind_parameters(tokenize(sql), parameters).text
        if (joins := templates.joins_of(call.allow_lag(), text, model)) is not None:
            return templates.rows_of(call, joins)
    return answer(analyse(call, sql, parameters, model), from_and_where, check_stale, strict)[1]


def result_rows(
    call: Call, sql: str, parameters: Parameters, model: str | None, check_stale: bool, strict: bool
) -> float:
    analysis = analyse(call if check_stale else call.allow_lag(), sql, parameters, model)
    return answer(analysis, Rules.rows, check_stale, strict)[1]


def answer(
    analysis: Analysis,
    question: RowRule,
    check_stale: bool,
    strict: bool,
    warns_of_drift: bool = True,
) -> tuple[Rules, float]:
    """Answer a question about a query, with any warnings that are due."""
    rules, rows = ask(analysis, question, strict)
    if guessed := list(rules.resolver.guessed.values()):
        if doubtful := [error for error in guessed if not isinstance(error, REFUSALS)]:
            analysis.require_valid(doubtful[0])
        reasons = "".join(f"\n- {error}" for error in guessed)
        warnings.warn(f"Part of this estimate is a guess:{reasons}", CubeWarning, stacklevel=4)
    if check_stale:
        entries = [candidate.entry for candidate in rules.resolver.used]
        rules.statistics.changes = warn_if_stale(analysis.call.caller, analysis.catalog, entries)
    for part in rules.resolver.parts if warns_of_drift and not check_stale else ():
        part.candidate.loaded.warn_of_drift(analysis.call.caller, part.query)
    return rules, rows


def ask(analysis: Analysis, question: RowRule, strict: bool) -> tuple[Rules, float]:
    """Ask the models of views if they can answer, and else those of the tables below."""
    if analysis.uses_view_models:
        try:
            return _ask(analysis, question, strict=True)
        except REFUSALS as refusal:
            try:
                return _ask(analysis.through_all_views(), question, strict=True)
            except REFUSALS:
                if strict:
                    raise refusal from None
    return _ask(analysis, question, strict)


def from_and_where(rules: Rules, node: Node) -> float:
    while isinstance(node, Limit):
        node = node.input
    if isinstance(node, SetOperation) and node.kind == "union" and not top_block(node):
        return sum(from_and_where(rules, side) for side in node.inputs)
    if block := top_block(node):
        return rules.block_rows(block)
    if isinstance(node, SetOperation | Grouping):
        rules.resolver.note(
            UnsupportedSQL(
                "Cannot estimate FROM and WHERE of a UNION, INTERSECT or EXCEPT. "
                "Use cube_result_rows, or estimate each SELECT on its own."
            )
        )
    return rules.rows(node)


def rewrite(analysis: Analysis) -> str:
    rules, _ = ask(analysis, from_and_where, strict=True)
    if not (terms := plain_terms(rules)):
        model = f", model := {quote_text(analysis.model)}" if analysis.model else ""
        return f"SELECT cube_estimate({quote_text(analysis.query.text)}{model}) AS cube_rows"
    products = []
    for term in terms:
        parts = sorted(rules.resolver.resolve(term).parts, key=rules.counter.part_rows)
        products.append(
            " * ".join(_call(analysis, part, within(term, part.leaves)) for part in parts)
        )
    return f"SELECT {' + '.join(products)} AS cube_rows"


def join_query(relations: str, predicate: str) -> str:
    """Make one query of a FROM and a WHERE clause, each with balanced brackets."""
    tables, condition = (
        balanced(options.text("each clause", text)) for text in (relations, predicate)
    )
    return f"SELECT * FROM {tables} WHERE ({condition.strip() or 'true'})"


def plain_terms(rules: Rules) -> list[Term]:
    """Return the terms of FROM and WHERE, if they are just filtered inner joins of tables."""
    block = top_block(rules.statistics.analysis.query.root)
    terms = Expander(rules.statistics).block(block, {}) if block else []
    return terms if all(term.is_plain for term in terms) else []


def only_term(analysis: Analysis, purpose: str) -> tuple[Rules, Term]:
    """Return the term of a query that is one filtered inner join, once views are seen through."""
    rules, _ = ask(analysis, from_and_where, strict=True)
    terms = plain_terms(rules)
    if len(terms) != 1:
        raise UnsupportedSQL(
            f"{purpose} takes inner joins with filters on single tables, and "
            f"{excerpt(analysis.query.text)} has more. Use cube_estimate on its parts."
        )
    return rules, terms[0]


@within_stack
def _ask(
    analysis: Analysis, question: RowRule, strict: bool, is_quick: bool = False
) -> tuple[Rules, float]:
    rules = Rules(Statistics(analysis), strict, is_quick)
    try:
        return rules, float(question(rules, analysis.query.root))
    except TooMuchWork:
        if is_quick:  # a set operation has no quicker rule
            return rules, rules.statistics.planned_rows(analysis.query.text)
        quick, rows = _ask(analysis, question, strict, is_quick=True)
        quick.resolver.guessed |= rules.resolver.guessed
        return quick, rows
    except TooManyTerms as error:
        rules.resolver.note(error)
        return rules, rules.statistics.planned_rows(analysis.query.text)


def _call(analysis: Analysis, part: Part, term: Term) -> str:
    entry = part.candidate.entry
    entries = analysis.call.session.library.entries(analysis.call.caller)
    is_shared = sum(fold(other.name) == fold(entry.name) for other in entries) > 1
    model = f"{entry.database}.{entry.name}" if is_shared else entry.name
    conditions = [restriction.condition for restriction in term.restrictions]
    if not entry.described().recipe.strategy:
        return _function(
            "cube_cardinality", [model, " AND ".join(map(_conjunct, map(unqualified, conditions)))]
        )
    relations = ", ".join(
        f"{analysis.catalog.written(leaf.name)} AS {quote(leaf.alias)}" for leaf in term.leaves
    )
    predicate = " AND ".join([*(edge.sql for edge in term.edges), *map(_conjunct, conditions)])
    return _function("cube_join_cardinality", [model, relations, predicate])


def _conjunct(condition: Expression) -> str:
    return condition.sql() if condition.operator in COMPARISONS else condition.operand_sql()


def _function(name: str, arguments: Sequence[str]) -> str:
    return f"{name}({', '.join(map(quote_text, arguments))})"
