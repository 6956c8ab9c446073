"""Counts, the tree of splits and the encoders, each against a plain reference."""

from collections import Counter

import numpy as np
import pyarrow as pa
import pytest

from cube_duck.database.types import column_type
from cube_duck.learning.scanning.encoding import ColumnEncoder
from cube_duck.learning.scanning.routing import Resolutions
from cube_duck.model.marginal import Marginal, length_first
from cube_duck.model.splits import Splits


def as_counter(counts):
    tuples, components = counts.entries()
    keys = zip(*counts.tuples[:, tuples].tolist(), components.tolist(), strict=True)
    return dict(zip(keys, counts.rows.tolist(), strict=True))


@pytest.mark.parametrize("most_entries", [10_000, 900])
def test_counts_add_up_to_the_same_however_the_rows_are_divided(most_entries):
    chance = np.random.default_rng(0)
    pieces, labels = (
        chance.integers(40, size=(2, 3000), dtype=np.int32),
        chance.integers(7, size=3000),
    )
    grids = Resolutions((0, 1), [[np.arange(0, 41, width)] * 2 for width in (1, 4, 20)], 0)
    width = 1 if most_entries > 3000 else 4
    expected = Counter(zip(*(pieces // width).tolist(), labels.tolist(), strict=True))
    for parts in 1, 2, 9:
        runs = np.array_split(np.arange(3000), parts)
        each = [grids.tally(0, pieces[:, rows], labels[rows], 7) for rows in runs]
        nested = [grids.added(each[:1], most_entries), *each[1:]]
        assert as_counter(grids.added(nested, most_entries).counts) == expected


def test_the_nodes_of_a_tree_lead_to_every_component():
    middles = np.random.default_rng(0).permutation(np.arange(1, 50))
    runs, children = Splits(middles, middles, middles, middles).nodes()

    def components(node):
        if node < 0:
            return [~node]
        left, right = map(components, children[node])
        assert (left[0], right[0], right[-1] + 1) == (runs[node, 0], middles[node], runs[node, 1])
        return left + right

    assert components(0) == list(range(50))


@pytest.mark.parametrize("by_length", [False, True])
def test_texts_find_their_pieces(by_length):
    chance, key = np.random.default_rng(0), length_first if by_length else str
    letters = ["a", "b", "\0", "é", "abababab", "x" * 40]
    texts = [
        "".join(letters[n] for n in chance.integers(6, size=chance.integers(5))) for _ in range(900)
    ]
    kept = sorted({key("ab" + text) for text in texts[:200]})
    texts += ["ab" + text for text in texts]
    ones = np.ones(len(kept), int)
    marginal = Marginal(kept, ones, ones, ones, 0, by_length)
    pieces, missed = ColumnEncoder("", column_type("VARCHAR"), marginal, 9999).encode(
        [pa.array([*texts, None])]
    )
    expected = [2 * sum(k < key(text) for k in kept) + (key(text) in kept) for text in texts]
    last = 2 * len(kept)
    assert pieces.tolist() == [piece + (piece == last) for piece in expected] + [last]
    found = dict(zip(missed.keys, missed.rows, strict=True))
    assert found == Counter(key(text) for text in texts if key(text) not in kept)
