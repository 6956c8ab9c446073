"""Record what a model was trained on, and how."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import datetime

POOR = 4.0  # a model warns if its q-error at the 95th percentile is over this
BYTES_PER_TABLE = 9_500_000  # the default for `max_bytes`


@dataclass(frozen=True)
class Source:
    """A source is a table or view as it was at training time."""

    database: str  # empty for the database that holds the model, whatever it is attached as
    schema: str  # empty for a frame or relation, which cannot be found again
    name: str
    column_names: tuple[str, ...]  # all of them
    modelled: tuple[str, ...]  # the columns that the model depends on
    types: tuple[str, ...]  # of those columns
    row_count: int
    fingerprint: str  # of the modelled columns' contents
    lake: str | None = None  # for Parquet files, their list as JSON
    context: str | None = None  # as JSON, the settings and variables that its values depend on


@dataclass(frozen=True)
class Recipe:
    """A recipe has the settings of a training. None stands for "chosen by training"."""

    method: str = "data"
    columns: tuple[str, ...] | None = None
    components: int | None = None
    sample_rows: int | None = None
    max_seconds: float | None = None
    seed: int = 0
    device: str = "auto"
    workload: str | None = None
    strategy: str | None = None
    joins: tuple[str, ...] | None = None
    max_bytes: int | None = None
    is_automatic: bool | None = None  # if so, `cube_analyze` made the model, and may replace it
    depth: int | None = None
    width: int | None = None
    learning_rate: float | None = None

    def bytes_for(self, tables: int) -> int:
        return self.max_bytes or BYTES_PER_TABLE * tables


@dataclass(frozen=True)
class Report:
    """A report says how a training went."""

    trained_at: datetime = datetime.min  # UTC
    train_seconds: float = 0.0
    q_error_p50: float = 0.0
    q_error_p95: float = 0.0
    components: int = 0
    sample_rows: int = 0
    device: str = ""
    notes: tuple[str, ...] = ()  # columns left out, workload rows skipped, and the like
    # Format 1 did not record these.
    groups: tuple[tuple[str, ...], ...] | None = None  # columns that are counted together
    networks: tuple[str, ...] | None = None  # columns that have networks


@dataclass(frozen=True)
class Description:
    """A description has everything about a model except its parameters."""

    name: str
    sources: tuple[Source, ...]
    recipe: Recipe
    report: Report
