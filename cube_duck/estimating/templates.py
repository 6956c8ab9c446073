"""The fast path from a whole query's text to its rows, for a shape of query seen before.

A *template* is a query resolved down to its models, with gaps for the literals of its filters. It
is kept for inner joins of tables, and holds while the catalog and the models stay the same.
"""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

from cube_duck.database.catalog import Catalog
from cube_duck.database.names import FILES
from cube_duck.estimating.analysis import Analysis
from cube_duck.estimating.resolving import Part
from cube_duck.estimating.rules import Rules
from cube_duck.estimating.statistics import filter_text
from cube_duck.model.table import Selection
from cube_duck.query.lexer import walk
from cube_duck.query.relational import Block, Written
from cube_duck.query.shapes import LITERAL
from cube_duck.query.terms import Restriction, value_sql
from cube_duck.session.state import Call

_ABSOLUTE = re.compile("['\"](/|\\w+://)")
LONGEST_QUERY = 10_000
_WEIGHT = 2_000  # about a template's bytes, beside its text

Gapped = Sequence[str | int]  # a filter's text, with the places of its literals


@dataclass
class Template:
    parts: Sequence[tuple[Part, Sequence[Sequence[Gapped]]]]  # with each relation's filters
    fixed: Sequence[tuple[int, str]]  # the literals that are in no filter
    names: Sequence[tuple[str, ...]]  # of its tables, as written
    catalog_version: object
    models_version: object


def known_estimate(call: Call, sql: str, model: str | None) -> float | None:
    pieces = LITERAL.split(sql)
    template = call.session.templates.get((model, *pieces[::2]))
    if not isinstance(template, Template) or not _is_current(call, template):
        return None
    literals, sizes = pieces[1::2], []
    for number, literal in template.fixed:
        if literals[number] != literal:
            return None
    for part, relations in template.parts:
        loaded, selections = part.candidate.loaded, []
        for table, filters in zip(part.tables, relations, strict=True):
            texts = [
                "".join([literals[p] if isinstance(p, int) else p for p in own]) for own in filters
            ]
            boxes = loaded.readers[table].known_shape(filter_text(texts)) if texts else [{}]
            if boxes is None:
                return None
            selections.append(Selection(boxes))
        sizes.append(loaded.rows(part.tables, selections, part.meetings))
    return math.prod(sorted(sizes))


def remember(analysis: Analysis, sql: str, rules: Rules, block: Block) -> None:
    """`rules` has just estimated the block, which is the query's outermost."""
    script, call = analysis.query.script, analysis.call
    terms = rules.expander.block(block, {})
    if len(terms) != 1 or not terms[0].is_plain or rules.expander.restrictor.has_decided:
        return
    parts = rules.resolver.resolve(terms[0]).parts
    # A relative path means other files in another folder.
    paths = (
        relation.tokens
        for own in analysis.query.blocks
        for relation in own.relations
        if FILES in relation.written
    )
    if any(not _ABSOLUTE.search(script.slice(tokens)) for tokens in paths):
        return
    if rules.resolver.depends_on_settings or len(script.text) != len(sql):
        return
    matches = list(LITERAL.finditer(sql))
    ends = {token.end: token for token in walk(script.tokens) if token.kind in ("number", "string")}
    spans = {
        match.span(): number
        for number, match in enumerate(matches)
        if match.end() in ends and ends[match.end()].text == match[0].removeprefix("-")
    }
    filters = {own: _gapped(own, script.text, spans) for own in terms[0].restrictions}
    gaps = {piece for gapped in filters.values() for piece in gapped}
    template = Template(
        [
            (part, [[filters[own] for own in filters if own.leaf is leaf] for leaf in part.leaves])
            for part in parts
        ],
        [(number, match[0]) for number, match in enumerate(matches) if number not in gaps],
        [r.written for own in analysis.query.blocks for r in own.relations if r.table],
        analysis.catalog.version,
        call.session.library.version(call.caller),
    )
    for part in parts:
        part.selections = []
    key = analysis.model, *LITERAL.split(sql)[::2]
    call.session.templates.put(key, template, _WEIGHT + 4 * len(sql))


def _is_current(call: Call, template: Template) -> bool:
    catalog: Catalog = call.recent_catalog() or call.catalog()
    catalog.check(template.names)
    return (
        catalog.version == template.catalog_version
        and call.session.library.version(call.caller) == template.models_version
        and not any(catalog.is_shared(name[-1]) for name in template.names)
    )


def _gapped(restriction: Restriction, text: str, spans: dict[tuple[int, int], int]) -> Gapped:
    gapped: list[str | int] = []
    for piece in restriction.value:
        if not isinstance(piece, Written) or piece.source is not text:
            gapped.append(value_sql((piece,)))
            continue
        done = piece.start
        for (start, end), number in spans.items():
            if piece.start <= start and end <= piece.start + len(piece):
                gapped += text[done:start], number
                done = end
        gapped.append(text[done : piece.start + len(piece)])
    return gapped
