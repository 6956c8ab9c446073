"""These compiled loops find the split of a leaf that raises the likelihood most."""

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
