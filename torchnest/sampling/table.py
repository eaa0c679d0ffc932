"""The blocks of a run as one table, with a row for each scenario.

The rows are in the order of their batches, whichever block finished first. A sample that failed
is left out, and so is a row in which every sample failed.
"""

from __future__ import annotations

from bisect import insort
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchnest._data.categories import Categories
from torchnest.samples import Samples, select
from torchnest.sampling.blocks import PART, Block, Outputs, assembled, check_same, part_names
from torchnest.sampling.gradients import stacked
from torchnest.sampling.recorded import Recorded, usable


class Failures(NamedTuple):
    x: Tensor  # the scenarios in which a sample failed
    by_chance: int  # how often a scenario failed with some draws and passed with others
    first: str  # the first failure, in words


class SampleTable:
    """All that a run has drawn so far.

    Args:
        names: The names of the inputs, if they are known before any block is drawn.
        categories: The levels of each text column behind those inputs, if there is one.
        antithetic: Whether each sample is the average of a pair.

    Attributes:
        batches: The blocks of each batch, by its number.
        spent: The inner samples that were asked of the simulator, whether or not they failed.
        rows: The number of scenarios that they were asked for.
        example: The first block in which a sample succeeded, or None while there is none.
    """

    def __init__(
        self, names: tuple[str, ...] | None, categories: Categories | None, antithetic: bool
    ) -> None:
        self.batches: dict[int, list[Block]] = {}
        self.spent = 0
        self.rows = 0
        self.example: Block | None = None
        self._names = names
        self._categories = categories
        self._antithetic = antithetic

    def add(self, block: Block) -> None:
        """Add a block. They may come in any order, once the first of their batch is there."""
        if not (block.failure and block.y.isnan().all()):
            self.example = self.example or block
            pair = self.example, block
            check_same("number of inputs", (each.x.shape[1] for each in pair))
            check_same("number of controls", (_controls(each).shape[2] for each in pair))
            check_same("parts", (part_names(each.outputs) for each in pair))
        if block.names:
            self._names = self._names or block.names
            check_same("columns, in the same order", (self._names, block.names))
        self.rows += 0 if block.job.batch in self.batches else block.job.n
        self.spent += block.job.size
        insort(self.batches.setdefault(block.job.batch, []), block, key=lambda each: each.job.depth)

    def blocks(self) -> list[Block]:
        return [block for block, _, _ in self._placed()]

    def samples(self) -> Samples:
        """The samples that succeeded. Those of each row come first in it, and then zeros."""
        outputs = self._outputs()
        is_gap = outputs["y"].isnan()
        counts = (~is_gap).sum(1).double()
        for table in outputs.values():
            table.masked_fill_(is_gap if table.ndim == 2 else is_gap[..., None], 0)
        if has_failures := self._has_failures():
            rows = torch.arange(self.rows, device=counts.device)[:, None]
            order = is_gap.argsort(dim=1, stable=True)[:, : int(counts.max())]
            outputs = {name: table[rows, order] for name, table in outputs.items()}
        y, controls = outputs.pop("y"), outputs.pop("controls", None)
        parts = {name.removeprefix(PART): table for name, table in outputs.items()} or None
        samples = Samples(
            self._x(), y, controls, counts, self._names, antithetic=self._antithetic,
            categories=self._categories, parts=parts,
        )  # fmt: skip
        pieces = [(block.gradients, row, block.job.m) for block, row, _ in self._placed()]
        samples = replace(samples, gradients=stacked(pieces, samples.x))
        return select(samples, counts > 0) if has_failures and not counts.all() else samples

    def origins(self) -> Tensor:
        """The ``Job.origin`` of each row of ``samples``, which tells the round that drew it."""
        return self._of_rows([block.job.origin for block in self._first_blocks()])

    def calls(self) -> Tensor:
        """The ``Job.batch`` of each row of ``samples``, which rows simulated together share."""
        return self._of_rows(sorted(self.batches))

    def recorded(self) -> list[Recorded]:
        """The blocks from which a control can be learnt, without any row that had a failure."""
        positions = self._is_kept().cumsum(0) - 1  # of each row in ``samples``
        placed = [
            (block, slice(row, row + block.job.n), column)
            for block, row, column in self._placed()
            if block.shocks or not block.failure  # a block that failed whole has no shocks
        ]
        blocks = usable(
            [Recorded(positions[rows], k, b.y, _controls(b), b.shocks) for b, rows, k in placed]
        )
        if not self._has_failures():
            return blocks
        has_failed = self._has_failed()
        pairs = zip(blocks, placed, strict=True)
        blocks = [block.part(~has_failed[rows]) for block, (_, rows, _) in pairs]
        return [block for block in blocks if len(block.rows)]

    def failures(self) -> Failures | None:
        if not (failed := [block for block in self.blocks() if block.failure]):
            return None
        has_failed = self._has_failed()
        passed_by_halves = sum(not block.y.isnan().any() for block in failed)
        by_chance = passed_by_halves + int((has_failed & self._is_kept()).sum())
        return Failures(self._x()[has_failed], by_chance, failed[0].failure)

    def _placed(self) -> Iterator[tuple[Block, int, int]]:
        """Each block, with the first row and the first column that it covers."""
        row = 0
        for _, blocks in sorted(self.batches.items()):
            column = 0
            for block in blocks:
                yield block, row, column
                column += block.job.m
            row += blocks[0].job.n

    def _outputs(self) -> Outputs:
        pieces = [(block.outputs, row, column) for block, row, column in self._placed()]
        width = max(column + outputs["y"].shape[1] for outputs, _, column in pieces)
        return assembled(pieces, self.rows, width)

    def _of_rows(self, by_batch: list[int]) -> Tensor:
        """For each row of ``samples``, the value that its batch has."""
        pairs = zip(self._first_blocks(), by_batch, strict=True)
        values = torch.cat([block.x.new_full((block.job.n,), value) for block, value in pairs])
        return (values[self._is_kept()] if self._has_failures() else values).long()

    def _first_blocks(self) -> list[Block]:
        return [blocks[0] for _, blocks in sorted(self.batches.items())]

    def _x(self) -> Tensor:
        return torch.cat([block.x for block in self._first_blocks()])

    def _failed_cells(self) -> list[Tensor]:
        """For each batch, which of its samples failed."""
        batches = sorted(self.batches.items())
        return [torch.cat([block.y for block in blocks], 1).isnan() for _, blocks in batches]

    def _has_failures(self) -> bool:
        return any(block.failure for block in self.blocks())

    def _is_kept(self) -> Tensor:
        if not self._has_failures():
            return self._first_blocks()[0].x.new_ones(self.rows, dtype=torch.bool)
        return torch.cat([~cells.all(1) for cells in self._failed_cells()])

    def _has_failed(self) -> Tensor:
        return torch.cat([cells.any(1) for cells in self._failed_cells()])


def _controls(block: Block) -> Tensor:
    """The simulator's own controls, ``(n, m, p)``, where p is 0 if it has none."""
    return block.outputs.get("controls", block.y.new_empty(*block.y.shape, 0))
