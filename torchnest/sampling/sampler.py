"""A run's samples, which grow by seeded blocks as a policy asks."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import accumulate, count
from typing import Any

import torch
from torch import Tensor

from torchnest._runtime import seeding
from torchnest.samples import Samples
from torchnest.sampling import replay
from torchnest.sampling.blocks import Drawer, Job, Outcome
from torchnest.sampling.checkpoint import Checkpoint
from torchnest.sampling.executors import Workers
from torchnest.sampling.policy import GivenScenarios, MoreSamples, NewScenarios, Policy, Request
from torchnest.sampling.probe import Probe
from torchnest.sampling.recorded import Recorded
from torchnest.sampling.strips import Strips

# Cost: a request has enough equal blocks to share out, each large enough to vectorise. These are
# part of what a seed means, so a change to any needs a new checkpoint version.
_BLOCKS = 64
_BLOCK_RANGE = (16, 8192)  # inner samples
_BLOCKS_ONE_BY_ONE = 256  # of a function of one scenario, which gains nothing from a large block

_FRESH_BLOCK = 2**14  # Cost: scenarios in a block that has no inner samples,
_FRESH_BLOCKS_AT_ONCE = 4  # and such blocks in memory.
_HOPELESS_ROWS = 50  # Chosen: if the first so many scenarios all fail, a run gives up.

_UNCHECKED = (
    "the simulator does not repeat itself from a seed, so the checkpoint's samples could not be "
    "checked against it, and new ones may repeat their draws; take all randomness from the "
    "generator or the seed that is passed in"
)


class Sampler:
    """Grows a table of samples: by new scenarios, or by more inner samples of the old ones.

    Args:
        drawer: The simulator.
        workers: They share the ``drawer``.
        device: Where the samples are kept.
        on_doubt: Is told of each doubt about the simulator, as soon as it arises.
        block: The inner samples in a block, or None to cut each request evenly.
        checkpoint: The folder of blocks, if any.
        table: The scenarios to draw from, if the simulator has a table.

    Attributes:
        strips: All that has been drawn.
        probe: Its samples are not among them, nor in ``spent``.
        on_block: Is told of each block's inner samples, and whether they were stored.
        notes: For the result.
    """

    def __init__(
        self,
        drawer: Drawer,
        workers: Workers,
        device: torch.device,
        on_doubt: Callable[[str], None],
        *,
        block: int | None = None,
        checkpoint: Checkpoint | None = None,
        table: Tensor | None = None,
    ) -> None:
        self._drawer = drawer
        self._workers = workers
        self._device = device
        self._block = block
        self._checkpoint = checkpoint
        self._table = table
        self.probe = Probe(drawer, workers, table, self.remember, on_doubt)
        self._on_doubt = on_doubt
        self._unchecked: list[str] = []
        self._first_rows = 0  # of the run's first few, those that have come in
        self._plain_rows = 0
        self._error: Exception | None = None  # that of the first sample that failed
        self._seeds_used = 0  # by a function, in inherited blocks
        self.strips = Strips(drawer.simulator.names if drawer.one_by_one else None)
        self.on_block: Callable[[int, bool], None] = lambda count, was_stored: None
        self.notes: list[str] = []

    # What a policy sees.

    @property
    def spent(self) -> int:
        return self.strips.spent

    @property
    def rows(self) -> int:
        return self.strips.rows

    @property
    def inherited_rounds(self) -> dict[int, dict[str, Tensor]]:
        """The decision of each focused round that no request of this run made, by its origin."""
        return self._checkpoint.inherited_rounds() if self._checkpoint else {}

    def samples(self) -> Samples:
        return self.strips.samples()

    def origins(self) -> Tensor:
        return self.strips.origins()

    def recorded(self) -> list[Recorded]:
        return self.strips.recorded()

    def remember(self, name: str, decide: Callable[[], dict[str, Any]]) -> dict[str, Any]:
        """A policy's decision, which a checkpoint keeps."""
        return self._checkpoint.remember(name, decide) if self._checkpoint else decide()

    def candidates(self) -> Iterator[Tensor]:
        """Blocks of scenarios without end, for a policy to choose its next request among."""
        for k in count():
            yield from self._scenarios([seeding.derive(self._drawer.seed, "pool", self.rows, k)])

    # What a run does.

    @property
    def doubts(self) -> list[str]:
        """Those about the simulator that later samples have not lifted."""
        return [*self._unchecked, *self.probe.doubts]

    def resume(self) -> None:
        """Refuse a checkpoint of another simulator, and take over any inherited blocks."""
        if (checkpoint := self._checkpoint) is None:
            return
        self._check_stored(checkpoint)
        self._seeds_used = (checkpoint.settings or {})["seeds_used"]
        inherited = checkpoint.inherited
        for depth in sorted({job.depth for job in inherited}):
            self._draw([job for job in inherited if job.depth == depth])
        self._plain_rows = sum(job.n for job in inherited if not job.depth and not job.origin)

    def spend(self, policy: Policy) -> float:
        """The one loop of a run: draw what the policy asks for. Returns the seconds of drawing."""
        seconds = 0.0
        for request in policy:
            started = time.perf_counter()
            jobs = list(self._jobs(request))
            sizes = (job.n * job.m for job in jobs)
            firsts = accumulate(sizes, initial=self._seeds_used + self.spent)
            pairs = zip(jobs, firsts, strict=False)
            self._draw([replace(job, first=k, dtypes=self.probe.dtypes) for job, k in pairs])
            if self.strips.has_samples:
                self.probe.after(self.strips)
            seconds += time.perf_counter() - started
        return seconds

    def fresh_scenarios(self, blocks: range) -> Iterator[Tensor]:
        """Blocks of scenarios with no inner samples, a few at a time to bound the memory."""
        seed = self._drawer.seed
        seeds = [seeding.derive(seed, "fresh", k) for k in blocks]
        for start in range(0, len(seeds), _FRESH_BLOCKS_AT_ONCE):
            yield from self._scenarios(seeds[start : start + _FRESH_BLOCKS_AT_ONCE])

    def _scenarios(self, seeds: list[int]) -> list[Tensor]:
        if (table := self._table) is not None:
            streams = (seeding.Stream(seed, "table", self._device) for seed in seeds)
            return [table[stream.integers(len(table), _FRESH_BLOCK)] for stream in streams]
        drawn = self._workers.map(Drawer.scenarios, [(_FRESH_BLOCK, seed) for seed in seeds])
        return [x.to(self._device) for x in drawn]

    def _jobs(self, request: Request) -> Iterator[Job]:
        match request:
            case NewScenarios(n, m, expected_m):
                plain = self._plain(self._sizes(n, expected_m))
                for strip, rows in enumerate(plain, self.strips.next):
                    yield Job(strip, 0, rows, m)
            case GivenScenarios(x, m):
                for strip, rows in enumerate(x.split(self._sizes(len(x), m)), self.strips.next):
                    yield Job(strip, 0, self._for_a_job(rows), m, origin=self.rows)
            case MoreSamples(m):
                for strip, x, depth in self.strips.depths():
                    if depth < m:
                        yield Job(strip, depth, self._for_a_job(x), m - depth)

    def _sizes(self, n: int, m: int) -> list[int]:
        """The scenarios in each block, of n that have m inner samples each."""
        if self._block:
            rows = max(self._block // m, 1)
            return [min(rows, n - start) for start in range(0, n, rows)]
        least, most = _BLOCK_RANGE
        wave = _BLOCKS
        if self._drawer.one_by_one:
            least = 1
            wave = _BLOCKS_ONE_BY_ONE
        waves = math.ceil(n * m / (wave * most))
        blocks = min(waves * wave, max(n * m // least, 1), n)
        return [n // blocks + (k < n % blocks) for k in range(blocks)]

    def _plain(self, sizes: list[int]) -> Sequence[int | Tensor]:
        """The rows of new blocks. A table's come in random order, and all before any repeats."""
        if (table := self._table) is None or not sizes:
            return sizes
        order = seeding.Stream(self._drawer.seed, "rows", self._device).permutation(len(table))
        places = torch.arange(sum(sizes), device=self._device) + self._plain_rows
        self._plain_rows += sum(sizes)
        return [self._for_a_job(table[rows]) for rows in order[places % len(table)].split(sizes)]

    def _for_a_job(self, x: Tensor) -> Tensor:
        return x.to(self._drawer.device, copy=True)  # a view would travel with all its storage

    def _draw(self, jobs: list[Job]) -> None:
        """Read the blocks that the checkpoint has, and simulate the others."""
        missing = []
        for job in jobs:
            block = self._checkpoint.read(job.name) if self._checkpoint else None
            if block and (self._drawer.skips or not block.failure):
                self.strips.add(job, block.to(self._device))
                self.on_block(job.n * job.m, True)
            else:
                missing.append(job)
        if missing:
            self.probe.draw(missing, lambda k, found: self._keep(missing[k], found))
        if self._error and not self.strips.has_samples:
            raise self._error

    def _keep(self, job: Job, outcome: Outcome) -> None:
        self.strips.add(job, outcome.block.to(self._device))
        self._error = self._error or outcome.error
        if outcome.error and not self._drawer.skips:
            raise outcome.error
        # By their order in the run, since quick failures are the first to come in.
        if job.first < _HOPELESS_ROWS * job.m:
            self._first_rows += job.n
        if outcome.error and self._first_rows >= _HOPELESS_ROWS and not self.strips.has_samples:
            outcome.error.add_note(f"the first {self._first_rows} scenarios all failed")
            raise outcome.error
        if self._checkpoint and self.strips.has_samples:  # else a repair should draw it again
            self._checkpoint.write(job, outcome.block)
        self.on_block(job.n * job.m, False)

    def _check_stored(self, checkpoint: Checkpoint) -> None:
        if not (stored := checkpoint.replayable(self._drawer.one_by_one)):
            return
        changed = checkpoint.changed
        is_same = replay.is_the_same(stored, self._replay, bool(changed))
        if is_same is None and not changed:
            self._unchecked = [_UNCHECKED]
            self._on_doubt(_UNCHECKED)
        elif not is_same:
            raise checkpoint.other_simulator()
        elif changed:
            self.notes.append(
                f"The simulator differs from the checkpoint's in {', '.join(changed)}, but it "
                "repeated the stored blocks that were drawn again."
            )

    def _replay(self, job: Job) -> Outcome:
        (outcome,) = self._workers.map(Drawer.draw, [(job, True)])
        return outcome
