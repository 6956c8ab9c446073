"""Read what the names of tables and columns say about keys."""

from __future__ import annotations

import re
from collections.abc import Sequence

KEY_WORDS = ("id", "key", "code", "no", "nr", "num", "number", "sk", "pk", "fk", "uuid", "ref")
_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[^\W\dA-Z_]+|\d+")
_TABLE_AFFIXES = ("dim", "tbl", "stg", "raw", "fact", "fct")
_LONGEST_PREFIX = 4  # a longer one is a word, as in `person_id` and `person_name`


def words_of(names: Sequence[str]) -> dict[str, tuple[str, ...]]:
    """Return each column's words, without a prefix that all the table's columns have.

    >>> words_of(["l_orderkey", "l_shipDate"])
    {'l_orderkey': ('orderkey',), 'l_shipDate': ('ship', 'date')}
    """
    words = {name: _words(name) for name in names}
    firsts = {word[0] if len(word) > 1 else "" for word in words.values()}
    if len(names) > 1 and len(firsts) == 1 and 0 < len(min(firsts)) <= _LONGEST_PREFIX:
        return {name: parts[1:] for name, parts in words.items()}
    return words


def names_of_key(table: str, words: Sequence[str]) -> dict[str, bool]:
    """Return what a column that refers to this key may be called, and whether that names the table.

    >>> names_of_key("dim_categories", ["id"])["categoryid"]
    True
    """
    stem, things = "".join(words), _things(table)
    bare = _without_key_word(stem)
    names_table = bare in things or (
        len(bare) > 2 and any(thing.startswith(bare) for thing in things)
    )
    names = {} if stem in KEY_WORDS else {stem: names_table}
    names |= {thing + stem: True for thing in things if not names_table}
    if names_table or stem in KEY_WORDS:
        names |= {thing + word: True for thing in things for word in ("", *KEY_WORDS)}
    return names


def names_its_table(table: str, words: Sequence[str]) -> bool:
    return any(thing.startswith(words[0]) for thing in _words(table)) or "".join(words) in KEY_WORDS


def endings(words: Sequence[str]) -> list[str]:
    """Return the name, and the name without its first words or a last number, longest first."""
    words = words[:-1] if len(words) > 1 and words[-1].isdigit() else words
    return ["".join(words[start:]) for start in range(len(words))]


def sounds_like_a_key(words: Sequence[str]) -> bool:
    stem = "".join(words)
    return (
        stem.endswith("key")
        or (words[-1] in KEY_WORDS and len(words) > 1)
        or stem[3:].endswith("id")
    )


def _things(table: str) -> set[str]:
    """Return what one row of a table may be called."""
    entity = [word for word in _words(table) if word not in _TABLE_AFFIXES] or [""]
    return {"".join([*entity[:-1], form]) for form in _singulars(entity[-1])}


def _words(name: str) -> tuple[str, ...]:
    return tuple(word.lower() for word in _WORD.findall(name)) or (name,)


def _without_key_word(stem: str) -> str:
    return next((stem.removesuffix(word) for word in KEY_WORDS if stem.endswith(word)), stem)


def _singulars(word: str) -> set[str]:
    forms = {word, word.removesuffix("s"), word.removesuffix("es"), re.sub("ies$", "y", word)}
    return {form for form in forms if len(form) > 2} or {word}
