"""Simulators whose risks have known derivatives, and a hedge whose least risk is known.

Each simulator has an exact ``conditional_mean``. So the true risks come from a fine grid of
scenarios, and their derivatives from differences of those.
"""

import copy
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.special import ndtr, ndtri

from studies.problems.base import normal

_GRID = 2**20  # the scenarios behind a true value
_STEP = 1e-4  # of the differences, as a share of the parameter


def call(price: Tensor, deviation: Any, strike: Any) -> Tensor:
    """Black's price of a call, where ``deviation`` is that of the final log price."""
    d = (price / strike).log() / deviation + deviation / 2
    return price * ndtr(d) - strike * ndtr(d - deviation)


def grown(price: Any, deviation: Any, shocks: Tensor) -> Tensor:
    """A price without drift, after these shocks."""
    return price * (deviation * shocks - deviation**2 / 2).exp()


class Option:
    """A sold option on one stock. One volatility drives it before the horizon and after it."""

    spot, vol, strike = 100.0, 0.2, 100.0
    horizon, remaining = 0.04, 0.5
    parameters = "spot", "vol"

    def scenarios(self, shocks: Tensor) -> Tensor:
        return grown(self.spot, self.vol * self.horizon**0.5, shocks)

    def outer(self, n: int, generator: torch.Generator) -> Tensor:
        return self.scenarios(normal(generator, n, 1))

    def final(self, x: Tensor, m: int, generator: torch.Generator) -> Tensor:
        return grown(x, self.deviation, normal(generator, len(x), m))

    @property
    def deviation(self) -> Any:
        return self.vol * self.remaining**0.5


class Call(Option):
    def inner(self, x: Tensor, m: int, generator: torch.Generator) -> Tensor:
        return (self.final(x, m, generator) - self.strike).relu()

    def conditional_mean(self, x: Tensor) -> Tensor:
        return call(x[:, 0], self.deviation, self.strike)


class Put(Option):
    """The README's put, whose volatility doubles after the horizon."""

    horizon, remaining = 1.0, 4.0

    def inner(self, x: Tensor, m: int, generator: torch.Generator) -> Tensor:
        return (self.strike - self.final(x, m, generator)).relu()

    def conditional_mean(self, x: Tensor) -> Tensor:
        return call(x[:, 0], self.deviation, self.strike) - x[:, 0] + self.strike


class Digital(Option):
    strike = 120.0

    def inner(self, x: Tensor, m: int, generator: torch.Generator) -> Tensor:
        return 100.0 * (self.final(x, m, generator) > self.strike)

    def conditional_mean(self, x: Tensor) -> Tensor:
        return 100 * ndtr((x[:, 0] / self.strike).log() / self.deviation - self.deviation / 2)


class Barrier(Option):
    """A call that dies if the stock falls to the barrier after the horizon."""

    barrier = 98.0

    def inner(self, x: Tensor, m: int, generator: torch.Generator) -> Tensor:
        final = self.final(x, m, generator)
        start, end = (x / self.barrier).log().relu(), (final / self.barrier).log().relu()
        touches = (-2 * start * end / self.deviation**2).exp()  # the chance, for a Brownian bridge
        is_alive = torch.rand(len(x), m, generator=generator, dtype=x.dtype) > touches
        return (final - self.strike).relu() * is_alive

    def conditional_mean(self, x: Tensor) -> Tensor:
        price = x[:, 0].clamp_min(self.barrier)
        mirrored = call(self.barrier**2 / price, self.deviation, self.strike)
        return call(price, self.deviation, self.strike) - price / self.barrier * mirrored


class Basket(Option):
    """A call on the geometric mean of five independent stocks."""

    stocks, vol = 5, 0.4

    def scenarios(self, shocks: Tensor) -> Tensor:
        # The loss depends only on the mean of the shocks, so one column can stand for all.
        return super().scenarios(shocks.expand(-1, self.stocks) / self.stocks**0.5)

    def outer(self, n: int, generator: torch.Generator) -> Tensor:
        return super().scenarios(normal(generator, n, self.stocks))

    def inner(self, x: Tensor, m: int, generator: torch.Generator) -> Tensor:
        final = grown(x[:, None], self.deviation, normal(generator, len(x), m, self.stocks))
        return (final.log().mean(-1).exp() - self.strike).relu()

    def conditional_mean(self, x: Tensor) -> Tensor:
        deviation = self.deviation / self.stocks**0.5
        forward = (x.log().mean(1) - self.deviation**2 / 2 + deviation**2 / 2).exp()
        return call(forward, deviation, self.strike)


class CallInNumpy(Call):
    def inner(self, x: Tensor, m: int, generator: torch.Generator) -> Any:
        return (self.final(x, m, generator).numpy() - self.strike).clip(0)


class Claims:
    """Poisson claims, whose rate changes how many random numbers they take."""

    rate, size = 20.0, 1.0
    parameters = "rate", "size"

    def scenarios(self, shocks: Tensor) -> Tensor:
        return grown(self.rate, 0.3, shocks)

    def outer(self, n: int, generator: torch.Generator) -> Tensor:
        return self.scenarios(normal(generator, n, 1))

    def inner(self, x: Tensor, m: int, generator: torch.Generator) -> Tensor:
        return self.size * torch.poisson(x.expand(-1, m), generator=generator)

    def conditional_mean(self, x: Tensor) -> Tensor:
        return self.size * x[:, 0]


SIMULATORS: dict[str, Any] = {
    "call": Call(),
    "put": Put(),
    "basket": Basket(),
    "digital": Digital(),
    "barrier": Barrier(),
    "numpy": CallInNumpy(),
    "poisson": Claims(),
}


def exact_losses(simulator: Any, count: int = _GRID) -> Tensor:
    """E[Y | X] at equally likely scenarios, in the order of their shocks."""
    levels = (torch.arange(count, dtype=torch.float64) + 0.5) / count
    return simulator.conditional_mean(simulator.scenarios(ndtri(levels)[:, None]))


def exact_derivative(
    simulator: Any, name: str, head: Callable[[Tensor], Tensor], step: float = _STEP
) -> float:
    """The derivative of a head in one parameter. A head that jumps needs a larger ``step``."""
    value, risks = getattr(simulator, name), []
    for factor in (1 + step, 1 - step):
        setattr(moved := copy.copy(simulator), name, factor * value)
        risks.append(head(exact_losses(moved)).item())
    return (risks[0] - risks[1]) / (2 * step * value)


class FourHedges(nn.Module):
    """Sold calls on four stocks, and calls of a shorter life that are bought to hedge them.

    The best ``hedge`` cancels nearly all of the loss: the CVaR at 99% falls from 28.6 to about
    1.015, while one inner sample has a standard deviation of over 20.
    """

    HORIZON, BOUGHT, SOLD = 0.04, 0.2, 0.5  # in years, the last two from the horizon
    FEE = 0.1
    vol: Tensor
    sold: Tensor
    root: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.hedge = nn.Parameter(torch.zeros(4, dtype=torch.float64))
        self.register_buffer("vol", self.hedge.new_tensor([0.2, 0.25, 0.3, 0.35]))
        self.register_buffer("sold", self.hedge.new_tensor([1, 0.6, 1.4, 0.8]))
        self.register_buffer("root", torch.linalg.cholesky(0.4 + 0.6 * torch.eye(4).double()))

    def outer(self, n: int, generator: torch.Generator) -> Tensor:
        return self._after(self.HORIZON, self.vol.new_ones(n, 4), generator)

    def inner(self, x: Tensor, m: int, generator: torch.Generator) -> Tensor:
        early = self._after(self.BOUGHT, x[:, None].expand(-1, m, -1), generator)
        late = self._after(self.SOLD - self.BOUGHT, early, generator)
        return self._loss((late - 1).relu(), (early - 1).relu())

    def conditional_mean(self, x: Tensor) -> Tensor:
        return self._loss(self._price(x, self.SOLD), self._price(x, self.BOUGHT))

    def _after(self, years: float, price: Tensor, generator: torch.Generator) -> Tensor:
        shocks = price.new_empty(price.shape).normal_(generator=generator) @ self.root.T
        return grown(price, self.vol * math.sqrt(years), shocks)

    def _price(self, price: Tensor, years: float) -> Tensor:
        return call(price, self.vol * math.sqrt(years), 1.0)

    def _loss(self, owed: Tensor, earned: Tensor) -> Tensor:
        today = torch.ones_like(self.vol)
        owed = owed - self._price(today, self.HORIZON + self.SOLD)
        earned = earned - self._price(today, self.HORIZON + self.BOUGHT)
        return 100 * (owed @ self.sold - earned @ self.hedge) + self.FEE * self.hedge.sum()
