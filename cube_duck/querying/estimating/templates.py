"""Estimate a whole query quickly, by reusing the analysis of an earlier one like it.

A query's *outline* is its text with `true` for each run of filters in its first WHERE clause that
compare columns with literals. The outline is analysed once, into a *template*. Later queries with
that outline only have those filters read, by their shapes.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Sequence
from itertools import zip_longest
from typing import Generic, NamedTuple, TypeVar

from cube_duck.database.catalog import Catalog
from cube_duck.database.names import fold
from cube_duck.errors import CubeError, UnknownColumn
from cube_duck.model.joins.schema import JoinQuery
from cube_duck.model.region import Box, Region
from cube_duck.model.table import Selection
from cube_duck.querying.estimating.analysis import Analysis, analyse
from cube_duck.querying.estimating.parts import Part
from cube_duck.querying.estimating.rules import Rules
from cube_duck.querying.estimating.statistics import Statistics
from cube_duck.querying.filters import boxes
from cube_duck.querying.filters.columns import Modelled
from cube_duck.querying.filters.shapes import HOLE, Shapes, split_conjuncts
from cube_duck.querying.models.session import Call
from cube_duck.querying.plan.nodes import ANY_NAME, Block, Relation, relations_in, top_block
from cube_duck.querying.plan.terms import Bindings, LeafColumn, LeafValue
from cube_duck.querying.sql.expressions import Expression, Name

T = TypeVar("T")

PLACEHOLDER = "true"
_SEPARATOR = len(" AND ")
_WHERE = re.compile(r"\s(?:WHERE|where)\s")
_NEXT_CLAUSE = re.compile(r"[();]|\s(?:group|order|limit|having|union)\s", re.IGNORECASE)
_RELATIVE_PATH = re.compile(r"[^'\"]*['\"](?!/|\w+://)")
_TABLE_STEP = 1_024  # more than a table has columns, so that one number can name both
_WEIGHT = 20_000  # about a template's bytes


class Outline(NamedTuple):
    text: str
    starts: tuple[int, ...]  # of the placeholders in that text
    runs: Sequence[str]  # what each stands for
    shapes: Sequence[str]  # of the filters in them
    literals: Sequence[str]

    @classmethod
    def uncut(cls, sql: str) -> Outline:
        return cls(sql, (), (), (), ())


def outline_of(sql: str) -> Outline:
    """Split a query. This need only be right about plain text: each fragment is parsed later."""
    if not (where := _WHERE.search(sql)):
        return Outline.uncut(sql)
    conjuncts, literals = split_conjuncts(sql[where.end() :])
    spans: list[list[int]] = []
    shapes, cut, start, done = [], [], where.end(), 0
    for shape in conjuncts:
        in_where = shape[: _clause_end(shape)]
        holes = literals[done : (done := done + in_where.count(HOLE))]
        end = start + len(in_where) - len(holes) + len("".join(holes))
        if (holes or "NULL" in in_where) and not ("(" in in_where and "from" in in_where.lower()):
            shapes.append(in_where)
            cut += holes
            if spans and spans[-1][1] + _SEPARATOR == start:
                spans[-1][1] = end
            else:
                spans.append([start, end])
        if len(in_where) < len(shape):
            break
        start = end + _SEPARATOR
    text, starts, done = "", [], 0
    for start, end in spans:
        text += sql[done:start]
        starts.append(len(text))
        text, done = text + PLACEHOLDER, end
    return Outline(text + sql[done:], tuple(starts), [sql[a:b] for a, b in spans], shapes, cut)


class FilterBinding:
    """A binding reads the filters that were cut out of a block, as selections of its parts."""

    def __init__(self, block: Block, values: Bindings, parts: Sequence[Part]) -> None:
        self._parts = parts
        self._relations = [(part, leaf) for part in parts for leaf in part.leaves]
        self._columns: dict[tuple[str, ...], Expression | None] = {}
        filtering = (join.right for join in block.joins if join.kind in ("semi", "anti"))
        hidden = {relation for side in filtering for relation in relations_in(side)}
        for relation in (relation for relation in block.relations if relation not in hidden):
            known = values.get(relation, ())
            for name, value in zip_longest(map(fold, relation.names), known[: len(relation.names)]):
                for parts_of_name in (name,), (fold(relation.alias), name):
                    self._columns[parts_of_name] = None if parts_of_name in self._columns else value
        self._shapes = Shapes(self._bind)
        self._is_alone = len(block.where) == 1

    def queries(self, outline: Outline) -> list[JoinQuery] | None:
        """Return each part's join under an outline's filters, if those are plain."""
        found = self._shapes.boxes(outline.shapes, outline.literals, self._is_alone)
        if found is None or (by_relation := self._by_relation(found)) is None:
            return None
        more = iter(by_relation)
        return [
            JoinQuery(
                part.tables,
                [_narrowed(selection, next(more)) for selection in part.selections],
                part.shared_keys,
            )
            for part in self._parts
        ]

    def _by_relation(self, found: Sequence[Box]) -> list[list[Box]] | None:
        if len(self._relations) == 1:
            return [list(found)]
        if len(found) != 1:  # an OR, which may span tables
            return None
        split: list[dict[int, Region]] = [{} for _ in self._relations]
        for place, region in found[0].items():
            split[place // _TABLE_STEP][place % _TABLE_STEP] = region
        return [[box] for box in split]

    def _bind(self, node: Expression) -> Expression:
        if not isinstance(node, Name):
            return node.map(self._bind)
        column = self._columns.get(tuple(map(fold, node.parts)))
        for number, (part, leaf) in enumerate(self._relations):
            if isinstance(column, LeafColumn) and column.leaf is leaf:
                place = part.candidate.place_of(LeafValue(leaf, column))
                return Modelled(
                    number * _TABLE_STEP + place, part.candidate.index_of(leaf).columns[place]
                )
        raise UnknownColumn(f"{node} is no plain column.")


class _Template(NamedTuple, Generic[T]):
    value: T | str  # or else why the outline is of no use
    names: Sequence[tuple[str, ...]]  # of its tables, as written
    catalog_version: int


def remembered(
    call: Call, outline: Outline, model: str | None, make: Callable[[Analysis, Outline], T]
) -> T | str:
    """Return what `make` makes of an outline, or its error's message.

    That is kept for as long as the catalog and the models stay the same.
    """
    sql, templates = outline.text, call.session.library.model_list(call.caller).templates
    key = make, model, sql, outline.starts
    catalog = call.catalog()
    if template := templates.get(key):
        catalog.check(template.names)
        if template.catalog_version == catalog.version:
            return template.value
    value: T | str
    tables: list[Relation] = []
    try:
        analysis = analyse(call, sql, None, model)
        tables = [item for block in analysis.query.blocks for item in block.relations if item.table]
        catalog, value = analysis.catalog, make(analysis, outline)
    except CubeError as error:
        value = str(error)
    if all(_keeps_its_meaning(table, catalog) for table in tables):
        names = [table.syntax.name for table in tables if not table.is_files]
        templates.put(key, _Template(value, names, catalog.version), _WEIGHT + 4 * len(sql))
    return value


def _keeps_its_meaning(table: Relation, catalog: Catalog) -> bool:
    """Tell whether a name means the same table after USE, or from another working folder."""
    if table.is_files:
        return not _RELATIVE_PATH.match(table.text)
    return not catalog.is_shared(table.syntax.name[-1])


def block_of(analysis: Analysis, outline: Outline) -> Block | None:
    """Return the block from which an outline's filters were cut, if they can be put back."""
    wanted = {(start, PLACEHOLDER) for start in outline.starts}
    for block in analysis.query.blocks if wanted else ():
        if wanted <= {(condition.start, condition.text) for condition in block.where}:
            is_open = any(ANY_NAME in relation.names for relation in block.relations)
            return None if is_open or "->" in outline.text else block
    return None


def joins_of(call: Call, sql: str, model: str | None) -> list[tuple[Part, JoinQuery]] | None:
    """Return the parts of FROM and WHERE, if they are inner joins of tables with plain filters."""
    template = remembered(call, outline := outline_of(sql), model, _inner_join)
    if not isinstance(template, tuple):
        return None
    parts, binding = template
    queries = binding.queries(outline)
    return None if queries is None else list(zip(parts, queries, strict=True))


def rows_of(call: Call, joins: Sequence[tuple[Part, JoinQuery]]) -> float:
    sizes = []
    for part, query in joins:
        part.candidate.loaded.warn_of_drift(call.caller, query)
        sizes.append(part.candidate.loaded.model.join_rows(query))
    return math.prod(sorted(sizes))


def _inner_join(analysis: Analysis, outline: Outline) -> tuple[list[Part], FilterBinding] | None:
    block = top_block(analysis.query.root)
    if block is None or (outline.runs and block is not block_of(analysis, outline)):
        return None
    rules = Rules(statistics := Statistics(analysis))
    terms = rules.expander.block(block, {})
    if (
        len(terms) != 1
        or not terms[0].is_plain
        or any(join.kind != "inner" for join in block.joins)
    ):
        return None
    parts = rules.resolver.resolve(terms[0]).parts
    if not statistics.is_lasting or any(part.has_residual for part in parts):
        return None
    return parts, FilterBinding(block, terms[0].values, parts)


def _narrowed(selection: Selection, found: list[Box]) -> Selection:
    if selection.boxes == [{}] and not selection.weights:
        return Selection(found)
    return selection._replace(boxes=boxes.all_of([selection.boxes, found]))


def _clause_end(shape: str) -> int:
    """Return where in a condition's shape the WHERE clause seems to end."""
    depth = 0
    for found in _NEXT_CLAUSE.finditer(shape):
        depth += (found[0] == "(") - (found[0] == ")")
        if depth < (found[0] != ")"):
            return found.start()
    return len(shape)
