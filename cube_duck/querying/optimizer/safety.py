"""Find the blocks that a query runs, and say why some of them must stay as they are."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import duckdb

from cube_duck.database.names import fold
from cube_duck.database.plans import scanning_functions
from cube_duck.errors import UnsupportedSQL, excerpt
from cube_duck.querying.estimating.analysis import Analysis
from cube_duck.querying.filters.functions import called_in
from cube_duck.querying.optimizer.demand import contains
from cube_duck.querying.optimizer.zones import JOIN_KINDS, FlatBlock, stands_alone
from cube_duck.querying.plan.nodes import (
    Aggregate,
    Block,
    Filter,
    Grouping,
    Limit,
    Node,
    Opaque,
    Project,
    Recursion,
    Scan,
    SetOperation,
    Subquery,
    Unknown,
    blocks_of,
    refs_in,
    relations_in,
)
from cube_duck.querying.sql.cursor import word_set
from cube_duck.querying.sql.expressions import FunctionCall, Name, Unparsed, Window
from cube_duck.querying.sql.lexer import Script, tokenize
from cube_duck.querying.sql.queries import Star

_SEE_ROW_ORDER = word_set("""
    any_value arbitrary array_agg fill first first_value group_concat lag last last_value lead list
    listagg max_by min_by mode nth_value ntile reservoir_quantile row_number string_agg""")
_SEE_ROW_ORDER_PREFIXES = ("approx_", "arg_m", "argm", "json_group_")
_OBSTACLES_BY_WORD = {
    "rows between": "a frame of ROWS sees the order of tied rows",
    "positional": "a POSITIONAL JOIN sees the order of rows",
    "asof": "an ASOF JOIN picks among ties by the order of rows",
    "using sample": "a sample keeps whichever rows come by",
    "tablesample": "a sample keeps whichever rows come by",
    "pivot": "a PIVOT can see the order of rows",
    "ordinality": "WITH ORDINALITY sees the order of rows",
    "distinct on": "DISTINCT ON keeps whichever row comes first",
    "array (": "ARRAY of a subquery sees the order of rows",
}
_REPEATABLE_SCANS = word_set("parquet_scan read_parquet range generate_series unnest")


@dataclass
class Use:
    """A use says what the rest of the query makes of one block's rows."""

    flat: FlatBlock | None  # None if it has no FROM, or a kind of join that has no plan
    keeps_duplicates: bool = False
    obstacle: str | None = None  # why it must stay as it is


def uses_of(root: Node, flatten: Callable[[Block], FlatBlock]) -> dict[Block, Use]:
    """Return the blocks that run, each after those that it reads. Merged ones are not listed."""
    walker = _Walker(flatten)
    walker.visit(root, True, None, is_outermost=True)
    return {block: walker.uses[block] for block in walker.finished}


def query_obstacle(analysis: Analysis) -> str | None:
    """Say why no block of a query may change, if that is so."""
    return next(_query_obstacles(analysis), None)


def is_repeatable(analysis: Analysis, with_values: Callable[[str], str]) -> bool:
    """Tell whether all that a query reads can be read again, as an Arrow stream cannot."""
    query, catalog = analysis.query, analysis.catalog
    nodes = [relation.node for block in query.all_blocks for relation in block.relations]
    views = [n.table.name for n in nodes if isinstance(n, Scan)]
    views = [name for name in views if catalog.view_sql(name) is not None]
    if not views and not any(isinstance(n, Opaque) and n.generators is None for n in nodes):
        return True
    sql, (session, caller) = with_values(query.text), analysis.call
    try:
        with caller.reader(sql) as connection:
            scans = scanning_functions(connection, sql)
    except (duckdb.Error, UnsupportedSQL):
        return False
    functions = called_in(catalog.definitions(views))
    return (
        scans <= _REPEATABLE_SCANS
        and session.memory.functions.are_built_in(caller, functions)
        and not _volatile(analysis, functions)
    )


class _Walker:
    def __init__(self, flatten: Callable[[Block], FlatBlock]) -> None:
        self.uses: dict[Block, Use] = {}
        self.finished: dict[Block, None] = {}
        self._flatten = flatten

    def visit(
        self, node: Node, keeps_duplicates: bool, watcher: str | None, is_outermost: bool = False
    ) -> None:
        """Note a use of a node's rows. `watcher` says what can see their order, if anything."""
        match node:
            case Limit(input=rows):
                self.visit(rows, True, _limit_obstacle(rows, is_outermost) or watcher)
            case Grouping(input=rows):
                self.visit(rows, False, watcher)
            case Filter(input=rows, conditions=tests):
                recurs = any(isinstance(test.expression, Recursion) for test in tests)
                self.visit(
                    rows, True if recurs else keeps_duplicates, _RECURSION if recurs else watcher
                )
            case SetOperation(inputs=sides):
                keeps = keeps_duplicates if node.kind == "union" else not node.is_distinct
                for side in sides:
                    self.visit(side, keeps, watcher)
            case Project(block=block):
                self._block(block, keeps_duplicates, watcher)

    def _block(self, block: Block, keeps_duplicates: bool, watcher: str | None) -> None:
        recursion = watcher if watcher == _RECURSION else None
        is_one_row = block.keys is not None and not block.keys
        watcher = recursion or next(_watchers(block), None if is_one_row else watcher)
        if is_new := block not in self.uses:
            can_flatten = block.source and all(join.kind in JOIN_KINDS for join in block.joins)
            self.uses[block] = Use(self._flatten(block) if can_flatten else None)
        use = self.uses[block]
        use.keeps_duplicates |= keeps_duplicates
        use.obstacle = (
            use.obstacle or watcher or (next(_block_obstacles(block), None) if is_new else None)
        )
        for relation in use.flat.relations if use.flat else block.relations:
            self.visit(relation.node, True, watcher)
        tested = {
            operand
            for mention in block.mentions
            if mention.bound.operator in ("exists", "in query")
            for operand in mention.bound.operands[-1:]
        }
        for _, syntax, bound in block.mentions:
            if isinstance(bound, Subquery) and not isinstance(syntax, Name):
                self.visit(bound.node, bound not in tested, recursion)
        self.finished[block] = None


_RECURSION = "it is part of a recursive CTE"


def _limit_obstacle(rows: Node, is_outermost: bool) -> str | None:
    """Say why a LIMIT sees the order of rows. Ties in the query's own ORDER BY always could."""
    blocks = blocks_of(rows)
    if len(blocks) != 1:
        return "a LIMIT of a set operation may keep whichever rows come first"
    keys, order = blocks[0].keys, blocks[0].order
    if not order:
        return "a LIMIT without ORDER BY keeps whichever rows come first"
    if is_outermost or (keys and all(key in order for key in keys)):
        return None
    return "a LIMIT in a subquery keeps whichever of its tied rows come first"


def _watchers(block: Block) -> Iterator[str]:
    for node in block.seen:
        name = node.operands[0].operator if isinstance(node, Window) else node.operator
        if name in _SEE_ROW_ORDER or name.startswith(_SEE_ROW_ORDER_PREFIXES):
            yield f"{name} can see the order of rows"


def _join_obstacles(block: Block) -> Iterator[str]:
    for relation in block.relations:
        if relation.table and not relation.table.is_readable:
            yield f"{relation.alias} is a frame or TEMP table that cannot be read from here"
        if not stands_alone(relation):
            yield f"{excerpt(relation.text)} may read the tables before it, or has unknown columns"
    for join in block.joins:
        if join.is_natural:
            yield "a NATURAL JOIN changes its meaning with its tables' columns"
        for test in join.conditions:
            is_outer = join.kind != "inner" and {*test.relations} - {*relations_in(join)}
            if test.expression.find(Unknown) or is_outer:
                yield f"ON {test.text} has a subquery, or a name from outside its join"


def _block_obstacles(block: Block) -> Iterator[str]:
    yield from _join_obstacles(block)
    for span, syntax, bound in block.mentions:
        is_lost = isinstance(syntax, Name | Star) and bound.find(Unknown)
        if is_lost or (isinstance(bound, Aggregate) and contains(block.syntax.where_span, span)):
            yield f"{excerpt(block.text[slice(*span)])} is no plain column"
    if any(value.find(Unknown) for columns in block.stars.values() for _, value in columns):
        yield "its * stands for columns that are not plain"


def _query_obstacles(analysis: Analysis) -> Iterator[str]:
    query, call = analysis.query, analysis.call
    yield from (f"{error}".rstrip(".") for error in analysis.misspelt)
    for script in analysis.script, *(tokenize(text) for text, _ in query.views.values()):
        yield from _in_words(script)
    for block in query.all_blocks:
        unparsed = (node for node in block.seen if isinstance(node, Unparsed))
        yield from (f"the syntax of {excerpt(node.text)} is not known" for node in unparsed)
        yield from _hidden_aliases(block) if block.parent else ()
    seen = [node for block in query.all_blocks for node in block.seen]
    functions = {node.operator for node in seen if isinstance(node, FunctionCall)}
    functions |= {node.operands[0].operator for node in seen if isinstance(node, Window)}
    if not call.session.memory.functions.are_built_in(call.caller, functions):
        yield "it calls a macro or UDF, which may see the order of rows"
    if _volatile(analysis, functions):
        yield "it calls a function that is not deterministic"


def _volatile(analysis: Analysis, functions: set[str]) -> bool:
    try:
        analysis.call.evaluator.require_deterministic(functions, analysis.query.text)
    except UnsupportedSQL:
        return True
    return False


def _in_words(script: Script) -> Iterator[str]:
    words = script.words
    for before, word, following in zip(words, words[1:], words[2:], strict=False):
        if reason := _OBSTACLES_BY_WORD.get(word) or _OBSTACLES_BY_WORD.get(f"{word} {following}"):
            yield reason
        if before == "rows" and (word in ("unbounded", "current") or following == "preceding"):
            yield _OBSTACLES_BY_WORD["rows between"]


def _hidden_aliases(block: Block) -> Iterator[str]:
    """Name the outer relations whose columns cannot be qualified, since an alias hides them."""
    names = (bound for _, syntax, bound in block.mentions if isinstance(syntax, Name))
    for relation in {ref.relation for bound in names for ref in refs_in(bound)}:
        around: Block | None = block
        while around and relation not in around.relations:
            if any(fold(other.alias) == fold(relation.alias) for other in around.relations):
                yield f"two relations have the alias {relation.alias!r}"
            around = around.parent
