"""Check the paper's four rules of a sane estimator on variations of a workload's queries."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from cube_duck.benchmark.baselines import Estimator
from cube_duck.benchmark.cases import Case, CaseFilter

RULES = ("monotone", "valid", "additive", "stable")
_CHECKED_CASES = 100
_ROUNDING = 1e-9


def violations(estimator: Estimator, cases: Sequence[Case]) -> dict[str, int]:
    """Return how many of the first hundred queries with a plain filter break each rule."""
    usable = [case for case in cases if any(item.column for item in case.filters)]
    broken = [_broken_rules(estimator, case) for case in usable[:_CHECKED_CASES]]
    return {rule: sum(flags[place] for flags in broken) for place, rule in enumerate(RULES)}


def _broken_rules(estimator: Estimator, case: Case) -> tuple[bool, bool, bool, bool]:
    chosen = next(item for item in case.filters if item.column)
    others = [item for item in case.filters if item is not chosen]

    def rows(*conditions: str) -> float:
        return estimator.rows(replace(case, filters=[*others, *map(CaseFilter, conditions)]))

    opposite = f"NOT ({chosen.sql})"
    whole, inside = rows(), rows(chosen.sql)
    parts = inside + rows(opposite) + rows(f"{chosen.column} IS NULL")
    slack = _ROUNDING * whole + estimator.rounds
    return (
        inside > whole + slack,
        rows(chosen.sql, opposite) > estimator.rounds,
        abs(parts - whole) > 3 * slack,
        abs(rows(chosen.sql) - inside) > 0,
    )
