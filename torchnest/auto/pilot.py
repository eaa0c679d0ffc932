"""The default method's way to spend a budget Γ: a pilot chooses m, and all its samples are kept.

A smooth f is best learnt from many scenarios. What no fit explains has to be seen in the averages
themselves, which takes a larger m, up to the standard estimator's Γ^(1/3):

    m ∝ √(noise variance / rough variance),    rough variance = mean r_i² − noise variance / m
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from torchnest.auto import constants
from torchnest.auto.controls import controlled_averages
from torchnest.auto.quick import quick_residuals
from torchnest.models.linalg import TINY
from torchnest.samples import Averages, Samples
from torchnest.sampling.policy import Drawn, MoreSamples, NewScenarios, Policy, fill


def pilot(drawn: Drawn, budget: int, seed: int, check: Callable[[Samples], None]) -> Policy:
    """``check`` refuses samples that cannot be fitted, before more of the budget is spent."""
    least, most_in_pilot = constants.PILOT_INNER
    if budget < constants.PILOT_LEAST_BUDGET:
        yield from fill(drawn, budget, least)
        return

    # Two samples of each scenario tell the noise from the signal.
    n = round(budget**constants.PILOT_POWER)
    yield NewScenarios(n, least, expected_m=constants.PILOT_TYPICAL_INNER)
    samples = drawn.samples()
    check(samples)
    # Many inputs need many scenarios before a fit can tell smooth from rough.
    affordable = budget // (constants.ROWS_PER_INPUT * samples.x.shape[1])
    most = min(budget // n, max(affordable, constants.ALWAYS_ALLOWED_INNER))

    # The louder the noise, the more samples it takes to see past it.
    split = _Split.of(controlled_averages(samples, seed))
    wanted = constants.PILOT_NOISE_INNER * (split.noise / split.signal)
    m = min(max(math.ceil(min(wanted, most_in_pilot)), least), most)
    yield MoreSamples(m)

    # A first fit shows how much of f is rough.
    rows = controlled_averages(drawn.samples(), seed)
    m = min(_inner_samples(_Split.of(rows), quick_residuals(rows, seed), m, n, budget), most)
    yield MoreSamples(m)
    yield from fill(drawn, budget, m)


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
        signal = total - noise / int(rows.counts[0])
        return cls(max(signal, constants.LEAST_SIGNAL * total, TINY), noise)


def _inner_samples(split: _Split, residual: Tensor, m: int, n: int, budget: int) -> int:
    """The m of the run, from the residuals of a fit to n scenarios of m samples each."""
    excess = residual.square() - split.noise / m
    rough = excess.mean().item()
    stderr = excess.std().item() / n**0.5
    if rough <= max(constants.ROUGH_SHARE * split.signal, constants.ROUGH_STDERRS * stderr):
        return max(m, budget // constants.SMOOTH_ROWS)
    if split.noise < constants.NEGLIGIBLE_NOISE * rough:
        return 1
    return max(m, math.ceil(constants.ROUGH_INNER * (split.noise / rough) ** 0.5))
