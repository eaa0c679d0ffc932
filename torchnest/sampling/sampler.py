"""The table of a run's samples, which grows by seeded blocks as a policy asks."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from itertools import count
from typing import Any

import torch
from torch import Tensor, nn

from torchnest import _random
from torchnest.samples import Samples
from torchnest.sampling.blocks import Block, draw_block, draw_scenarios
from torchnest.sampling.checkpoint import Checkpoint
from torchnest.sampling.executors import run_tasks
from torchnest.sampling.policy import GivenScenarios, MoreSamples, NewScenarios, Policy, Request
from torchnest.sampling.recorded import Recorded, usable
from torchnest.simulators import Simulator

_FRESH_BLOCK = 2**14  # Cost: scenarios in a block that has no inner samples,
_FRESH_BLOCKS_AT_ONCE = 4  # and such blocks in memory.


@dataclass(frozen=True)
class _Job:
    """One block to draw: m inner samples for a strip that has ``depth`` already."""

    strip: int
    depth: int
    rows: int | Tensor  # the strip's scenarios, or how many to draw
    m: int
    origin: int = 0  # for scenarios that a policy gave, the rows that were drawn before them

    @property
    def name(self) -> str:
        n = self.rows if isinstance(self.rows, int) else len(self.rows)
        return f"{self.strip}-{self.depth}-{n}x{self.m}" + (
            f"-{self.origin}" if self.origin else ""
        )


class Sampler:
    """Grows a table of samples: by new scenarios, or by more inner samples of the old ones.

    A strip is a run of scenarios, and a block is about ``block`` inner samples for one strip.
    Its shocks are recorded, in tables of ``width`` numbers a sample, unless that is 0.
    The simulator ``draws_on`` one device, and the table is kept on ``device``.
    """

    def __init__(
        self,
        simulator: Simulator,
        *,
        controls: bool,
        width: int,
        seed: int,
        device: torch.device,
        draws_on: torch.device,
        executor: Any,
        checkpoint: Checkpoint | None,
    ) -> None:
        self._simulator = simulator
        self._controls = controls
        self._width = width
        self._seed = seed
        self._device = device
        self._draws_on = draws_on
        self._executor = executor
        self._checkpoint = checkpoint
        self._strips: dict[int, list[Block]] = {}
        self._origins: dict[int, int] = {}

    @property
    def spent(self) -> int:
        return sum(block.samples.y.numel() for strip in self._strips.values() for block in strip)

    @property
    def rows(self) -> int:
        return sum(len(strip[0].samples.x) for strip in self._strips.values())

    def spend(self, policy: Policy, block: int) -> float:
        """The one loop of a run: draw what the policy asks for. Returns the seconds of drawing."""
        seconds = 0.0
        for request in policy:
            started = time.perf_counter()
            self._draw(list(self._jobs(request, block)))
            seconds += time.perf_counter() - started
        return seconds

    def _jobs(self, request: Request, block: int) -> Iterator[_Job]:
        match request:
            case NewScenarios(n, m, expected_m):
                rows = max(block // expected_m, 1)
                for strip, start in enumerate(range(0, n, rows), len(self._strips)):
                    yield _Job(strip, 0, min(rows, n - start), m)
            case GivenScenarios(x, m):
                origin = self.rows
                for strip, part in enumerate(x.split(max(block // m, 1)), len(self._strips)):
                    yield _Job(strip, 0, part.clone(), m, origin)  # a view would travel whole
            case MoreSamples(m):
                for strip, blocks in sorted(self._strips.items()):
                    if (depth := _depth(blocks)) < m:
                        yield _Job(strip, depth, blocks[0].samples.x, m - depth)

    def _draw(self, jobs: Iterable[_Job]) -> None:
        """Read the blocks that the checkpoint has, and simulate the others."""
        missing = []
        tasks = []
        for job in jobs:
            seed = _random.derive(self._seed, "block", job.strip, job.depth)
            task = (self._simulator, job.rows, job.m, self._controls, seed, self._draws_on)
            replay = partial(draw_block, *task, self._width)
            if self._checkpoint and (block := self._checkpoint.read(job.name, replay)):
                self._keep(job, block)
            else:
                missing.append(job)
                tasks.append((*task, self._width))
        with closing(run_tasks(draw_block, tasks, self._executor, "simulating")) as finished:
            for k, block in finished:
                self._keep(missing[k], block)
                if self._checkpoint:
                    self._checkpoint.write(missing[k].name, block)

    def _keep(self, job: _Job, block: Block) -> None:
        first = next(iter(self._strips.values()), [block])[0]
        if _widths(block) != _widths(first):
            raise ValueError(
                "the simulator must always return the same number of inputs and controls, "
                f"but gave {_widths(first)} and then {_widths(block)}"
            )
        self._strips.setdefault(job.strip, []).append(block.to(self._device))
        self._origins.setdefault(job.strip, job.origin)

    def samples(self) -> Samples:
        """All that has been drawn so far."""
        depths = [_depth(strip) for _, strip in sorted(self._strips.items())]
        strips = [[block.samples for block in strip] for _, strip in sorted(self._strips.items())]

        def table(field: str) -> Tensor:
            rows = [torch.cat([getattr(block, field) for block in strip], 1) for strip in strips]
            gaps = [(0, 0) * (row.ndim - 2) + (0, max(depths) - row.shape[1]) for row in rows]
            return torch.cat(list(map(nn.functional.pad, rows, gaps)))

        x = torch.cat([strip[0].x for strip in strips])
        counts = torch.cat(
            [x.new_full((len(s[0].x),), m) for s, m in zip(strips, depths, strict=True)]
        )
        return Samples(x, table("y"), table("controls") if self._controls else None, counts)

    def origins(self) -> Tensor:
        """For each row that a policy gave, the rows drawn before its request; for others, 0."""
        strips = sorted(self._strips.items())
        origins = [self._origins[k] for k, strip in strips for _ in range(len(strip[0].samples.x))]
        return torch.tensor(origins, device=self._device)

    def recorded(self) -> list[Recorded]:
        """Every block, with the shocks that can be used."""
        found = []
        first = 0
        for _, strip in sorted(self._strips.items()):
            rows = torch.arange(first, first + len(strip[0].samples.x), device=self._device)
            first += len(rows)
            for k, (samples, tables) in enumerate(strip):
                own = (
                    samples.y[..., None][..., :0] if samples.controls is None else samples.controls
                )
                found.append(Recorded(rows, _depth(strip[:k]), samples.y, own, tables))
        return usable(found)

    def remember(self, name: str, decide: Callable[[], dict[str, Tensor]]) -> dict[str, Tensor]:
        """A policy's decision, which a checkpoint keeps."""
        decision = self._checkpoint.remember(name, decide) if self._checkpoint else decide()
        return {key: tensor.to(self._device) for key, tensor in decision.items()}

    def stored_inner(self) -> int | None:
        """The m that this run chose next before it was stopped, if a checkpoint shows it."""
        return self._checkpoint.next_inner() if self._checkpoint else None

    def candidates(self) -> Iterator[Tensor]:
        """Blocks of scenarios without end, for a policy to choose its next request among."""
        for k in count():
            yield from self._scenarios([_random.derive(self._seed, "pool", self.rows, k)])

    def fresh_scenarios(self, first: int, blocks: int) -> Iterator[Tensor]:
        """Blocks of scenarios with no inner samples, a few at a time to bound the memory."""
        seeds = [_random.derive(self._seed, "fresh", k) for k in range(first, first + blocks)]
        for start in range(0, blocks, _FRESH_BLOCKS_AT_ONCE):
            yield from self._scenarios(seeds[start : start + _FRESH_BLOCKS_AT_ONCE])

    def _scenarios(self, seeds: list[int]) -> list[Tensor]:
        tasks = [(self._simulator, _FRESH_BLOCK, seed, self._draws_on) for seed in seeds]
        drawn = dict(run_tasks(draw_scenarios, tasks, self._executor, "drawing scenarios"))
        return [drawn[k].to(self._device) for k in range(len(tasks))]


def _depth(strip: list[Block]) -> int:
    return sum(block.samples.y.shape[1] for block in strip)


def _widths(block: Block) -> tuple[int, int]:
    controls = block.samples.controls
    return block.samples.x.shape[1], 0 if controls is None else controls.shape[2]
