"""Simulators on which a fit or a control variate can be confidently wrong.

Each comes with the true value of a head that is likely to suffer.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy import integrate, optimize, stats
from torch import Tensor

from studies.problems.base import black_put, normal
from torchnest.simulators import numpy_rng


@dataclass(frozen=True)
class HiddenRegion:
    """Y = X₀ + slope · (wᵀX − knot)⁺ + ε, whose large losses lie where few scenarios fall.

    No control can be learnt, because ε is drawn from a generator that the run does not see.
    """

    direction: tuple[float, ...]  # w for the inputs after X₀, of length 1
    slope: float
    knot: float

    def outer(self, n: int, generator: torch.Generator) -> Tensor:
        return normal(generator, n, 1 + len(self.direction))

    def conditional_mean(self, x: Tensor) -> Tensor:
        return x[:, 0] + self.slope * (x[:, 1:] @ x.new_tensor(self.direction) - self.knot).relu()

    def inner(self, x: Tensor, m: int, generator: torch.Generator) -> Tensor:
        own = torch.Generator().manual_seed(int(torch.randint(2**62, (), generator=generator)))
        return self.conditional_mean(x)[:, None] + normal(own, len(x), m)

    def shifts(self) -> tuple[np.ndarray, np.ndarray]:
        """The values of Z − X₀, and their probabilities."""
        edges = np.linspace(self.knot, 9, 4001)
        middles = (edges[1:] + edges[:-1]) / 2
        chances = np.diff(stats.norm.cdf(edges), prepend=0)
        return np.append(0, self.slope * (middles - self.knot)), chances

    def cvar(self, level: float) -> float:
        shifts, chances = self.shifts()

        # CVaR = min over v of v + E(Z − v)⁺ / (1 − level), by Rockafellar and Uryasev.
        def objective(v: float) -> float:
            gap = shifts - v
            return v + chances @ (gap * stats.norm.cdf(gap) + stats.norm.pdf(gap)) / (1 - level)

        return optimize.minimize_scalar(objective, bounds=(0, 30), method="bounded").fun


class RareIndicators(HiddenRegion):
    """Y = X₀ + 10 ΣDⱼ + ε, for 30 inputs Dⱼ that are each 1 with the chance 0.0003."""

    def __init__(self) -> None:
        super().__init__((1.0,) * 30, 10.0, 0.0)

    def outer(self, n: int, generator: torch.Generator) -> Tensor:
        defaults = torch.rand(n, 30, generator=generator, dtype=torch.float64) < 0.0003
        return torch.cat([normal(generator, n, 1), defaults], 1)

    def shifts(self) -> tuple[np.ndarray, np.ndarray]:
        counts = np.arange(31)
        return 10.0 * counts, stats.binom.pmf(counts, 30, 0.0003)


class RareEvent:
    """Y = X₀ + ε + 4000 e^(X₁/2), where the last term is paid in one inner sample in 2,000."""

    mean = 2 * math.exp(1 / 8)

    def outer(self, n: int, generator: torch.Generator) -> Tensor:
        return normal(generator, n, 2)

    def inner(self, x: Tensor, m: int, generator: torch.Generator) -> Tensor:
        happens = torch.rand(len(x), m, generator=generator, dtype=x.dtype) < 1 / 2000
        return x[:, :1] + normal(generator, len(x), m) + 4000 * (x[:, 1:] / 2).exp() * happens


@dataclass(frozen=True)
class MatchedPut:
    """A sold put, whose shocks are moment-matched over each ``"call"`` or each ``"row"``."""

    over: str

    def outer(self, n: int, generator: torch.Generator) -> Tensor:
        return 100 * (0.2 * normal(generator, n, 1)).exp()

    def inner(self, x: Tensor, m: int, generator: torch.Generator) -> Tensor:
        e = normal(generator, len(x), m)
        e = (e - e.mean()) / e.std() if self.over == "call" else e - e.mean(1, keepdim=True)
        return (100 - x * (0.4 * e - 0.08).exp()).relu()

    @staticmethod
    def var(deviation: float) -> float:
        """The true VaR at 99%, if the matched shocks have this standard deviation."""
        s = 0.4 * deviation
        forward = 100 * math.exp(0.2 * stats.norm.ppf(0.01) - 0.08 + s**2 / 2)
        return float(black_put(forward, s, 100))


class CappedClaim:
    """A lognormal claim, which is capped where hardly any sample reaches."""

    def outer(self, n: int, generator: torch.Generator) -> np.ndarray:
        return numpy_rng(generator).lognormal(0, 0.2, (n, 1))

    def inner(self, x: Tensor, m: int, generator: torch.Generator) -> np.ndarray:
        return numpy_rng(generator).lognormal(x.log().numpy(), 2, (len(x), m)).clip(max=3000)

    @staticmethod
    def var() -> float:
        """The true VaR at 99%."""
        law = stats.lognorm(2, scale=math.exp(0.2 * stats.norm.ppf(0.99)))
        return integrate.quad(law.sf, 0, 3000, limit=200)[0]


class SharedShock:
    """Most of the noise is each sample's own, and the rest is shared by all rows of a call."""

    def outer(self, n: int, generator: torch.Generator) -> Tensor:
        return normal(generator, n, 1)

    def inner(self, x: Tensor, m: int, generator: torch.Generator) -> Tensor:
        return x + 3 * normal(generator, len(x), m) + 0.4 * normal(generator, m)


class HedgedBook:
    """Y = X² − 1 + 15 (X + ε₁) ε₂. Its noise is large, and a control removes nearly all of it."""

    cvar = 2 * stats.norm.ppf(0.975) * stats.norm.pdf(stats.norm.ppf(0.975)) / 0.05  # at 95%

    def outer(self, n: int, generator: torch.Generator) -> Tensor:
        return normal(generator, n, 1)

    def inner(self, x: Tensor, m: int, generator: torch.Generator) -> Tensor:
        first, second = normal(generator, len(x), m), normal(generator, len(x), m)
        return x**2 - 1 + 15 * (x + first) * second


# An option on a spread of 19 inputs. No single input shows where it pays.
SPREAD = HiddenRegion(tuple((-1) ** i / 19**0.5 for i in range(19)), 10, 2.3)
