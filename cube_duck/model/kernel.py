"""This compiled kernel turns boxes into rows, for one filter, a batch and a join's messages.

It reads a `Layout` and a *program*, which is an array of numbers:

    query:   its number of boxes, then each box
    box:     the most rows that the marginals allow, its number of filters, then each filter
    filter:  a column, then a number of ranks and those ranks, which are read in pairs as intervals;
             or a column, -1, and where `tables` has a weight for each of its cells;
             or a column, -2, and where `tables` has a weight for each entry of its group

Counts are added as whole numbers, so a filter that keeps all of a component's rows, or none, does
so exactly, whichever way they are read.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from cube_duck.model.layout import Layout
from cube_duck.support.caching import lazy_attribute
from cube_duck.support.compiling import (
    compiled,
    compiled_sum,
    for_types_of,
    inlined,
    without_allocation,
)

_FACTOR, _FIRST_EDGE, _CELL_COUNT, _CELLS_AT, _TUPLE_CELLS_AT = range(5)
_BY_CELL, _BY_ENTRY = -1, -2
# As numpy's integers, these do not make numba compile a function anew for each plain constant.
_NO_FACTOR, _START, _OF_ENTRIES, _OF_TUPLES = np.array([-1, 0, _CELLS_AT, _TUPLE_CELLS_AT])
_COMPONENTS_PER_ENTRY = 8  # a row of totals is read so much faster than single entries
_FLAT = np.empty(0)
_BLOCK = 512  # entries that are tested at a time
_ENTRIES_PER_JUMP = 4  # so many are tested in turn in the time that one is added out of turn


class _Tests(NamedTuple):
    """The filters on one group become these tests of a cell."""

    kinds: np.ndarray
    columns: np.ndarray  # their lines of `Layout.columns`
    ends: np.ndarray  # [tests, 2]: the first and last cell; or where `weights` or `covers` starts
    parts: np.ndarray  # [tests, 2]: of those two cells
    covers: np.ndarray  # each cell's part, for filters of several intervals
    weights: np.ndarray
    are_plain: bool  # whether each is a run of whole cells
    has_weights: bool


class EntryPoints:
    """These are the kernel's functions for one layout. All other arrays must be plain doubles."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout

    @lazy_attribute
    def estimate(self) -> Callable[..., None]:
        return partial(for_types_of(estimate, self._layout, _FLAT, _FLAT), self._layout)

    @lazy_attribute
    def apply_box(self) -> Callable[..., None]:
        given = self._layout, _FLAT, _FLAT, _FLAT[None], 0, 0, _FLAT
        return partial(for_types_of(apply_box, *given), self._layout)


@compiled
def estimate(layout: Layout, program: np.ndarray, found: np.ndarray) -> None:
    """Write the rows of each query in the program to `found`."""
    rows = np.empty((len(layout.parents) + 1, len(layout.weights)))
    nothing, at = np.empty(0), 0
    for query in range(len(found)):
        total, boxes = 0.0, int(program[at])
        at += 1
        for _ in range(boxes):
            ceiling = program[at]
            if program[at + 1] == 0:
                total, at = total + ceiling, at + 2
                continue
            _copy(layout.weights, rows[0])
            at = _multiply_by_box(layout, program, at, nothing, rows, _NO_FACTOR)
            total += min(_sum(rows[0]), ceiling)
        found[query] = total


@compiled
def apply_box(
    layout: Layout,
    program: np.ndarray,
    tables: np.ndarray,
    rows: np.ndarray,
    hidden: int,
    power: int,
    by_cell: np.ndarray,
) -> None:
    """Multiply each component's `rows[0]` by its share in a box.

    `rows` has a row for each node of the mixture. If `hidden` is a column and not -1, `rows[0]`
    holds shares, and the passing rows are added to `by_cell` by their cell of that column. Each row
    counts for this `power`, 1 or 2, of its chance to pass.
    """
    home = layout.columns[hidden, _FACTOR] if hidden >= 0 else -1
    _multiply_by_box(layout, program, _START, tables, rows, home)
    if hidden >= 0:
        (places, factors, _), scales = (
            _read_box(program, _START, layout.columns),
            np.empty(rows.shape[1]),
        )
        for k in range(len(scales)):
            share = rows[0, k] if power == 1 else rows[0, k] * rows[0, k]
            scales[k] = share * (layout.weights[k] / layout.sizes[home, k])
        tests = _compile_tests(layout, program, _filters_on(home, places, factors), tables)
        _add_by_cell(layout, tests, hidden, scales, power, by_cell)


@inlined
def _multiply_by_box(
    layout: Layout, program: np.ndarray, at: int, tables: np.ndarray, rows: np.ndarray, home: int
) -> int:
    """Apply the box at `at`, but for its filters on the factor `home`. Returns where it ends."""
    places, factors, end = _read_box(program, at, layout.columns)
    passing, is_used = np.empty(rows.shape[1]), np.zeros(len(rows), np.bool_)
    is_used[0] = True
    # Factors with one range come first: they are cheap, and they empty components for the others.
    for wants_scans in False, True:
        for number, factor in enumerate(factors):
            together = _filters_on(factor, places, factors)
            needs_scan = len(together) > 1 or program[together[0] + 1] < 0
            if together[0] != places[number] or factor == home or needs_scan != wants_scans:
                continue
            shares = _use_node(layout.nodes[factor], rows, is_used)
            if needs_scan:
                is_unsure = _settle(layout, program, together, shares, passing)
                tests = _compile_tests(layout, program, together, tables)
                if not _add_by_tuple(layout, tests, factor, is_unsure, passing):
                    _add_by_component(layout, tests, factor, is_unsure, passing)
            else:
                _passing(layout, program, together[0], passing)
            _multiply(shares, passing, layout.sizes[factor])

    for node in range(len(rows) - 1, 0, -1):  # children are numbered after their parents
        if is_used[node]:
            parent = _use_node(layout.parents[node - 1], rows, is_used)
            _mix(rows[node], layout.mixings[node - 1], passing, parent)
    return end


@compiled
def _read_box(
    program: np.ndarray, at: int, columns: np.ndarray
) -> tuple[np.ndarray, np.ndarray, int]:
    """Return the place and the factor of each of a box's filters, and where the box ends."""
    count = int(program[at + 1])
    places, factors = np.empty(count, np.int64), np.empty(count, np.int64)
    at += 2
    for number in range(count):
        places[number], factors[number] = at, columns[int(program[at]), _FACTOR]
        at += 2 + (1 if program[at + 1] < 0 else int(program[at + 1]))
    return places, factors, at


@compiled
def _filters_on(factor: int, places: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """Return the places of the filters on one factor."""
    found, count = np.empty(len(places), np.int64), 0
    for number in range(len(places)):
        if factors[number] == factor:
            found[count], count = places[number], count + 1
    return found[:count]


@compiled
def _use_node(node: int, rows: np.ndarray, is_used: np.ndarray) -> np.ndarray:
    """Return a node's row of shares, which starts as ones when a box first needs it."""
    if not is_used[node]:
        is_used[node] = True
        _fill(rows[node], 1.0)
    return rows[node]


@without_allocation
def _passing(layout: Layout, program: np.ndarray, at: int, out: np.ndarray) -> None:
    """Write each component's rows in the intervals of one filter."""
    column = layout.columns[int(program[at])]
    first = column[_FIRST_EDGE]
    edges = layout.edges[first : first + column[_CELL_COUNT] + 1]
    _fill(out, 0.0)
    # Whole cells come before the parts of cells, so that they add up without rounding.
    for wants_parts in False, True:
        for place in range(at + 2, at + 2 + int(program[at + 1]), 2):
            low, high, low_part, high_part = _cells(edges, program[place], program[place + 1])
            low, high = first + low, first + high
            if not wants_parts:
                _add_cells(layout, low + (low_part < 1), high + (high_part == 1), 1.0, out)
                continue
            if low_part < 1:
                _add_cells(layout, low, low + 1, low_part, out)
            if high_part < 1 and high > low:
                _add_cells(layout, high, high + 1, high_part, out)


@without_allocation
def _cells(edges: np.ndarray, low: float, high: float) -> tuple[int, int, float, float]:
    """Return the first and the last cell that an interval reaches, and the part of each in it."""
    first, last = _below(edges, low, True), _below(edges, high, False)
    first_part = (min(high, edges[first + 1]) - low) / (edges[first + 1] - edges[first])
    last_part = (high - max(low, edges[last])) / (edges[last + 1] - edges[last])
    return first, last, first_part, last_part


@without_allocation
def _below(edges: np.ndarray, rank: float, or_at: bool) -> int:
    """Return the last cell that starts below a rank."""
    low, high = 0, len(edges) - 1
    while high - low > 1:
        middle = (low + high) >> 1
        if edges[middle] < rank or (or_at and edges[middle] == rank):
            low = middle
        else:
            high = middle
    return low


@without_allocation
def _add_cells(layout: Layout, low: int, high: int, part: float, out: np.ndarray) -> None:
    """Add a part of each component's rows between two edges, in the cheaper of two ways."""
    if low >= high:
        return
    start, end = layout.starts[low], layout.starts[high]
    below, above = layout.nearest[low], layout.nearest[high]
    start_mark, end_mark = layout.mark_starts[below], layout.mark_starts[above]
    detour = abs(start - start_mark) + abs(end - end_mark)
    # Taking a part of what is then subtracted again would leave a rounding error in place of 0.
    if end - start <= detour + len(out) // _COMPONENTS_PER_ENTRY or (detour and part < 1):
        _add_entries(layout.components, layout.amounts, start, end, part, out)
        return
    upper, lower = layout.totals[above], layout.totals[below]
    for k in range(len(out)):
        out[k] += part * (upper[k] - lower[k])
    _add_entries(layout.components, layout.amounts, start, start_mark, part, out)
    _add_entries(layout.components, layout.amounts, end_mark, end, part, out)


@without_allocation
def _add_entries(
    components: np.ndarray, amounts: np.ndarray, start: int, end: int, part: float, out: np.ndarray
) -> None:
    """Add the entries from `start` to `end`, or subtract them if those are the other way round."""
    if end < start:
        start, end, part = end, start, -part
    components, amounts = components[start:end], amounts[start:end]
    for entry in range(len(components)):
        out[components[entry]] += part * amounts[entry]


@compiled
def _settle(
    layout: Layout, program: np.ndarray, places: np.ndarray, rows: np.ndarray, passing: np.ndarray
) -> np.ndarray:
    """Write the fewest rows that any of a group's filters passes, by component.

    That is the answer unless two filters cut the component, or one has weights. Returns the
    components for which it is not, leaving out those that have no `rows` left.
    """
    cuts, alone = np.zeros(len(rows), np.int32), np.empty(len(rows))
    _fill(passing, np.inf)
    for at in places:
        if program[at + 1] < 0:
            _fill(cuts, 2)
            continue
        sizes = layout.sizes[layout.columns[int(program[at]), _FACTOR]]
        _passing(layout, program, at, alone)
        for k in range(len(rows)):
            cuts[k] += alone[k] < sizes[k]
            passing[k] = alone[k] if alone[k] < passing[k] else passing[k]
    is_unsure = np.empty(len(rows), np.bool_)
    for k in range(len(rows)):
        passing[k] = passing[k] if rows[k] != 0 else 0.0
        is_unsure[k] = (cuts[k] > 1) & (passing[k] > 0)
    return is_unsure


@compiled
def _compile_tests(
    layout: Layout, program: np.ndarray, places: np.ndarray, tables: np.ndarray
) -> _Tests:
    count, needed, are_plain, has_weights = len(places), 0, True, False
    kinds, columns = np.empty(count, np.int64), np.empty((count, 5), np.int64)
    ends, parts = np.zeros((count, 2), np.int64), np.ones((count, 2))
    for test, at in enumerate(places):
        kinds[test] = int(program[at + 1])
        _copy(layout.columns[int(program[at])], columns[test])
        ends[test, 0] = int(program[at + 2]) if kinds[test] < 0 else needed
        needed += columns[test, _CELL_COUNT] if kinds[test] == 0 or kinds[test] > 2 else 0
    covers = np.zeros(needed)
    for test, at in enumerate(places):
        first = columns[test, _FIRST_EDGE]
        edges = layout.edges[first : first + columns[test, _CELL_COUNT] + 1]
        for place in range(at + 2, at + 2 + kinds[test], 2):
            low, high, low_part, high_part = _cells(edges, program[place], program[place + 1])
            if kinds[test] == 2:
                ends[test, 0], ends[test, 1] = low, high
                parts[test, 0], parts[test, 1] = low_part, high_part
                continue
            for cell in range(low, high + 1):
                part = low_part if cell == low else high_part if cell == high else 1.0
                covers[ends[test, 0] + cell] += part
        has_weights |= kinds[test] < 0
        are_plain &= kinds[test] == 2 and parts[test, 0] == parts[test, 1] == 1
    return _Tests(kinds, columns, ends, parts, covers, tables, are_plain, has_weights)


@without_allocation
def _test(
    tests: _Tests, cells: np.ndarray, field: int, start: int, origin: int, chances: np.ndarray
) -> None:
    """Write the chance to pass of the entries or tuples from `start` on.

    `field` says which of the two, and `origin` is the group's first entry.
    """
    size = len(chances)
    _fill(chances, 1.0)
    for test in range(len(tests.kinds)):
        tested = cells[tests.columns[test, field] + start :]
        kind, low, high = tests.kinds[test], tests.ends[test, 0], tests.ends[test, 1]
        first, last = np.int32(low), np.int32(high)
        first_part, last_part = tests.parts[test, 0], tests.parts[test, 1]
        if kind == 2 and first_part == last_part == 1:
            for n in range(size):
                chances[n] = chances[n] if (tested[n] >= first) & (tested[n] <= last) else 0.0
        elif kind == 2:
            for n in range(size):
                inside = 1.0 if (tested[n] > first) & (tested[n] < last) else 0.0
                inside = first_part if tested[n] == first else inside
                chances[n] *= last_part if tested[n] == last else inside
        elif kind == _BY_ENTRY:
            weights = tests.weights[low + start - origin :]
            for n in range(size):
                chances[n] *= weights[n]
        else:
            weights = tests.weights[low:] if kind == _BY_CELL else tests.covers[low:]
            for n in range(size):
                chances[n] *= weights[np.uint32(tested[n])]


@compiled_sum
def _add_by_component(
    layout: Layout, tests: _Tests, group: int, is_unsure: np.ndarray, passing: np.ndarray
) -> None:
    """Write the passing rows of the unsure components, by testing each of their entries."""
    firsts, cells, rows = layout.firsts[group], layout.cells, layout.rows
    chances, kept = np.empty(_BLOCK), np.empty(_BLOCK, rows.dtype)
    columns, ends, last = tests.columns, tests.ends, len(tests.kinds) - 1
    for k in range(len(is_unsure)):
        if not is_unsure[k]:
            continue
        passing[k] = 0
        for start in range(firsts[k], firsts[k + 1], _BLOCK):
            size, counted, total = min(firsts[k + 1] - start, _BLOCK), rows[start:], 0.0
            if not tests.are_plain:
                _test(tests, cells, _OF_ENTRIES, start, firsts[0], chances[:size])
                for n in range(size):
                    total += chances[n] * counted[n]
                passing[k] += total
                continue
            # Comparing narrow integers is several times faster than multiplying by chances.
            for test in range(last - 1):
                tested = cells[columns[test, _CELLS_AT] + start :]
                low, high = np.int32(ends[test, 0]), np.int32(ends[test, 1])
                for n in range(size):
                    kept[n] = counted[n] * ((tested[n] >= low) & (tested[n] <= high))
                counted = kept
            a = cells[columns[last - 1, _CELLS_AT] + start :]
            b = cells[columns[last, _CELLS_AT] + start :]
            a_low, a_high = np.int32(ends[last - 1, 0]), np.int32(ends[last - 1, 1])
            b_low, b_high = np.int32(ends[last, 0]), np.int32(ends[last, 1])
            for n in range(size):
                total += counted[n] * (
                    (a[n] >= a_low) & (a[n] <= a_high) & (b[n] >= b_low) & (b[n] <= b_high)
                )
            passing[k] += total


@compiled
def _add_by_tuple(
    layout: Layout, tests: _Tests, group: int, is_unsure: np.ndarray, passing: np.ndarray
) -> bool:
    """Write every component's passing rows by testing tuples, unless that would take longer."""
    first, count = layout.tuple_runs[group, 0], layout.tuple_runs[group, 1]
    firsts, starts, allowed = layout.firsts[group], layout.tuple_starts[first:], 0
    for k in range(len(is_unsure)):
        allowed += (firsts[k + 1] - firsts[k]) * is_unsure[k]
    if not 0 < count < allowed // 2 or tests.has_weights:
        return False
    chances, found, entries = np.empty(_BLOCK), 0, 0
    tuples, parts = np.empty(count + 1, np.int32), np.empty(count + 1)
    for start in range(0, count, _BLOCK):
        size = min(count - start, _BLOCK)
        _test(tests, layout.cells, _OF_TUPLES, start, start, chances[:size])
        for n in range(size if _sum(chances[:size]) else 0):
            tuples[found], parts[found] = start + n, chances[n]
            found += chances[n] != 0
    for n in range(found):
        entries += starts[tuples[n] + 1] - starts[tuples[n]]
    if entries * _ENTRIES_PER_JUMP > allowed:
        return False
    _fill(passing, 0.0)
    components, amounts = layout.components, layout.amounts
    for n in range(found):
        for entry in range(np.uint64(starts[tuples[n]]), np.uint64(starts[tuples[n] + 1])):
            passing[components[entry]] += parts[n] * amounts[entry]
    return True


@compiled
def _add_by_cell(
    layout: Layout, tests: _Tests, hidden: int, scales: np.ndarray, power: int, by_cell: np.ndarray
) -> None:
    """Add a group's passing rows to `by_cell`, each times its component's scale."""
    firsts, block = layout.firsts[layout.columns[hidden, _FACTOR]], np.empty(_BLOCK)
    kept = np.empty(_BLOCK, layout.rows.dtype)
    for start in range(firsts[0], firsts[-1], _BLOCK):
        chances = block[: min(firsts[-1] - start, _BLOCK)]
        owners, rows = layout.owners[start:], layout.rows[start:]
        own_scales, are_all_one = scales[owners[0] : np.int64(owners[len(chances) - 1]) + 1], True
        if _sum(own_scales) == 0:
            continue
        for k in range(len(own_scales)):
            are_all_one &= own_scales[k] == 1
        cells = layout.cells[layout.columns[hidden, _CELLS_AT] + start :]
        if tests.are_plain and are_all_one:
            counts = kept[: len(chances)]
            _keep(tests, layout.cells, start, rows, counts)
            for n in range(len(counts) if _sum(counts) else 0):
                by_cell[np.uint32(cells[n])] += counts[n]
            continue
        _test(tests, layout.cells, _OF_ENTRIES, start, firsts[0], chances)
        for n in range(len(chances)):
            chances[n] = (chances[n] if power == 1 else chances[n] * chances[n]) * rows[n]
        for n in range(0 if are_all_one else len(chances)):
            chances[n] *= scales[owners[n]]
        for n in range(len(chances) if _sum(chances) else 0):
            by_cell[np.uint32(cells[n])] += chances[n]


@without_allocation
def _keep(tests: _Tests, cells: np.ndarray, start: int, rows: np.ndarray, kept: np.ndarray) -> None:
    """Write the rows of the entries from `start` on that pass plain tests, and 0 for the others."""
    for n in range(len(kept)):
        kept[n] = rows[n]
    for test in range(len(tests.kinds)):
        tested = cells[tests.columns[test, _CELLS_AT] + start :]
        low, high = np.int32(tests.ends[test, 0]), np.int32(tests.ends[test, 1])
        for n in range(len(kept)):
            kept[n] *= (tested[n] >= low) & (tested[n] <= high)


@without_allocation
def _mix(shares: np.ndarray, mixing: np.ndarray, mixed: np.ndarray, parent: np.ndarray) -> None:
    _fill(mixed, 0.0)
    for child in range(len(shares)):
        share, row = shares[child], mixing[child]
        if share != 0:
            for k in range(len(mixed)):
                mixed[k] += share * row[k]
    for k in range(len(mixed)):
        parent[k] *= mixed[k]


@without_allocation
def _multiply(rows: np.ndarray, passing: np.ndarray, sizes: np.ndarray) -> None:
    for k in range(len(rows)):
        rows[k] = rows[k] * passing[k] / sizes[k]


@compiled_sum
def _sum(values: np.ndarray) -> float:
    total = 0.0
    for k in range(len(values)):
        total += values[k]
    return total


# Numba's own slice assignment is slower, and takes seconds to compile.


@without_allocation
def _fill(values: np.ndarray, value: float) -> None:
    for k in range(len(values)):
        values[k] = value


@without_allocation
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    for k in range(len(source)):
        target[k] = source[k]
