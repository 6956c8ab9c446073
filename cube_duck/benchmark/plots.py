"""Plot a benchmark's results as SVG."""

from __future__ import annotations

import io
import math
import re
from collections.abc import Callable, Iterator
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullFormatter

from cube_duck.benchmark.scoring import Results, Score
from cube_duck.support.q_error import q_errors

_STYLE: dict[Any, Any] = {
    "svg.fonttype": "none",
    "svg.hashsalt": "cube-duck",
    "text.parse_math": False,  # an estimator's name is the user's text
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "grid.color": "#e8e8e8",
    "axes.axisbelow": True,
}
_PANELS_ACROSS = 3
_MOST_POINTS = 1_000
_WIDTH_INCHES = 9.5


def svg(plot: Callable[[Results], Figure], results: Results) -> str:
    with matplotlib.rc_context(_STYLE):
        text = io.StringIO()
        plot(results).savefig(
            text, format="svg", metadata=dict.fromkeys(["Date", "Creator", "Format", "Type"])
        )
    return re.sub(r"^.*?(?=<svg)", "", text.getvalue(), count=1, flags=re.DOTALL)


def estimate_against_truth(results: Results) -> Figure:
    rows = math.ceil(len(results.scores) / _PANELS_ACROSS)
    figure = Figure((_WIDTH_INCHES, 3.0 * rows), layout="constrained")
    truths = np.maximum(results.workload.true_counts, 1)[:_MOST_POINTS]
    points = [score.estimates.clip(1)[:_MOST_POINTS] for score in results.scores]
    everything = np.concatenate([truths, *points])
    limits = 0.7, 2 * everything[np.isfinite(everything)].max()
    for number, (score, estimates) in enumerate(zip(results.scores, points, strict=True)):
        axes = figure.add_subplot(rows, _PANELS_ACROSS, number + 1)
        axes.plot(limits, limits, color="#999999", linewidth=0.8)
        axes.plot(
            truths, estimates, ".", color=f"C{number}", markersize=3, alpha=0.5, markeredgewidth=0
        )
        axes.set(
            title=score.name, xlabel="true rows", ylabel="estimated rows", xlim=limits, ylim=limits
        )
        _logarithmic(axes, "xy")
    return figure


def error_distribution(results: Results) -> Figure:
    figure, axes = _single("q-error", "queries with at most this error, %")
    levels = np.linspace(0, 100, 401)
    for colour, score, errors, _ in _errors(results):
        axes.plot(np.percentile(errors, levels), levels, color=colour, label=score.name)
    _logarithmic(axes, "x")
    return _with_legend(figure, axes)


def error_by_selectivity(results: Results) -> Figure:
    figure, axes = _single(
        "true selectivity, to the nearest power of ten", "q-error, 95th percentile"
    )
    shares = np.maximum(results.workload.true_counts, 1) / results.unfiltered_rows.clip(1)
    _plot_tails(axes, results, 10.0 ** np.rint(np.log10(shares)))
    _logarithmic(axes, "xy")
    return _with_legend(figure, axes)


def error_by_filter_count(results: Results) -> Figure:
    figure, axes = _single("filters in the query", "q-error, 95th percentile")
    _plot_tails(axes, results, results.filter_counts)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    _logarithmic(axes, "y")
    return _with_legend(figure, axes)


def _errors(results: Results) -> Iterator[tuple[str, Score, np.ndarray, np.ndarray]]:
    """Return each estimator's colour, its errors, and which queries those belong to."""
    for number, score in enumerate(results.scores):
        if (answered := np.isfinite(score.estimates)).any():
            errors = q_errors(score.estimates, results.workload.true_counts)
            yield f"C{number}", score, errors[answered], answered


def _plot_tails(axes: Axes, results: Results, groups: np.ndarray) -> None:
    for colour, score, errors, answered in _errors(results):
        present = np.unique(groups[answered])
        tails = [np.percentile(errors[groups[answered] == group], 95) for group in present]
        axes.plot(present, tails, marker="o", markersize=4, color=colour, label=score.name)


def _single(x_label: str, y_label: str) -> tuple[Figure, Axes]:
    figure = Figure((_WIDTH_INCHES, 3.4), layout="constrained")
    return figure, figure.add_subplot(xlabel=x_label, ylabel=y_label)


def _with_legend(figure: Figure, axes: Axes) -> Figure:
    axes.legend(loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False)
    return figure


def _logarithmic(axes: Axes, which: str) -> None:
    for name in which:
        axes.set(**{f"{name}scale": "log"})
        axis = axes.xaxis if name == "x" else axes.yaxis
        axis.set_major_formatter(FuncFormatter(_tick))
        axis.set_minor_formatter(NullFormatter())


def _tick(value: float, _place: int) -> str:
    for size, suffix in (1e12, "T"), (1e9, "G"), (1e6, "M"), (1e3, "k"):
        if value >= size:
            return f"{value / size:g}{suffix}"
    return f"{value:g}"
