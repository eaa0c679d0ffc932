"""When a run checks its simulator, what that may cost, and what it tells the user.

The probe runs before the first block. If its scenario had no noise, it runs again once a block
shows where there is some. A simulator that does not repeat itself from a seed may hold a generator,
of which each worker process has a copy. Each copy then repeats the probe, and no two may agree.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchnest._checks import SimulatorWarning
from torchnest._runtime import seeding
from torchnest.sampling import probe, replay
from torchnest.sampling.blocks import Block, Job
from torchnest.sampling.checkpoint import Checkpoint
from torchnest.sampling.executors import Workers
from torchnest.sampling.fixed_seeds import repeat_their_noise
from torchnest.sampling.simulation import Simulation

_USUAL_SHARE = 0.25  # Cost: the largest share of the budget for the usual calls and later ones.
_MOST_SHARE = 0.5  # Cost: the largest share for calls that go on agreeing, and for the copies.
_LATER_CALLS = 6  # Derived: enough to prove a fixed seed, even if a row has only one loss.
_QUIET_SAMPLES = 60  # Chosen: a function is warned of once this many samples have shown no noise.

_COPIED = (
    "the workers repeat each other's draws: each has a copy of a random generator that the "
    f"simulator or its module holds; {probe.REMEDY}"
)
_MAY_BE_COPIED = (
    "the simulator does not repeat itself from a seed, and the run could not check that its "
    f"workers do not repeat each other's draws; {probe.REMEDY}"
)
_NOT_REPLAYED = (
    "the simulator does not repeat itself from a seed, so the checkpoint's samples could not be "
    f"checked against it, and new ones may repeat their draws; {probe.REMEDY}"
)
_QUIET = (
    "inner repeats its sample whatever the seed; unless its randomness is nil or rare, all "
    f"scenarios share one inner draw, {probe.UNRELIABLE}"
)


class Monitor:
    """Checks one run's simulator. The probe's samples count in the budget, and are discarded.

    Args:
        simulation: The simulator.
        workers: They make the calls. Their shared argument is the ``simulation``.
        scenarios: The fixed table of scenarios, if there is one.
        remember: It makes some findings, or takes them from a checkpoint.
        draws_ahead: Whether the probe makes its usual calls together, so that workers wait less.

    Attributes:
        findings: What the probe has seen so far.
        notes: Remarks for the result that are not warnings.
    """

    def __init__(
        self,
        simulation: Simulation,
        workers: Workers,
        scenarios: Tensor | None,
        remember: Callable[[str, Callable[[], dict[str, Any]]], dict[str, Any]],
        draws_ahead: bool,
    ) -> None:
        self.findings = probe.Findings()
        self.notes: list[str] = []
        self._simulation = simulation
        self._workers = workers
        self._scenarios = scenarios
        self._remember = remember
        self._threads = workers.threads if draws_ahead else 0
        self._copies: list[probe.Findings] = []  # those of each copy that has been probed
        self._is_replayed = True
        self._is_quiet = False
        self._announced: set[str] = set()

    @property
    def taken(self) -> int:
        """The inner samples that have been drawn for checks, where a pair counts as two."""
        return sum(findings.taken for findings in (self.findings, *self._copies))

    @property
    def withheld(self) -> int:
        """The inner samples that the checks have taken or may still take."""
        return self.findings.taken + self.findings.for_later + self.findings.for_copies

    @property
    def warnings(self) -> list[str]:
        """The warnings about the simulator that apply at present."""
        applies = {
            _NOT_REPLAYED: not self._is_replayed,
            _MAY_BE_COPIED: self._may_be_copied() and not self._can_probe_copies(),
            _QUIET: self._is_quiet,
        }
        return [*self.findings.warnings, *(text for text, stands in applies.items() if stands)]

    def replay(self, checkpoint: Checkpoint) -> None:
        """Refuse a checkpoint whose blocks came from another simulator."""
        # A negative ``first`` marks a block of an old checkpoint whose place in its run is unknown.
        is_function = self._simulation.is_function
        stored = [b for b in checkpoint.unread.values() if b.job.first >= 0 or not is_function]
        if not stored:
            return
        changed = ", ".join(checkpoint.changed)
        is_same = replay.gives_the_same(stored, self._workers, bool(changed))
        if is_same is False or (is_same is None and changed):
            how = f"differs in {changed}" if changed else "gives other samples"
            raise checkpoint.refusal(f"another simulator, which {how}")
        if changed:
            self.notes.append(
                f"The simulator differs from the checkpoint's in {changed}, but it repeated the "
                "stored blocks that were drawn again."
            )
        self._is_replayed = bool(is_same)
        self._announce()

    def before_stage(
        self, stage: int, room: int, spare: int, m: int | None, inner: int | None, widest: float
    ) -> None:
        """Run the probe before a stage, unless it has already called ``inner``.

        Args:
            stage: The samples that the run will have spent at the end of this stage.
            room: How many of them are still to be spent.
            spare: How many of those a fit could do without.
            m: The inner samples of each scenario, unless the plan is to choose them.
            inner: The m that the user gave, if any.
            widest: No inner sample is drawn if the scenarios have more inputs than this.
        """

        def run_probe() -> dict[str, Any]:
            usual, most = (min(int(share * room), spare) for share in (_USUAL_SHARE, _MOST_SHARE))
            if (x := self._scenarios) is not None:
                stream = seeding.Stream(self._simulation.seed, "probe", x.device)
                x = x[stream.permutation(len(x))[: probe.SCENARIOS]]
            task = x, inner, usual, most, widest, self._threads
            (findings,) = self._workers.map(probe.probe, [task])
            if findings.m and not findings.has_noise:
                later = _LATER_CALLS * max(probe.CALL_SIZE, 2 * (m or 0))
                later = probe.CALL_SIZE if self._simulation.is_function else later
                findings.for_later = max(min(later, usual - findings.taken), 0)
            for_copies = self._workers.copies * (findings.copy_cost or 0)
            if findings.taken + findings.for_later + for_copies <= most:
                findings.for_copies = for_copies
            return vars(findings)

        if not self.findings.m:
            self.findings = probe.Findings(**self._remember(f"probe-before-{stage}", run_probe))
            self._announce()

    def after_request(self, blocks: list[Block]) -> None:
        """Compare all the ``blocks`` so far, and probe again if they show where the noise is."""
        findings, is_function = self.findings, self._simulation.is_function
        if not is_function and repeat_their_noise([block.y for block in blocks]):
            raise ValueError(probe.FIXED_SEED)
        if findings.has_noise:
            return
        self._is_quiet = is_function and _shows_no_noise(blocks)
        if findings.for_later and (row := _noisiest_row(blocks)):
            x, m = row
            # With a fixed seed, the sample that had a loss may recur only if the probe asks for as
            # many samples as the block had.
            m = findings.m if is_function or self._simulation.antithetic else max(m, findings.m)

            def run_probe() -> dict[str, Any]:
                return vars(self._workers.map(probe.probe_again, [(findings, x, m)])[0])

            spent = sum(block.job.size for block in blocks)
            self.findings = probe.Findings(**self._remember(f"probe-after-{spent}", run_probe))
        self._announce()

    def draw(self, jobs: list[Job], keep: Callable[[Block], None]) -> None:
        """Have the workers draw blocks, after each has probed its copy if that is needed."""
        compares = self._may_be_copied() and self._can_probe_copies()
        first = self.findings if compares and len(self._copies) < self._workers.copies else None

        def compare_and_keep(_: int, result: tuple[probe.Findings | None, Block]) -> None:
            copy, block = result
            if copy:
                others = [self.findings, *self._copies]
                self._copies.append(copy)
                if any(_agree(copy.unseeded, other.unseeded) for other in others):
                    raise ValueError(_COPIED)
            keep(block)

        self._workers.run(_probe_and_draw, [(first, job) for job in jobs], compare_and_keep)

    def _may_be_copied(self) -> bool:
        return bool(self.findings.unseeded) and self._workers.copies > 1

    def _can_probe_copies(self) -> bool:
        cost = self.findings.copy_cost
        return cost is not None and self._workers.copies * cost <= self.findings.for_copies

    def _announce(self) -> None:
        """Warn of each new problem at once, while there is still time to stop the run."""
        for text in self.warnings:
            if text not in self._announced:
                self._announced.add(text)
                warnings.warn(SimulatorWarning(text), stacklevel=1)


def _probe_and_draw(
    simulation: Simulation, first: probe.Findings | None, job: Job
) -> tuple[probe.Findings | None, Block]:
    """Draw a block in a worker. A new copy first repeats the probe that found ``first``."""
    copy = None
    if first and not simulation.is_probed:
        cost = first.copy_cost or 0
        copy = probe.probe(simulation, first.x, first.m, cost, cost)
    return copy, simulation.draw(job)


def _agree(ours: dict[str, Tensor], theirs: dict[str, Tensor]) -> bool:
    return any(ours[name].equal(theirs[name]) for name in ours.keys() & theirs.keys())


def _shows_no_noise(blocks: list[Block]) -> bool:
    """Whether the losses differ between scenarios, but never between the samples of one."""
    rows = [block.y for block in blocks if block.job.m > 1]
    if sum(y.numel() for y in rows) < _QUIET_SAMPLES or any(probe.differ(y.T).any() for y in rows):
        return False
    losses = torch.cat([y[:, 0] for y in rows])
    return len(losses[losses.isfinite()].unique()) > 1


def _noisiest_row(blocks: list[Block]) -> tuple[Tensor, int] | None:
    """The scenario that is likeliest to show noise, with its block's m; or None if all agree.

    That is the one whose samples differ most. If no row's do, as with single samples or one fixed
    antithetic pair, it is the one whose loss lies furthest from the median.
    """
    median = torch.cat([block.y.flatten() for block in blocks]).nanmedian()

    def within(y: Tensor) -> Tensor:
        return ((y.amax(1) - y.amin(1)) * probe.differ(y.T)).nan_to_num()

    def from_median(y: Tensor) -> Tensor:
        return within(torch.cat([y, median.expand(len(y), 1)], 1))

    for spreads in (within, from_median):
        block = blocks[int(torch.stack([spreads(block.y).max() for block in blocks]).argmax())]
        spread, row = spreads(block.y).max(0)
        if spread > 0:
            return block.x[int(row)].clone(), block.job.m
    return None
