"""Joining the synthetic rows of some of a part's tables. The others enter as messages."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from cube_duck.estimating.bags import chance_of_any
from cube_duck.estimating.counting import Counter
from cube_duck.estimating.resolving import Part
from cube_duck.model.joins.keys import KeysModel
from cube_duck.model.joins.schema import Meeting
from cube_duck.model.synthetic import MOST_ROWS
from cube_duck.query.drawn import combined
from cube_duck.query.terms import Column, Leaf


@dataclass(frozen=True)
class Frame:
    """Joined synthetic rows. One of them can stand for several that agree in all that matters."""

    rows: Mapping[Leaf, np.ndarray]
    chances: np.ndarray  # that it has a row in the tables left out
    counts: np.ndarray  # of the real join's rows
    draws: np.ndarray  # how many synthetic rows it stands for
    drawn_share: float = 1.0  # of the real rows, for the tables whose values can repeat
    scale: float = 1.0  # real rows per synthetic one, for the tables whose rows are all distinct

    @classmethod
    def of_one_row(cls) -> Frame:
        return cls({}, *np.ones((3, 1)))

    def merged(self, codes: np.ndarray, as_one: bool = False) -> tuple[Frame, np.ndarray]:
        """A row for each code, and where each was. `as_one` is for rows that share their fate."""
        _, firsts, places = np.unique(codes, return_index=True, return_inverse=True)
        size = len(firsts)
        merged = replace(
            self,
            rows={leaf: own[firsts] for leaf, own in self.rows.items()},
            chances=self.chances[firsts] if as_one else chance_of_any(places, self.chances, size),
            counts=np.bincount(places, self.counts, size),
            draws=np.bincount(places, self.draws, size),
        )
        return merged, firsts

    def joined(self, keys: np.ndarray, other: Frame, other_keys: np.ndarray) -> Frame:
        order = np.argsort(other_keys, kind="stable")
        starts, ends = (other_keys[order].searchsorted(keys, side) for side in ("left", "right"))
        totals = (ends - starts).cumsum()
        total = int(totals[-1]) if len(totals) else 0
        share = min(2 * MOST_ROWS / max(total, 1), 1)
        picks = np.arange(round(total * share))
        if share < 1:
            picks = ((picks + np.random.default_rng(0).random(len(picks))) / share).astype(np.int64)
        left = totals.searchsorted(picks.clip(max=total - 1), "right")
        right = order[ends[left] - (totals[left] - picks).clip(1)]
        rows = {leaf: own[left] for leaf, own in self.rows.items()}
        return Frame(
            rows | {leaf: own[right] for leaf, own in other.rows.items()},
            self.chances[left] * other.chances[right],
            self.counts[left] * other.counts[right] / share,
            self.draws[left] * other.draws[right] if share == 1 else np.ones(len(left)),
            self.drawn_share * other.drawn_share * share,
            self.scale * other.scale,
        )

    def crossed(self, other: Frame) -> Frame:
        if not self.rows:
            return other
        return self.joined(np.zeros(len(self.counts)), other, np.zeros(len(other.counts)))


class PartFrame:
    """`columns` are those whose values matter; of the leaves in `whole`, every row does."""

    def __init__(
        self, part: Part, counter: Counter, columns: Collection[Column], whole: Collection[Leaf]
    ) -> None:
        self._part, self._counter, self._columns, self._whole = part, counter, columns, whole
        self._meetings = counter.meetings(part)
        needed = {*whole, *(column.leaf for column in columns)}
        self._core = _connecting({r for r, leaf in enumerate(part.leaves) if leaf in needed}, part)

    def frame(self) -> Frame:
        reached = [min(self._core)]
        frame = self._relation(reached[0])
        for relation in reached:
            for meeting in self._meetings_of(relation):
                for other in sorted(self._core & meeting.keys.keys() - set(reached)):
                    added = self._relation(other)
                    keys = (
                        self._key_ids(frame, relation, meeting),
                        self._key_ids(added, other, meeting),
                    )
                    frame = frame.joined(keys[0], added, keys[1])
                    reached.append(other)
        return frame

    def _relation(self, relation: int) -> Frame:
        part, leaf, meetings = self._part, self._part.leaves[relation], self._meetings_of(relation)
        table, selection = (
            part.candidate.loaded.drawn.get(part.tables[relation]),
            part.selections[relation],
        )
        passings = [
            self._counter.passing(part, self._meetings, e) for e in (True, False) if meetings
        ]
        selection = passings[0].beyond_keys(relation) if meetings else selection
        passing = table.rows.passing(selection.boxes)
        rows = np.flatnonzero(passing & selection.weights.passing if selection.weights else passing)
        frame = Frame({leaf: rows}, *np.ones((3, len(rows))))
        chances, counts = frame.chances, frame.counts
        for meeting in meetings:
            ids, members = self._key_ids(frame, relation, meeting), self._core & meeting.keys.keys()
            if relation != min(members):
                chances *= ids >= 0
                continue
            for amounts, messages in zip((chances, counts), passings, strict=True):
                message = messages.gather(meeting, members)
                link = self._keys_model.links[meeting.link]
                amounts *= np.append(message.by_key(link), message.null)[ids]
        kept, weight = chances > 0, table.rows.weight
        frame = Frame({leaf: rows[kept]}, chances[kept], counts[kept] * weight, frame.draws[kept])
        if leaf in self._whole:
            return replace(frame, scale=weight)
        return self._condensed(replace(frame, drawn_share=1 / weight), relation, meetings)

    def _condensed(self, frame: Frame, relation: int, meetings: Sequence[Meeting]) -> Frame:
        part, leaf = self._part, self._part.leaves[relation]
        table = part.candidate.loaded.drawn.get(part.tables[relation])
        places = sorted({part.candidate.place_of(c) for c in self._columns if c.leaf is leaf})
        joining = [m for m in meetings if len(self._core & m.keys.keys()) > 1]
        # Rows with the same keys pass or fail the other tables together.
        stages = [(meetings, True)] if (frame.chances < 1).any() else []
        for own, as_one in [*stages, (joining, False)]:
            codes = [table.column(place, True).values.codes[frame.rows[leaf]] for place in places]
            codes += [self._key_ids(frame, relation, meeting) for meeting in own]
            frame, _ = frame.merged(combined(codes, len(frame.counts)), as_one)
        return frame

    def _key_ids(self, frame: Frame, relation: int, meeting: Meeting) -> np.ndarray:
        model, part = self._keys_model, self._part
        rows = part.candidate.loaded.drawn.get(part.tables[relation]).rows
        ids = rows.key_ids(model.hidden_columns[meeting.keys[relation]], model.links[meeting.link])
        return ids[frame.rows[part.leaves[relation]]]

    def _meetings_of(self, relation: int) -> list[Meeting]:
        return [meeting for meeting in self._meetings if relation in meeting.keys]

    @property
    def _keys_model(self) -> KeysModel:
        model = self._part.candidate.loaded.model
        assert isinstance(model, KeysModel)
        return model


def _connecting(needed: set[int], part: Part) -> set[int]:
    """The needed relations, and those on the paths between them."""
    kept = set(range(len(part.leaves)))

    def is_an_end(relation: int) -> bool:
        return sum(relation in m.keys and len(kept & m.keys.keys()) > 1 for m in part.meetings) <= 1

    while ends := [relation for relation in sorted(kept - needed) if is_an_end(relation)]:
        kept.remove(ends[0])
    return kept
