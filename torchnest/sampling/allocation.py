"""How a budget is split into n scenarios and m inner samples."""

from __future__ import annotations

import math
from collections.abc import Callable

from torch import Tensor

from torchnest.samples import Samples
from torchnest.sampling.blocks import Sampler

_PILOT_BUDGET = 400  # below it a pilot is too small to learn from
_ROWS = 20_000  # past it, more scenarios of a smooth f cost time and gain little


def default_block(budget: int) -> int:
    """Inner samples in a block: enough blocks to share out, each large enough to vectorise."""
    return min(max(budget // 32, 16), 8192)


def spend(sampler: Sampler, budget: int, m: int, block: int) -> None:
    """Use what is left of the budget on new scenarios."""
    sampler.widen((budget - sampler.spent) // m, m, max(block // m, 1))


def pilot(
    sampler: Sampler,
    budget: int,
    block: int,
    adjust: Callable[[Samples], Samples],
    residuals: Callable[[Samples], Tensor],
) -> int:
    """Choose m from a pilot, all of whose samples stay in the run.

    A smooth f is best learnt from many scenarios. What no fit explains has to be seen in the
    averages themselves, which takes a larger m, up to the standard estimator's budget^(1/3).
    ``adjust`` subtracts any controls, and ``residuals`` are those of a quick leave-one-out fit.
    """
    if budget < _PILOT_BUDGET:
        return 2
    n = round(budget ** (2 / 3))
    sampler.widen(n, 2, max(block // 4, 1))
    samples = adjust(sampler.samples())
    signal, noise = _signal_and_noise(samples)
    # Many inputs need many scenarios before a fit can tell smooth from rough.
    most = min(budget // n, max(budget // (25 * samples.x.shape[1]), 4))
    m = min(max(math.ceil(4 * min(noise / signal, 2)), 2), 5, most)
    sampler.deepen(m)
    samples = adjust(sampler.samples())
    signal, noise = _signal_and_noise(samples)
    excess = residuals(samples).square() - noise / m
    rough = excess.mean().item()
    if rough <= max(0.2 * signal, 2 * excess.std().item() / n**0.5):
        m = max(m, budget // _ROWS)
    elif noise < 1e-3 * rough:
        m = 1
    else:
        m = max(m, math.ceil(16 * (noise / rough) ** 0.5))
    sampler.deepen(min(m, most))
    return min(m, most)


def _signal_and_noise(samples: Samples) -> tuple[float, float]:
    noise, total = samples.y.var(1).mean().item(), samples.mean.var().item()
    return max(total - noise / samples.y.shape[1], 1e-3 * total, 1e-300), noise
