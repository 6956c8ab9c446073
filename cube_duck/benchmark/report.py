"""Write a benchmark's results as one self-contained HTML page."""

from __future__ import annotations

from collections.abc import Sequence
from html import escape
from typing import Any

import numpy as np

from cube_duck.benchmark import plots
from cube_duck.benchmark.scoring import Results
from cube_duck.support.display import cell_text, is_number
from cube_duck.support.q_error import q_errors

_WORST_QUERIES = 10
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; background: #fff;
       max-width: 64rem; margin: 2rem auto; padding: 0 1rem }
h2 { margin: 2.2rem 0 0.2rem; font-size: 1.15rem }
p { margin: 0 0 0.8rem; color: #555 }
svg { width: 100%; height: auto }
.table { overflow-x: auto }
table { border-collapse: collapse; width: 100%; font-size: 13px }
th, td { padding: 0.3rem 0.5rem; border-bottom: 1px solid #ddd; text-align: left }
.number { text-align: right; font-variant-numeric: tabular-nums }
"""
_PLOTS = [
    (
        "Estimate against truth",
        "A perfect estimate lies on the diagonal.",
        plots.estimate_against_truth,
    ),
    ("Distribution of the q-error", "Higher and further left is better.", plots.error_distribution),
    ("Error by selectivity", "Few matching rows are hardest to count.", plots.error_by_selectivity),
    (
        "Error by number of filters",
        "Each filter adds dependence to miss.",
        plots.error_by_filter_count,
    ),
]
_SUMMARY = (
    "The q-error is the factor by which an estimate is off; 1 is exact. Latency is the median in "
    "microseconds, beside that of the exact count. The last four columns count violations of the "
    "paper's rules, on variations of up to 100 queries."
)


def html_report(title: str, results: Results) -> str:
    sections = [("Summary", _SUMMARY, _table(results.summary()))]
    if by_style := results.by_style():
        sections.append(("By style", "The q-error at the 95th percentile.", _table(by_style)))
    sections += [(heading, text, plots.svg(plot, results)) for heading, text, plot in _PLOTS]
    sections.append(("Worst queries", "Where CUBE is furthest off.", _table(_worst(results))))
    body = "\n".join(
        f"<h2>{heading}</h2>\n<p>{text}</p>\n{part}" for heading, text, part in sections
    )
    return f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{escape(title)}: cube-duck benchmark</title>
<style>{_STYLE}</style>
</head>
<body>
<h1>Estimates for {escape(title)}</h1>
{body}
</body>
</html>
"""


def _worst(results: Results) -> list[dict[str, Any]]:
    workload, cube = results.workload, results.scores[0]
    duckdb = next(score for score in reversed(results.scores) if score.name == "DuckDB")
    errors = q_errors(cube.estimates, workload.true_counts)
    return [
        {
            "query": workload.queries[number],
            "true rows": workload.true_counts[number],
            cube.name: float(cube.estimates[number]),
            "q-error": float(errors[number]),
            "DuckDB": float(duckdb.estimates[number]),
        }
        for number in np.argsort(-errors, kind="stable")[:_WORST_QUERIES]
    ]


def _table(rows: Sequence[dict[str, Any]]) -> str:
    def line(tag: str, texts: Sequence[str]) -> str:
        kinds = (' class="number"' if is_number(value) else "" for value in rows[0].values())
        cells = (
            f"<{tag}{kind}>{escape(text)}</{tag}>" for kind, text in zip(kinds, texts, strict=True)
        )
        return f"<tr>{''.join(cells)}</tr>"

    head = line("th", [name.replace("q_error", "q-error").replace("_", " ") for name in rows[0]])
    body = "\n".join(line("td", [cell_text(value) for value in row.values()]) for row in rows)
    return f'<div class="table"><table>\n{head}\n{body}\n</table></div>'
