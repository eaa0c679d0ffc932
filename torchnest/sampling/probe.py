"""A few small calls that show how a simulator treats its seed. A worker makes them.

The probe calls ``outer`` and ``inner`` with one seed, with another, and with the first again.
Equal results from different seeds show a fixed seed, and different results from the same seed show
randomness that the run does not control. Every row of a call of ``inner`` has the same scenario,
so equal rows show draws that the scenarios of a call share.

Discrete losses can also be equal by chance. If the samples of a row are independent, then all
orders of them are equally likely, so

    P(a row repeats another) ≤ 1 / (the number of distinct orders of its samples),

whatever their law. The calls go on for as long as they agree, until this chance is negligible.
"""

from __future__ import annotations

import math
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial

import torch
from torch import Tensor

from torchnest._runtime import seeding
from torchnest.sampling import failures
from torchnest.sampling.blocks import Block, Job, check_same
from torchnest.sampling.simulation import Simulation

SCENARIOS = 8  # Cost: the scenarios in a call of outer.
CALL_SIZE = 12  # Derived: the samples in a call of inner, which can have over 10⁶ orders.
_INNER = 4  # Chosen: the m of a call, unless the user's is 2 or 3.
_USUAL_CALLS = 3  # Derived: one seed, another, and the first again.
_EVIDENCE = math.log(1e6)  # Chosen: minus the logarithm of the chance of a false alarm.
_ROUNDING = 1e-5  # Chosen: the share of their size by which float32 results may differ.
# Derived: eight scenarios that are not all equal have at least eight orders, so the chance that any
# of 2,000 inputs repeats them this often is under one in a million.
_OUTER_REPEATS = 11
_WITNESSES = 4  # Chosen: the scenarios in which rows must repeat, as strata can do so in one.
# Derived: a chance failure hits a call and spares both its halves at most one time in four.
_BROKEN_CALLS = math.ceil(_EVIDENCE / math.log(4))
_SEEDS = 2**20  # Derived: more than the samples of any call, to keep a function's seeds apart.
_WIDTH = 16  # Cost: the recorder only counts the draws, so its tables are kept narrow.

REMEDY = (
    "take all randomness from the generator or the seed that is passed in, as "
    "numpy_rng(generator) or default_rng(seed) do, and set no seed of your own"
)
UNRELIABLE = f"so the estimates and their errors are unreliable; {REMEDY}"
FIXED_SEED = (
    "the simulator repeats its inner draws from call to call, as a fixed seed would, so its "
    f"samples are not independent; {REMEDY}"
)
_SHARED_DRAWS = (
    "the scenarios of one call seem to share their inner draws, so the errors are understated; "
    "draw them for each scenario, with the size (len(x), m)"
)


@dataclass
class Findings:
    """What the probe has seen, and what it has cost. A checkpoint keeps these fields.

    Attributes:
        x: The scenarios at which the probe began.
        dtype: The dtype in which ``inner`` accepted them.
        m: The inner samples in each row of a call, or 0 if ``inner`` has not been called.
        calls: How many seeds have been used.
        taken: How many inner samples have been drawn, where a pair counts as two.
        has_noise: Whether the samples of one scenario were seen to vary.
        shares_draws: Whether the scenarios of one call seem to have the same draws.
        draws: The random numbers of one sample, or 0 if none could be seen.
        warnings: The warnings about the simulator.
        unseeded: If "outer" or "inner" gave different results for the same seed, those results.
        copy_cost: The samples that it takes to repeat the probe on a worker's copy of the
            simulator, or None if the two could agree by chance.
        for_later: The samples that are held back to probe again at a scenario with noise.
        for_copies: The samples that are held back to probe the workers' copies.
    """

    x: Tensor | None = None
    dtype: torch.dtype | None = None
    m: int = 0
    calls: int = 0
    taken: int = 0
    has_noise: bool = False
    shares_draws: bool = False
    draws: int = 0
    warnings: tuple[str, ...] = ()
    unseeded: dict[str, Tensor] = field(default_factory=dict)
    copy_cost: int | None = None
    for_later: int = 0
    for_copies: int = 0


def probe(
    simulation: Simulation,
    x: Tensor | None,
    inner: int | None,
    usual: int,
    most: int,
    widest: float = math.inf,
    threads: int = 0,
) -> Findings:
    """Probe a simulator before any of its blocks are drawn.

    Args:
        simulation: The simulator.
        x: The scenarios at which to call ``inner``, or None for some that ``outer`` draws.
        inner: The user's m, if there is one.
        usual: ``inner`` is not called at all if the usual three calls would take more samples.
        most: The most samples to take while the calls go on agreeing.
        widest: ``inner`` is not called if the scenarios have more inputs than this.
        threads: How many threads may make the usual three calls ahead of their need, or 0 to make
            each only once it is needed. The findings are the same for any number above 0.
    """
    simulation.is_probed = True
    findings = Findings()
    calls = _Calls(simulation, findings, most)
    drawn = None if simulation.has_table else calls.examine_outer()
    findings.x = x = drawn if x is None else x
    assert x is not None
    m = 2 if simulation.antithetic else inner if inner and 1 < inner < _INNER else _INNER
    cost = _USUAL_CALLS * calls.rows(m) * m
    if x.shape[1] > widest or cost > usual:
        return findings
    if threads and 2 * cost <= usual and not simulation.is_function:
        with suppress(Exception):  # the calls that follow meet the error again, and explain it
            calls.draw_ahead(x[0], m, threads)

    y = None
    if inner and inner != m and not (simulation.antithetic or simulation.is_function):
        with suppress(Exception):  # the simulator may be written for the user's m alone
            y = calls.inner(x[0], m)
        m = inner if y is None else m
    findings.m = m
    calls.examine_inner(x[:_WITNESSES], calls.inner(x[0], m) if y is None else y)
    if all(_log_orders(values) > _EVIDENCE for values in findings.unseeded.values()):
        findings.copy_cost = findings.taken if "inner" in findings.unseeded else 0
    return findings


def probe_again(simulation: Simulation, findings: Findings, x: Tensor, m: int) -> Findings:
    """Probe at the scenario ``x`` with m samples to a row, if the first scenario had no noise."""
    findings = replace(findings, unseeded=dict(findings.unseeded))
    limit = findings.taken + findings.for_later
    calls = _Calls(simulation, findings, limit)
    calls.examine_inner(x[None], calls.inner(x, m))
    findings.for_later = 0 if findings.has_noise else limit - findings.taken
    if "inner" in findings.unseeded:  # the copies have drawn blocks by now, so it is too late
        findings.copy_cost = None
    return findings


class _Calls:
    """Makes the calls, and notes them in the ``findings``, until ``limit`` samples are taken."""

    def __init__(self, simulation: Simulation, findings: Findings, limit: int) -> None:
        # The two samples of a pair are kept apart, because their average could hide their noise.
        self._simulation = replace(simulation, antithetic=False, width=_WIDTH)
        self._findings = findings
        self._limit = limit
        self._each = 2 if simulation.antithetic else 1  # a run counts a pair as one sample
        self._ahead: dict[tuple[int, bool], Block] = {}  # by the seed, and whether it is a repeat

    def examine_outer(self) -> Tensor:
        """Note whether ``outer`` ignores or escapes its seed, and return some scenarios."""

        def scenarios(k: int) -> Tensor:
            seed = seeding.derive(self._simulation.seed, "probe scenarios", k)
            drawn.append(self._simulation.scenarios(SCENARIOS, seed))
            check_same("number of inputs", (each.shape[1] for each in drawn))
            return drawn[-1]

        drawn: list[Tensor] = []
        x = scenarios(0)
        self._note_unseeded("outer", [x, scenarios(0)])
        is_fixed = (x != x[0]).any(0)
        for k in range(1, _OUTER_REPEATS + 1):
            is_fixed &= (scenarios(k) == x).all(0)
            if not is_fixed.any():
                return x
        self._findings.warnings += (
            "the simulator repeats its scenarios from call to call, in input "
            f"{int(is_fixed.nonzero()[0])} (counting from 0), {UNRELIABLE}; or pass a fixed "
            "table as scenarios= (--scenarios)",
        )
        return x

    def examine_inner(self, scenarios: Tensor, y: Tensor | None) -> None:
        """Go on from ``y``, which the latest call gave for the first of the ``scenarios``."""
        if y is None or not differ(y.flatten()):
            return
        self._findings.has_noise = True
        first_call = self._findings.calls
        self._look_for_repeats(scenarios, y)
        # The first call is made again. If it differs, it is made until the results are enough to
        # tell a worker's copy of a generator from an independent one.
        same_seed = [y]
        while (again := self.inner(scenarios[0], y.shape[1], first_call)) is not None:
            same_seed.append(again)
            unseeded = self._note_unseeded("inner", same_seed)
            has_enough = len(same_seed) * y.numel() >= _USUAL_CALLS * CALL_SIZE
            if not len(unseeded) or _log_orders(unseeded) > _EVIDENCE or has_enough:
                return

    def draw_ahead(self, scenario: Tensor, m: int, threads: int) -> None:
        """Make the usual three calls now, for ``inner`` to take their results later."""
        keys = [(1, False), (2, False), (1, True)]
        jobs = [self._job(k, scenario, m) for k, _ in keys]
        draw = partial(self._simulation.draw, is_replay=True)
        with ThreadPoolExecutor(threads) as pool:
            blocks = list(pool.map(draw, jobs) if threads > 1 else map(draw, jobs))
        self._findings.taken += sum(block.job.size for block in blocks if not block.error)
        if any(block.error for block in blocks):
            return
        # Calls that share a generator disturb each other, which could hide a fixed seed.
        first, _, again = blocks
        shares = any(block.used_globals and not block.is_sole for block in blocks)
        if threads == 1 or (first.y.equal(again.y) and not shares):
            self._ahead = dict(zip(keys, blocks, strict=True))

    def rows(self, m: int) -> int:
        """The rows of a call. They are neither 1 nor m, so that no column broadcasts by chance."""
        return 1 if self._simulation.is_function else max(CALL_SIZE // m, 3 if m <= _INNER else 2)

    def inner(self, scenario: Tensor, m: int, call: int | None = None) -> Tensor | None:
        """Samples of one scenario from a new seed, or from that of an earlier ``call``.

        The result is None if the limit does not allow the call, or if a sample was skipped.
        """
        simulation, findings = self._simulation, self._findings
        for _ in range(_BROKEN_CALLS):
            job = self._job(call or findings.calls + 1, scenario, m)
            ahead = self._ahead.pop((job.batch, call is not None), None)
            cost = 0 if ahead else job.size
            if findings.taken + cost > self._limit:
                return None
            findings.calls += call is None
            block = ahead or simulation.draw(job)
            if block.error and not simulation.skips:
                break
            findings.taken += cost
            if not block.error:
                findings.dtype = block.job.dtype
                findings.draws = max(findings.draws, math.ceil(self._each * block.draws / job.size))
                return block.y
            if call or block.y.isnan().any():
                return None
        # With on_failure="skip", only a simulator that fails on several rows and passes on single
        # ones gets here. Its arrays broadcast by accident, so even those samples would be wrong.
        assert block.error
        raise failures.with_remedy(block.error, simulation.is_function, has_worked=False)

    def _job(self, k: int, scenario: Tensor, m: int) -> Job:
        """The call with the k-th seed."""
        x = scenario.repeat(self.rows(m), 1)
        seed = seeding.derive(self._simulation.seed, "probe", k, 0)
        return Job(k, 0, len(x), m, seed, x, first=-k * _SEEDS, dtype=self._findings.dtype)

    def _look_for_repeats(self, scenarios: Tensor, y: Tensor) -> None:
        """Refuse a fixed seed, and warn of rows that share their draws."""
        is_fixed = not self._simulation.is_function  # whose samples have had several seeds already
        is_shared = len(y) > 1 and bool((y == y[0]).all())
        for_fixed, for_shared = 0.0, _log_row_orders(y[1:])  # the evidence for each
        earlier: Tensor | None = y  # the last samples of the present scenario
        k = 0
        while (is_fixed or is_shared) and k < len(scenarios):
            if (later := self.inner(scenarios[k], y.shape[1])) is None:
                break
            is_shared &= bool((later == later[0]).all())
            for_shared += _log_row_orders(later[1:])
            if earlier is not None:
                is_fixed &= later.equal(earlier)
                for_fixed += _log_row_orders(later)
            is_done = earlier is not None and (for_fixed if is_fixed else for_shared) > _EVIDENCE
            k, earlier = (k + 1, None) if is_done else (k, later)
        if is_fixed and for_fixed > _EVIDENCE:
            raise ValueError(FIXED_SEED)
        if is_shared and for_shared > _EVIDENCE:
            self._findings.shares_draws = True
            self._findings.warnings += (_SHARED_DRAWS,)

    def _note_unseeded(self, method: str, same_seed: list[Tensor]) -> Tensor:
        """Keep and return the entries in which some calls with the same seed differ."""
        results = torch.stack(same_seed)
        if len(unseeded := results[:, differ(results)].flatten().cpu()):
            self._findings.unseeded[method] = unseeded
        return unseeded


def differ(values: Tensor) -> Tensor:
    """Where the ``values`` differ along their first axis, by more than rounding."""
    return values.amax(0) - values.amin(0) > _ROUNDING * values.abs().amax(0)


def _log_orders(values: Tensor) -> float:
    """The logarithm of the number of distinct orders of some values."""
    counts = values.unique(return_counts=True)[1].tolist()
    return math.lgamma(len(values) + 1) - sum(math.lgamma(count + 1) for count in counts)


def _log_row_orders(y: Tensor) -> float:
    """The same for each row apart, since moment matching ties the samples of a row together.

    With one sample to a row, the column stands in for a row.
    """
    return sum(map(_log_orders, y if y.shape[1] > 1 else y.T))
