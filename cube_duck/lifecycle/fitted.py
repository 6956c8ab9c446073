"""Hold a model that has been fitted, and report how its training went."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime

import numpy as np

from cube_duck.lifecycle.self_test import SelfTest
from cube_duck.model.description import Recipe, Report
from cube_duck.model.structure import describe_structure
from cube_duck.storage.format import Model, stored_bytes

_BYTES_TOLERANCE = 1.1


@dataclass(frozen=True)
class FittedModel:
    """A fitted model is yet to be scored and stored."""

    model: Model
    test: SelfTest
    sample_rows: int
    device: str
    notes: tuple[str, ...]
    reused: Sequence[int] = ()  # the tables of a join model that were not fitted again


def report_on(name: str, recipe: Recipe, fitted: FittedModel) -> Report:
    """Score a model on its test queries, and note what its user should know."""
    model, sources = fitted.model, fitted.test.sources
    median, tail = np.percentile(fitted.test.errors(model), [50, 95]).tolist()
    notes = [*fitted.notes, *fitted.test.warnings(model, name, _limits(recipe, fitted))]
    if recipe.max_bytes and (size := stored_bytes(model)) > _BYTES_TOLERANCE * recipe.max_bytes:
        notes.append(
            f"Model {name!r} takes {size:,} bytes, though max_bytes is {recipe.max_bytes:,}. "
            "To make it smaller, model fewer columns."
        )
    structure = describe_structure(model, [source.name for source in sources])
    return Report(
        trained_at=datetime.now(UTC).replace(tzinfo=None),
        q_error_p50=median,
        q_error_p95=tail,
        sample_rows=fitted.sample_rows,
        device=fitted.device,
        notes=tuple(notes),
        **structure._asdict(),
    )


def _limits(recipe: Recipe, fitted: FittedModel) -> list[str]:
    """Return the options that may have held a model back."""
    is_sampled = fitted.sample_rows < sum(source.row_count for source in fitted.test.sources)
    applies = {
        "components": recipe.components,
        "max_seconds": recipe.max_seconds,
        "sample_rows": is_sampled or recipe.strategy == "global",
        "max_bytes": True,
    }
    return [option for option, value in applies.items() if value]
