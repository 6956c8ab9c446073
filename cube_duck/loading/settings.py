"""A user can give these settings when a file is ambiguous. None stands for "find out"."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

TYPED = "\x02"  # marks a number that its file has typed, so that no convention can change it

Note = Callable[[str], None]  # tells the user of a decision


@dataclass(frozen=True)
class ReadSettings:
    encoding: str | None = None
    delimiter: str | None = None
    skip: int | None = None  # lines above the header
    header: bool | None = None
    decimal: str | None = None
    date_order: str | None = None  # "dmy" or "mdy"
    nulls: tuple[str, ...] = ()  # texts that mean NULL in every column
    text: tuple[str, ...] = ()  # columns to leave as text
    sheet: str | None = None
    quote: str | None = None  # these three are empty for "there is none"
    escape: str | None = None
    comment: str | None = None
