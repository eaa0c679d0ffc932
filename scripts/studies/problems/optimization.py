"""Problems for ``minimize``. Each simulator takes a decision, and knows its own E[Y | X]."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy import special, stats
from torch import Tensor

import torchnest as tn

SCENARIOS = 2**17  # those of a true risk, which ``outer`` takes from Sobol points if given None


def normal(generator: torch.Generator | None, *shape: int) -> Tensor:
    if generator is None:
        sobol = torch.quasirandom.SobolEngine(shape[1], scramble=True, seed=0)
        return torch.special.ndtri(sobol.draw(shape[0], dtype=torch.float64) + 2**-31)
    return torch.randn(shape, generator=generator, dtype=torch.float64)


def vector(*values: float) -> Tensor:
    return torch.tensor(values, dtype=torch.float64)


class Shop:
    """Stocks of products with uncertain Poisson demands. A unit that is left over costs 1."""

    def __init__(self, stocks: Tensor) -> None:
        self.stocks = stocks
        self.base = vector(20, 30, 15, 40).repeat(len(stocks) // 4)
        self.lost_sale = vector(4, 5, 6, 7).repeat(len(stocks) // 4)

    def outer(self, n: int, generator: torch.Generator | None) -> Tensor:
        z = normal(generator, n, 1 + len(self.base))
        return self.base * (0.15 * z[:, :1] + 0.12 * z[:, 1:]).exp()

    def inner(self, x: Tensor, m: int, generator: torch.Generator) -> Tensor:
        short = torch.poisson(x[:, None].expand(-1, m, -1), generator) - self.stocks
        return (self.lost_sale * short.relu() + (-short).relu()).sum(-1)

    def conditional_mean(self, x: Tensor) -> Tensor:
        # E (a − D)⁺ = a P(D ≤ ⌊a⌋) − λ P(D ≤ ⌊a⌋ − 1)
        whole = self.stocks.floor()
        left = self.stocks * torch.special.gammaincc(whole + 1, x)
        left -= x * torch.special.gammaincc(whole, x)
        return (left + self.lost_sale * (left + x - self.stocks)).sum(-1)


class Hedges:
    """Calls on four stocks are sold, and shorter ones are bought against them."""

    volatility = vector(0.2, 0.25, 0.3, 0.35)
    sold = 100 * vector(1, 0.6, 1.4, 0.8)
    root = torch.linalg.cholesky(0.4 + 0.6 * torch.eye(4, dtype=torch.float64))

    def __init__(self, hedges: Tensor) -> None:
        self.bought = 100 * hedges
        today = torch.ones(4, dtype=torch.float64)
        self.cost = self.bought @ self.call(today, 0.24) + 0.1 * hedges.sum()
        self.cost -= self.sold @ self.call(today, 0.54)

    def call(self, spot: Tensor, time: float) -> Tensor:
        spread = self.volatility * time**0.5
        d = spot.log() / spread + spread / 2
        return spot * torch.special.ndtr(d) - torch.special.ndtr(d - spread)

    def grown(self, spot: Tensor | float, time: float, z: Tensor) -> Tensor:
        spread = self.volatility * time**0.5
        return spot * (spread * (z @ self.root.T) - spread**2 / 2).exp()

    def outer(self, n: int, generator: torch.Generator | None) -> Tensor:
        return self.grown(1.0, 0.04, normal(generator, n, 4))

    def inner(self, x: Tensor, m: int, generator: torch.Generator) -> Tensor:
        early = self.grown(x[:, None], 0.2, normal(generator, len(x), m, 4))
        late = self.grown(early, 0.3, normal(generator, len(x), m, 4))
        return (late - 1).relu() @ self.sold - (early - 1).relu() @ self.bought + self.cost

    def conditional_mean(self, x: Tensor) -> Tensor:
        return self.call(x, 0.5) @ self.sold - self.call(x, 0.2) @ self.bought + self.cost


class BraninWilliams:
    """Twelve scenarios and several local minima (Cakmak and others, 2020)."""

    def __init__(self, decision: Tensor) -> None:
        self.decision = decision

    def outer(self, n: int, generator: torch.Generator | None) -> Tensor:
        u, v = torch.special.ndtr(normal(generator, n, 2)).T.contiguous()
        first = torch.bucketize(u, vector(0.15, 0.5, 0.85))
        second = torch.bucketize(v, vector(0.25, 0.75))
        return torch.stack([vector(0.2, 0.4, 0.6, 0.8)[first], vector(0.25, 0.5, 0.75)[second]], 1)

    def inner(self, x: Tensor, m: int, generator: torch.Generator) -> Tensor:
        return self.conditional_mean(x)[:, None] + 10 * normal(generator, len(x), m)

    def conditional_mean(self, x: Tensor) -> Tensor:
        def branin(u: Tensor, v: Tensor) -> Tensor:
            u, v = 15 * u - 5, 15 * v
            valley = v - 5.1 / (4 * math.pi**2) * u**2 + 5 / math.pi * u - 6
            return valley**2 + 10 * (1 - 1 / (8 * math.pi)) * u.cos() + 10

        return branin(self.decision[0], x[:, 0]) * branin(x[:, 1], self.decision[1])


class Pricing:
    """A price and a stock, in NumPy. The price moves the law of the demand's rate."""

    def __init__(self, decision: Tensor) -> None:
        self.price, self.stock = decision.tolist()

    def outer(self, n: int, generator: torch.Generator | None) -> np.ndarray:
        shape = 300 / self.price
        scale = 120 * math.exp(-self.price / 8) / shape
        if generator is None:
            return stats.gamma.ppf((np.arange(n)[:, None] + 0.5) / n, shape, scale=scale)
        return tn.simulators.numpy_rng(generator).gamma(shape, scale, (n, 1))

    def inner(self, x: Tensor, m: int, generator: torch.Generator) -> np.ndarray:
        demand = tn.simulators.numpy_rng(generator).poisson(x.numpy(), (len(x), m))
        return 300 + 3 * self.stock - self.price * np.minimum(demand, self.stock)

    def conditional_mean(self, x: Tensor) -> Tensor:
        rate, whole = x[:, 0].numpy(), math.floor(self.stock)
        sales = rate * special.pdtr(whole - 1, rate) + self.stock * stats.poisson.sf(whole, rate)
        return torch.from_numpy(300 + 3 * self.stock - self.price * sales)


class Wells:
    """The decision acts only through the scenario. The deeper of its two wells is the narrower."""

    def __init__(self, decision: Tensor) -> None:
        wide = (-(decision - vector(0.3, 0.6)).square().sum() / 0.15).exp()
        narrow = (-(decision - vector(0.85, 0.2)).square().sum() / 0.02).exp()
        self.level = 3 - wide - 1.4 * narrow

    def outer(self, n: int, generator: torch.Generator | None) -> Tensor:
        return self.level + 0.2 * normal(generator, n, 1)

    def inner(self, x: Tensor, m: int, generator: torch.Generator) -> Tensor:
        return x * torch.empty(len(x), m, dtype=x.dtype).exponential_(generator=generator).sqrt()

    def conditional_mean(self, x: Tensor) -> Tensor:
        return x[:, 0] * math.gamma(1.5)


class Allocation:
    """Shares of some independent assets. It draws from no generator that a run can record."""

    def __init__(self, shares: Tensor) -> None:
        self.exposures = shares * torch.linspace(1, 3, len(shares), dtype=torch.float64)

    def outer(self, n: int, generator: torch.Generator | None) -> Tensor:
        return normal(generator, n, len(self.exposures))

    def inner(self, x: Tensor, m: int, generator: torch.Generator) -> Tensor:
        noise = np.random.default_rng(generator.initial_seed()).normal(size=(len(x), m))
        return self.conditional_mean(x)[:, None] + torch.from_numpy(noise)

    def conditional_mean(self, x: Tensor) -> Tensor:
        return x @ self.exposures


@dataclass(frozen=True)
class Choice:
    """The arguments of ``minimize``, and the ``best`` decision by the true risk."""

    make: Callable[[Tensor], Any]
    bounds: list[tuple[float, float]]
    head: tn.Head
    budget: int
    best: list[float]
    options: dict[str, Any] = field(default_factory=dict)

    def risk(self, decision: Any) -> float:
        simulator = self.make(torch.as_tensor(decision, dtype=torch.float64))
        x = torch.as_tensor(simulator.outer(SCENARIOS, None))
        return self.head(simulator.conditional_mean(x)).item()


_STOCKS = [(0.6 * b, 2.4 * b) for b in (20, 30, 15, 40)]
_SHARES = (torch.linspace(1, 3, 6) ** -2 / (torch.linspace(1, 3, 6) ** -2).sum()).tolist()
_shop = partial(Choice, Shop, _STOCKS, budget=12_000)

CHOICES = {
    "shop": _shop(tn.CVaR(0.95), best=[26, 43, 21.5, 62]),
    "hedges": Choice(Hedges, [(0, 2)] * 4, tn.CVaR(0.99), 20_000, [0.9954, 0.6003, 1.408, 0.8092]),
    "branin": Choice(BraninWilliams, [(0, 1)] * 2, tn.CVaR(0.7), 500, [0.2226, 0.2964]),
    "shelf": _shop(
        tn.CVaR(0.95),
        best=[20, 37, 18, 55],
        options={"constraints": ([[1, 1, 1, 1]], [130]), "integers": range(4)},
    ),
    "exceedance": _shop(tn.Exceedance(75), best=[26, 42, 21, 57]),
    "twenty": Choice(Shop, _STOCKS * 5, tn.CVaR(0.95), 20_000, [26, 42, 22, 60] * 5),
    "pricing": Choice(Pricing, [(4, 25), (5, 80)], tn.VaR(0.9), 4000, [10.4, 28]),
    "wells": Choice(Wells, [(0, 1)] * 2, tn.CVaR(0.9), 4000, [0.8478, 0.2014]),
    "allocation": Choice(
        Allocation,
        [(0, 1)] * 6,
        tn.VaR(0.95),
        6000,
        _SHARES,
        {"constraints": ([[1] * 6, [-1] * 6], [1, -1])},
    ),
}
