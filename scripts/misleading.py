"""Problems that tempt a fit or a control into a confident wrong answer, with their true values."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from scipy import integrate, optimize, stats
from torch import Tensor

import torchnest as tn
from torchnest.simulators import numpy_rng


def _normal(generator: torch.Generator, *shape: int) -> Tensor:
    return torch.randn(*shape, generator=generator, dtype=torch.float64)


@dataclass(frozen=True)
class HiddenRegion:
    """X₀ + slope · (wᵀX − knot)⁺ + ε. No control is learnt, since ε has a generator of its own."""

    direction: tuple[float, ...]  # w for the inputs after X₀, of length 1
    slope: float
    knot: float

    def outer(self, n: int, generator: torch.Generator) -> Tensor:
        return _normal(generator, n, 1 + len(self.direction))

    def conditional_mean(self, x: Tensor) -> Tensor:
        return x[:, 0] + self.slope * (x[:, 1:] @ x.new_tensor(self.direction) - self.knot).relu()

    def inner(self, x: Tensor, m: int, generator: torch.Generator) -> Tensor:
        own = torch.Generator().manual_seed(int(torch.randint(2**62, (), generator=generator)))
        return self.conditional_mean(x)[:, None] + _normal(own, len(x), m)

    def shifts(self) -> tuple[np.ndarray, np.ndarray]:
        """The values of Z − X₀, and their probabilities."""
        edges = np.linspace(self.knot, 9, 4001)
        middles = (edges[1:] + edges[:-1]) / 2
        chances = np.diff(stats.norm.cdf(edges), prepend=0)
        return np.append(0, self.slope * (middles - self.knot)), chances

    def cvar(self, level: float) -> float:
        shifts, chances = self.shifts()

        def objective(v: float) -> float:  # Rockafellar and Uryasev's
            gap = shifts - v
            return v + chances @ (gap * stats.norm.cdf(gap) + stats.norm.pdf(gap)) / (1 - level)

        return optimize.minimize_scalar(objective, bounds=(0, 30), method="bounded").fun


class RareIndicators(HiddenRegion):
    """X₀ + 10 ΣDⱼ + ε, for 30 inputs Dⱼ that are each 1 with the chance 0.0003."""

    def __init__(self) -> None:
        super().__init__((1.0,) * 30, 10.0, 0.0)

    def outer(self, n: int, generator: torch.Generator) -> Tensor:
        defaults = torch.rand(n, 30, generator=generator, dtype=torch.float64) < 0.0003
        return torch.cat([_normal(generator, n, 1), defaults], 1)

    def shifts(self) -> tuple[np.ndarray, np.ndarray]:
        counts = np.arange(31)
        return 10.0 * counts, stats.binom.pmf(counts, 30, 0.0003)


class RareEvent:
    """X₀ + ε + 4000 e^(X₁/2), where the last term is paid in one inner sample in 2,000."""

    mean = 2 * math.exp(1 / 8)

    def outer(self, n: int, generator: torch.Generator) -> Tensor:
        return _normal(generator, n, 2)

    def inner(self, x: Tensor, m: int, generator: torch.Generator) -> Tensor:
        happens = torch.rand(len(x), m, generator=generator, dtype=x.dtype) < 1 / 2000
        return x[:, :1] + _normal(generator, len(x), m) + 4000 * (x[:, 1:] / 2).exp() * happens


@dataclass(frozen=True)
class MatchedPut:
    """A sold put, whose shocks are moment-matched over each ``"call"`` or each ``"row"``."""

    over: str

    def outer(self, n: int, generator: torch.Generator) -> Tensor:
        return 100 * (0.2 * _normal(generator, n, 1)).exp()

    def inner(self, x: Tensor, m: int, generator: torch.Generator) -> Tensor:
        e = _normal(generator, len(x), m)
        e = (e - e.mean()) / e.std() if self.over == "call" else e - e.mean(1, keepdim=True)
        return (100 - x * (0.4 * e - 0.08).exp()).relu()

    @staticmethod
    def var(deviation: float) -> float:
        """At 99%, for shocks of this deviation, by Black's formula."""
        s = 0.4 * deviation
        forward = 100 * math.exp(0.2 * stats.norm.ppf(0.01) - 0.08 + s**2 / 2)
        d = math.log(100 / forward) / s + s / 2
        return 100 * stats.norm.cdf(d) - forward * stats.norm.cdf(d - s)


class CappedClaim:
    """A lognormal claim, which is capped where hardly any sample reaches."""

    def outer(self, n: int, generator: torch.Generator) -> np.ndarray:
        return numpy_rng(generator).lognormal(0, 0.2, (n, 1))

    def inner(self, x: Tensor, m: int, generator: torch.Generator) -> np.ndarray:
        return numpy_rng(generator).lognormal(x.log().numpy(), 2, (len(x), m)).clip(max=3000)

    @staticmethod
    def var() -> float:
        law = stats.lognorm(2, scale=math.exp(0.2 * stats.norm.ppf(0.99)))
        return integrate.quad(law.sf, 0, 3000, limit=200)[0]


class SharedShock:
    """Most of the noise is each sample's own, and the rest is shared by all rows of a call."""

    def outer(self, n: int, generator: torch.Generator) -> Tensor:
        return _normal(generator, n, 1)

    def inner(self, x: Tensor, m: int, generator: torch.Generator) -> Tensor:
        return x + 3 * _normal(generator, len(x), m) + 0.4 * _normal(generator, m)


class HedgedBook:
    """X² − 1 + 15 (X + ε₁) ε₂, whose loud noise a control nearly all removes."""

    cvar = 2 * stats.norm.ppf(0.975) * stats.norm.pdf(stats.norm.ppf(0.975)) / 0.05  # at 95%

    def outer(self, n: int, generator: torch.Generator) -> Tensor:
        return _normal(generator, n, 1)

    def inner(self, x: Tensor, m: int, generator: torch.Generator) -> Tensor:
        first, second = _normal(generator, len(x), m), _normal(generator, len(x), m)
        return x**2 - 1 + 15 * (x + first) * second


Estimates = dict[str, tuple[tn.Estimate, float]]  # each with its true value


@dataclass(frozen=True)
class Run:
    """Called with a seed, it runs a simulator."""

    simulator: Any
    heads: dict[str, tuple[tn.Head, float]]
    settings: dict[str, Any] = field(default_factory=dict)

    def __call__(self, seed: int) -> Estimates:
        estimator = tn.NestedEstimator({k: head for k, (head, _) in self.heads.items()}, seed=seed)
        result = estimator.run(self.simulator, **{"budget": 10_000} | self.settings)
        return {name: (result[name], truth) for name, (_, truth) in self.heads.items()}


@dataclass(frozen=True)
class Fit:
    """Called with a seed, it fits 2,000 plain scenarios, and takes the CVaR over 100,000 others."""

    simulator: HiddenRegion
    m: int

    def __call__(self, seed: int) -> Estimates:
        generator = torch.Generator().manual_seed(seed)
        x, new = (self.simulator.outer(n, generator) for n in (2000, 100_000))
        estimator = tn.NestedEstimator({"cvar": tn.CVaR(0.99)}, seed=seed)
        estimator.fit(x, self.simulator.inner(x, self.m, generator))
        return {"cvar": (estimator.estimate(new)["cvar"], self.simulator.cvar(0.99))}


def resampled_posterior(seed: int) -> Estimates:
    """500 draws of two parameters, resampled to 1,000. The second is worth nothing."""
    rng = np.random.default_rng(seed)
    calibrated = rng.normal(size=(500, 2))[rng.integers(500, size=1000)]
    parameters = np.column_stack([calibrated, rng.normal(size=1000)])
    gain = 1000 * (parameters[:, 0] + parameters[:, 2] / 2)
    table = tn.value_of_information(parameters, np.column_stack([0 * gain, gain]), seed=seed)
    truths = 1000 * stats.norm.pdf(0) * np.array([1.25**0.5, 1, 0, 0.5])
    return {row.label: (row, truth) for row, truth in zip(table, truths, strict=True)}


def paths_at_dates(seed: int) -> Estimates:
    """2,000 Brownian paths at 19 dates, each with the loss at its end, W(1) + W(1)² / 4."""
    rng = np.random.default_rng(seed)
    w = rng.normal(0, 20**-0.5, (2000, 20)).cumsum(1)
    time = np.tile(np.arange(1, 20) / 20, 2000)
    x = np.column_stack([time, w[:, :19].ravel()])
    y = (w[:, 19] + w[:, 19] ** 2 / 4).repeat(19)
    estimator = tn.NestedEstimator({"mean": tn.Mean(), "var": tn.VaR(0.95)}, seed=seed)
    estimator.fit(x, y, clusters=np.arange(2000).repeat(19))
    found = {}
    for t in (0.1, 0.5, 0.9):
        result = estimator.estimate(weights=time == t)
        high = t**0.5 * stats.norm.ppf(0.95)
        found[f"mean at {t}"] = result["mean"], 0.25
        found[f"var at {t}"] = result["var"], high + (high**2 + 1 - t) / 4
    return found


def _cvar(simulator: HiddenRegion, level: float, **settings: Any) -> Run:
    return Run(simulator, {"cvar": (tn.CVaR(level), simulator.cvar(level))}, settings)


_FIRST = (-1.0, 0.0, 0.0, 0.0)
SPREAD = HiddenRegion(tuple((-1) ** i / 19**0.5 for i in range(19)), 10, 2.3)

CASES: dict[str, Callable[[int], Estimates]] = {
    "rare indicators": _cvar(RareIndicators(), 0.99),
    "a region, with a tolerance": _cvar(
        HiddenRegion(_FIRST, 20, 2.65), 0.99, budget=100_000, tolerance=0.05
    ),
    "a remote region": _cvar(HiddenRegion(_FIRST, 20, 3.1), 0.999),
    "an option on a spread": _cvar(SPREAD, 0.99),
    "a rare inner event": Run(RareEvent(), {"mean": (tn.Mean(), RareEvent.mean)}),
    "shocks matched over a call": Run(
        MatchedPut("call"), {"var": (tn.VaR(0.99), MatchedPut.var(1))}
    ),
    "shocks matched over a row": Run(
        MatchedPut("row"), {"var": (tn.VaR(0.99), MatchedPut.var(0.8**0.5))}, {"inner": 5}
    ),
    "a capped claim": Run(CappedClaim(), {"var": (tn.VaR(0.99), CappedClaim.var())}),
    "a shared shock": Run(SharedShock(), {"mean": (tn.Mean(), 0.0)}),
    "a hedged book": Run(
        HedgedBook(), {"cvar": (tn.CVaR(0.95), HedgedBook.cvar), "quadratic": (tn.Quadratic(), 2.0)}
    ),
    "fit: rare indicators": Fit(RareIndicators(), 5),
    "fit: an option on a spread": Fit(SPREAD, 5),
    "fit: the same, one inner sample": Fit(SPREAD, 1),
    "a resampled posterior": resampled_posterior,
    "paths at dates": paths_at_dates,
}
