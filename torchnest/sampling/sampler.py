"""The loop of a run: cut each request into jobs, draw them, and add their blocks to the table."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import accumulate, count
from typing import Any

import torch
from torch import Tensor

from torchnest._runtime import seeding
from torchnest.sampling import failures
from torchnest.sampling.blocks import Block, Job
from torchnest.sampling.checkpoint import Checkpoint
from torchnest.sampling.cut import Cut, default_cut
from torchnest.sampling.executors import Tasks, Workers
from torchnest.sampling.monitor import Monitor
from torchnest.sampling.policy import GivenScenarios, MoreSamples, NewScenarios, Policy, Request
from torchnest.sampling.simulation import Simulation
from torchnest.sampling.table import SampleTable
from torchnest.simulators._table import Table

_CANDIDATES = 2**14  # Cost: the scenarios in a block of candidates.
# Cost: a block of fresh scenarios has about one for each inner sample, within these limits on one
# call of ``outer``: its fewest scenarios, and its most cells.
_FRESH_CALL = (2**11, 2**20)
_HOPELESS_ROWS = 50  # Chosen: a run gives up if this many first scenarios all fail.


class Sampler(SampleTable):
    """A table of samples that grows as a plan requests.

    Args:
        simulation: The simulator, and how to call it.
        workers: They draw the blocks. Their shared argument is the ``simulation``.
        device: Where the samples are kept.
        block: The most inner samples in a block, or None for the default cut.
        checkpoint: The folder that keeps the blocks, if there is one.
        table: The fixed table of scenarios to draw from, if there is one.
        for_workers: Whether the default cut makes enough blocks for workers to share.

    Attributes:
        has_table: Whether the scenarios come from a fixed table.
        monitor: It checks the simulator. Its samples are not in the table, nor in ``spent``.
        on_block: It is called with the size of each block, and whether that was already stored.
        on_round: It is called after each request that has added samples.
    """

    def __init__(
        self,
        simulation: Simulation,
        workers: Workers,
        device: torch.device,
        block: int | None = None,
        checkpoint: Checkpoint | None = None,
        table: Table | None = None,
        for_workers: bool = False,
    ) -> None:
        scenarios, names, categories = table or (None, None, None)
        super().__init__(names, categories, simulation.antithetic)
        # A given block makes a run agree with one on workers, so it must be probed as that is.
        draws_ahead = for_workers or bool(block)
        self.monitor = Monitor(simulation, workers, scenarios, self.remember, draws_ahead)
        self.on_block: Callable[[int, bool], None] = lambda size, was_stored: None
        self.on_round: Callable[[], object] = lambda: None
        self.has_table = simulation.has_table
        self._simulation = simulation
        self._workers = workers
        self._device = device
        self._block = block
        self._for_workers = for_workers
        self._checkpoint = checkpoint
        self._scenarios = scenarios
        self._early_rows = 0  # how many of the first _HOPELESS_ROWS have finished
        self._first_error: Exception | None = None

    @property
    def inherited_rounds(self) -> dict[int, dict[str, Tensor]]:
        """The decision behind each focused round that an earlier release drew, by its origin."""
        return self._checkpoint.inherited_rounds() if self._checkpoint else {}

    def remember(self, name: str, decide: Callable[[], dict[str, Any]]) -> dict[str, Any]:
        """Make a decision, or take it from the checkpoint if an earlier call has made it."""
        return self._checkpoint.remember(name, decide) if self._checkpoint else decide()

    def candidates(self) -> Iterator[Tensor]:
        """Endless blocks of scenarios, among which a plan can choose its next request."""
        for k in count():
            seed = seeding.derive(self._simulation.seed, "pool", self.rows, k)
            if (table := self._scenarios) is not None:
                stream = seeding.Stream(seed, "table", self._device)
                yield table[stream.integers(len(table), _CANDIDATES)]
            else:
                yield self._outer([(_CANDIDATES, seed)])

    def fresh_scenarios(
        self, groups: int, predict: Callable[[Tensor], Tensor]
    ) -> Callable[[int], Tensor]:
        """A function from a number to that block of the scenarios over which heads are applied.

        A block has so many equal and independent ``groups``, one after the other. Where it can be
        done, each group goes on along a Sobol sequence of its own from one block to the next. The
        sequence is aligned with the fitted loss, which ``predict`` gives.
        """
        assert self.example is not None
        least, cells = _FRESH_CALL
        wanted = min(self.spent // groups, cells // self.example.x.shape[1])
        n = 2 ** (max(wanted, least).bit_length() - 1)
        design = None
        if trial := self._workers.map(Simulation.quasi_random, [(n,)])[0]:
            design = trial.design.aligned(trial.scores, predict(trial.x.to(self._device)))
        derive = partial(seeding.derive, self._simulation.seed)

        def block(k: int) -> Tensor:
            tasks = []
            for group in range(groups):
                intercept = design and partial(design.replacer, derive("sobol", group), k)
                tasks.append((n, derive("fresh", group, k), intercept))
            return self._outer(tasks)

        return block

    def resume(self) -> None:
        """Refuse a checkpoint of another simulator, and take over any inherited blocks."""
        if self._checkpoint:
            self.monitor.replay(self._checkpoint)
            inherited = self._checkpoint.inherited
            for depth in sorted({job.depth for job in inherited}):
                self._draw([job for job in inherited if job.depth == depth])

    def spend(self, policy: Policy, stage: int) -> float:
        """Fill each request of a ``stage`` in turn, and return the seconds that drawing took."""
        seconds = 0.0
        seeds_used = self._checkpoint.history.seeds_used if self._checkpoint else 0
        for request in policy:
            started = time.perf_counter()
            jobs = self._jobs(request, self._cut(stage))
            firsts = accumulate((job.size for job in jobs), initial=seeds_used + self.spent)
            self._draw([replace(job, first=k) for job, k in zip(jobs, firsts, strict=False)])
            if self.example:
                self.monitor.after_request(self.blocks())
            seconds += time.perf_counter() - started
            if jobs:
                self.on_round()
        return seconds

    def _outer(self, tasks: Tasks) -> Tensor:
        """The scenarios of several calls, each with the arguments of ``Simulation.scenarios``."""
        return torch.cat(self._workers.map(Simulation.scenarios, tasks)).to(self._device)

    def _jobs(self, request: Request, cut: Cut) -> list[Job]:
        def job(batch: int, depth: int, rows: int | Tensor, m: int, origin: int = 0) -> Job:
            # A copy, because a view would be sent to the worker with all of its storage.
            x = None if isinstance(rows, int) else rows.to(self._simulation.device, copy=True)
            n = rows if isinstance(rows, int) else len(rows)
            seed = seeding.derive(self._simulation.seed, "block", batch, depth)
            return Job(batch, depth, n, m, seed, x, origin, dtype=self.monitor.findings.dtype)

        new = max(self.batches, default=-1) + 1  # the numbers of inherited batches may have gaps
        match request:
            case NewScenarios(n, m, expected_m):
                plain = self._plain(cut.sizes(n, expected_m))
                return [job(batch, 0, rows, m) for batch, rows in enumerate(plain, new)]
            case GivenScenarios(x, m):
                given = x.split(cut.sizes(len(x), m))
                return [job(batch, 0, rows, m, self.rows) for batch, rows in enumerate(given, new)]
            case MoreSamples(m):
                jobs = []
                for batch, blocks in sorted(self.batches.items()):
                    x, depth = blocks[0].x, sum(block.job.m for block in blocks)
                    # The rows of a batch stay together, so it is their samples that are cut.
                    for more in Cut(cut.most).sizes(max(m - depth, 0), len(x)):
                        jobs.append(job(batch, depth, x, more))
                        depth += more
                return jobs

    def _cut(self, stage: int) -> Cut:
        if self._block:
            return Cut(self._block)
        device, is_function = self._simulation.device, self._simulation.is_function
        # The probe cannot see draws that are only partly shared, as they often are in the models
        # that come with a table. A dozen calls would be too few to measure their error.
        needs_many = self._for_workers or self.has_table
        return default_cut(stage, self.monitor.findings, device, is_function, needs_many)

    def _plain(self, sizes: list[int]) -> Sequence[int | Tensor]:
        """For each new block of plain scenarios, its size or its rows of the fixed table.

        The rows of a table come in random order, and each comes once before any comes twice.
        """
        if (table := self._scenarios) is None or not sizes:
            return sizes
        order = seeding.Stream(self._simulation.seed, "rows", self._device).permutation(len(table))
        drawn = sum(first.job.n for first, *_ in self.batches.values() if not first.job.origin)
        places = torch.arange(drawn, drawn + sum(sizes), device=self._device) % len(table)
        return table[order[places]].split(sizes)

    def _draw(self, jobs: list[Job]) -> None:
        """Read the blocks that the checkpoint has, and simulate the others."""
        missing = []
        for job in jobs:
            block = self._checkpoint.unread.pop(job.name, None) if self._checkpoint else None
            if block and (self._simulation.skips or not block.failure):
                self.add(block.to(self._device))
                self.on_block(job.size, True)
            else:
                missing.append(job)
        self.monitor.draw(missing, self._keep)
        if self._first_error and not self.example:
            raise self._explained(self._first_error)

    def _keep(self, block: Block) -> None:
        job, error = block.job, block.error
        self.add(replace(block.to(self._device), error=None))
        self._first_error = self._first_error or error
        # The rows are counted by their place in the run, because quick failures finish first.
        self._early_rows += job.n if job.first < _HOPELESS_ROWS * job.m else 0
        is_hopeless = self._early_rows >= _HOPELESS_ROWS and not self.example
        if error and is_hopeless:
            error.add_note(f"the first {self._early_rows} scenarios all failed")
        if error and (is_hopeless or not self._simulation.skips):
            raise self._explained(error)
        # Until a sample succeeds nothing is stored, so a repaired simulator can use the folder.
        if self._checkpoint and self.example:
            self._checkpoint.write(block)
        self.on_block(job.size, False)

    def _explained(self, error: Exception) -> Exception:
        return failures.with_remedy(error, self._simulation.is_function, bool(self.example))
