"""Simulation in seeded blocks, so that one seed gives the same samples however it is run."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torchnest import _random
from torchnest._inputs import as_matrix, as_tensor
from torchnest.samples import Samples, as_samples
from torchnest.sampling.checkpoint import Checkpoint
from torchnest.sampling.executors import run_tasks
from torchnest.sampling.policy import MoreSamples, NewScenarios, Policy, Request
from torchnest.simulators import Simulator

# Cost: enough blocks to share out, each large enough to vectorise. They are part of what a seed
# means, so a change to either needs a new checkpoint version.
_BLOCKS = 32
_BLOCK_RANGE = (16, 8192)

_FRESH_BLOCK = 2**14  # Cost: scenarios in a block that has no inner samples,
_FRESH_BLOCKS_AT_ONCE = 4  # and such blocks in memory.


def default_block(budget: int) -> int:
    """The inner samples in a block."""
    least, most = _BLOCK_RANGE
    return min(max(budget // _BLOCKS, least), most)


def simulator_device(simulator: Any, default: torch.device | None) -> torch.device:
    """Where a simulator's tensors are, if it is a module that has any."""
    if isinstance(simulator, type) or not isinstance(simulator, Simulator):
        raise TypeError(
            "simulator must be an object with the methods outer(n, generator) and "
            f"inner(x, m, generator), got {simulator!r}"
        )
    tensors = (
        [*simulator.buffers(), *simulator.parameters()] if isinstance(simulator, nn.Module) else []
    )
    return tensors[0].device if tensors else default or torch.device("cpu")


def _outer(simulator: Simulator, n: int, generator: torch.Generator) -> Tensor:
    x = as_matrix("simulator.outer(n, generator)", simulator.outer(n, generator), generator.device)
    if len(x) != n:
        raise ValueError(f"simulator.outer must return shape ({n}, d), got {tuple(x.shape)}")
    return x


@torch.no_grad()
def draw_scenarios(simulator: Simulator, n: int, seed: int, device: torch.device) -> Tensor:
    return _outer(simulator, n, _random.generator(seed, device))


@torch.no_grad()
def draw_block(
    simulator: Any, rows: int | Tensor, m: int, controls: bool, seed: int, device: torch.device
) -> Samples:
    """m inner samples for the given scenarios, or for that many new ones."""
    generator = _random.generator(seed, device)
    x = _outer(simulator, rows, generator) if isinstance(rows, int) else rows
    return inner_samples(simulator, x, m, controls, generator)


def inner_samples(
    simulator: Any, x: Tensor, m: int, controls: bool, generator: torch.Generator
) -> Samples:
    name = "simulator.inner_with_controls" if controls else "simulator.inner"
    # A copy, since a simulator may advance its scenarios in place.
    if controls:
        pair = simulator.inner_with_controls(x.clone(), m, generator)
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise ValueError(
                f"{name} must return the pair (y, controls), got {type(pair).__name__}"
            )
    else:
        pair = simulator.inner(x.clone(), m, generator), None
    y = as_tensor(f"the result of {name}", pair[0], generator.device)
    if y.shape != (len(x), m) and not (m == 1 and y.shape == (len(x),)):
        raise ValueError(f"{name} must return shape (n, m) = ({len(x)}, {m}), got {tuple(y.shape)}")
    try:
        return as_samples(x, y, pair[1])
    except ValueError as error:
        raise ValueError(f"in a block from {name}, {error}") from None


@dataclass(frozen=True)
class _Job:
    """One block to draw: m inner samples for a strip that has ``depth`` already."""

    strip: int
    depth: int
    rows: int | Tensor  # the strip's scenarios, or how many to draw
    m: int

    @property
    def name(self) -> str:
        n = self.rows if isinstance(self.rows, int) else len(self.rows)
        return f"{self.strip}-{self.depth}-{n}x{self.m}"


class Sampler:
    """Grows a table of samples: by new scenarios, or by more inner samples of the old ones.

    A strip is a run of scenarios, and a block is about ``block`` inner samples for one strip.
    """

    def __init__(
        self,
        simulator: Simulator,
        *,
        controls: bool,
        block: int,
        seed: int,
        device: torch.device,
        executor: Any,
        checkpoint: Checkpoint | None,
    ) -> None:
        self._simulator = simulator
        self._controls = controls
        self._block = block
        self._seed = seed
        self._device = device
        self._executor = executor
        self._checkpoint = checkpoint
        self._strips: dict[int, list[Samples]] = {}

    @property
    def spent(self) -> int:
        return sum(block.y.numel() for strip in self._strips.values() for block in strip)

    def spend(self, policy: Policy) -> None:
        """The one loop of a run: draw what the policy asks for, until it asks for no more."""
        for request in policy:
            self._draw(self._jobs(request))

    def _jobs(self, request: Request) -> Iterator[_Job]:
        match request:
            case NewScenarios(n, m, expected_m):
                rows = max(self._block // expected_m, 1)
                for strip, start in enumerate(range(0, n, rows), len(self._strips)):
                    yield _Job(strip, 0, min(rows, n - start), m)
            case MoreSamples(m):
                for strip, blocks in sorted(self._strips.items()):
                    if (depth := _depth(blocks)) < m:
                        yield _Job(strip, depth, blocks[0].x, m - depth)

    def _draw(self, jobs: Iterable[_Job]) -> None:
        """Read the blocks that the checkpoint has, and simulate the others."""
        missing = []
        tasks = []
        for job in jobs:
            seed = _random.derive(self._seed, "block", job.strip, job.depth)
            task = (self._simulator, job.rows, job.m, self._controls, seed, self._device)
            replay = partial(draw_block, *task)
            if self._checkpoint and (block := self._checkpoint.read(job.name, replay)):
                self._keep(job.strip, block)
            else:
                missing.append(job)
                tasks.append(task)
        with closing(run_tasks(draw_block, tasks, self._executor, "simulating")) as finished:
            for k, block in finished:
                self._keep(missing[k].strip, block)
                if self._checkpoint:
                    self._checkpoint.write(missing[k].name, block)

    def _keep(self, strip: int, block: Samples) -> None:
        first = next(iter(self._strips.values()), [block])[0]
        if _widths(block) != _widths(first):
            raise ValueError(
                "the simulator must always return the same number of inputs and controls, "
                f"but gave {_widths(first)} and then {_widths(block)}"
            )
        self._strips.setdefault(strip, []).append(block)

    def samples(self) -> Samples:
        """All that has been drawn so far."""
        strips = [self._strips[k] for k in sorted(self._strips)]
        depths = [_depth(strip) for strip in strips]

        def table(field: str) -> Tensor:
            rows = [torch.cat([getattr(block, field) for block in strip], 1) for strip in strips]
            gaps = [(0, 0) * (row.ndim - 2) + (0, max(depths) - row.shape[1]) for row in rows]
            return torch.cat(list(map(nn.functional.pad, rows, gaps)))

        x = torch.cat([strip[0].x for strip in strips])
        counts = torch.cat(
            [x.new_full((len(s[0].x),), m) for s, m in zip(strips, depths, strict=True)]
        )
        return Samples(x, table("y"), table("controls") if self._controls else None, counts)

    def fresh_scenarios(self, first: int, blocks: int) -> Iterator[Tensor]:
        """Blocks of scenarios with no inner samples, a few at a time to bound the memory."""
        seeds = [_random.derive(self._seed, "fresh", k) for k in range(first, first + blocks)]
        for start in range(0, blocks, _FRESH_BLOCKS_AT_ONCE):
            tasks = [
                (self._simulator, _FRESH_BLOCK, seed, self._device)
                for seed in seeds[start : start + _FRESH_BLOCKS_AT_ONCE]
            ]
            drawn = dict(run_tasks(draw_scenarios, tasks, self._executor, "drawing scenarios"))
            yield from (drawn[k] for k in range(len(tasks)))


def _depth(strip: list[Samples]) -> int:
    return sum(block.y.shape[1] for block in strip)


def _widths(block: Samples) -> tuple[int, int]:
    return block.x.shape[1], 0 if block.controls is None else block.controls.shape[2]
