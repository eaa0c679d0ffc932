"""Books whose loss is a sum of parts, where each part's E[Y_k | X] is known."""

from functools import cache

import numpy as np
import torch
from torch import Tensor

import torchnest as tn
from studies.problems.base import normal

LEVEL = 0.99  # of the VaR and the CVaR
EXCESS_LEVEL = 0.9  # The threshold of the excess is the total's quantile at this level.
TRUE_SCENARIOS = 2**22
WINDOW = 0.001  # A part's mean at a quantile is taken over this probability on each side of it.


class Book:
    """Three linear parts with normal noise, of which the last is a hedge.

    The other books change its ``means``, its ``samples`` or its number of ``inputs``.
    """

    inputs = 4

    def outer(self, n: int, generator: torch.Generator) -> Tensor:
        return normal(generator, n, self.inputs)

    def inner(self, x: Tensor, m: int, generator: torch.Generator) -> dict[str, Tensor]:
        means = torch.stack(self.means(x))[..., None].expand(-1, -1, m)
        y = self.samples(x, means, normal(generator, *means.shape))
        return {f"part {k}": each for k, each in enumerate(y)}

    def means(self, x: Tensor) -> list[Tensor]:
        """E[Y_k | X] for each part k."""
        a, b, c, _ = x.T
        return [2 * a + b + 1, b + c + 2, -1.2 * a]

    def samples(self, x: Tensor, means: Tensor, shocks: Tensor) -> Tensor:
        """The inner samples from their means and standard normal shocks, all ``(parts, n, m)``."""
        return means + 3 * shocks / len(means) ** 0.5


class HedgedOption(Book):
    """An option and its hedge, whose noises partly cancel, and a third part."""

    def means(self, x: Tensor) -> list[Tensor]:
        a, b, c, d = x.T
        return [2 * (a - 0.5).relu() + b, -1.5 * (a - 0.5).relu() + a, c + 0.3 * d**2]

    def samples(self, x: Tensor, means: Tensor, shocks: Tensor) -> Tensor:
        shared = 2 * shocks[0] * (1 + x[:, :1].relu())
        return means + torch.stack([shared, -0.7 * shared + shocks[1], shocks[2]])


class Interacting(Book):
    """Each part has a product of two inputs."""

    def means(self, x: Tensor) -> list[Tensor]:
        a, b, c, d = x.T
        return [a * b + a, b + 0.5 * c * d, -0.5 * a * b + c]


class ManyInputs(Book):
    """Two parts of 30 inputs each. The first has all the noise."""

    inputs = 60

    def means(self, x: Tensor) -> list[Tensor]:
        return [x[:, :30].sum(1) / 30**0.5, x[:, 30:].sum(1) / 30**0.5]

    def samples(self, x: Tensor, means: Tensor, shocks: Tensor) -> Tensor:
        return means + torch.stack([6 * shocks[0], 0 * shocks[1]])


class Rough(Book):
    """The first part has a wave too fine to fit, and the second has nearly all the noise."""

    def means(self, x: Tensor) -> list[Tensor]:
        a, b, c, _ = x.T
        return [a + 1.5 * torch.sin(1e4 * b), c + 0.5 * a]

    def samples(self, x: Tensor, means: Tensor, shocks: Tensor) -> Tensor:
        return means + torch.stack([0.2 * shocks[0], 2 * shocks[1]])


class Claims(Book):
    """Three lines of lognormal claims."""

    def means(self, x: Tensor) -> list[Tensor]:
        a, b, c, _ = x.T
        return [(0.5 * a).exp(), (0.4 * b + 0.3 * a).exp(), 0.5 * (0.7 * c).exp()]

    def samples(self, x: Tensor, means: Tensor, shocks: Tensor) -> Tensor:
        return means * (0.7 * shocks - 0.7**2 / 2).exp()


class TwentyParts(Book):
    """Each part has an input of its own, and all depend on the first."""

    inputs = 20

    def means(self, x: Tensor) -> list[Tensor]:
        return [0.3 * x[:, k] + 0.1 * x[:, 0] + 0.05 * x[:, k] ** 2 for k in range(20)]


BOOKS = {
    "normal": Book(),
    "an option and its hedge": HedgedOption(),
    "interacting": Interacting(),
    "many inputs": ManyInputs(),
    "rough": Rough(),
    "claims": Claims(),
    "twenty parts": TwentyParts(),
}


@cache
def heads_and_contributions(book: Book) -> tuple[dict[str, tn.Head], dict[str, np.ndarray]]:
    """Four heads, and the true contribution of every part to each, found by brute force."""
    generator = torch.Generator().manual_seed(2**30)
    batches = (book.outer(TRUE_SCENARIOS // 16, generator) for _ in range(16))
    parts = torch.cat([torch.stack(book.means(x), 1) for x in batches]).numpy()
    parts = parts[parts.sum(1).argsort()]

    def between(low: float, high: float) -> np.ndarray:
        """The mean of each part over the scenarios whose total lies between two quantiles."""
        return parts[round(low * len(parts)) : round(high * len(parts))].mean(0)

    at_threshold = between(EXCESS_LEVEL - WINDOW, EXCESS_LEVEL + WINDOW)
    heads: dict[str, tn.Head] = {"mean": tn.Mean(), "var": tn.VaR(LEVEL), "cvar": tn.CVaR(LEVEL)}
    heads["excess"] = tn.ExpectedExcess(at_threshold.sum())
    return heads, {
        "mean": between(0, 1),
        "var": between(LEVEL - WINDOW, LEVEL + WINDOW),
        "cvar": between(LEVEL, 1),
        "excess": (1 - EXCESS_LEVEL) * (between(EXCESS_LEVEL, 1) - at_threshold),
    }
