"""The start of a run with the budget Γ: a pilot chooses m, and all its samples are kept.

A smooth f is best learnt from many scenarios with few inner samples each. The part of f that the
fit misses adds m e² to the variance of each inner sample, so an m that grew with Γ would stop the
error from falling. If the fit misses much of f, the averages themselves must show that part. This
takes a larger m, up to the standard estimator's Γ^(1/3):

    m ∝ √(noise variance / rough variance),    rough variance = mean r_i² − noise variance / m

A pilot has few rows, so f often looks rough to it when more rows would fit it well. If later rounds
will choose m again, the pilot's m is therefore limited so that they keep most of the budget.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Generator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchnest.auto.averages import controlled_averages
from torchnest.auto.constants import CLEAR_STDERRS
from torchnest.auto.interim import interim_residuals
from torchnest.models.linalg import TINY
from torchnest.plans import constants
from torchnest.samples import Averages, Samples
from torchnest.sampling.policy import MoreSamples, NewScenarios, Request
from torchnest.sampling.sampler import Sampler


def pilot(
    drawn: Sampler, budget: int, seed: int, check: Callable[[Samples], None], has_rounds: bool
) -> Generator[Request, None, int]:
    """Yield the pilot's requests, and return its m. ``check`` refuses unusable samples."""
    least, _ = constants.PILOT_INNER
    if budget < constants.PILOT_LEAST_BUDGET:
        return least

    # Two samples of each scenario tell the noise from the signal.
    yield NewScenarios(_pilot_rows(budget), least, expected_m=constants.USUAL_INNER)
    check(drawn.samples())
    m = _for_noise(controlled_averages(drawn.samples(), seed), budget)
    yield MoreSamples(m)

    # A first fit shows how much of f is rough.
    rows = controlled_averages(drawn.samples(), seed)
    m = _for_fit(rows, interim_residuals(rows, seed), m, budget, has_rounds)
    yield MoreSamples(m)
    return m


def later_inner(rows: Averages, residual: Tensor, budget: int, has_rounds: bool) -> int:
    """The m of further scenarios, from plain ``rows`` and their leave-one-out residuals."""
    return _for_fit(rows, residual, _for_noise(rows, budget), budget, has_rounds)


def _pilot_rows(budget: int) -> int:
    return round(budget**constants.PILOT_POWER)


def _most_inner(budget: int, d: int) -> int:
    """The largest m. With many inputs, a fit needs many scenarios to tell smooth from rough."""
    affordable = max(budget // (constants.ROWS_PER_INPUT * d), constants.USUAL_INNER)
    return min(budget // _pilot_rows(budget), affordable)


@dataclass(frozen=True)
class _Split:
    """Var ȳ = signal + noise / m."""

    signal: float
    noise: float

    @classmethod
    def of(cls, rows: Averages) -> _Split:
        assert rows.variance is not None  # every row of a pilot has replicates
        means = rows.variance.mean(), rows.y.var(), (rows.variance / rows.counts).mean()
        noise, total, of_noise = torch.stack(means).tolist()
        signal = total - of_noise
        return cls(max(signal, constants.NEGLIGIBLE * total, TINY), noise)


def _for_noise(rows: Averages, budget: int) -> int:
    """The m that the noise calls for. The larger the noise, the more samples it takes to see f."""
    least, most = constants.PILOT_INNER
    split = _Split.of(rows)
    wanted = math.ceil(min(constants.USUAL_INNER * (split.noise / split.signal), most))
    return min(max(wanted, least), _most_inner(budget, rows.x.shape[1]))


def _for_fit(rows: Averages, residual: Tensor, m: int, budget: int, has_rounds: bool) -> int:
    """The m that the residuals call for. It is at least ``m``, unless there is no noise."""
    split = _Split.of(rows)
    excess = residual.square() - split.noise / rows.counts[: len(residual)]
    rough = excess.mean().item()
    stderr = excess.std().item() / len(excess) ** 0.5
    if rough <= max(constants.ROUGH_SHARE * split.signal, CLEAR_STDERRS * stderr):
        wanted = budget // min(constants.SMOOTH_ROWS, constants.SMOOTH_CELLS // rows.x.shape[1])
    elif split.noise < constants.NEGLIGIBLE * rough:
        return 1
    else:
        wanted = math.ceil(constants.ROUGH_INNER * (split.noise / rough) ** 0.5)
        if has_rounds:
            wanted = min(wanted, int(constants.ROUND_ENDS[0] * budget / _pilot_rows(budget)))
    return min(max(wanted, m), _most_inner(budget, rows.x.shape[1]))
