"""The rows of a query's FROM and WHERE, or of its result; as a number, or as SQL that gives it."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence

from cube_duck.database.names import fold, quote, quote_text
from cube_duck.errors import CubeWarning, UnknownModel, UnsupportedSQL, excerpt
from cube_duck.estimating import templates
from cube_duck.estimating.analysis import Analysis, analyse, read_select
from cube_duck.estimating.resolving import Part, within
from cube_duck.estimating.rules import Rules
from cube_duck.estimating.statistics import Statistics
from cube_duck.query.lexer import tokenize
from cube_duck.query.parameters import Parameters, bind_parameters
from cube_duck.query.relational import Block, Group, Limit, Node, SetOperation, blocks_of
from cube_duck.query.restricting import TooManyTerms
from cube_duck.query.terms import Column, Term, value_sql
from cube_duck.session import options
from cube_duck.session.staleness import warn_if_stale
from cube_duck.session.state import Call

Question = Callable[[Rules, Node], float]


def estimate(analysis: Analysis, check_stale: bool = False, strict: bool = True) -> float:
    return _answer(analysis, _from_and_where, check_stale, strict)


def estimate_text(
    call: Call, sql: str, parameters: Parameters, model: str | None, strict: bool
) -> float:
    """Like `estimate`, and much faster for a query whose shape has been seen."""
    if parameters is not None:
        sql = bind_parameters(read_select(sql), parameters).text
    is_short = len(options.text("query", sql)) <= templates.LONGEST_QUERY
    model = None if model is None else options.text("model", model)
    if is_short and (known := templates.known_estimate(call, sql, model)) is not None:
        return known
    analysis = analyse(call, sql, model=model, fresh=False)
    rules, rows = ask(analysis, _from_and_where, strict)
    _warn(analysis, rules)
    if is_short and not rules.resolver.guessed and (block := top_block(rules.root)):
        templates.remember(analysis, sql, rules, block)
    return rows


def result_rows(analysis: Analysis, check_stale: bool = False, strict: bool = True) -> float:
    return _answer(analysis, lambda rules, root: rules.rows(root), check_stale, strict)


def rewrite(analysis: Analysis) -> str:
    rules, _ = ask(analysis, _from_and_where, strict=True)
    if not (terms := plain_terms(rules)):
        model = f", model := {quote_text(analysis.model)}" if analysis.model else ""
        return f"SELECT cube_estimate({quote_text(analysis.query.script.text)}{model}) AS cube_rows"
    products = []
    for term in terms:
        parts = rules.resolver.resolve(term).parts
        parts.sort(key=lambda part: rules.total([within(term, part.leaves)]))
        products.append(
            " * ".join(_call(analysis, part, within(term, part.leaves)) for part in parts)
        )
    return f"SELECT {' + '.join(products)} AS cube_rows"


def join_query(relations: str, predicate: str) -> str:
    """Each text is lexed on its own first, so that neither can close the other's brackets."""
    clauses = (tokenize(options.text("each clause", text)).text for text in (relations, predicate))
    tables, condition = clauses
    return f"SELECT * FROM {tables} WHERE ({condition.strip() or 'true'})"


def top_block(root: Node) -> Block | None:
    """The one whose FROM and WHERE stand for the query."""
    blocks = blocks_of(root)
    return blocks[0] if len(blocks) == 1 else None


def plain_terms(rules: Rules) -> list[Term]:
    """The terms of FROM and WHERE, if they are nothing but filtered inner joins of tables."""
    terms = rules.new_expander().block(block, {}) if (block := top_block(rules.root)) else []
    return terms if all(term.is_plain for term in terms) else []


def only_term(analysis: Analysis, purpose: str) -> tuple[Rules, Term]:
    """Of a query that is one filtered inner join, once its views and CTEs are seen through."""
    rules, _ = ask(analysis, _from_and_where, strict=True)
    terms = plain_terms(rules)
    if len(terms) != 1:
        raise UnsupportedSQL(
            f"{purpose} takes inner joins with filters on single tables, and "
            f"{excerpt(analysis.query.script.text)} has more. Use cube_estimate on its parts."
        )
    return rules, terms[0]


def ask(analysis: Analysis, question: Question, strict: bool) -> tuple[Rules, float]:
    """With the models of views if they can answer, and else with those of the tables below."""
    if analysis.uses_view_models:
        try:
            return _ask(analysis, question, strict=True)
        except (UnsupportedSQL, UnknownModel) as refusal:
            try:
                return _ask(analysis.through_all_views(), question, strict=True)
            except (UnsupportedSQL, UnknownModel):
                if strict:
                    raise refusal from None
    return _ask(analysis, question, strict)


def _ask(analysis: Analysis, question: Question, strict: bool) -> tuple[Rules, float]:
    rules = Rules(Statistics(analysis), strict)
    try:
        return rules, float(question(rules, analysis.query.root))
    except TooManyTerms as error:
        rules.resolver.note(error)
        return rules, rules.resolver.statistics.planned_rows(analysis.query.script.text)


def _answer(analysis: Analysis, question: Question, check_stale: bool, strict: bool) -> float:
    rules, rows = ask(analysis, question, strict)
    _warn(analysis, rules)
    if check_stale:
        entries = [candidate.entry for candidate in rules.resolver.used.values()]
        warn_if_stale(analysis.call, analysis.catalog, entries)
    return rows


def _warn(analysis: Analysis, rules: Rules) -> None:
    if guessed := list(rules.resolver.guessed.values()):
        if doubtful := [e for e in guessed if not isinstance(e, UnsupportedSQL | UnknownModel)]:
            analysis.require_valid(doubtful[0])
        reasons = "".join(f"\n- {error}" for error in guessed)
        warnings.warn(f"Part of this estimate is a guess:{reasons}", CubeWarning, stacklevel=4)


def _from_and_where(rules: Rules, node: Node) -> float:
    while isinstance(node, Limit):
        node = node.input
    if isinstance(node, SetOperation) and node.kind == "union" and not top_block(node):
        return sum(_from_and_where(rules, side) for side in node.inputs)
    if block := top_block(node):
        return rules.block_rows(block)
    if isinstance(node, SetOperation | Group):
        rules.resolver.note(
            UnsupportedSQL(
                "Cannot estimate FROM and WHERE of a UNION, INTERSECT or EXCEPT. "
                "Use cube_result_rows, or estimate each SELECT on its own."
            )
        )
    return rules.rows(node)


def _call(analysis: Analysis, part: Part, term: Term) -> str:
    entry = part.candidate.entry
    entries = analysis.call.session.library.entries(analysis.call.caller)
    is_shared = sum(fold(other.name) == fold(entry.name) for other in entries) > 1
    model = f"{entry.database}.{entry.name}" if is_shared else entry.name
    if not entry.described().recipe.strategy:
        predicate = " AND ".join(_bracketed([r.sql for r in term.restrictions]))
        return _function("cube_cardinality", [model, predicate])
    relations = ", ".join(
        f"{analysis.catalog.written(leaf.name)} AS {quote(leaf.alias)}" for leaf in term.leaves
    )
    filters = [value_sql(restriction.value, Column.qualified) for restriction in term.restrictions]
    predicate = " AND ".join([*(edge.sql for edge in term.edges), *_bracketed(filters)])
    return _function("cube_join_cardinality", [model, relations, predicate])


def _bracketed(conditions: Sequence[str]) -> list[str]:
    return [f"({sql})" if "or" in sql.lower() else sql for sql in conditions]


def _function(name: str, arguments: Sequence[str]) -> str:
    return f"{name}({', '.join(map(quote_text, arguments))})"
