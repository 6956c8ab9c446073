"""Tell whether a filter on text means the same under any default collation.

Asking the caller for that setting costs several estimates, and for most literals it cannot matter.
"""

from __future__ import annotations

import unicodedata
from bisect import bisect_left
from collections.abc import Sequence
from weakref import WeakKeyDictionary

from cube_duck.database.types import MAX_TEXT_BYTES
from cube_duck.model.marginal import Marginal

# After a prefix, this sorts past any text that a model can hold. Each character takes 4 bytes.
PAST_ALL_TEXT = chr(0x10FFFF) * (MAX_TEXT_BYTES // 4 + 1)

_folded: WeakKeyDictionary[Marginal, tuple[list[str], list[str], bool]] = WeakKeyDictionary()


def matches_alike(marginal: Marginal, text: str, as_prefix: bool = False) -> bool:
    """Tell whether a text matches no more of the kept values once case and accents are ignored."""
    texts, folded, _ = _folded_keys(marginal)
    end = PAST_ALL_TEXT if as_prefix else "\0"
    return _matches(texts, text, end) == _matches(folded, _fold(text), end)


def has_lookalikes(marginal: Marginal) -> bool:
    return _folded_keys(marginal)[2]


def _folded_keys(marginal: Marginal) -> tuple[list[str], list[str], bool]:
    if marginal not in _folded:
        folded = sorted(map(_fold, marginal.values))
        _folded[marginal] = sorted(marginal.values), folded, len(set(folded)) < len(folded)
    return _folded[marginal]


def _matches(texts: Sequence[str], text: str, end: str) -> int:
    return bisect_left(texts, text + end) - bisect_left(texts, text)


def _fold(text: str) -> str:
    if text.isascii() and text.isprintable():
        return text.lower()
    letters = unicodedata.normalize("NFKD", text).casefold()
    return "".join(letter for letter in letters if unicodedata.category(letter)[0] not in "MC")
