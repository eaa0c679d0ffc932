"""The blocks of a run, as one table of samples.

A strip is a run of scenarios, and each of its blocks adds inner samples to all of them. A sample
that failed is left out, and so is a scenario with no other.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchnest.samples import Parts, Samples, each_part, joined_parts, select
from torchnest.sampling.blocks import Block, Job, joined_controls, same_parts
from torchnest.sampling.recorded import Recorded, usable


class Failed(NamedTuple):
    x: Tensor  # the scenarios in which a sample failed
    by_chance: int  # the failures in a scenario that passed with other draws
    first: str  # the first failure, in words


class Strips:
    """Blocks may come in any order, save that those of one strip come in theirs.

    Attributes:
        spent: The inner samples that were asked of the simulator, failed or not.
        rows: The scenarios that they were asked for.
        has_samples: Whether any has not failed.
    """

    def __init__(self, names: tuple[str, ...] | None) -> None:
        self.spent = 0
        self.rows = 0
        self.has_samples = False
        self._names = names
        self._blocks: dict[int, list[Block]] = {}
        self._origins: dict[int, int] = {}
        self._inputs = 0
        self._controls = 0
        self._parts: set[str] | None = None

    @property
    def next(self) -> int:
        """The number of a new strip. Those of an inherited checkpoint may have gaps."""
        return max(self._blocks, default=-1) + 1

    def add(self, job: Job, block: Block) -> None:
        samples = block.samples
        controls = self._controls if samples.controls is None else samples.controls.shape[2]
        widths = samples.x.shape[1], controls
        before = self._inputs or widths[0], self._controls or controls
        if widths != before:
            raise ValueError(
                "the simulator must always return the same number of inputs and controls, "
                f"but gave {before} and then {widths}"
            )
        self._inputs, self._controls = widths
        if not samples.y.isnan().all():
            self.has_samples = True
            self._parts = same_parts(self._parts, samples.parts or ())
        self.rows += 0 if job.strip in self._blocks else job.n
        self._blocks.setdefault(job.strip, []).append(block)
        self._origins.setdefault(job.strip, job.origin)
        self.spent += samples.y.numel()

    def blocks(self) -> Iterator[Samples]:
        """The samples of each block, with NaN for any that failed."""
        return (block.samples for blocks in self._in_order() for block in blocks)

    def depths(self) -> Iterator[tuple[int, Tensor, int]]:
        """Each strip's number, its scenarios, and the inner samples asked of each."""
        for strip, blocks in sorted(self._blocks.items()):
            yield strip, blocks[0].samples.x, _depth(blocks)

    def samples(self) -> Samples:
        """All that has been drawn so far."""
        strips = [[block.samples for block in blocks] for blocks in self._in_order()]
        y = self._y()
        controls = None
        if self._controls:
            tables = [joined_controls(strip, 1, self._controls) for strip in strips]
            controls = _stacked([table for table in tables if table is not None], 0.0)
        is_gap = y.isnan()
        parts = each_part(self._joined_parts(strips), lambda part: part.masked_fill(is_gap, 0))
        counts = (~is_gap).sum(1).double()
        if any(block.failure for blocks in self._blocks.values() for block in blocks):
            order = is_gap.argsort(dim=1, stable=True)[:, : int(counts.max())]
            y = y.gather(1, order)
            parts = each_part(parts, lambda part: part.gather(1, order))
            if controls is not None:
                controls = controls.take_along_dim(order[..., None], 1) * ~y.isnan()[..., None]
        x = torch.cat([strip[0].x for strip in strips])
        samples = Samples(x, y.nan_to_num(), controls, counts, self._names, parts=parts)
        return samples if counts.all() else select(samples, counts > 0)

    def origins(self) -> Tensor:
        """For each row that a policy gave, the rows drawn before its request; for others, 0."""
        each = [x.new_full((len(x),), self._origins[strip]) for strip, x, _ in self.depths()]
        return torch.cat(each).long()[self._is_kept()]

    def recorded(self) -> list[Recorded]:
        """The blocks with the shocks that can be used, less any rows with a failed sample."""
        places = self._is_kept().cumsum(0) - 1
        found = []
        first = 0
        for blocks in self._in_order():
            rows = places[first : first + len(blocks[0].samples.x)]
            first += len(rows)
            for k, block in enumerate(blocks):
                if block.failure and not block.shocks:  # it was drawn by halves
                    continue
                y = block.samples.y
                own = block.samples.controls
                if own is None:
                    own = y.new_empty(*y.shape, 0)
                found.append(Recorded(rows, _depth(blocks[:k]), y, own, block.shocks))
        found = usable(found) if found else []
        if (failed := self._has_failed()).any():
            is_whole = ~failed[self._is_kept()]
            found = [each.part(is_whole[each.rows] & ~each.y.isnan().any(1)) for each in found]
            found = [each for each in found if len(each.rows)]
        return found

    def failed(self) -> Failed | None:
        failed = [block for blocks in self._in_order() for block in blocks if block.failure]
        if not failed:
            return None
        has_failed = self._has_failed()
        redrawn = sum(not block.samples.y.isnan().any() for block in failed)
        by_chance = redrawn + int((has_failed & self._is_kept()).sum())
        x = torch.cat([x for _, x, _ in self.depths()])
        return Failed(x[has_failed], by_chance, failed[0].failure)

    def _joined_parts(self, strips: list[list[Samples]]) -> Parts | None:
        def join(tables: list[Tensor]) -> Tensor:
            blocks = iter(tables)
            return _stacked([torch.cat([next(blocks) for _ in strip], 1) for strip in strips], 0.0)

        return joined_parts([block for strip in strips for block in strip], join)

    def _in_order(self) -> list[list[Block]]:
        return [blocks for _, blocks in sorted(self._blocks.items())]

    def _rows_of_y(self) -> list[Tensor]:
        return [torch.cat([block.samples.y for block in strip], 1) for strip in self._in_order()]

    def _y(self) -> Tensor:
        return _stacked(self._rows_of_y(), math.nan)

    def _is_kept(self) -> Tensor:
        return ~self._y().isnan().all(1)

    def _has_failed(self) -> Tensor:
        return torch.cat([y.isnan().any(1) for y in self._rows_of_y()])


def _depth(blocks: list[Block]) -> int:
    return sum(block.samples.y.shape[1] for block in blocks)


def _stacked(tables: list[Tensor], padding: float) -> Tensor:
    """One under another, each padded to the most inner samples."""
    m = max(table.shape[1] for table in tables)
    gaps = ((0, 0) * (table.ndim - 2) + (0, m - table.shape[1]) for table in tables)
    pairs = zip(tables, gaps, strict=True)
    return torch.cat([nn.functional.pad(table, gap, value=padding) for table, gap in pairs])
