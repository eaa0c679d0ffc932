"""Ten simulators written as their owners would, with no control variate, and two published ones.

Each has an exact ``conditional_mean``, which only the true values use.
"""

import math
from functools import cached_property

import numpy as np
import torch
from scipy import stats
from scipy.special import ndtr

from torchnest.simulators import numpy_rng


def _normal(generator, *shape):
    return torch.randn(*shape, generator=generator, dtype=torch.float64)


def _call(forward, deviation, strike):
    """Black's undiscounted price."""
    d = np.log(forward / strike) / deviation + deviation / 2
    return forward * ndtr(d) - strike * ndtr(d - deviation)


def _put(forward, deviation, strike):
    return _call(forward, deviation, strike) - forward + strike


class Straddle:
    """A short straddle with half a year left, after a move of the spot and of its volatility."""

    def outer(self, n, generator):
        shocks = _normal(generator, n, 2)
        volatility_shock = -0.6 * shocks[:, 0] + 0.8 * shocks[:, 1]
        return torch.stack(
            [100 * (0.06 * shocks[:, 0]).exp(), 0.25 * (0.2 * volatility_shock).exp()], 1
        )

    def inner(self, x, m, generator):
        spot, deviation = x[:, :1], x[:, 1:] * 0.5**0.5
        final = spot * torch.exp(deviation * _normal(generator, len(x), m) - deviation**2 / 2)
        return (final - 100).abs() - 14

    def conditional_mean(self, x):
        spot, deviation = x[:, 0], x[:, 1] * 0.5**0.5
        return _call(spot, deviation, 100) + _put(spot, deviation, 100) - 14


class Asian:
    """A short geometric Asian call, on 64 dates. The scenario is the spot, volatility and rate."""

    steps = 64

    def outer(self, n, generator):
        rng = numpy_rng(generator)
        spot, volatility = rng.lognormal(np.log([100, 0.3]), [0.07, 0.15], (n, 2)).T
        return np.column_stack([spot, volatility, rng.normal(0.03, 0.01, n)])

    def inner(self, x, m, generator):
        spot, volatility, rate = x.numpy().T[..., None]
        shocks = numpy_rng(generator).standard_normal((len(x), m, self.steps))
        drift = (rate - volatility**2 / 2) / self.steps
        paths = np.cumsum(drift[..., None] + volatility[..., None] * shocks / self.steps**0.5, -1)
        return np.exp(-rate) * np.maximum(spot * np.exp(paths.mean(-1)) - 105, 0)

    def conditional_mean(self, x):
        spot, volatility, rate = x.T
        k = self.steps
        deviation = volatility * math.sqrt((k + 1) * (2 * k + 1) / 6) / k
        mean = (rate - volatility**2 / 2) * (k + 1) / (2 * k)
        return np.exp(-rate) * _call(spot * np.exp(mean + deviation**2 / 2), deviation, 105)


class Basket:
    """A short put on the geometric mean of 20 correlated stocks."""

    volatility = np.linspace(0.15, 0.45, 20)
    covariance = np.outer(volatility, volatility) * (0.4 + 0.6 * np.eye(20))

    def outer(self, n, generator):
        rng = numpy_rng(generator)
        return 100 * np.exp(rng.multivariate_normal(np.zeros(20), self.covariance / 12, n))

    def inner(self, x, m, generator):
        rng = numpy_rng(generator)
        moves = rng.multivariate_normal(-(self.volatility**2) / 2, self.covariance, (len(x), m))
        return np.maximum(95 - np.exp((np.log(x.numpy())[:, None] + moves).mean(-1)), 0)

    def conditional_mean(self, x):
        variance = self.covariance.mean()
        mean = np.log(x).mean(1) - (self.volatility**2).mean() / 2
        return _put(np.exp(mean + variance / 2), variance**0.5, 95)


class Jumps:
    """A short put under Merton's jumps, month by month. The scenario is the spot and their rate."""

    def outer(self, n, generator):
        return (
            torch.tensor([100.0, 1.0])
            * (_normal(generator, n, 2) * torch.tensor([0.08, 0.4])).exp()
        )

    def inner(self, x, m, generator):
        log = x[:, :1].log().repeat(1, m)
        for _ in range(12):
            jumps = torch.poisson((x[:, 1:] / 12).expand(-1, m), generator=generator)
            log += 0.2 / 12**0.5 * _normal(generator, len(x), m)
            log += -0.1 * jumps + 0.1 * jumps.sqrt() * _normal(generator, len(x), m)
        return (90 - log.exp()).clamp_min(0)

    def conditional_mean(self, x):
        jumps = np.arange(30)
        variance = 0.04 + 0.01 * jumps
        puts = _put(x[:, :1] * np.exp(-0.1 * jumps + variance / 2), variance**0.5, 90)
        return (stats.poisson.pmf(jumps, x[:, 1:]) * puts).sum(1)


class Copula:
    """Defaults of 100 obligors under a Gaussian copula. The scenario is four sectors' factors."""

    exposure = torch.linspace(0.5, 3, 100, dtype=torch.float64)
    threshold = torch.special.ndtri(torch.linspace(0.04, 0.005, 100, dtype=torch.float64))
    sector = torch.arange(100) % 4

    def outer(self, n, generator):
        return 0.8 * _normal(generator, n, 1) + 0.6 * _normal(generator, n, 4)

    def inner(self, x, m, generator):
        assets = 0.4 * x[:, None, self.sector] + 0.84**0.5 * _normal(generator, len(x), m, 100)
        return (assets < self.threshold).double() @ self.exposure

    def conditional_mean(self, x):
        chance = ndtr((self.threshold.numpy() - 0.4 * x[:, self.sector.numpy()]) / 0.84**0.5)
        return chance @ self.exposure.numpy()


class Mortgages:
    """Defaults in five grades, with a random loss on each. The scenario is six economic series."""

    loans = np.array([60, 50, 40, 20, 10])
    odds = np.array([-5.5, -4.8, -4.0, -3.2, -2.4])

    def outer(self, n, generator):
        return numpy_rng(generator).standard_t(8, (n, 6))

    def _chance_and_severity(self, x):
        stress = x @ [0.3, 0.2, -0.2, 0.1, 0, 0]
        return 1 / (1 + np.exp(-self.odds - stress[:, None])), ndtr(-0.4 - 0.25 * x[:, 2:3])

    def inner(self, x, m, generator):
        rng = numpy_rng(generator)
        chance, severity = self._chance_and_severity(x.numpy())
        defaults = rng.binomial(self.loans, chance[:, None], (len(x), m, 5))
        return defaults.sum(-1) * rng.beta(6 * severity, 6 * (1 - severity), (len(x), m))

    def conditional_mean(self, x):
        chance, severity = self._chance_and_severity(x)
        return chance @ self.loans * severity[:, 0]


class Layer:
    """A reinsurer's share, 8 above 2, of each of a year's lognormal claims."""

    def outer(self, n, generator):
        rng = numpy_rng(generator)
        return np.column_stack(
            [rng.gamma(25, 0.6, n), rng.normal(0, 0.15, n), rng.uniform(0.8, 1.1, n)]
        )

    def inner(self, x, m, generator):
        rng = numpy_rng(generator)
        frequency, mu, sigma = np.repeat(x.numpy(), m, 0).T
        year = np.repeat(np.arange(len(frequency)), rng.poisson(frequency))
        claims = rng.lognormal(mu[year], sigma[year])
        return np.bincount(year, np.clip(claims - 2, 0, 8), len(frequency)).reshape(-1, m)

    def conditional_mean(self, x):
        frequency, mu, sigma = x.T
        mean = np.exp(mu + sigma**2 / 2)
        return frequency * (_call(mean, sigma, 2) - _call(mean, sigma, 10))


class Annuities:
    """Thirty years of pensions to 20 lives, less their reserve, one scenario at a time."""

    years = np.arange(1, 31)

    def outer(self, n, generator):
        return numpy_rng(generator).normal([-4, 0.1, 0.03], [0.12, 0.006, 0.003], (n, 3))

    def inner(self, x, m, generator):
        rng = numpy_rng(generator)
        values = np.zeros((len(x), m))
        for i, (level, ageing, rate) in enumerate(x.numpy()):
            alive = np.full(m, 20)
            for year in self.years:
                alive = rng.binomial(alive, math.exp(-math.exp(level + ageing * year)))
                values[i] += alive * math.exp(-rate * year)
        return values - 220

    def conditional_mean(self, x):
        hazard = np.exp(x[:, :1] + x[:, 1:2] * self.years).cumsum(1)
        return 20 * np.exp(-hazard - x[:, 2:] * self.years).sum(1) - 220


class Queue:
    """The mean wait of the first 100 customers of one server, at uncertain rates."""

    customers = 100

    def outer(self, n, generator):
        return numpy_rng(generator).gamma(100, [0.007, 0.01], (n, 2))

    def inner(self, x, m, generator):
        rng = numpy_rng(generator)
        arrival, service = x.numpy().T[..., None]
        wait = np.zeros((len(x), m))
        total = np.zeros((len(x), m))
        for _ in range(self.customers - 1):
            work = rng.exponential(1 / service, wait.shape)
            wait = np.maximum(wait + work - rng.exponential(1 / arrival, wait.shape), 0)
            total += wait
        return total / self.customers

    def conditional_mean(self, x):
        return np.interp(x[:, 0] / x[:, 1], *self._found_ahead) / x[:, 1]

    @cached_property
    def _found_ahead(self):
        """The mean number that a customer finds, on a grid of loads, from their Markov chain."""
        loads = np.linspace(0.2, 2, 1801)
        stays = loads / (1 + loads)  # the chance that an arrival comes before the next departure
        chances = np.zeros((self.customers + 1, len(loads)))
        chances[0] = 1
        total = 0
        for _ in range(self.customers - 1):
            chances = np.roll(chances, 1, 0)
            for k in range(self.customers, 0, -1):
                chances[k - 1] += (1 - stays) * chances[k]
                chances[k] *= stays
            total += np.arange(self.customers + 1) @ chances
        return loads, total / self.customers


class Inventory:
    """A month's cost of a shop that fills up to 30 whenever it closes with 8 or fewer."""

    def outer(self, n, generator):
        return (
            torch.tensor([7.0, 10.0]) * (_normal(generator, n, 2) * torch.tensor([0.12, 0.1])).exp()
        )

    def inner(self, x, m, generator):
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

    def conditional_mean(self, x):
        rates, lost, held = self._totals
        return x[:, 1] * np.interp(x[:, 0], rates, lost) + 0.05 * np.interp(x[:, 0], rates, held)

    @cached_property
    def _totals(self):
        """The sales lost and the stock held, on a grid of rates, from the stock's Markov chain."""
        rates = np.linspace(3, 15, 1201)
        stock, demand = np.arange(31)[:, None], np.arange(80)
        left = np.maximum(stock - demand, 0)
        chance = stats.poisson.pmf(demand, rates[:, None])
        following = np.eye(31)[np.where(left <= 8, 30, left)]
        moves = np.einsum("rd,sdt->rst", chance, following)
        state = np.tile(np.eye(31)[30], (len(rates), 1))
        days = 0
        for _ in range(30):
            days = days + state
            state = np.einsum("rs,rst->rt", state, moves)
        lost, held = ((days @ each * chance).sum(1) for each in (left - stock + demand, left))
        return rates, lost, held


SIMULATORS = {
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


class LifeFund:
    """The with-profit fund of Boumezoued and others (arXiv 2510.18995). The scenario is S₁."""

    rate, volatility, share, payout = 0.05, 0.15, 0.85, 0.02

    def outer(self, n, generator):
        return (
            100 * (0.08 - self.volatility**2 / 2 + self.volatility * _normal(generator, n, 1)).exp()
        )

    def inner(self, x, m, generator):
        price = x.expand(-1, m)
        held, reserve = self._year(10.0, 1000.0, price, (price / 100).log(), self.payout)
        for year in range(2, 11):
            shock = _normal(generator, len(x), m)
            move = self.rate - self.volatility**2 / 2 + self.volatility * shock
            price = price * move.exp()
            held, reserve = self._year(held, reserve, price, move, self.payout if year < 10 else 1)
        return 1000 * (1 - self._annuity(10)) - math.exp(-9 * self.rate) * held * price

    def conditional_mean(self, x):
        price = torch.as_tensor(x[:, 0])
        held, reserve = self._year(10.0, 1000.0, price, (price / 100).log(), self.payout)
        return (1000 * (1 - self._annuity(10)) - held * price + reserve * self._annuity(9)).numpy()

    def _year(self, held, reserve, price, move, paid):
        reserve = reserve * (1 + (self.share * move).clamp_min(0))
        return held - paid * reserve / price, (1 - paid) * reserve

    def _annuity(self, years):
        """The value of the payouts from a reserve of 1."""
        e = (self.rate - self.volatility**2 / 2) / self.volatility
        bonus = self.share * self.volatility * (stats.norm.pdf(e) + e * ndtr(e))
        w = math.exp(-self.rate) * (1 + bonus)
        kept = [(1 - self.payout) ** (j - 1) * w**j for j in range(1, years + 1)]
        return self.payout * sum(kept[:-1]) + kept[-1]


class BarrierCalls:
    """The 30 calls of Liang, Luo and Zhang (INFORMS Journal on Computing, 2023.0118).

    The scenario is ten prices, and then their maxima.
    """

    step = 1 / 12 / 52
    root = torch.linalg.cholesky(0.04 * (0.3 + 0.7 * torch.eye(10, dtype=torch.float64)))

    def outer(self, n, generator):
        start = torch.full((n, 10), math.log(100), dtype=torch.float64)
        return torch.cat(self._advance(start, start, 0.08, 12, generator), 1).exp()

    def inner(self, x, m, generator):
        log, peak = x.log().repeat_interleave(m, 0).chunk(2, 1)
        log, peak = self._advance(log, peak, 0.05, 40, generator)
        calls = sum((log.exp() - strike).relu() for strike in (90, 100, 110))
        payoff = (calls * (peak < math.log(120))).sum(1).view(-1, m)
        return 125.46493 - math.exp(-0.05 * 40 * self.step) * payoff

    def conditional_mean(self, x):
        """The up-and-out call is a call spread less a digital, less its image in the barrier."""
        price, peak = x[..., None].chunk(2, 1)
        strikes, time = x.new_tensor([90, 100, 110]), 40 * self.step

        def below_barrier(price):
            def above(level):
                d = ((price / level).log() + (0.05 - 0.02) * time) / (0.2 * time**0.5)
                paid = strikes * math.exp(-0.05 * time) * torch.special.ndtr(d)
                return price * torch.special.ndtr(d + 0.2 * time**0.5) - paid

            return above(strikes) - above(120)

        image = (120 / price) ** (2 * 0.05 / 0.04 - 1) * below_barrier(120**2 / price)
        return 125.46493 - ((below_barrier(price) - image) * (peak < 120)).sum((1, 2))

    def _advance(self, log, peak, drift, steps, generator):
        for _ in range(steps):
            shocks = _normal(generator, *log.shape) @ self.root.T
            move = (drift - 0.02) * self.step + self.step**0.5 * shocks
            # The maximum of the Brownian bridge between two dates.
            uniform = torch.rand(log.shape, generator=generator, dtype=log.dtype)
            reach = (move + (move**2 - 0.08 * self.step * (1 - uniform).log()).sqrt()) / 2
            peak = torch.maximum(peak, log + reach)
            log = log + move
        return log, peak
