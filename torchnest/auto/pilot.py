"""The start of a run with the budget Γ: a pilot chooses m, and all its samples are kept.

A smooth f is best learnt from many scenarios. What no fit explains has to be seen in the averages
themselves, which takes a larger m, up to the standard estimator's Γ^(1/3):

    m ∝ √(noise variance / rough variance),    rough variance = mean r_i² − noise variance / m
"""

from __future__ import annotations

import math
from collections.abc import Callable, Generator
from dataclasses import dataclass

from torchnest.auto import constants
from torchnest.auto.controls import controlled_averages
from torchnest.auto.order import shuffled_rows
from torchnest.auto.quick import quick_residuals
from torchnest.models.linalg import TINY
from torchnest.samples import Averages, Samples, select
from torchnest.sampling.policy import Drawn, MoreSamples, NewScenarios, Request


def pilot(
    drawn: Drawn, budget: int, seed: int, check: Callable[[Samples], None]
) -> Generator[Request, None, int]:
    """Its requests, and then the m of the run. ``check`` refuses samples that cannot be fitted."""
    least, most_in_pilot = constants.PILOT_INNER
    if budget < constants.PILOT_LEAST_BUDGET:
        return least

    # Two samples of each scenario tell the noise from the signal.
    n = round(budget**constants.PILOT_POWER)
    yield NewScenarios(n, least, expected_m=constants.PILOT_TYPICAL_INNER)
    samples = drawn.samples()
    check(samples)
    most = _most_inner(budget, samples.x.shape[1])

    # The louder the noise, the more samples it takes to see past it.
    split = _Split.of(controlled_averages(samples, seed))
    wanted = constants.PILOT_NOISE_INNER * (split.noise / split.signal)
    m = min(max(math.ceil(min(wanted, most_in_pilot)), least), most)
    yield MoreSamples(m)

    # A first fit shows how much of f is rough.
    rows = controlled_averages(drawn.samples(), seed)
    m = drawn.stored_inner() or min(_inner_samples(rows, m, budget, seed), most)
    yield MoreSamples(m)
    return m


def later_inner(drawn: Drawn, budget: int, seed: int) -> int:
    """The m of the new scenarios of a run that goes on to a larger budget."""
    samples = drawn.samples()
    rows = controlled_averages(select(samples, shuffled_rows(samples, seed)), seed)
    least = min(int(samples.counts.min()), constants.PILOT_INNER[0])
    return min(_inner_samples(rows, least, budget, seed), _most_inner(budget, samples.x.shape[1]))


def _most_inner(budget: int, d: int) -> int:
    """Many inputs need many scenarios before a fit can tell smooth from rough."""
    affordable = max(budget // (constants.ROWS_PER_INPUT * d), constants.ALWAYS_ALLOWED_INNER)
    return min(budget // round(budget**constants.PILOT_POWER), affordable)


@dataclass(frozen=True)
class _Split:
    """Var ȳ = signal + noise / m."""

    signal: float
    noise: float

    @classmethod
    def of(cls, rows: Averages) -> _Split:
        assert rows.variance is not None  # every row of a pilot has replicates
        noise = rows.variance.mean().item()
        total = rows.y.var().item()
        signal = total - (rows.variance / rows.counts).mean().item()
        return cls(max(signal, constants.LEAST_SIGNAL * total, TINY), noise)


def _inner_samples(rows: Averages, m: int, budget: int, seed: int) -> int:
    """What the residuals of a first fit ask for, which is at least ``m`` if there is any noise."""
    split = _Split.of(rows)
    residual = quick_residuals(rows, seed)
    excess = residual.square() - split.noise / rows.counts[: len(residual)]
    rough = excess.mean().item()
    stderr = excess.std().item() / len(excess) ** 0.5
    if rough <= max(constants.ROUGH_SHARE * split.signal, constants.ROUGH_STDERRS * stderr):
        return max(m, budget // constants.SMOOTH_ROWS)
    if split.noise < constants.NEGLIGIBLE_NOISE * rough:
        return 1
    return max(m, math.ceil(constants.ROUGH_INNER * (split.noise / rough) ** 0.5))
