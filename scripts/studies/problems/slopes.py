"""Simulators whose samples have slopes in the scenario, right or wrong."""

from typing import Any

import torch
from torch import Tensor
from torch.special import ndtr

from studies.problems.base import normal


def bachelier(moneyness: Tensor, deviation: float) -> Tensor:
    """E[(moneyness + deviation · ε)⁺] for a standard normal ε."""
    d = moneyness / deviation
    return moneyness * ndtr(d) + deviation * (-d.square() / 2).exp() / (2 * torch.pi) ** 0.5


class Basket:
    """The basket call of Huge and Savine, "Differential Machine Learning", drawn from a seed.

    In the paper each sample is the average of an antithetic pair. A ``digital`` pays that much more
    in the money, of which autograd sees nothing.
    """

    VOLATILITY, STRIKE = 0.2, 1.1

    def __init__(self, d: int, seed: int, digital: float = 0.0, is_paired: bool = True) -> None:
        generator = torch.Generator().manual_seed(seed)
        uniform = torch.rand(2 * d + 2, d, generator=generator, dtype=torch.float64)
        self.weights = (1 + 9 * uniform[0]) / (1 + 9 * uniform[0]).sum()
        factors = 2 * uniform[2:] - 1
        root = factors / factors.norm(dim=0) * (5 + 45 * uniform[1])
        self.root = root * self.VOLATILITY / (root @ self.weights).norm()  # rootᵀ root = Σ
        self.digital, self.is_paired = digital, is_paired

    def outer(self, n: int, generator: torch.Generator) -> Tensor:
        return 1 + 1.5 * normal(generator, n, len(self.root)) @ self.root

    def inner(self, x: Tensor, m: int, generator: torch.Generator) -> Tensor:
        move = self.VOLATILITY * normal(generator, len(x), m)
        moves = torch.stack([move, -move]) if self.is_paired else move[None]
        ends = (x @ self.weights - self.STRIKE)[:, None] + moves
        return (ends.relu() + self.digital * (ends > 0)).mean(0)

    def conditional_mean(self, x: Tensor) -> Tensor:
        moneyness = x @ self.weights - self.STRIKE
        call = bachelier(moneyness, self.VOLATILITY)
        return call + self.digital * ndtr(moneyness / self.VOLATILITY)

    def test_points(self, n: int, generator: torch.Generator) -> Tensor:
        """The uniform scenarios on which the paper measures its error."""
        d = len(self.weights)
        reach = 0.5 * (1 + 0.5 * ((d - 1) / 12) ** 0.5)
        return 1 + reach * (2 * torch.rand(n, d, generator=generator, dtype=torch.float64) - 1)


def labelled(simulator: Any, n: int, m: int, generator: torch.Generator) -> tuple[Tensor, ...]:
    """Scenarios, their inner samples, and the slopes of their averages by autograd."""
    x = simulator.outer(n, generator).requires_grad_()
    y = simulator.inner(x, m, generator)
    (slopes,) = torch.autograd.grad(y.mean(1).sum(), x)
    return x.detach(), y.detach(), slopes


# The digital that is added to the call. The values can barely see the small one.
PAYOFFS = {"call": 0.0, "small digital": 0.05, "large digital": 0.5}

# Ways to spoil the right slopes s, given the scenarios x and the noise of each row's average.
SPOILT = {
    "autograd": lambda s, x, noise, generator: s,
    "scaled": lambda s, x, noise, generator: s * torch.linspace(0.8, 1.2, s.shape[1]),
    "noisy": lambda s, x, noise, generator: s + 0.5 * normal(generator, *s.shape),
    "cauchy": lambda s, x, noise, generator: (
        s + torch.empty_like(s).cauchy_(0, 0.1, generator=generator)
    ),
    "own noise": lambda s, x, noise, generator: s + noise[:, None] * (x - 1) / x.var(0),
}
