"""Data and simulators of a chosen size or cost, on which time and memory are measured."""

import time
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

import torchnest as tn
from studies.problems import literature
from studies.problems.base import five_heads, normal
from torchnest.simulators import numpy_rng


class Data(NamedTuple):
    """Scenarios ``(n, d)``, inner samples ``(n, m)``, the exact E[Y | X] ``(n,)`` and the heads."""

    x: Tensor
    y: Tensor
    f: Tensor
    heads: dict[str, tn.Head]


def portfolio(n: int) -> Data:
    """Samples of the option portfolio with 30 inputs. It is additive, so needs no Matérn part."""
    generator = torch.Generator().manual_seed(0)
    simulator, heads, _ = literature.portfolio(10)
    x = simulator.outer(n, generator)
    return Data(x, simulator.inner(x, 5, generator), simulator.conditional_mean(x), heads)


def interacting(n: int, d: int = 30, m: int = 5) -> Data:
    """Samples of a function that needs the whole model. A row's mean has noise of variance 1."""
    generator = torch.Generator().manual_seed(0)
    x = normal(generator, n, d)
    f = (x[:, :10].sum(1) / 3).sin() + x[:, 0] * x[:, 1] / 2 + 3 * x.mean(1)
    # The samples are made in place, so that making them does not set the peak of memory.
    y = normal(generator, n, m).mul_(m**0.5).add_(f[:, None])
    return Data(x, y, f, five_heads(0.5, 0.99))


DATA = {"portfolio": portfolio, "interacting": interacting}


class SoldPut:
    """The README's example."""

    def outer(self, n: int, generator: torch.Generator) -> Tensor:
        return 100 * (0.2 * torch.randn(n, 1, generator=generator)).exp()

    def inner(self, x: Tensor, m: int, generator: torch.Generator) -> Tensor:
        shock = torch.randn(len(x), m, generator=generator)
        return (100 - x * (0.4 * shock - 0.08).exp()).relu()


class LongPaths:
    """A put on each of 100 assets, simulated in 250 steps, so that a sample has many draws."""

    def outer(self, n: int, generator: torch.Generator) -> Tensor:
        return 0.1 * torch.randn(n, 100, generator=generator)

    def inner(self, x: Tensor, m: int, generator: torch.Generator) -> Tensor:
        log = x[:, None].repeat(1, m, 1)
        for _ in range(250):
            log += 0.01 * torch.randn(log.shape, generator=generator, dtype=log.dtype)
        return (1 - log.exp()).relu().sum(-1)


class Slow:
    """A simulator of 30 inputs that sleeps for each sample.

    It leaves the cores free, so that a small machine can stand in for a cluster.
    """

    SECONDS = 0.1

    def outer(self, n: int, generator: torch.Generator) -> np.ndarray:
        return numpy_rng(generator).normal(size=(n, 30))

    def inner(self, x: Tensor, m: int, generator: torch.Generator) -> np.ndarray:
        return self._loss(x.numpy(), m, numpy_rng(generator))

    def sample(self, scenario: np.ndarray, seed: int) -> np.ndarray:
        """One inner sample of one scenario, for ``tn.simulators.from_function``."""
        return self._loss(scenario[None], 1, np.random.default_rng(seed))

    def _loss(self, x: np.ndarray, m: int, rng: np.random.Generator) -> np.ndarray:
        time.sleep(self.SECONDS * len(x) * m)
        return np.maximum(x.mean(1, keepdims=True) + 0.3 * rng.normal(size=(len(x), m)), 0)
