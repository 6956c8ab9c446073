"""Refreshing a model of files from the new files alone. Its synthetic rows stand for the rest."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from cube_duck.database.values import Values
from cube_duck.errors import CubeError
from cube_duck.model.description import Source
from cube_duck.model.sample import ABSENT
from cube_duck.model.synthetic import SyntheticRows
from cube_duck.model.table import Column, TableModel
from cube_duck.query.lexer import tokenize, walk
from cube_duck.query.mentions import mentions
from cube_duck.sampling.fingerprints import Fingerprint
from cube_duck.sampling.lakes import Lake
from cube_duck.sampling.marginals import added, carried_over, kept_values
from cube_duck.sampling.reader import TableScan
from cube_duck.sampling.samples import as_ranks
from cube_duck.session.loaded import Loaded


@dataclass(frozen=True)
class Appending:
    scan: TableScan  # of the new files
    share: float  # of the rows, old and new alike, for the sample
    source: Source
    lake: Lake  # as it was
    model: TableModel
    rows: SyntheticRows
    picks: np.ndarray  # the synthetic rows that enter the sample

    def encode(self, column: Column, values: Values) -> tuple[Column, np.ndarray]:
        """A column of the new files, after the same column of the old rows."""
        place = self.source.modelled.index(column.name)
        most_kept = kept_values(len(self.source.modelled))
        earlier = self.model.columns[place].marginal
        column = replace(column, marginal=added(earlier, column.marginal, most_kept))
        _, new = as_ranks(column, values)
        old = carried_over(self.rows.ranks(place)[self.picks], earlier, column.marginal)
        return column, np.concatenate([old.astype(new.dtype), new])

    def components(self, sample_rows: int) -> np.ndarray:
        """Each row's component in the old model, which it keeps; ABSENT for the new rows."""
        new = np.full(sample_rows - len(self.picks), ABSENT)
        return np.concatenate([self.rows.components[self.picks], new])

    def fingerprint(self, of_new_files: Fingerprint) -> Fingerprint:
        earlier = Fingerprint.read(self.source.fingerprint)
        is_comparable = earlier.version == of_new_files.version
        return earlier.merged(of_new_files) if is_comparable else Fingerprint("", 0)


def find_appending(earlier: Loaded, scan: TableScan, lake: Lake, rows: int) -> Appending | None:
    """None unless new files are all that has changed. `rows` is the size of the whole sample."""
    [source], model = earlier.description.sources, earlier.model
    old = Lake.from_json(source.lake)
    is_usable = old and old.tests and all(_is_plain(sql) for sql, *_ in old.tests)
    files = old.appended(lake) if old and is_usable else []
    new_rows = sum(sum(file.group_rows) for file in files)
    types = {name: scan.types[name] for name in source.modelled if name in scan.types}
    is_alike = scan.column_names == source.column_names and source.types == tuple(
        kind.sql for kind in types.values()
    )
    if not (old and new_rows and is_alike and isinstance(model, TableModel)):
        return None
    drawn = SyntheticRows(model)
    share = min(rows / scan.row_count, 1 / drawn.weight)
    picks = np.linspace(0, drawn.size - 1, max(round(share * source.row_count), 1)).round()
    new = replace(scan, row_count=new_rows, files=files, types=types, needed=tuple(types))
    return Appending(new, share, source, old, model, drawn, picks.astype(np.intp))


def _is_plain(predicate: str) -> bool:
    """A stored test query is data, so it may hold nothing but columns and literals."""
    try:
        script = tokenize(predicate)
    except CubeError:
        return False
    found = mentions(script.tokens)
    is_whole = script.text == predicate and all(token.word != ";" for token in walk(script.tokens))
    return is_whole and not found.subqueries and found.functions <= {"chr"}
