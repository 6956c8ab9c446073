"""The E step: share each row out over the components, and add up the shares by cell.

Both directions are sums of table rows, which `embedding_bag` does without a dense one-hot
matrix and, unlike `index_add_` on a GPU, in a fixed order.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch.nn.functional import embedding_bag, threshold

from cube_duck.model.sample import ABSENT
from cube_duck.tensors.device import floats, indexes, to_numpy, with_smaller_chunks
from cube_duck.training.run import Run

_CPU_CHUNK_ROWS = 1_024  # keeps a chunk's shares in cache
_GPU_CHUNK_ROWS = 32_768
_CPU_BLOCK_FLOATS = 2_000_000  # a wide table is summed a few components at a time, in cache
_LANES = 64
_NEGLIGIBLE_SHARE = 1e-9
_SMALLEST_MASS = 1e-30


@dataclass(frozen=True)
class Statistics:
    """Expected rows: per component, and for each axis per [cell, component]."""

    weights: torch.Tensor
    counts: list[torch.Tensor]

    def blend(self, newer: Statistics, step: float) -> Statistics:
        counts = [old.lerp(new, step) for old, new in zip(self.counts, newer.counts, strict=True)]
        return Statistics(self.weights.lerp(newer.weights, step), counts)


class Expectation:
    """The E step under fixed masses. Rows are given as [rows, axes] of cells."""

    def __init__(
        self,
        masses: Sequence[torch.Tensor],
        weights: torch.Tensor,
        usual_cells: np.ndarray,
        run: Run,
    ) -> None:
        """`usual_cells` has, for each axis, a cell to fold into the prior, or ABSENT.

        Rows then pay only for their other cells, which makes sparse flags nearly free.
        """
        self._run = run
        self._usual_cells = usual_cells
        self._sizes = [len(table) for table in masses]
        self._offsets = np.cumsum([0, *self._sizes])
        self._prior = (weights / weights.sum()).clamp_min(_SMALLEST_MASS).log()
        tables = []
        for table, usual in zip(masses, usual_cells.tolist(), strict=True):
            logs = table.clamp_min(_SMALLEST_MASS).log()
            if usual != ABSENT:
                self._prior = self._prior + logs[usual]
                logs = logs - logs[usual]
            tables.append(logs)
        table = torch.cat(tables)
        self._chunk_rows, self._block_width = _GPU_CHUNK_ROWS, len(weights)
        if run.device.type == "cpu":  # each chunk also makes one pass over the whole table
            self._chunk_rows = max(_CPU_CHUNK_ROWS, len(table) // 4)
            self._block_width = _LANES * max(_CPU_BLOCK_FLOATS // _LANES // len(table), 1)
        self._blocks = self._in_blocks(table)

    def statistics(self, cells: np.ndarray, total_rows: float) -> Statistics:
        """Scaled up to `total_rows`. Past the deadline, only the first rows are used."""
        return with_smaller_chunks(
            lambda chunk: self._statistics(cells, total_rows, chunk), self._chunk_rows
        )

    def log_likelihoods(self, cells: np.ndarray) -> np.ndarray:
        def measure(chunk: int) -> np.ndarray:
            parts = (logits.logsumexp(1) for _, logits in self._logits(cells, chunk))
            return np.concatenate([to_numpy(part) for part in parts])

        return with_smaller_chunks(measure, self._chunk_rows)

    def likeliest(self, cells: np.ndarray) -> np.ndarray:
        """Each row's most probable component."""

        def assign(chunk: int) -> np.ndarray:
            parts = (logits.max(1).indices for _, logits in self._logits(cells, chunk))
            return np.concatenate([to_numpy(part) for part in parts])

        return with_smaller_chunks(assign, self._chunk_rows)

    def totals(self, cells: np.ndarray, amounts: np.ndarray) -> np.ndarray:
        """Share out [rows, k] amounts as their rows are shared out: [k, components]."""

        def add_up(chunk: int) -> np.ndarray:
            totals = np.zeros((amounts.shape[1], len(self._prior)))
            for rows, logits in self._logits(cells, chunk):
                totals += to_numpy(floats(amounts[rows].T, logits.device) @ _shares(logits))
            return totals

        return with_smaller_chunks(add_up, self._chunk_rows)

    def _statistics(self, cells: np.ndarray, total_rows: float, chunk: int) -> Statistics:
        weights, blocks = torch.zeros_like(self._prior), list(map(torch.zeros_like, self._blocks))
        seen = 0
        for rows, logits in self._logits(cells, chunk):
            shares = _shares(logits)
            owners, entries = self._entries(cells[rows])
            order = np.argsort(entries, kind="stable")
            sums = _bag_sums(self._in_blocks(shares), owners[order], entries[order], len(blocks[0]))
            for block, more in zip(blocks, sums, strict=True):
                block.add_(more)
            weights += shares.sum(0)
            seen += len(shares)
            if self._run.is_late():
                break
        weights *= total_rows / seen
        counts = list(torch.split(_joined(blocks) * (total_rows / seen), self._sizes))
        for axis_counts, usual in zip(counts, self._usual_cells.tolist(), strict=True):
            if usual != ABSENT:
                axis_counts[usual] = (weights - axis_counts.sum(0)).clamp_min(0)
        return Statistics(weights, counts)

    def _logits(self, cells: np.ndarray, chunk: int) -> Iterator[tuple[slice, torch.Tensor]]:
        for start in range(0, len(cells), chunk):
            self._run.report("")
            rows = slice(start, start + chunk)
            owners, entries = self._entries(cells[rows])
            sums = _bag_sums(self._blocks, entries, owners, len(cells[rows]))
            yield rows, _joined(list(sums)).add_(self._prior)

    def _in_blocks(self, by_component: torch.Tensor) -> list[torch.Tensor]:
        return [block.contiguous() for block in torch.split(by_component, self._block_width, 1)]

    def _entries(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The row, and the place in the table, of each cell that is neither usual nor absent."""
        owners, axes = np.nonzero(cells != self._usual_cells)
        entries = cells[owners, axes] + self._offsets[axes]
        return owners, entries.astype(np.min_scalar_type(self._offsets[-1]))  # narrow sorts faster


def usual_cells(cells: np.ndarray) -> np.ndarray:
    """For each axis its commonest cell, or ABSENT if some row is absent from it."""
    return np.array(
        [ABSENT if column.min() == ABSENT else np.bincount(column).argmax() for column in cells.T]
    )


def _shares(logits: torch.Tensor) -> torch.Tensor:
    return threshold(logits.softmax(1), _NEGLIGIBLE_SHARE, 0.0, inplace=True)


def _joined(blocks: list[torch.Tensor]) -> torch.Tensor:
    return torch.cat(blocks, dim=1) if len(blocks) > 1 else blocks[0]


def _bag_sums(
    blocks: Sequence[torch.Tensor], picks: np.ndarray, bags: np.ndarray, count: int
) -> Iterator[torch.Tensor]:
    """For each block, add `block[picks[i]]` into bag `bags[i]`; `bags` is sorted."""
    device = blocks[0].device
    rows, starts = indexes(picks, device), indexes(np.searchsorted(bags, np.arange(count)), device)
    return (embedding_bag(rows, block, starts, mode="sum") for block in blocks)
