"""Ten simulators, written as their owners would write them, with no control variate.

Some draw with torch and some with NumPy. Each also has an exact ``conditional_mean`` of NumPy
arrays, which serves only to compute the true values.
"""

import math
from functools import cached_property

import numpy as np
import torch
from scipy import stats
from scipy.special import ndtr
from torch import Tensor

import torchnest as tn
from studies.problems.base import (
    Problem,
    black_call,
    black_put,
    head_values,
    normal,
    reference_scenarios,
)
from torchnest.simulators import numpy_rng


class Straddle:
    """A short straddle with half a year left, after a move of the spot and of its volatility."""

    def outer(self, n: int, generator: torch.Generator) -> Tensor:
        shocks = normal(generator, n, 2)
        volatility_shock = -0.6 * shocks[:, 0] + 0.8 * shocks[:, 1]
        return torch.stack(
            [100 * (0.06 * shocks[:, 0]).exp(), 0.25 * (0.2 * volatility_shock).exp()], 1
        )

    def inner(self, x: Tensor, m: int, generator: torch.Generator) -> Tensor:
        spot, deviation = x[:, :1], x[:, 1:] * 0.5**0.5
        final = spot * torch.exp(deviation * normal(generator, len(x), m) - deviation**2 / 2)
        return (final - 100).abs() - 14

    def conditional_mean(self, x: np.ndarray) -> np.ndarray:
        spot, deviation = x[:, 0], x[:, 1] * 0.5**0.5
        return black_call(spot, deviation, 100) + black_put(spot, deviation, 100) - 14


class Asian:
    """A short geometric Asian call, on 64 dates. The scenario is the spot, volatility and rate."""

    steps = 64

    def outer(self, n: int, generator: torch.Generator) -> np.ndarray:
        rng = numpy_rng(generator)
        spot, volatility = rng.lognormal(np.log([100, 0.3]), [0.07, 0.15], (n, 2)).T
        return np.column_stack([spot, volatility, rng.normal(0.03, 0.01, n)])

    def inner(self, x: Tensor, m: int, generator: torch.Generator) -> np.ndarray:
        spot, volatility, rate = x.numpy().T[..., None]
        shocks = numpy_rng(generator).standard_normal((len(x), m, self.steps))
        drift = (rate - volatility**2 / 2) / self.steps
        paths = np.cumsum(drift[..., None] + volatility[..., None] * shocks / self.steps**0.5, -1)
        return np.exp(-rate) * np.maximum(spot * np.exp(paths.mean(-1)) - 105, 0)

    def conditional_mean(self, x: np.ndarray) -> np.ndarray:
        spot, volatility, rate = x.T
        k = self.steps
        deviation = volatility * math.sqrt((k + 1) * (2 * k + 1) / 6) / k
        mean = (rate - volatility**2 / 2) * (k + 1) / (2 * k)
        return np.exp(-rate) * black_call(spot * np.exp(mean + deviation**2 / 2), deviation, 105)


class Basket:
    """A short put on the geometric mean of 20 correlated stocks."""

    volatility = np.linspace(0.15, 0.45, 20)
    covariance = np.outer(volatility, volatility) * (0.4 + 0.6 * np.eye(20))

    def outer(self, n: int, generator: torch.Generator) -> np.ndarray:
        rng = numpy_rng(generator)
        return 100 * np.exp(rng.multivariate_normal(np.zeros(20), self.covariance / 12, n))

    def inner(self, x: Tensor, m: int, generator: torch.Generator) -> np.ndarray:
        rng = numpy_rng(generator)
        moves = rng.multivariate_normal(-(self.volatility**2) / 2, self.covariance, (len(x), m))
        return np.maximum(95 - np.exp((np.log(x.numpy())[:, None] + moves).mean(-1)), 0)

    def conditional_mean(self, x: np.ndarray) -> np.ndarray:
        variance = self.covariance.mean()
        mean = np.log(x).mean(1) - (self.volatility**2).mean() / 2
        return black_put(np.exp(mean + variance / 2), variance**0.5, 95)


class Jumps:
    """A short put under Merton's jumps, month by month.

    The scenario is the spot and the rate of the jumps.
    """

    def outer(self, n: int, generator: torch.Generator) -> Tensor:
        return (
            torch.tensor([100.0, 1.0]) * (normal(generator, n, 2) * torch.tensor([0.08, 0.4])).exp()
        )

    def inner(self, x: Tensor, m: int, generator: torch.Generator) -> Tensor:
        log = x[:, :1].log().repeat(1, m)
        for _ in range(12):
            jumps = torch.poisson((x[:, 1:] / 12).expand(-1, m), generator=generator)
            log += 0.2 / 12**0.5 * normal(generator, len(x), m)
            log += -0.1 * jumps + 0.1 * jumps.sqrt() * normal(generator, len(x), m)
        return (90 - log.exp()).clamp_min(0)

    def conditional_mean(self, x: np.ndarray) -> np.ndarray:
        jumps = np.arange(30)
        variance = 0.04 + 0.01 * jumps
        puts = black_put(x[:, :1] * np.exp(-0.1 * jumps + variance / 2), variance**0.5, 90)
        return (stats.poisson.pmf(jumps, x[:, 1:]) * puts).sum(1)


class Copula:
    """Defaults of 100 obligors under a Gaussian copula. The scenario is four sectors' factors."""

    exposure = torch.linspace(0.5, 3, 100, dtype=torch.float64)
    threshold = torch.special.ndtri(torch.linspace(0.04, 0.005, 100, dtype=torch.float64))
    sector = torch.arange(100) % 4

    def outer(self, n: int, generator: torch.Generator) -> Tensor:
        return 0.8 * normal(generator, n, 1) + 0.6 * normal(generator, n, 4)

    def inner(self, x: Tensor, m: int, generator: torch.Generator) -> Tensor:
        assets = 0.4 * x[:, None, self.sector] + 0.84**0.5 * normal(generator, len(x), m, 100)
        return (assets < self.threshold).double() @ self.exposure

    def conditional_mean(self, x: np.ndarray) -> np.ndarray:
        chance = ndtr((self.threshold.numpy() - 0.4 * x[:, self.sector.numpy()]) / 0.84**0.5)
        return chance @ self.exposure.numpy()


class Mortgages:
    """Defaults in five grades, with a random loss on each. The scenario is six economic series."""

    loans = np.array([60, 50, 40, 20, 10])
    odds = np.array([-5.5, -4.8, -4.0, -3.2, -2.4])

    def outer(self, n: int, generator: torch.Generator) -> np.ndarray:
        return numpy_rng(generator).standard_t(8, (n, 6))

    def _chance_and_severity(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        stress = x @ [0.3, 0.2, -0.2, 0.1, 0, 0]
        return 1 / (1 + np.exp(-self.odds - stress[:, None])), ndtr(-0.4 - 0.25 * x[:, 2:3])

    def inner(self, x: Tensor, m: int, generator: torch.Generator) -> np.ndarray:
        rng = numpy_rng(generator)
        chance, severity = self._chance_and_severity(x.numpy())
        defaults = rng.binomial(self.loans, chance[:, None], (len(x), m, 5))
        return defaults.sum(-1) * rng.beta(6 * severity, 6 * (1 - severity), (len(x), m))

    def conditional_mean(self, x: np.ndarray) -> np.ndarray:
        chance, severity = self._chance_and_severity(x)
        return chance @ self.loans * severity[:, 0]


class Layer:
    """A year of lognormal claims, of each of which a reinsurer pays the part from 2 to 10."""

    def outer(self, n: int, generator: torch.Generator) -> np.ndarray:
        rng = numpy_rng(generator)
        return np.column_stack(
            [rng.gamma(25, 0.6, n), rng.normal(0, 0.15, n), rng.uniform(0.8, 1.1, n)]
        )

    def inner(self, x: Tensor, m: int, generator: torch.Generator) -> np.ndarray:
        rng = numpy_rng(generator)
        frequency, mu, sigma = np.repeat(x.numpy(), m, 0).T
        year = np.repeat(np.arange(len(frequency)), rng.poisson(frequency))
        claims = rng.lognormal(mu[year], sigma[year])
        return np.bincount(year, np.clip(claims - 2, 0, 8), len(frequency)).reshape(-1, m)

    def conditional_mean(self, x: np.ndarray) -> np.ndarray:
        frequency, mu, sigma = x.T
        mean = np.exp(mu + sigma**2 / 2)
        return frequency * (black_call(mean, sigma, 2) - black_call(mean, sigma, 10))


class Annuities:
    """Thirty years of pensions to 20 lives, less their reserve. It loops over the scenarios."""

    years = np.arange(1, 31)

    def outer(self, n: int, generator: torch.Generator) -> np.ndarray:
        return numpy_rng(generator).normal([-4, 0.1, 0.03], [0.12, 0.006, 0.003], (n, 3))

    def inner(self, x: Tensor, m: int, generator: torch.Generator) -> np.ndarray:
        rng = numpy_rng(generator)
        values = np.zeros((len(x), m))
        for i, (level, ageing, rate) in enumerate(x.numpy()):
            alive = np.full(m, 20)
            for year in self.years:
                alive = rng.binomial(alive, math.exp(-math.exp(level + ageing * year)))
                values[i] += alive * math.exp(-rate * year)
        return values - 220

    def conditional_mean(self, x: np.ndarray) -> np.ndarray:
        hazard = np.exp(x[:, :1] + x[:, 1:2] * self.years).cumsum(1)
        return 20 * np.exp(-hazard - x[:, 2:] * self.years).sum(1) - 220


class Queue:
    """The mean wait of the first 100 customers of one server, at uncertain rates."""

    customers = 100

    def outer(self, n: int, generator: torch.Generator) -> np.ndarray:
        return numpy_rng(generator).gamma(100, [0.007, 0.01], (n, 2))

    def inner(self, x: Tensor, m: int, generator: torch.Generator) -> np.ndarray:
        rng = numpy_rng(generator)
        arrival, service = x.numpy().T[..., None]
        wait = np.zeros((len(x), m))
        total = np.zeros((len(x), m))
        for _ in range(self.customers - 1):
            work = rng.exponential(1 / service, wait.shape)
            wait = np.maximum(wait + work - rng.exponential(1 / arrival, wait.shape), 0)
            total += wait
        return total / self.customers

    def conditional_mean(self, x: np.ndarray) -> np.ndarray:
        return np.interp(x[:, 0] / x[:, 1], *self._mean_number_ahead) / x[:, 1]

    @cached_property
    def _mean_number_ahead(self) -> tuple[np.ndarray, np.ndarray]:
        """A grid of loads, and the mean number of customers that an arrival finds at each.

        That number is a Markov chain, whose law is carried from one arrival to the next.
        """
        loads = np.linspace(0.2, 2, 1801)
        stays = loads / (1 + loads)  # the chance that an arrival comes before the next departure
        chances = np.zeros((self.customers + 1, len(loads)))
        chances[0] = 1
        total = np.zeros(len(loads))
        for _ in range(self.customers - 1):
            chances = np.roll(chances, 1, 0)
            for k in range(self.customers, 0, -1):
                chances[k - 1] += (1 - stays) * chances[k]
                chances[k] *= stays
            total += np.arange(self.customers + 1) @ chances
        return loads, total / self.customers


class Inventory:
    """A month's cost of a shop that fills up to 30 whenever it closes with 8 or fewer."""

    def outer(self, n: int, generator: torch.Generator) -> Tensor:
        return (
            torch.tensor([7.0, 10.0]) * (normal(generator, n, 2) * torch.tensor([0.12, 0.1])).exp()
        )

    def inner(self, x: Tensor, m: int, generator: torch.Generator) -> Tensor:
        rate, penalty = x[:, :1], x[:, 1:]
        stock = torch.full((len(x), m), 30.0, dtype=x.dtype)
        cost = torch.zeros_like(stock)
        for _ in range(30):
            demand = torch.poisson(rate.expand(-1, m), generator=generator)
            cost += penalty * (demand - stock).clamp_min(0)
            stock = (stock - demand).clamp_min(0)
            cost += 0.05 * stock
            stock = torch.where(stock <= 8, 30.0, stock)
        return cost

    def conditional_mean(self, x: np.ndarray) -> np.ndarray:
        rates, lost, held = self._totals
        return x[:, 1] * np.interp(x[:, 0], rates, lost) + 0.05 * np.interp(x[:, 0], rates, held)

    @cached_property
    def _totals(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A grid of demand rates, and the month's expected lost sales and held stock at each.

        The stock is a Markov chain, whose law is carried from one day to the next.
        """
        rates = np.linspace(3, 15, 1201)
        stock, demand = np.arange(31)[:, None], np.arange(80)
        left = np.maximum(stock - demand, 0)
        chance = stats.poisson.pmf(demand, rates[:, None])
        following = np.eye(31)[np.where(left <= 8, 30, left)]
        moves = np.einsum("rd,sdt->rst", chance, following)
        state = np.tile(np.eye(31)[30], (len(rates), 1))
        days = np.zeros_like(state)
        for _ in range(30):
            days = days + state
            state = np.einsum("rs,rst->rt", state, moves)
        lost, held = ((days @ each * chance).sum(1) for each in (left - stock + demand, left))
        return rates, lost, held


SIMULATORS: dict[str, type] = {
    kind.__name__.lower(): kind
    for kind in (
        Straddle,
        Asian,
        Basket,
        Jumps,
        Copula,
        Mortgages,
        Layer,
        Annuities,
        Queue,
        Inventory,
    )
}


def everyday_simulator(name: str) -> Problem:
    """One of ``SIMULATORS``, with the VaR and the CVaR at 99%."""
    simulator = SIMULATORS[name]()
    heads: dict[str, tn.Head] = {"var": tn.VaR(0.99), "cvar": tn.CVaR(0.99)}
    batches = reference_scenarios(simulator, 2**23)
    z = np.concatenate([simulator.conditional_mean(np.asarray(x)) for x in batches])
    return Problem(simulator, heads, head_values(heads, torch.from_numpy(z)))
