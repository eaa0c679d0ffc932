"""What a problem is, and the helpers that the problems share."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.special import ndtr
from torch import Tensor

import torchnest as tn

HEADS = ("quadratic", "excess", "exceedance", "var", "cvar")
_BATCH = 2**14  # The reference scenarios are drawn this many at a time, to bound memory.


class Problem(NamedTuple):
    """A simulator, the heads to estimate on it, and the true value of each head."""

    simulator: Any
    heads: dict[str, tn.Head]
    truth: dict[str, float]


def five_heads(threshold: float, level: float) -> dict[str, tn.Head]:
    """The five risk measures of the paper's experiments, named as in ``HEADS``."""
    heads = tn.Quadratic(), tn.ExpectedExcess(threshold), tn.Exceedance(threshold)
    return dict(zip(HEADS, (*heads, tn.VaR(level), tn.CVaR(level)), strict=True))


def reference_scenarios(simulator: Any, count: int) -> Iterator[Any]:
    """Yield, in batches, the fixed scenarios from which a problem's true values are computed."""
    generator = torch.Generator().manual_seed(2**31 - 1)
    return (simulator.outer(_BATCH, generator) for _ in range(count // _BATCH))


def exact_values(simulator: Any, count: int) -> Tensor:
    """The exact E[Y | X] of ``count`` reference scenarios."""
    return torch.cat([simulator.conditional_mean(x) for x in reference_scenarios(simulator, count)])


def head_values(heads: dict[str, tn.Head], z: Tensor) -> dict[str, float]:
    """The value of each head on the losses ``z``."""
    return {name: head(z).item() for name, head in heads.items()}


def normal(generator: torch.Generator, *shape: int) -> Tensor:
    """Standard normal draws in float64."""
    return torch.randn(*shape, generator=generator, dtype=torch.float64)


def black_call(forward: Any, deviation: Any, strike: float) -> Any:
    """Black's undiscounted price of a call, where ``deviation`` is that of the final log price."""
    d = np.log(forward / strike) / deviation + deviation / 2
    return forward * ndtr(d) - strike * ndtr(d - deviation)


def black_put(forward: Any, deviation: Any, strike: float) -> Any:
    """The price of the put, by put-call parity."""
    return black_call(forward, deviation, strike) - forward + strike
