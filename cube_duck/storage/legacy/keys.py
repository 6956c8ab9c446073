"""Format 1's `keys` model keeps each key class's rows beside its table's model."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from cube_duck.model.joins.keys import KeysModel
from cube_duck.model.joins.links import Message
from cube_duck.model.region import Box
from cube_duck.model.table import Selection
from cube_duck.storage.folder import Folder
from cube_duck.storage.legacy.anchors import Splitter, Summand


class ClassRows:
    """This is a sparse table of rows by [class, component]."""

    def __init__(self, folder: Folder, classes: int, weights: np.ndarray) -> None:
        positions = folder.integers("positions", None, below=classes * len(weights))
        order = np.argsort(positions)
        self._classes, self._components = np.divmod(positions[order], len(weights))
        self._rows = folder.reals("rows", len(positions))[order].astype(np.float64)
        self._shares = self._rows / weights.clip(1e-12)[self._components]
        self._shape = classes, len(weights)
        self._filled, self._starts = np.unique(self._classes, return_index=True)
        self._unfiltered = self._add_up(np.ones(len(weights)))

    def per_class(self, component_shares: np.ndarray) -> np.ndarray:
        return self._unfiltered if (component_shares == 1).all() else self._add_up(component_shares)

    def _add_up(self, component_shares: np.ndarray) -> np.ndarray:
        matching = component_shares.take(self._components, mode="clip")  # skips the bounds check
        matching *= self._rows
        rows = np.zeros(self._shape[0])
        rows[self._filled] = np.add.reduceat(matching, self._starts)
        return rows

    def expectation(self, by_class: np.ndarray) -> np.ndarray:
        """Return each component's mean over its rows. A NULL key counts as 0."""
        weighted = by_class.take(self._classes) * self._shares
        return np.bincount(self._components, weighted, self._shape[1])


@dataclass(frozen=True, eq=False)
class AnchoredKeysModel(KeysModel):
    key_rows: tuple[ClassRows, ...]  # for each key, its table's rows by [class, component]
    splitters: tuple[Splitter, ...]

    def matching_rows(
        self, key: int, selection: Selection, received: Mapping[int, Message], power: int = 1
    ) -> Message:
        link = self.link_of(key)
        total = Message(np.zeros(link.class_count + 1))
        for shares, masks in self._terms([key, *received], selection.boxes):
            for other, message in received.items():
                if other in masks:
                    message = message.times(masks[other], self.link_of(other))
                by_class = message.by_class(self.link_of(other))
                shares = shares * self.key_rows[other].expectation(by_class)
            term = Message(np.append(self.key_rows[key].per_class(shares), 0) / link.class_sizes)
            if key in masks or total.per_key:
                term = term.times(masks[key], link) if key in masks else term
                total = Message(total.by_key(link) + term.by_key(link), per_key=True)
            else:
                total = Message(total.rows + term.rows)
        return total

    def _terms(
        self, keys: Sequence[int], boxes: Sequence[Box]
    ) -> Iterator[tuple[np.ndarray, dict[int, Message]]]:
        """Write a filter as a sum of each component's share, times a mask on some keys."""
        table = self.tables[self.keys[keys[0]].table]
        splitters = [splitter for splitter in self.splitters if splitter.key in keys]
        unmasked = np.zeros(len(table.mixture.weights))
        for box in boxes:
            spans, ceiling = table.locate(box)
            terms = [Summand(spans, 1.0, ())] if ceiling else []
            for splitter in splitters:
                terms = [part for term in terms for part in splitter.split(term, box)]
            for term in terms:
                shares, masks = term.weight * table.shares_in(term.spans), dict[int, Message]()
                for key, mask in term.masks:
                    rows = np.append(mask, 0)
                    masks[key] = Message(rows * masks[key].rows if key in masks else rows, True)
                if masks:
                    yield shares, masks
                else:
                    unmasked += shares
        yield unmasked, {}
