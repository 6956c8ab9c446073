"""These compiled loops count a leaf on a grid, and find the split that closes its holes best."""

from __future__ import annotations

import numpy as np

from cube_duck.support.compiling import compiled, compiled_sum


@compiled
def cross_count(rows: np.ndarray, across: np.ndarray, down: np.ndarray, table: np.ndarray) -> None:
    for row in rows:
        table[across[np.uint32(row)], down[np.uint32(row)]] += 1


@compiled
def count_cells(
    order: np.ndarray, runs: np.ndarray, leaves: np.ndarray, cells: np.ndarray, margins: np.ndarray
) -> None:
    for leaf in leaves:
        counts = margins[leaf]
        for cell in range(len(counts)):
            counts[cell] = 0
        for row in order[runs[leaf, 0] : runs[leaf, 1]]:
            counts[cells[np.uint32(row)]] += 1


@compiled_sum
def cheapest_cut(table: np.ndarray, charge: np.ndarray, goes_right: np.ndarray) -> float:
    """Divide the lines of a leaf's table so that its two products owe least. Returns the gain.

    The lines are tried in three orders: as they are; by what a row of theirs owes; and by what it
    owes in the hole of the line that owes most.
    """
    lines, width = table.shape
    across, down = _margins(table)
    keys, weighted = _line_keys(charge, across, down)
    rows = owed = best = 0.0
    for x in range(lines):
        rows, owed = rows + across[x], owed + keys[1, x] * across[x]
    for attempt in range(len(keys)):
        order, taken = _ordered(keys[attempt]), 0.0
        part, part_weighted = np.zeros(width), np.zeros(width)
        for place in range(lines):
            x = order[place]
            taken += across[x]
            if across[x] == 0 or taken == rows:
                continue
            left = right = 0.0
            for y in range(width):
                part[y] += table[x, y]
                part_weighted[y] += charge[x, y] * across[x]
                left += part[y] * part_weighted[y]
                right += (down[y] - part[y]) * (weighted[y] - part_weighted[y])
            gain = owed / rows - left / taken - right / (rows - taken)
            if gain > best:
                best = gain
                for other in range(lines):
                    goes_right[order[other]] = other > place
    return best


@compiled_sum
def _margins(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    across, down = np.zeros(table.shape[0]), np.zeros(table.shape[1])
    for x in range(len(across)):
        for y in range(len(down)):
            across[x] += table[x, y]
            down[y] += table[x, y]
    return across, down


@compiled_sum
def _line_keys(
    charge: np.ndarray, across: np.ndarray, down: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the lines' sort keys for the three orders, and what a row of each column owes."""
    lines, width = charge.shape
    keys, weighted, worst = np.zeros((3, lines)), np.zeros(width), 0
    for x in range(lines):
        keys[0, x] = x
        for y in range(width if across[x] else 0):
            keys[1, x] += charge[x, y] * down[y]
            weighted[y] += charge[x, y] * across[x]
        worst = x if keys[1, x] * across[x] > keys[1, worst] * across[worst] else worst
    for x in range(lines):
        for y in range(width if across[x] else 0):
            keys[2, x] += charge[x, y] * down[y] * (charge[worst, y] > 0)
    return keys, weighted


@compiled
def _ordered(keys: np.ndarray) -> np.ndarray:
    """Sort by insertion, which suits a hundred keys and compiles far sooner than argsort."""
    order = np.empty(len(keys), np.int64)
    for item in range(len(keys)):
        place = item
        while place and keys[order[place - 1]] > keys[item]:
            order[place] = order[place - 1]
            place -= 1
        order[place] = item
    return order
