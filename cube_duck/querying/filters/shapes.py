"""Turn a filter's text into boxes quickly, by reusing the parse of earlier ones like it.

Parsing costs more than an estimate. So each condition that AND connects is parsed once for its
*shape*, which is its text without the literals. Later filters only have their literals read, in
whichever way they combine the shapes.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from itertools import accumulate

from cube_duck.errors import CubeError
from cube_duck.model import region as regions
from cube_duck.model.region import Box, Region
from cube_duck.querying.filters import boxes
from cube_duck.querying.filters.comparisons import Comparison
from cube_duck.querying.filters.logic import boxes_where, with_comparisons
from cube_duck.querying.sql.expressions import Expression, Unparsed
from cube_duck.querying.sql.lexer import tokenize, within_stack
from cube_duck.querying.sql.parser import parse_expression
from cube_duck.support.caching import BoundedCache

HOLE = "\0"  # in place of a literal; no valid text has this character
_LITERAL = re.compile(
    r"""('[^']*(?:''[^']*)*'|[-0-9](?<![\w."].)(?:(?<=-)[0-9]|(?<!-))[\w.]*(?:(?<=[eE])[+-][0-9]+)?)"""
)
_AND = re.compile(r"(\s(?:AND|and)\s)")
_BETWEEN = re.compile(r"\bbetween\b", re.IGNORECASE)
_LONGEST_TEXT = 10_000
_CACHED_CHARACTERS = 1_000_000
_NO_SHAPE = Unparsed("")


def split_conjuncts(text: str) -> tuple[list[str], list[str]]:
    """Return the shapes of the conditions that AND connects, and all their literals.

    This only has to be right about plain text, since each shape is then parsed on its own.

    >>> split_conjuncts("x BETWEEN 1 AND 2 AND s = 'a AND b'")
    (['x BETWEEN \\x00 AND \\x00', 's = \\x00'], ['1', '2', "'a AND b'"])
    """
    if len(text) > _LONGEST_TEXT or HOLE in text:
        return [""], []
    fragments = _LITERAL.split(text)
    parts, shapes = iter(_AND.split(HOLE.join(fragments[::2]))), []
    for shape in parts:
        while "(" in shape or "ween" in shape or "WEEN" in shape:
            is_open = shape.count("(") > shape.count(")")
            is_open = is_open or len(_BETWEEN.findall(shape)) > len(_AND.findall(shape))
            if not is_open or not (separator := next(parts, "")):
                break
            shape += separator + next(parts)
        shapes.append(shape)
        next(parts, "")
    return shapes, fragments[1::2]


def fill(shape: str, literals: Sequence[str]) -> str:
    """Put literals into a shape's holes."""
    fragments = zip(shape.split(HOLE), [*literals, ""], strict=True)
    return "".join([text for pair in fragments for text in pair])


class _NeedsDuckDB(Exception):
    """A literal's position is not certain."""


class Shapes:
    """Each shape is parsed once, and kept. `bind` finds the modelled columns in an expression."""

    def __init__(self, bind: Callable[[Expression], Expression]) -> None:
        self._bind = bind
        self._parsed: BoundedCache[str, Expression] = BoundedCache(_CACHED_CHARACTERS)

    def boxes(
        self, shapes: Sequence[str], literals: Sequence[str], is_alone: bool = True
    ) -> list[Box] | None:
        """Return None unless all are made of comparisons with literals that we can place.

        Unless `is_alone`, there are further conditions beside these.
        """
        box: dict[int, Region] = {}
        unions: list[list[Box]] = []
        unread = iter(literals)
        for number, shape in enumerate(shapes):
            if (condition := self._parsed.get(shape)) is None:
                first = sum(earlier.count(HOLE) for earlier in shapes[:number])
                condition = self._parse(shape, literals[first : first + shape.count(HOLE)])
            if isinstance(condition, Comparison):
                if (region := condition.read(unread, True)) is None:
                    return None
                region, place = condition.column.marginal.of_values(region), condition.place
                box[place] = regions.intersection(box[place], region) if place in box else region
            elif condition is _NO_SHAPE or (
                condition.operator == "or" and (len(shapes) > 1 or not is_alone) and _is_bare(shape)
            ):
                return None
            else:
                try:
                    unions.append(boxes_where(condition, True, _reader_of(unread)))
                except _NeedsDuckDB:
                    return None
        return boxes.all_of([[box], *unions]) if unions else [box]

    def _parse(self, shape: str, literals: Sequence[str]) -> Expression:
        try:
            condition = _comparisons(fill(shape, literals), literals, self._bind)
        except CubeError:
            condition = _NO_SHAPE
        self._parsed.put(shape, condition, 100 + len(shape))
        return condition


@within_stack
def _comparisons(
    text: str, literals: Sequence[str], bind: Callable[[Expression], Expression]
) -> Expression:
    script = tokenize(text)
    condition = with_comparisons(bind(parse_expression(script)))
    leaves = [node for node in condition.walk() if not node.operands]
    found = [leaf for leaf in leaves if isinstance(leaf, Comparison) and leaf.readers]
    is_plain = script.text == text and len(found) == len(leaves)
    is_plain &= all(
        node.operator in ("", "and", "or", "not", "is true") for node in condition.walk()
    )
    # The shortcut holds only if the pattern has cut out exactly the literals that the parser saw.
    agrees = [literal for leaf in found for literal in leaf.literals] == literals
    return condition if is_plain and agrees else _NO_SHAPE


@lru_cache(maxsize=1_024)
def _is_bare(shape: str) -> bool:
    """Tell whether an OR may lack brackets, so that it takes in the conditions next to it."""
    depths = accumulate((letter == "(") - (letter == ")") for letter in shape.strip())
    return 0 in list(depths)[:-1]


def _reader_of(literals: Iterator[str]) -> Callable[[Expression, bool], list[Box]]:
    def read(leaf: Expression, truth: bool) -> list[Box]:
        assert isinstance(leaf, Comparison)
        if (region := leaf.read(literals, truth)) is None:
            raise _NeedsDuckDB
        return boxes.single(leaf.place, leaf.column.marginal.of_values(region))

    return read
