"""Fitting a table's model to its rows: group the columns, split the rows, and count.

The ordered columns that join no group then get the paper's networks in place of their counts.
"""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from cube_duck.model.axis import Axis
from cube_duck.model.group import Group
from cube_duck.model.network import PARAMETER_COUNT
from cube_duck.model.sample import TableSample
from cube_duck.model.table import Column, TableModel
from cube_duck.model.tree import ROOT, Tree
from cube_duck.sampling.marginals import thinned
from cube_duck.storage.format import stored_bytes
from cube_duck.training import grid
from cube_duck.training.counting import Counter, Sized
from cube_duck.training.grouping import Levels, Room, find_groups
from cube_duck.training.networks import fit_networks
from cube_duck.training.run import Run
from cube_duck.training.splitting import split_new_rows, split_rows
from cube_duck.training.variables import Variable, column_variable

COMPONENTS = 4_096
_MARGINALS_SHARE = 0.4  # of the bytes, at most
_BYTES_PER_TUPLE = 40  # of the budget: a tuple takes about 10, and a table has several groups
_SAMPLED_ROWS_PER_COMPONENT = 32  # fewer would learn which rows happened to be drawn
_TEXT_DIMENSIONS = 16  # of one column's places
_ALL_TEXT_DIMENSIONS = 128
_NETWORK_BYTES = 4 * (PARAMETER_COUNT + 1)  # with its share of NULLs
_EDGE_BYTES = 12  # its rank, and the networks' input there
_WEIGHT_BYTES = 8


@dataclass(frozen=True)
class Budget:
    bytes: float
    components: int | None = None


@dataclass(frozen=True, eq=False)
class JoinRole:
    """What a join asks of a table's model, beyond its own columns."""

    hidden: Sequence[Variable] = ()  # further columns to count
    guides: Sequence[Variable] = ()  # components should not mix these, but they are not counted
    importance: np.ndarray | None = None  # what each row counts for in splitting
    tables: Sequence[int] = ()  # of each column, if the rows are those of an outer join
    row_count: int | None = None  # of that join


class TableFit:
    """One structure for a sample, from which a model with or without networks can be had."""

    def __init__(
        self,
        sample: TableSample,
        budget: Budget,
        run: Run,
        role: JoinRole | None = None,
        kept: np.ndarray | None = None,
    ) -> None:
        """`kept` has the component of each row that keeps its own, and ABSENT for the others."""
        self._kept = kept
        self._role = role = role or JoinRole()
        self._run = run
        self._row_count = role.row_count or sample.row_count
        self._columns = within_bytes(sample.columns, _MARGINALS_SHARE * budget.bytes)
        self._bytes = budget.bytes - sum(map(stored_bytes, self._columns))
        share = min(sample.size / self._row_count, 1)
        self._room = Room(int(budget.bytes // _BYTES_PER_TUPLE), sample.size, share)

        variables = [*self._encode(sample), *role.hidden]
        self._order = _shuffled(variables, run)
        self._variables = [variable.take(self._order) for variable in variables]
        del variables
        self._components = budget.components or min(
            COMPONENTS, int(sample.size / (1 + _SAMPLED_ROWS_PER_COMPONENT * (1 - share)))
        )
        self._split(find_groups(self._variables, self._room, run.part("", 0.3)))

    def without_coarse_groups(self) -> TableFit | None:
        """Another fit, if a group had room for no finer cells than networks have.

        Within a cell, a group takes its columns for independent. Components may do better.
        """

        def is_coarse(group: Group) -> bool:
            pairs = zip(group.columns, group.edges, strict=True)
            sizes = [(self._variables[number], len(edges)) for number, edges in pairs]
            return sum(v.is_ordered and n < min(v.size(0), 2 * grid.CELLS) for v, n in sizes) > 1

        coarse = {group.columns for group in self.counted.groups if is_coarse(group)}
        if not coarse or self._run.is_late():
            return None
        other = copy(self)
        other._split([g for g in self._groups if len(g) > 1 and tuple(g) not in coarse])
        return other

    def _split(self, groups: list[Levels]) -> None:
        self._lone = [n for n in range(len(self._variables)) if all(n not in g for g in groups)]
        self._groups = groups + [self._network_grid(number) for number in self._lone]
        owners = {number: min(group) for group in self._groups for number in group}
        guides, importance = self._role.guides, self._role.importance
        splitting = [*self._variables, *(guide.take(self._order) for guide in guides)]
        listed = [owners.get(number, number) for number in range(len(splitting))]
        given = splitting, listed, self._components, self._run.part("", 0.5)
        if self._kept is None:
            self._splits = split_rows(
                *given, None if importance is None else importance[self._order]
            )
        else:
            self._splits = split_new_rows(*given, self._kept[self._order])
        self._counter: Counter | None = None
        self._models: dict[tuple[int, ...], TableModel] = {}  # by the columns with networks

    @property
    def counted(self) -> TableModel:
        return self._model({})

    @property
    def neural(self) -> TableModel:
        """The same as `counted` if no column can have networks."""
        inputs = {}
        for number in self._lone:
            if number < len(self._columns):
                edges = self._variables[number].grids[self._network_grid(number)[number]]
                if (own := grid.network_inputs(self._columns[number], edges)) is not None:
                    inputs[number] = own
        return self._model(inputs)

    def labels(self, model: TableModel) -> np.ndarray:
        """The component of each row of the sample, in its own order."""
        labels = np.empty(len(self._order), np.int32)
        labels[self._order] = self._splits.labels(len(model.tree.weights))
        return labels

    def _encode(self, sample: TableSample) -> list[Variable]:
        texts = sum(map(grid.is_text, self._columns))
        dimensions = int(np.clip(_ALL_TEXT_DIMENSIONS // max(texts, 1), 2, _TEXT_DIMENSIONS))
        variables = []
        for number, (column, ranks) in enumerate(zip(self._columns, sample.ranks, strict=True)):
            self._run.step("encoding")
            variable = column_variable(column, ranks, dimensions, self._run.random)
            tables = self._role.tables
            variables.append(replace(variable, table=tables[number]) if tables else variable)
        return variables

    def _network_grid(self, number: int) -> Levels:
        return {number: self._variables[number].level_of(grid.CELLS)}

    def _model(self, network_inputs: dict[int, np.ndarray]) -> TableModel:
        if (key := tuple(network_inputs)) not in self._models:
            self._models[key] = self._build(network_inputs)
        return self._models[key]

    def _build(self, network_inputs: dict[int, np.ndarray]) -> TableModel:
        groups = [levels for levels in self._groups if network_inputs.keys().isdisjoint(levels)]
        per_component = _WEIGHT_BYTES + _NETWORK_BYTES * len(network_inputs)
        room = self._bytes - sum(_EDGE_BYTES * len(own) for own in network_inputs.values())
        counter, coarsest = self._most_components(groups, per_component, room)
        counts = counter.refined(coarsest, room - per_component * counter.components)
        axes = {}
        for place, (number, inputs) in enumerate(network_inputs.items()):
            level = self._network_grid(number)[number]
            stage = self._run.part("networks", 1 / (len(network_inputs) - place))
            networks = fit_networks(counter.table(number, level), inputs, stage)
            axes[number] = Axis(self._variables[number].grids[level], networks, ROOT)
        is_exact = not self._role.tables
        tree = Tree(counter.weights(self._row_count, is_exact))
        return TableModel(self._columns, axes, tree, tuple(counts), is_exact)

    def _most_components(
        self, groups: Sequence[Levels], per_component: int, room: float
    ) -> tuple[Counter, list[Sized]]:
        """As many as fit in the bytes, with every group on its coarsest grids."""
        components = min(len(self._splits.cuts) + 1, max(int(room // per_component), 1))
        while True:
            if not self._counter or self._counter.components != components:
                labels = self._splits.labels(components)
                self._counter = Counter(self._variables, labels, self._room, self._run)
            counted = list(map(self._counter.coarsest, groups))
            size = per_component * components + sum(group.size for group in counted)
            if size <= room or components == 1:
                return self._counter, counted
            # Counts shrink more slowly than the components do.
            components = max(int(0.95 * components * (max(room, 0) / size) ** 1.5), 1)


def network_budget(
    columns: Sequence[Column], budget: Budget, usual: int
) -> tuple[tuple[Column, ...], int]:
    """The columns and the number of components for a model with no groups."""
    columns = within_bytes(columns, _MARGINALS_SHARE * budget.bytes)
    room = (budget.bytes - sum(map(stored_bytes, columns))) / (_NETWORK_BYTES * len(columns))
    return columns, min(budget.components or usual, max(int(room), 1))


def within_bytes(columns: Sequence[Column], most_bytes: float) -> tuple[Column, ...]:
    """The columns, with the largest keeping fewer values if they do not all fit."""
    sizes, fitted = list(map(stored_bytes, columns)), list(columns)
    for place, number in enumerate(np.argsort(sizes, kind="stable").tolist()):
        allowed, column, size = most_bytes / (len(columns) - place), columns[number], sizes[number]
        kept = len(column.marginal.keys)
        while size > allowed and kept > 4:
            kept = max(int(0.8 * kept * max(allowed, 0) / size), 4)
            fitted[number] = replace(column, marginal=thinned(column.marginal, kept))
            size = stored_bytes(fitted[number])
        most_bytes -= size
    return tuple(fitted)


def _shuffled(variables: Sequence[Variable], run: Run) -> np.ndarray:
    """A random order of the rows that depends on the seed, not on the order they were read in."""
    signatures = np.zeros(len(variables[0].cells), dtype=np.int64)
    for variable in variables:
        signatures += variable.cells * run.random.integers(2**62)
    return np.argsort(signatures)[run.random.permutation(len(signatures))]
