"""The unit of work in a run. A job says what to simulate, and a block holds what came of it.

Scenarios are drawn in numbered batches. A batch has one block at first, and gains another each
time that its scenarios get more inner samples.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from torchnest.sampling.gradients import stacked

# All that a simulator returns for some samples: the loss "y", (n, m); any "controls", (n, m, p);
# and any parts of the loss, each (n, m), whose names follow the prefix PART.
Outputs = dict[str, Tensor]
PART = "part "


@dataclass(frozen=True, eq=False)
class Job:
    """A request for m inner samples of each of the n scenarios of a batch.

    Attributes:
        batch: The number of the batch.
        depth: How many inner samples its scenarios have already.
        seed: The seed of the block.
        x: The scenarios, ``(n, d)``, or None if the job is to draw them.
        origin: For scenarios that a plan chose, the number of rows that the run had before they
            were chosen. It identifies their round. For plain scenarios it is 0.
        first: How many samples of the run come before this job. A function of one scenario gets
            the seed of each sample from that sample's number.
        dtype: The dtype in which ``inner`` accepts the scenarios, or None if that is not known.
        has_one_generator: Whether ``inner`` goes on with the generator that ``outer`` had. It
            otherwise gets a new one, with another seed.
    """

    batch: int
    depth: int
    n: int
    m: int
    seed: int
    x: Tensor | None = None
    origin: int = 0
    first: int = 0
    dtype: torch.dtype | None = None
    has_one_generator: bool = False

    @property
    def size(self) -> int:
        return self.n * self.m

    @property
    def name(self) -> str:
        """The name under which a checkpoint keeps the job's block."""
        suffix = f"-{self.origin}" if self.origin else ""
        return f"{self.batch}-{self.depth}-{self.n}x{self.m}{suffix}"


@dataclass(frozen=True, eq=False)
class Block:
    """The samples of one job.

    Attributes:
        x: The scenarios, ``(n, d)``.
        outputs: What the simulator returned. The loss is NaN wherever a sample failed.
        shocks: The recorded random numbers, as the tables of ``torchnest.shocks.tables``.
        draws: How many random numbers the recorder saw.
        splits: How often a call was halved because it ran out of memory, which changes its draws.
        failure: The first failure in words, or "" if there was none.
        error: The exception of that failure. A checkpoint does not keep it.
        is_sole: Whether the global generators were seeded for this block, and no other thread
            used them meanwhile.
        used_globals: Whether the simulator drew from those generators. Only a replay finds out.
        names: The names of the inputs, if ``outer`` drew the scenarios as a data frame.
        gradients: The slopes of each row's average in its scenario, ``(n, d)``, or None.
    """

    job: Job
    x: Tensor
    outputs: Outputs
    shocks: dict[str, Tensor] = field(default_factory=dict)
    draws: int = 0
    splits: int = 0
    failure: str = ""
    error: Exception | None = None
    is_sole: bool = False
    used_globals: bool = False
    names: tuple[str, ...] | None = None
    gradients: Tensor | None = None

    @property
    def y(self) -> Tensor:
        return self.outputs["y"]

    def to(self, device: torch.device) -> Block:
        outputs = {name: table.to(device) for name, table in self.outputs.items()}
        shocks = {name: table.to(device) for name, table in self.shocks.items()}
        return replace(self, x=self.x.to(device), outputs=outputs, shocks=shocks)


def as_outputs(y: Tensor, controls: Tensor | None, parts: dict[str, Tensor] | None) -> Outputs:
    outputs = {"y": y} | {PART + name: part for name, part in (parts or {}).items()}
    return outputs if controls is None else outputs | {"controls": controls}


def assembled(pieces: Iterable[tuple[Outputs, int, int]], n: int, m: int) -> Outputs:
    """Tables of n rows and m columns, with each piece at its first row and its first column.

    Whatever no piece covers is NaN.
    """
    outputs: Outputs = {}
    for piece, row, column in pieces:
        for name, table in piece.items():
            if name not in outputs:
                outputs[name] = table.new_full((n, m, *table.shape[2:]), math.nan)
            outputs[name][row : row + len(table), column : column + table.shape[1]] = table
    return outputs


def joined(job: Job, x: Tensor, halves: list[Block]) -> Block:
    """The block of a job that was drawn in two ``halves``, or in the first of them alone."""
    placed = [(half, k * halves[0].job.n) for k, half in enumerate(halves)]
    outputs = assembled([(half.outputs, row, 0) for half, row in placed], job.n, job.m)
    # A table of shocks is kept if every half that gave any sample has it.
    placed = [(half, row) for half, row in placed if not half.y.isnan().all()]
    shapes = [{name: table.shape[2:] for name, table in half.shocks.items()} for half, _ in placed]
    names = [k for k in (shapes[0] if shapes else ()) if shapes[0][k] == shapes[-1].get(k)]
    pieces = [({name: half.shocks[name] for name in names}, row, 0) for half, row in placed]
    shocks = {name: table.nan_to_num() for name, table in assembled(pieces, job.n, job.m).items()}
    error = next((half.error for half in halves if half.error), None)
    block = Block(job, x, outputs, shocks, splits=sum(half.splits for half in halves), error=error)
    return replace(block, gradients=stacked([(half.gradients, row, 1) for half, row in placed], x))


def check_same(what: str, values: Iterable[object]) -> None:
    """Refuse a simulator that changes ``what`` it returns, such as its "number of inputs"."""
    first, *others = dict.fromkeys(values) or [None]
    if others:
        raise ValueError(
            f"the simulator must always return the same {what}, but gave {first} and then "
            f"{others[0]}; return all of them in every call, with 0 for any that has no value"
        )


def part_names(outputs: Iterable[str]) -> tuple[str, ...]:
    return tuple(name.removeprefix(PART) for name in sorted(outputs) if name.startswith(PART))
