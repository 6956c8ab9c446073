"""These compiled loops find the splits."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cube_duck.model.splits import SLANTED
from cube_duck.support.compiling import compiled, compiled_sum

_PROBE_ROWS = 4_096  # of a leaf, which show its covariance
# Covariance misses a dependence that bends or alternates, so spread counts for a little too.
_SPREAD_WEIGHT = 0.05
_POWER_ROUNDS = 4
_LARGEST_SLOPE = 31  # slopes are whole numbers, which take little room


class SplitSample(NamedTuple):
    """This is the sample in the form that the compiled splitting reads."""

    points: np.ndarray  # [rows, columns]: positions
    owners: np.ndarray  # the group of each column
    tuples: np.ndarray  # [groups, rows], numbered through all groups
    tuple_count: int
    growth: float  # the table's rows for each of the sample's
    spare_entries: float  # that a split may add without a second thought


class BestSplits(NamedTuple):
    """Each array has an item for the best split of each leaf."""

    merits: np.ndarray
    columns: np.ndarray
    slopes: np.ndarray
    thresholds: np.ndarray


@compiled
def partition(order: np.ndarray, sides: np.ndarray, runs: np.ndarray, cuts: np.ndarray) -> None:
    """Move each run's rows that go right to its end, in order, and write where they start."""
    for run in range(len(runs)):
        start, end = runs[run, 0], runs[run, 1]
        right, cut = np.empty(end - start, np.int32), start
        for place in range(start, end):
            row = order[place]
            order[cut] = right[place - cut] = row
            cut += not sides[place]
        for place in range(cut, end):
            order[place] = right[place - cut]
        cuts[run] = cut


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


@compiled
def find_splits(
    sample: SplitSample,
    order: np.ndarray,
    runs: np.ndarray,
    leaves: np.ndarray,
    sides: np.ndarray,
    best: BestSplits,
) -> None:
    """Write the best split of each of some leaves, and the side to which it would send each row.

    A leaf is halved along the direction in which its groups covary most. Such a slanted split puts
    many tuples on both sides, where each takes another entry. If one group would pay most of that,
    the leaf is halved along one of that group's columns instead.
    """
    seen = np.zeros(sample.tuple_count, np.uint8)
    for leaf in leaves:
        start, end, slopes = runs[leaf, 0], runs[leaf, 1], best.slopes[leaf]
        rows = order[start:end]
        covariance = _covariance(sample, rows[:_PROBE_ROWS])
        strengths = _main_direction(covariance, slopes)
        costliest, added, all_added = _costliest_group(sample, rows, seen)
        is_costly = added > sample.spare_entries + (all_added - added)
        column, strength = 0, 0.0
        for other in range(len(slopes)):
            strength += strengths[other]
            strengths[other] *= 1 if sample.owners[other] == costliest else 1e-9
            column = other if strengths[other] > strengths[column] else column
        # A dependence counts for as much as it stands out from chance: by the root of the rows.
        best.merits[leaf] = (np.sqrt(strength) + 1e-9) * np.sqrt(len(rows))
        best.columns[leaf] = SLANTED
        if not is_costly and _halve(sample, rows, slopes, sides[start:end], best, leaf):
            continue
        # The probe may have missed the few rows that differ, so every column gets its turn.
        for turn in range(len(slopes) + 1):
            if turn == len(slopes):
                best.merits[leaf] = 0
                break
            best.columns[leaf] = (column + turn) % len(slopes)
            for other in range(len(slopes)):
                slopes[other] = other == best.columns[leaf]
            if _halve(sample, rows, slopes, sides[start:end], best, leaf):
                break


@compiled_sum
def _covariance(sample: SplitSample, rows: np.ndarray) -> np.ndarray:
    """Return the covariance between columns of different groups, and a little of each variance."""
    points, width = sample.points, sample.points.shape[1]
    centred = np.empty((width, len(rows)), np.float32)
    for i, row in enumerate(rows):
        for column in range(width):  # exactly zero where the rows agree
            centred[column, i] = points[row, column] - points[rows[0], column]
    covariance = np.zeros((width, width))
    for a in range(width):
        values, total = centred[a], np.float32(0)
        for i in range(len(rows)):
            total += values[i]
        for i in range(len(rows)):
            values[i] -= total / np.float32(len(rows))
        for b in range(a + 1):
            if a == b or sample.owners[a] != sample.owners[b]:
                other, product = centred[b], np.float32(0)
                for i in range(len(rows)):
                    product += values[i] * other[i]
                weight = _SPREAD_WEIGHT if a == b else 1
                covariance[a, b] = covariance[b, a] = weight * product / len(rows)
    return covariance


@compiled_sum
def _main_direction(covariance: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """Write about the first eigenvector, by shifted power iteration. Returns each line's square."""
    width, strongest = len(slopes), 0
    strengths, direction, image = np.zeros(width), np.zeros(width), np.zeros(width)
    for a in range(width):
        for b in range(width):
            strengths[a] += covariance[a, b] ** 2
        strongest = a if strengths[a] > strengths[strongest] else strongest
    direction[strongest] = length = largest = 1.0
    for _ in range(_POWER_ROUNDS):
        image_length = 1e-300
        for a in range(width):
            image[a] = 0
            for b in range(width):
                image[a] += covariance[a, b] * direction[b]
            image_length += image[a] ** 2
        old_scale, image_scale = 1 / np.sqrt(length), 1 / np.sqrt(image_length)
        length = largest = 1e-300
        for a in range(width):
            direction[a] = direction[a] * old_scale + image[a] * image_scale
            length, largest = length + direction[a] ** 2, max(largest, abs(direction[a]))
    for a in range(width):
        slopes[a] = round(_LARGEST_SLOPE * direction[a] / largest)
    return strengths


@compiled
def _costliest_group(
    sample: SplitSample, rows: np.ndarray, seen: np.ndarray
) -> tuple[int, float, float]:
    """Forecast the entries that halving a leaf at random would add once every row is counted.

    Returns the group that would get most, how many it would get, and how many all would.
    """
    costliest, most, total = 0, 0.0, 0.0
    for group, tuples in enumerate(sample.tuples):
        distinct = repeated = 0
        for row in rows:
            times = seen[tuples[row]]
            distinct, repeated = distinct + (times == 0), repeated + (times == 1)
            seen[tuples[row]] = min(times + 1, 2)
        for row in rows:
            seen[tuples[row]] = 0
        # A tuple that the sample has once may well recur in the table.
        added = min(distinct, repeated * sample.growth)
        total += added
        if added > most:
            costliest, most = group, added
    return costliest, most, total


@compiled
def _halve(
    sample: SplitSample,
    rows: np.ndarray,
    slopes: np.ndarray,
    sides: np.ndarray,
    best: BestSplits,
    leaf: int,
) -> bool:
    """Divide rows at their mean along a direction. Returns whether both sides have some."""
    along, total, least = np.empty(len(rows), np.float32), 0.0, np.inf
    for i, row in enumerate(rows):
        point, value = sample.points[row], 0.0
        for column in range(len(slopes)):
            value += slopes[column] * np.float64(point[column])
        along[i] = value
        total, least = total + value, min(least, along[i])
    best.thresholds[leaf], right = max(total / len(rows), least), 0
    for i in range(len(rows)):
        sides[i] = along[i] > best.thresholds[leaf]
        right += sides[i]
    return 0 < right < len(rows)
