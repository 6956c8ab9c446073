"""Turn a text file of any common encoding into the UTF-8 that DuckDB reads."""

from __future__ import annotations

import codecs
from pathlib import Path

from cube_duck.errors import LoadError
from cube_duck.loading.settings import Note

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # first, since it starts with UTF-16's mark
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_BLOCK = 1 << 20
_END_OF_FILE = "\x1a"  # which some DOS programs append


def copy_as_utf8(source: Path, target: Path, encoding: str | None, note: Note) -> None:
    """Copy a text file as UTF-8, without any byte-order mark."""
    for candidate in [encoding] if encoding else _candidates(source):
        try:
            _copy(source, target, candidate)
        except UnicodeError:
            continue
        except LookupError:
            raise LoadError(f"There is no encoding {encoding!r}. Correct --encoding.") from None
        if candidate == "windows-1252" and not encoding:
            note("read as Windows-1252, since it is not UTF-8; --encoding names another code page")
        elif candidate != "utf-8":
            note(f"read as {candidate}")
        return
    raise LoadError(
        f"it is not text in {encoding or 'a known encoding'}. Name one with --encoding."
    )


def _candidates(source: Path) -> list[str]:
    with source.open("rb") as file:
        head = file.read(4_096)
    for mark, name in _MARKS.items():
        if head.startswith(mark):
            return [name]
    if head.count(0) > len(head) / 4:
        return ["utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"]
    # A stray byte in a UTF-8 file must not turn all its other letters into mojibake.
    is_partly_utf8 = not head.decode("utf-8", "ignore").isascii()
    return ["utf-8"] if is_partly_utf8 else ["utf-8", "windows-1252"]


def _copy(source: Path, target: Path, encoding: str) -> None:
    with (
        source.open(encoding=encoding, newline="") as text,
        target.open("w", encoding="utf-8", newline="") as sink,
    ):
        block = text.read(_BLOCK).lstrip("\ufeff")
        while block:
            if block.count("\0") > (len(block) / 8 if encoding == "utf-8" else 0):
                raise LoadError("it holds NUL characters. Remove them, or name its --encoding.")
            following = text.read(_BLOCK)
            sink.write(block if following else block.rstrip(_END_OF_FILE))
            block = following
