"""Say where a workload looks, so that `hybrid` can spend a model there."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cube_duck.model.joins.schema import JoinQuery

PLAIN_SHARE = 0.4  # of a hybrid training's time, for the default model


class Example(NamedTuple):
    """An example is a query of a workload with its true count."""

    query: JoinQuery
    rows: int


def interest_in(
    examples: Sequence[Example], table: int, columns: int, keys: Sequence[int]
) -> np.ndarray:
    """Return the share of a table's uses that filter each column, and that join on each key."""
    uses = []
    for query, _ in examples:
        for relation in (r for r, used in enumerate(query.tables) if used == table):
            filtered = {column for box in query.filters[relation].boxes for column in box}
            joined = {shared.keys.get(relation) for shared in query.shared_keys}
            uses.append([*(n in filtered for n in range(columns)), *(k in joined for k in keys)])
    return np.mean(uses, 0) if uses else np.zeros(columns + len(keys))
