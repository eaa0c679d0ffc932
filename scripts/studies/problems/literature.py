"""The problems of published papers, with their true values.

The portfolio, the newsvendor and the test function are from Wang, Wang and Zhang, "Smooth Nested
Simulation", which the studies call "the paper". Their simulators are in the package.
"""

import copy
import math
from functools import cache

import torch
from scipy import stats
from scipy.special import ndtr
from torch import Tensor

import torchnest as tn
from studies.problems.base import HEADS, Problem, exact_values, five_heads, head_values, normal

# The five heads of OptionPortfolio.random(assets, seed=0), as truth.py computes them. Their
# standard errors are at most 0.006% for 10 assets, 0.03% for 20 and 50, and 0.06% for 100.
PORTFOLIO_TRUTH = {
    10: (4304.04, 19.0883, 0.445472, 124.781, 139.265),
    20: (9761.8, 26.904, 0.41767, 194.76, 218.87),
    50: (25502, 34.255, 0.34695, 320.27, 364.41),
    100: (44747, 30.895, 0.26293, 409.22, 469.81),
}
CREDIBLE_LEVELS = (0.9, 0.95, 0.99)  # of the newsvendor's intervals


def portfolio(assets: int) -> Problem:
    """The paper's option portfolio, with its five heads."""
    simulator = tn.simulators.OptionPortfolio.random(assets, seed=0)
    truth = dict(zip(HEADS, PORTFOLIO_TRUTH[assets], strict=True))
    return Problem(simulator, five_heads(0.02 * simulator.initial_value, 0.99), truth)


def portfolio_by_both_scores(assets: int) -> Problem:
    """The portfolio, with a copy of each of its first three heads, named "plain ...".

    A copy has no ``score_transform``, so "krr" tunes it on the plain cross-validation score.
    """
    simulator, heads, truth = portfolio(assets)
    for name in HEADS[:3]:
        heads[f"plain {name}"] = plain = copy.deepcopy(heads[name])
        plain.score_transform = None
        truth[f"plain {name}"] = truth[name]
    return Problem(simulator, heads, truth)


@cache
def newsvendor_profits(products: int) -> Tensor:
    """The newsvendor's exact expected profits in the reference scenarios, sorted."""
    return exact_values(tn.simulators.Newsvendor(products), 2**20).sort().values


def newsvendor(products: int) -> Problem:
    """The paper's newsvendor. Its heads are the two ends of each credible interval."""
    heads: dict[str, tn.Head] = {
        f"{end} {level}": head
        for level in CREDIBLE_LEVELS
        for end, head in tn.credible_interval(level).items()
    }
    truth = head_values(heads, newsvendor_profits(products))
    return Problem(tn.simulators.Newsvendor(products), heads, truth)


def matern_function(dim: int, nu: float) -> Problem:
    """The paper's test function. Its level is 95%, and its threshold is the VaR at that level."""
    simulator = tn.simulators.MaternFunction(dim, nu, seed=0)
    z = exact_values(simulator, 2**20)
    heads = five_heads(tn.VaR(0.95)(z).item(), 0.95)
    return Problem(simulator, heads, head_values(heads, z))


def life_fund() -> Problem:
    """The life fund and its VaR. The published true value agrees with that of truth.py."""
    return Problem(LifeFund(), {"var": tn.VaR(LifeFund.level)}, {"var": 252.7587})


def barrier_calls() -> Problem:
    """The barrier calls and their published heads. truth.py gives the values to 0.007%."""
    threshold = 26.772017
    heads = tn.Exceedance(threshold), tn.ExpectedExcess(threshold), tn.Quadratic()
    truth = {"exceedance": 0.100007, "excess": 1.000194, "quadratic": 686.8192}
    return Problem(BarrierCalls(), dict(zip(truth, heads, strict=True)), truth)


class LifeFund:
    """The with-profit fund of Boumezoued and others (arXiv 2510.18995). The scenario is S₁."""

    rate, volatility, share, payout = 0.05, 0.15, 0.85, 0.02
    level = 0.995  # of its VaR

    def outer(self, n: int, generator: torch.Generator) -> Tensor:
        return (
            100 * (0.08 - self.volatility**2 / 2 + self.volatility * normal(generator, n, 1)).exp()
        )

    def inner(self, x: Tensor, m: int, generator: torch.Generator) -> Tensor:
        price = x.expand(-1, m)
        held, reserve = self._year(10.0, 1000.0, price, (price / 100).log(), self.payout)
        for year in range(2, 11):
            shock = normal(generator, len(x), m)
            move = self.rate - self.volatility**2 / 2 + self.volatility * shock
            price = price * move.exp()
            held, reserve = self._year(held, reserve, price, move, self.payout if year < 10 else 1)
        return 1000 * (1 - self._annuity(10)) - math.exp(-9 * self.rate) * held * price

    def conditional_mean(self, x: Tensor) -> Tensor:
        price = x[:, 0]
        held, reserve = self._year(10.0, 1000.0, price, (price / 100).log(), self.payout)
        return 1000 * (1 - self._annuity(10)) - held * price + reserve * self._annuity(9)

    def _year(
        self,
        held: Tensor | float,
        reserve: Tensor | float,
        price: Tensor,
        move: Tensor,
        paid: float,
    ) -> tuple[Tensor, Tensor]:
        """The shares held and the reserve, after a year's bonus and payout.

        ``move`` is the year's log return, and ``paid`` the share of the reserve that is paid out.
        """
        credited = reserve * (1 + (self.share * move).clamp_min(0))
        return held - paid * credited / price, (1 - paid) * credited

    def _annuity(self, years: int) -> float:
        """The value of the payouts from a reserve of 1."""
        e = (self.rate - self.volatility**2 / 2) / self.volatility
        bonus = self.share * self.volatility * (stats.norm.pdf(e) + e * ndtr(e))
        w = math.exp(-self.rate) * (1 + bonus)
        kept = [(1 - self.payout) ** (j - 1) * w**j for j in range(1, years + 1)]
        return self.payout * sum(kept[:-1]) + kept[-1]


class BarrierCalls:
    """The 30 calls of Liang, Luo and Zhang (INFORMS Journal on Computing, 2023.0118).

    The scenario is ten prices at the horizon, followed by their maxima until then.
    """

    step = 1 / 12 / 52
    root = torch.linalg.cholesky(0.04 * (0.3 + 0.7 * torch.eye(10, dtype=torch.float64)))

    def outer(self, n: int, generator: torch.Generator) -> Tensor:
        start = torch.full((n, 10), math.log(100), dtype=torch.float64)
        return torch.cat(self._advance(start, start, 0.08, 12, generator), 1).exp()

    def inner(self, x: Tensor, m: int, generator: torch.Generator) -> Tensor:
        log, peak = x.log().repeat_interleave(m, 0).chunk(2, 1)
        log, peak = self._advance(log, peak, 0.05, 40, generator)
        calls = sum((log.exp() - strike).relu() for strike in (90, 100, 110))
        payoff = (calls * (peak < math.log(120))).sum(1).view(-1, m)
        return 125.46493 - math.exp(-0.05 * 40 * self.step) * payoff

    def conditional_mean(self, x: Tensor) -> Tensor:
        """The up-and-out call is a call spread less a digital, less its image in the barrier."""
        price, peak = x[..., None].chunk(2, 1)
        strikes, time = x.new_tensor([90, 100, 110]), 40 * self.step

        def below_barrier(price: Tensor) -> Tensor:
            def above(level: Tensor | float) -> Tensor:
                d = ((price / level).log() + (0.05 - 0.02) * time) / (0.2 * time**0.5)
                paid = strikes * math.exp(-0.05 * time) * torch.special.ndtr(d)
                return price * torch.special.ndtr(d + 0.2 * time**0.5) - paid

            return above(strikes) - above(120)

        image = (120 / price) ** (2 * 0.05 / 0.04 - 1) * below_barrier(120**2 / price)
        return 125.46493 - ((below_barrier(price) - image) * (peak < 120)).sum((1, 2))

    def _advance(
        self, log: Tensor, peak: Tensor, drift: float, steps: int, generator: torch.Generator
    ) -> tuple[Tensor, Tensor]:
        """The log prices and their running maxima, after so many more steps."""
        for _ in range(steps):
            shocks = normal(generator, *log.shape) @ self.root.T
            move = (drift - 0.02) * self.step + self.step**0.5 * shocks
            # The maximum of the Brownian bridge between two dates.
            uniform = torch.rand(log.shape, generator=generator, dtype=log.dtype)
            reach = (move + (move**2 - 0.08 * self.step * (1 - uniform).log()).sqrt()) / 2
            peak = torch.maximum(peak, log + reach)
            log = log + move
        return log, peak
