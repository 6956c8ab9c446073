"""These are the compiled loops of the counting pass."""

from __future__ import annotations

import numpy as np

from cube_duck.model.splits import SLANTED
from cube_duck.support.compiling import compiled, compiled_sum

LANES = 8  # slopes are padded to a multiple, so that their loop has no remainder
_BLOCK = 64


@compiled
def place_numbers(kept: np.ndarray, numbers: np.ndarray, pieces: np.ndarray) -> None:
    """Write 2n + 1 for a number that is kept value n, and 2n for one in the gap before that."""
    _search_all(kept, numbers, pieces)
    for row in range(len(numbers)):
        above = pieces[row]
        pieces[row] = 2 * above - (above > 0 and kept[above - 1] == numbers[row])


@compiled
def place_texts(
    kept_heads: np.ndarray,
    kept_offsets: np.ndarray,
    kept_bytes: np.ndarray,
    heads: np.ndarray,
    offsets: np.ndarray,
    letters: np.ndarray,
    pieces: np.ndarray,
) -> None:
    """Do as `place_numbers` does for texts, which are given by Arrow's buffers and their heads."""
    _search_all(kept_heads, heads, pieces)
    for row in range(len(pieces)):
        high = pieces[row] + 0  # as 64 bits
        low, is_kept = high, False
        if high and kept_heads[high - 1] == heads[row]:
            is_alone = high == 1 or kept_heads[high - 2] != heads[row]
            low = high - 1 if is_alone else _not_above(kept_heads, 0, high, heads[row] - 1)
        while low < high and not is_kept:
            middle = (low + high) >> 1
            kept = kept_bytes[kept_offsets[middle] : kept_offsets[middle + 1]]
            order = _compare(kept, letters[offsets[row] : offsets[row + 1]])
            if order == 0:
                low, is_kept = middle, True
            elif order < 0:
                low = middle + 1
            else:
                high = middle
        pieces[row] = 2 * low + is_kept


@compiled
def _compare(first: np.ndarray, second: np.ndarray) -> int:
    """Return a number that is negative if the first bytes sort earlier, and 0 if they are equal."""
    for n in range(min(len(first), len(second))):
        if first[n] != second[n]:
            return -1 if first[n] < second[n] else 1
    return len(first) - len(second)


@compiled
def summarise_texts(
    offsets: np.ndarray, letters: np.ndarray, skipped: int, heads: np.ndarray, hashes: np.ndarray
) -> None:
    """Write each text's hash, and its *head*: seven bytes after the skipped ones, as a number."""
    for row in range(len(heads)):
        start, end = offsets[row], offsets[row + 1]
        head, digest = 0, np.uint64(0xCBF29CE484222325)  # Fowler, Noll and Vo's FNV-1a
        for place in range(start + skipped, start + skipped + 7):
            head = head << 8 | (letters[place] if place < end else 0)
        for place in range(start, end):
            digest = (digest ^ np.uint64(letters[place])) * np.uint64(0x100000001B3)
        heads[row], hashes[row] = head, digest


@compiled_sum
def descend(
    children: np.ndarray,
    columns: np.ndarray,
    cut_starts: np.ndarray,
    cuts: np.ndarray,
    slopes: np.ndarray,
    thresholds: np.ndarray,
    positions: np.ndarray,
    position_starts: np.ndarray,
    pieces: np.ndarray,
    components: np.ndarray,
) -> None:
    """Write each row's component. A row goes right if an odd number of cuts lie up to its piece.

    The rows of a block descend side by side, so that they wait for memory together.
    """
    width, pieces_by_row = len(pieces), np.empty((_BLOCK, len(pieces)), np.int32)
    points = np.zeros((_BLOCK, slopes.shape[1]), np.float32)
    rows, nodes = np.empty(_BLOCK, np.uint64), np.empty(_BLOCK, np.uint64)
    for first in range(0, len(components), _BLOCK):
        found = components[first : first + _BLOCK]
        for column in range(width):
            of_column, placed = pieces[column, first:], positions[position_starts[column] :]
            for row in range(len(found)):
                pieces_by_row[row, column] = of_column[row]
                points[row, column] = placed[np.uint32(of_column[row])]
        left = len(found)
        for row in range(left):
            rows[row], nodes[row] = row, 0
        while left:
            under_way, left = left, 0
            for place in range(under_way):
                item, node = rows[place], nodes[place]
                if columns[node] == SLANTED:
                    along = np.float32(0)
                    for lanes in range(np.uint64(slopes.shape[1] // LANES)):
                        for lane in range(LANES):
                            at = np.uint64(lanes * LANES + lane)
                            along += slopes[node, at] * points[item, at]
                    side = np.uint64(along > thresholds[node])
                else:
                    start, end = cut_starts[node], cut_starts[node + np.uint64(1)]
                    piece = pieces_by_row[item, np.uint64(columns[node])]
                    side = np.uint64((_not_above(cuts, start, end, piece) - start) & 1)
                child = children[node, side]
                rows[left], nodes[left], found[item] = item, child, ~child
                left += child >= 0


@compiled
def merge_entries(
    a_places: np.ndarray,
    a_rows: np.ndarray,
    a_moves: np.ndarray,
    b_places: np.ndarray,
    b_rows: np.ndarray,
    b_moves: np.ndarray,
    components: int,
    places: np.ndarray,
    rows: np.ndarray,
) -> int:
    """Merge two lists of entries, each moved by its tuple's amount. Returns how many there are."""
    moved_a, moved_b = _moved(a_places, a_moves, components), _moved(b_places, b_moves, components)
    a = b = size = np.uint64(0)
    while a + b < len(a_places) + len(b_places):
        takes_a, takes_b = np.uint64(moved_a[a] <= moved_b[b]), np.uint64(moved_b[b] <= moved_a[a])
        places[size] = min(moved_a[a], moved_b[b])
        rows[size] = a_rows[a * takes_a] * np.int64(takes_a) + b_rows[b * takes_b] * np.int64(
            takes_b
        )
        a, b, size = a + takes_a, b + takes_b, size + np.uint64(1)
    return int(size)


@compiled
def _moved(places: np.ndarray, moves: np.ndarray, components: int) -> np.ndarray:
    """Add each tuple's move to the places of its entries, and end with one above them all."""
    moved, owner, end = np.empty(len(places) + 1, np.int64), np.uint64(0), components
    for entry in range(len(places)):
        is_next = places[entry] >= end  # every tuple has an entry
        owner, end = owner + np.uint64(is_next), end + components * is_next
        moved[entry] = places[entry] + moves[owner]
    moved[-1] = np.iinfo(np.int64).max
    return moved


@compiled
def _search_all(ascending: np.ndarray, values: np.ndarray, found: np.ndarray) -> None:
    """Do `_not_above` for many values, side by side, so that they wait for memory together."""
    for first in range(0, len(values), _BLOCK):
        block, starts = values[first : first + _BLOCK], found[first : first + _BLOCK]
        for row in range(len(block)):
            starts[row] = 0
        size = len(ascending)
        while size:
            half = max(size >> 1, 1)
            upper = ascending[half - 1 :]
            for row in range(len(block)):
                starts[row] += half * (upper[np.uint32(starts[row])] <= block[row])
            size -= half


@compiled
def _not_above(ascending: np.ndarray, start: int, end: int, value: int) -> int:
    """Return the place after the last item up to `value`, with no branch to mispredict."""
    size = end - start
    while size > 1:
        half = size >> 1
        start += half * (ascending[np.uint64(start + half - 1)] <= value)
        size -= half
    return start + (size > 0 and ascending[start] <= value)
