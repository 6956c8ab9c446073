"""Estimate every connected sub-join of a query."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from itertools import combinations, islice
from typing import TypedDict

from cube_duck.database.names import fold, quote
from cube_duck.errors import LimitExceeded, UnsupportedSQL
from cube_duck.querying.estimating.analysis import Analysis
from cube_duck.querying.estimating.estimate import only_term
from cube_duck.querying.estimating.parts import within
from cube_duck.querying.estimating.rules import Rules
from cube_duck.querying.plan.nodes import Scan
from cube_duck.querying.plan.terms import Edge, Leaf, Term
from cube_duck.support.graphs import components, connected_subsets, equivalence_classes

MAX_SUBJOINS = 4_096
_POSTGRES_NAME_BYTES = 63


class SubplanRow(TypedDict):
    relations: list[str]
    cube_rows: float | None  # None if it joins on part of a composite key


def list_subplans(analysis: Analysis) -> list[SubplanRow]:
    rules, term = only_term(analysis, "cube_subplans")
    found, equal = [], equivalence_classes(term.edges)
    for part in rules.resolver.resolve(term).parts:
        rows_of, leaves = part.candidate.loaded.model.subjoins(part.query), part.leaves
        classes = [
            frozenset(leaves.index(k.leaf) for k in keys if k.leaf in leaves) for keys in equal
        ]
        subsets = list(islice(connected_subsets(range(len(leaves)), classes), MAX_SUBJOINS + 1))
        if len(subsets) > MAX_SUBJOINS:
            raise LimitExceeded(
                f"The query has more than the limit of {MAX_SUBJOINS} sub-joins. Split it."
            )
        for subset in subsets:
            is_trained = len(components(subset, [shared.keys for shared in part.shared_keys])) == 1
            places = sorted(term.leaves.index(leaves[relation]) for relation in subset)
            if part.has_residual:
                rows = _on_its_own(rules, term, [term.leaves[place] for place in places])
            else:
                rows = rows_of(subset) if is_trained else None
            found.append((len(subset), places, rows))
    return [
        SubplanRow(relations=[term.leaves[place].alias for place in places], cube_rows=rows)
        for _, places, rows in sorted(found)
    ]


def row_hints(analysis: Analysis) -> str:
    """Return a pg_hint_plan comment. Its `Rows` hint applies to joins only."""
    hinted = partial(_hinted_name, analysis)
    hints = [
        f"Rows({' '.join(map(hinted, row['relations']))} #{max(round(row['cube_rows']), 1)})"
        for row in list_subplans(analysis)
        if len(row["relations"]) > 1 and row["cube_rows"] is not None
    ]
    return "\n".join(["/*+", *hints, "*/"])


def _on_its_own(rules: Rules, term: Term, leaves: Sequence[Leaf]) -> float | None:
    """Estimate some leaves of a cyclic join, with all the equalities that it implies for them."""
    edges = (
        Edge(*pair)
        for equal in equivalence_classes(term.edges)
        for pair in combinations(sorted(equal, key=lambda key: key.value.sql()), 2)
        if all(key.leaf in leaves for key in pair)
    )
    with suppress(UnsupportedSQL):
        return rules.counter.rows(within(term, leaves)._replace(edges=tuple(edges)))
    return None


def _hinted_name(analysis: Analysis, alias: str) -> str:
    """Spell an alias as PostgreSQL holds it, since pg_hint_plan matches names exactly."""
    scans = (r for b in analysis.query.all_blocks for r in b.relations if isinstance(r.node, Scan))
    uses = [scan for scan in scans if fold(scan.alias) == fold(alias)]
    if len(uses) != 1:
        raise UnsupportedSQL(
            f"A hint cannot tell apart the uses of {alias.partition('#')[0]!r}. "
            "Give each an alias of its own."
        )
    if "*/" in alias or "/*" in alias:
        raise UnsupportedSQL(f"The alias {alias!r} cannot stand in a comment. Rename it.")
    name = alias if quote(alias) in uses[0].text else fold(alias)
    name = name.encode()[:_POSTGRES_NAME_BYTES].decode(errors="ignore")
    return name if name.isascii() and name.isidentifier() and name.islower() else quote(name)
