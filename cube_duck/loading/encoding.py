"""Turn a text file of any common encoding into the UTF-8 that DuckDB reads."""

from __future__ import annotations

import codecs
from collections.abc import Iterator
from pathlib import Path

import chardet

from cube_duck.errors import LoadError
from cube_duck.loading.settings import Note

# Other code pages cannot be told apart in a small file, so the user names those.
_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
_BLOCK = 1 << 20
_END_OF_FILE = "\x1a"  # which some DOS programs append
_CONTROLS_AS_SPACES = bytes.maketrans(bytes(range(1, 32)), b" " * 31)  # they may be delimiters


def copy_as_utf8(source: Path, target: Path, encoding: str | None, note: Note) -> None:
    """Copy a text file as UTF-8, without any byte-order mark."""
    telling = next(
        (block for block in _blocks(source) if b"\0" in block or not block.isascii()), b""
    )
    name = encoding or _detected(telling)
    with target.open("w", encoding="utf-8", newline="") as sink:
        blocks = _decoded(source, name)
        block = next(blocks, "").lstrip("\ufeff")
        while block:
            if block.count("\0") > (len(block) / 8 if name == "utf-8" else 0):
                raise LoadError("it holds NUL characters. Remove them, or name its --encoding.")
            following = next(blocks, "")
            sink.write(block if following else block.rstrip(_END_OF_FILE))
            block = following
    if name == "windows-1252" and not encoding:
        note("read as Windows-1252, since it is not UTF-8; --encoding names another code page")
    elif name != "utf-8":
        note(f"read as {name}")


def _detected(block: bytes) -> str:
    found = chardet.detect(
        block.translate(_CONTROLS_AS_SPACES), max_bytes=_BLOCK, include_encodings=_ENCODINGS
    )
    # A stray byte in UTF-8 gets a refusal, where the code page would garble all other letters.
    text = block.decode(errors="replace")
    is_mostly_utf8 = len(text) - len(text.encode("ascii", "ignore")) >= 2 * text.count("\ufffd")
    name = (found["encoding"] or "utf-8").lower().removesuffix("-sig")
    return "utf-8" if name == "windows-1252" and is_mostly_utf8 else name


def _decoded(source: Path, encoding: str) -> Iterator[str]:
    line = 1
    try:
        "a".encode(encoding)  # which fails for a codec that is not one of text
        for text in codecs.iterdecode(_blocks(source), encoding):
            line += text.count("\n")
            yield text
    except LookupError:
        raise LoadError(f"There is no encoding {encoding!r}. Correct --encoding.") from None
    except UnicodeError as error:
        if isinstance(error, UnicodeDecodeError):
            line += error.object[: error.start].decode(encoding, "ignore").count("\n")
        raise LoadError(
            f"line {line:,} is not text in {encoding}. Mend it, or name another with --encoding."
        ) from None


def _blocks(source: Path) -> Iterator[bytes]:
    with source.open("rb") as file:
        while block := file.read(_BLOCK):
            yield block
