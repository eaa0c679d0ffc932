"""Problems with known answers, shared by the benchmarks and the tests."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import everyday
import numpy as np
import torch
from torch import Tensor, nn

import torchnest as tn

HEADS = ("quadratic", "excess", "exceedance", "var", "cvar")

# OptionPortfolio.random(assets, seed=0), from truth.py. Their standard errors are at most 0.006%
# for 10 assets, 0.03% for 20 and 50, and 0.06% for 100.
PORTFOLIO_TRUTH = {
    10: (4304.04, 19.0883, 0.445472, 124.781, 139.265),
    20: (9761.8, 26.904, 0.41767, 194.76, 218.87),
    50: (25502, 34.255, 0.34695, 320.27, 364.41),
    100: (44747, 30.895, 0.26293, 409.22, 469.81),
}


def five_heads(threshold: float, level: float) -> dict[str, nn.Module]:
    heads = tn.Quadratic(), tn.ExpectedExcess(threshold), tn.Exceedance(threshold)
    return dict(zip(HEADS, (*heads, tn.VaR(level), tn.CVaR(level)), strict=True))


def portfolio(assets: int):
    """The paper's portfolio, its five heads and their true values."""
    simulator = tn.simulators.OptionPortfolio.random(assets, seed=0)
    truth = dict(zip(HEADS, PORTFOLIO_TRUTH[assets], strict=True))
    return simulator, five_heads(0.02 * simulator.initial_value, 0.99), truth


def portfolio_by_both_scores(assets: int):
    """As ``portfolio``, with twins of the first three heads that "krr" tunes on the plain score."""
    simulator, heads, truth = portfolio(assets)
    for name in HEADS[:3]:
        heads[f"plain {name}"] = twin = copy.deepcopy(heads[name])
        twin.score_transform = None
        truth[f"plain {name}"] = truth[name]
    return simulator, heads, truth


def exact_values(simulator, count: int = 2**21) -> Tensor:
    """E[Y | X] for many scenarios."""
    generator = torch.Generator().manual_seed(2**31 - 1)
    blocks = (simulator.outer(2**14, generator) for _ in range(count // 2**14))
    return torch.cat([simulator.conditional_mean(x) for x in blocks])


@cache
def newsvendor_profits(products: int) -> Tensor:
    return exact_values(tn.simulators.Newsvendor(products), 2**20).sort().values


def newsvendor(products: int):
    """The newsvendor, the ends of three credible intervals and their true values."""
    intervals = {level: tn.credible_interval(level) for level in (0.9, 0.95, 0.99)}
    heads = {
        f"{end} {level}": head for level, ends in intervals.items() for end, head in ends.items()
    }
    return tn.simulators.Newsvendor(products), heads, _truth(heads, newsvendor_profits(products))


def matern_function(dim: int, nu: float):
    """The paper's test function, with its threshold and level at 95%."""
    simulator = tn.simulators.MaternFunction(dim, nu, seed=0)
    z = exact_values(simulator, 2**20)
    heads = five_heads(tn.VaR(0.95)(z).item(), 0.95)
    return simulator, heads, _truth(heads, z)


def everyday_simulator(name: str):
    """One of the ten of everyday.py, with the VaR and the CVaR at 99%."""
    simulator = everyday.SIMULATORS[name]()
    heads = {"var": tn.VaR(0.99), "cvar": tn.CVaR(0.99)}
    generator = torch.Generator().manual_seed(2**31 - 1)
    blocks = (np.asarray(simulator.outer(2**14, generator)) for _ in range(2**9))
    z = np.concatenate([simulator.conditional_mean(x) for x in blocks])
    return simulator, heads, _truth(heads, torch.from_numpy(z))


def life_fund():
    """The life fund, and its VaR, which is the same as published and from truth.py."""
    return everyday.LifeFund(), {"var": tn.VaR(0.995)}, {"var": 252.7587}


def barrier_calls():
    """The barrier calls, their published heads, and values from truth.py, good to 0.007%."""
    threshold = 26.772017
    heads = tn.Exceedance(threshold), tn.ExpectedExcess(threshold), tn.Quadratic()
    truth = {"exceedance": 0.100007, "excess": 1.000194, "quadratic": 686.8192}
    return everyday.BarrierCalls(), dict(zip(truth, heads, strict=True)), truth


def _truth(heads: dict[str, nn.Module], z: Tensor) -> dict[str, float]:
    return {name: head(z).item() for name, head in heads.items()}


@dataclass(frozen=True)
class Noiseless:
    """A simulator whose inner samples are the exact f: the floor that outer sampling sets."""

    simulator: Any

    def outer(self, n, generator):
        return self.simulator.outer(n, generator)

    def inner(self, x, m, generator):
        return self.simulator.conditional_mean(x)[:, None].expand(-1, m)


@dataclass(frozen=True)
class Unseen:
    """A simulator that draws from a generator of its own, which no recorder knows of."""

    simulator: Any

    def outer(self, n, generator):
        return self.simulator.outer(n, generator)

    def inner(self, x, m, generator):
        seed = int(torch.randint(2**62, (), generator=generator))
        return self.simulator.inner(x, m, torch.Generator().manual_seed(seed))


@dataclass(frozen=True)
class Toy:
    """Y = f(X) + noise, for standard normal X seen in ``units``. Its key is in ``TOYS``."""

    name: str

    def outer(self, n, generator):
        kind = TOYS[self.name]
        return torch.randn(n, kind.dim, generator=generator, dtype=torch.float64) * kind.units

    def conditional_mean(self, x):
        return TOYS[self.name].f(x / TOYS[self.name].units)

    def inner(self, x, m, generator):
        kind, mean = TOYS[self.name], self.conditional_mean(x)[:, None]
        normal = torch.randn(4, len(x), m, generator=generator, dtype=torch.float64)
        if kind.law == "binary":
            return (torch.special.ndtr(normal[0]) < mean).double()
        if kind.law == "student":  # three degrees of freedom, unit variance
            normal[0] /= normal[1:].square().sum(0).sqrt()
        if kind.law == "growing":
            normal[0] *= 0.2 + 1.6 * torch.special.ndtr(x[:, :1])
        if kind.law == "exp":
            normal[0] *= x[:, :1].exp()
        return mean + kind.noise * normal[0]


@dataclass(frozen=True)
class Kind:
    dim: int
    f: Callable[[Tensor], Tensor]
    noise: float
    law: str = "normal"
    mixed_units: bool = False
    inner: int | None = None
    target: float = 0.6

    @property
    def units(self) -> Tensor | float:
        return torch.logspace(-6, 6, self.dim, dtype=torch.float64) if self.mixed_units else 1.0


def _smooth(x: Tensor) -> Tensor:
    return x[:, 0] + 0.5 * x[:, 1] ** 2 + (x[:, 2] * x[:, 3]).tanh()


def _fine(x: Tensor) -> Tensor:
    return 0.5 * x[:, 0] + (40 * x[:, 1] + 31 * x[:, 2]).sin() * (23 * x[:, 3]).cos() * 2


TOYS = {
    "wave, loud growing noise": Kind(
        1, lambda x: (1.5 * x[:, 0]).sin() + 0.4 * x[:, 0] ** 2, 9.0, "growing"
    ),
    "curved, exponential noise": Kind(
        2, lambda x: x[:, 0] + 0.5 * x[:, 0] ** 2 + x[:, 1].sin(), 4.0, "exp"
    ),
    "parabola, loud growing noise": Kind(1, lambda x: x[:, 0] ** 2, 14.0, "growing"),
    "kink": Kind(5, lambda x: (x.sum(1) / 5**0.5).abs() * 1.5 + 0.3 * x[:, 0], 2.0),
    "jump": Kind(3, lambda x: 2.0 * (x[:, 0] + x[:, 1] > 0.7) + 0.5 * x[:, 2], 2.0),
    "interactions among 40 inputs": Kind(
        40, lambda x: x[:, 3] * x[:, 17] + (x[:, 29] + x[:, 3]).sin(), 2.0, mixed_units=True
    ),
    "heavy tails": Kind(5, _smooth, 3.0, "student"),
    "binary": Kind(
        8, lambda x: (x[:, :4].sum(1) / 2 + 0.5 * x[:, 0] * x[:, 4] - 1).sigmoid(), 0, "binary"
    ),
    "one inner sample": Kind(5, _smooth, 2.0, inner=1),
    "logarithm and root": Kind(3, lambda x: (0.6 * x[:, 0] + 0.3 * x[:, 1].sin()).exp(), 2.0),
    "too fine": Kind(4, _fine, 1.0, target=1.1),
    "too fine, hardly any noise": Kind(4, _fine, 0.01, target=1.1),
    "hardly any noise": Kind(5, _smooth, 0.01, target=1.1),
}


@cache
def toy(name: str, scenarios: int = 2**23):
    """A small problem, five heads and their true values."""
    simulator = Toy(name)
    z = exact_values(simulator, scenarios // max(1, TOYS[name].dim // 10))
    heads = five_heads(tn.VaR(0.8)(z).item(), 0.95)
    if name == "logarithm and root":
        heads |= {
            "quadratic": tn.Expectation(torch.sqrt),
            "excess": tn.Expectation(_log_of_tenfold),
        }
    return simulator, heads, _truth(heads, z)


def unseen_toy(name: str):
    simulator, heads, truth = toy(name)
    return Unseen(simulator), heads, truth


def _log_of_tenfold(z: Tensor) -> Tensor:
    """E log Z is about 0 here, and a relative error needs a value that is not."""
    return (10 * z).log()
