"""Cutting a query's tokens into its clauses, FROM items and select list. No name is resolved here.

DuckDB has checked the syntax by now, so this only has to find its way around valid text.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import combinations, product
from typing import NamedTuple

from cube_duck.database.names import is_path
from cube_duck.query.lexer import Token, split, word_at
from cube_duck.query.mentions import RESERVED, as_reference, dotted_name, is_query, words

Tokens = list[Token]

_CLAUSES = words("select from where group having window qualify order limit offset fetch")
_MODIFIERS = words("order limit offset fetch")
_JOIN_WORDS = words("natural inner cross left right full outer semi anti asof positional")
_PLAIN_JOIN_WORDS = words("natural inner cross outer")
_WORDS_BEFORE_OPERANDS = words("between escape zone interval")
_OPERAND_WORDS = words("null true false case")
_READERS = words("read_parquet parquet_scan read_csv read_csv_auto read_json read_json_auto")
_MOST_CUBE_KEYS = 8


class Unreadable(Exception):
    """Valid SQL of a form that is not read here. The message says how to write it instead."""


class Cte(NamedTuple):
    name: str
    columns: list[str]
    body: Tokens


class Operand(NamedTuple):
    """A FROM item, with the join that leads to it."""

    tokens: Tokens
    kind: str = ""  # empty for the first
    is_natural: bool = False
    on: Tokens | None = None
    using: Sequence[str] = ()


class FromItem(NamedTuple):
    name: tuple[str, ...]  # of a table or function
    group: Token | None  # a subquery, a join in brackets, or a function's arguments
    alias: str | None
    columns: list[str]
    rest: Tokens  # a sample, PIVOT or the like


def cut_ctes(tokens: Tokens) -> tuple[list[Cte], bool, Tokens]:
    """The CTEs of a leading WITH, whether they may be recursive, and the query after them."""
    is_recursive = word_at(tokens, 1) == "recursive" and word_at(tokens, 2) not in ("as", "(")
    ctes, index = [], 1 + is_recursive
    while True:
        columns = names_in(tokens[index + 1]) if word_at(tokens, index + 1) == "(" else []
        middle = _find(tokens, "as", index)
        end = _find(tokens, "(", middle)
        if (name := tokens[index].name) is None:
            raise Unreadable("Write its names as identifiers")
        ctes.append(Cte(name, columns, tokens[end].items))
        if word_at(tokens, end + 1) != ",":
            return ctes, is_recursive, tokens[end + 1 :]
        index = end + 2


def cut_set_operation(tokens: Tokens) -> tuple[Tokens, list[str], Tokens] | None:
    """Its sides, around the words of the operator that binds least."""
    for operators in ("union", "except"), ("intersect",):
        if places := [n for n, token in enumerate(tokens) if token.word in operators]:
            start = end = places[-1]
            while end == start or word_at(tokens, end) in ("all", "distinct", "by", "name"):
                end += 1
            return tokens[:start], [token.word for token in tokens[start:end]], tokens[end:]
    return None


def cut_modifiers(tokens: Tokens) -> tuple[Tokens, dict[str, Tokens]]:
    """A query, and the ORDER BY and LIMIT that follow it."""
    end = next((n for n, token in enumerate(tokens) if token.word in _MODIFIERS), len(tokens))
    return tokens[:end], cut_clauses(tokens[end:])


def cut_clauses(tokens: Tokens) -> dict[str, Tokens]:
    clauses: dict[str, Tokens] = {}
    current: Tokens = []
    for index, token in enumerate(tokens):
        keyword = token.word
        if keyword == "using" and word_at(tokens, index + 1) == "sample":
            keyword = "sample"
        elif keyword not in _CLAUSES or _continues_an_expression(tokens, index):
            current.append(token)
            continue
        current = clauses.setdefault(keyword, [])
    return clauses


def cut_joins(tokens: Tokens) -> Iterator[Operand]:
    kinds: list[str] | None = None
    for part in (parts := split(tokens, "join")):
        following: list[str] = []
        while part is not parts[-1] and part and part[-1].word in _JOIN_WORDS:
            following.insert(0, part.pop().word)
        conditions = [n for n, token in enumerate(part) if token.word in ("on", "using")]
        if len(conditions) > (kinds is not None):
            raise Unreadable("Put its nested joins in parentheses")
        end = conditions[0] if conditions else len(part)
        kind = " ".join(word for word in kinds or () if word not in _PLAIN_JOIN_WORDS) or "inner"
        yield Operand(
            part[:end],
            "" if kinds is None else kind,
            "natural" in (kinds or ()),
            part[end + 1 :] if word_at(part, end) == "on" else None,
            names_in(part[-1]) if word_at(part, end) == "using" else (),
        )
        kinds = following


def read_from_item(tokens: Tokens) -> FromItem:
    alias, columns = None, []
    if word_at(tokens, 1) == ":":
        alias, tokens = tokens[0].name, tokens[2:]
    tokens = tokens[word_at(tokens, 0) == "lateral" :]
    if not tokens:
        raise Unreadable("Name a table")
    name, end = dotted_name(tokens, 0)
    group = tokens[end] if not name or word_at(tokens, end) == "(" else None
    end += bool(group)
    end += word_at(tokens, end) == "as"
    if end < len(tokens) and tokens[end].word not in RESERVED and tokens[end].kind != "group":
        alias, end = tokens[end].name or tokens[end].text.strip("'"), end + 1
        if word_at(tokens, end) == "(":
            columns, end = names_in(tokens[end]), end + 1
    return FromItem(tuple(name), group, alias, columns, tokens[end:])


def file_path(item: FromItem) -> str | None:
    """Of `'path'`, `"path"` or `read_parquet('path')`, with no option that changes its rows."""
    if item.rest or not item.group:
        return (
            item.name[0]
            if not item.rest and len(item.name) == 1 and is_path(item.name[0])
            else None
        )
    is_reader = len(item.name) == 1 and item.name[0].lower() in _READERS
    path, *options = split(item.group.items, ",") if is_reader else [[item.group]]
    path = path[0].items if len(path) == 1 and path[0].word == "[" else path
    is_plain = all(
        word_at(o, 0) == "hive_partitioning" and o[-1].text.lower() in ("true", "1")
        for o in options
    )
    is_text = len(path) == 1 and path[0].kind == "string"
    return path[0].text[1:-1].replace("''", "'") if is_text and is_plain else None


def cut_select_list(tokens: Tokens) -> tuple[Tokens | None, list[Tokens]]:
    """What DISTINCT is ON, which is empty if it is on all and None without it; and the items."""
    distinct: Tokens | None = None
    if word_at(tokens, 0) == "distinct":
        distinct, start = (tokens[2].items, 3) if word_at(tokens, 1) == "on" else ([], 1)
        tokens = tokens[start:]
    return distinct, [item for item in split(tokens[word_at(tokens, 0) == "all" :], ",") if item]


def cut_alias(item: Tokens) -> tuple[Tokens, str | None]:
    """An item of a select list, and its name if it has one."""
    last = item[-1]
    if word_at(item, 1) == ":":
        return item[2:], item[0].name
    if word_at(item, len(item) - 2) == "as":
        return item[:-2], last.name or last.text.strip("'")
    if len(item) > 1 and last.name and last.word not in RESERVED and _ends_operand(item[:-1]):
        return item[:-1], last.name
    reference = as_reference(item)
    return item, reference.parts[-1] if reference else None


def row_items(tokens: Tokens) -> list[Tokens]:
    """The fields of `(a, b)` or `row(a, b)`; anything else is one."""
    group = tokens[-1]
    is_row = len(tokens) == 1 + (tokens[0].word == "row") and group.word == "("
    if not is_row or is_query(group):
        return [tokens]
    return [item for item in split(group.items, ",") if item]


def grouping_sets(tokens: Tokens) -> list[list[Tokens]]:
    """The sets of keys that the items of a GROUP BY stand for."""
    choices = [_sets_of(item) for item in split(tokens, ",") if item]
    return [[key for keys in chosen for key in keys] for chosen in product(*choices)]


def names_in(group: Token) -> list[str]:
    return [item[0].name for item in split(group.items, ",") if item and item[0].name]


def _sets_of(item: Tokens) -> list[list[Tokens]]:
    form = [token.word for token in item]
    parts = [part for part in split(item[-1].items, ",") if part]
    if form == ["grouping", "sets", "("]:
        return [keys for part in parts for keys in _sets_of(part)]
    if form == ["rollup", "("]:
        subsets = [parts[:size] for size in range(len(parts) + 1)]
    elif form == ["cube", "("]:
        if len(parts) > _MOST_CUBE_KEYS:
            raise Unreadable(f"Give CUBE at most {_MOST_CUBE_KEYS} keys")
        subsets = [list(c) for size in range(len(parts) + 1) for c in combinations(parts, size)]
    else:
        subsets = [[item]]
    return [[key for part in subset for key in row_items(part)] for subset in subsets]


def _ends_operand(tokens: Tokens) -> bool:
    last = tokens[-1]
    if word_at(tokens, len(tokens) - 2) == "interval" or last.word == "double":
        return False  # a unit, or the rest of a type, follows
    is_keyword = last.word in RESERVED - _OPERAND_WORDS or last.word in _WORDS_BEFORE_OPERANDS
    return last.kind != "operator" and not is_keyword


def _find(tokens: Tokens, word: str, start: int) -> int:
    for index in range(start, len(tokens)):
        if tokens[index].word == word:
            return index
    raise Unreadable("Write its CTEs as name AS (...)")


def _continues_an_expression(tokens: Tokens, index: int) -> bool:
    previous = word_at(tokens, index - 1)
    if tokens[index].word == "group":
        return previous == "within"
    return previous == "distinct" and word_at(tokens, index - 2) in ("is", "not")
