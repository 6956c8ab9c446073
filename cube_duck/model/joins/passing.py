"""Estimate a join by passing messages up its tree. This is Corollary 2, one table at a time."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from cube_duck.model import region as regions
from cube_duck.model.joins.links import KeyedTables, Message
from cube_duck.model.joins.schema import JoinQuery, SharedKey, take_filter
from cube_duck.model.marginal import rank_coverage
from cube_duck.model.region import Region

Relations = frozenset[int]


class MessagePassing:
    """One query's messages give rows per key or, with `exists`, the chance that there is any.

    Each is computed once, so the sub-joins of a query share them.
    """

    def __init__(self, model: KeyedTables, query: JoinQuery, exists: bool = False) -> None:
        self._model = model
        self._query = query
        self._compute = model.match_chances if exists else model.matching_rows
        self._everything = frozenset(range(len(query.tables)))
        self._sent: dict[tuple[int, int, Relations], Message] = {}
        # A filter on a key is applied key by key, which is sharper than by its table's model.
        self.beyond_keys = list(query.filters)
        self._key_filters: dict[tuple[int, int], Region] = {}
        for shared in query.shared_keys:
            for relation, key in shared.keys.items():
                if key in model.links[shared.link].filterable:
                    selection = self.beyond_keys[relation]
                    boxes, region = take_filter(selection.boxes, model.keys[key].columns[0])
                    if region is not regions.EVERYTHING:
                        self.beyond_keys[relation] = selection._replace(boxes=boxes)
                        self._key_filters[relation, key] = region

    def rows(self, members: Relations | None = None) -> float:
        """Return the rows of the join, or of some relations that its tree connects."""
        members = members or self._everything
        roots = [shared for shared in self._query.shared_keys if self._matters(shared, members)]
        if not roots:
            relation = min(members)
            table = self._model.tables[self._query.tables[relation]]
            return table.selected_rows(self._query.filters[relation])
        link = self._model.links[roots[0].link]
        *others, last = self._factors(roots[0], members, ())
        first = _product(others, self._model, roots[0]) if others else link.everything
        if first.per_key != last.per_key or not (first.per_key or link.is_plain):
            first, last = first.times(last, link), link.everything
            last = Message(np.ones(len(first.rows)) if first.per_key else link.class_sizes)
        end = -1 if len(members.intersection(roots[0].keys)) > 1 else None  # NULL matches nothing
        return float(np.einsum("i,i", first.rows[:end], last.rows[:end]))

    def gather(
        self, shared: SharedKey, receivers: Collection[int] = (), members: Relations | None = None
    ) -> Message:
        """Return the product of what the other relations send on a key, and of its filters."""
        members = members or self._everything
        gathered = _product(self._factors(shared, members, receivers), self._model, shared)
        is_joined = len(members.intersection(shared.keys)) > 1
        return gathered.without_null() if is_joined else gathered

    def has_news(self, shared: SharedKey, receivers: Collection[int]) -> bool:
        """Tell whether `gather` would say more than that NULL matches nothing."""
        return bool(self._factors(shared, self._everything, receivers))

    def _factors(
        self, shared: SharedKey, members: Relations, receivers: Collection[int]
    ) -> list[Message]:
        present = [(r, key) for r, key in shared.keys.items() if r in members]
        messages = [self._send(r, shared, members) for r, _ in present if r not in receivers]
        wanted = [self._key_filters[end] for end in present if end in self._key_filters]
        if wanted and (values := self._model.links[shared.link].values):
            region = regions.intersection(*wanted)
            matches = np.append(
                rank_coverage(values.marginal, region), regions.includes_null(region)
            )
            messages.append(Message(matches, per_key=True))
        return [*messages, *shared.extra]

    def _send(self, relation: int, parent: SharedKey, members: Relations) -> Message:
        below = members & self._behind(relation, parent)
        if (label := (relation, parent.keys[relation], below)) not in self._sent:
            received = {
                shared.keys[relation]: self.gather(shared, [relation], below)
                for shared in self._query.shared_keys
                if shared is not parent and relation in shared.keys and self._matters(shared, below)
            }
            self._sent[label] = self._compute(label[1], self.beyond_keys[relation], received)
        return self._sent[label]

    def _behind(self, relation: int, parent: SharedKey) -> Relations:
        """Return a relation with all those whose messages reach a key through it."""
        found = {relation}
        for shared in self._query.shared_keys:
            if shared is not parent and relation in shared.keys:
                found.update(
                    *(self._behind(other, shared) for other in shared.keys if other != relation)
                )
        return frozenset(found)

    def _matters(self, shared: SharedKey, members: Relations) -> bool:
        present = [end for end in shared.keys.items() if end[0] in members]
        return len(present) > 1 or any(shared.extra or end in self._key_filters for end in present)


def _product(messages: list[Message], model: KeyedTables, shared: SharedKey) -> Message:
    link = model.links[shared.link]
    product = messages[0] if messages else link.everything
    for message in messages[1:]:
        product = product.times(message, link)
    return product
