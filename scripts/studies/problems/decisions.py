"""Decision models whose values of information are known in closed form.

Each model takes a generator and a number of draws, and returns a ``Model``.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import integrate, stats


class Model(NamedTuple):
    """The arguments of ``tn.value_of_information``, and the true value of each row of its table."""

    parameters: np.ndarray
    arguments: dict[str, Any]
    truth: list[float]


def normal_gain(mean: float, deviation: float) -> float:
    """E max(Z, 0) − max(E Z, 0), for a normal Z."""
    z = abs(mean) / deviation
    return deviation * (stats.norm.pdf(z) - z * stats.norm.sf(z))


def mean_of_a_sample(parameters: np.ndarray, size: int, rng: Generator) -> np.ndarray:
    """The outcome of a study that measures the first parameter ``size`` times, with unit noise."""
    return rng.normal(parameters[:, 0], 1 / math.sqrt(size))


def successes(parameters: np.ndarray, size: int, rng: Generator) -> np.ndarray:
    """The outcome of a study of ``size`` patients, whose chance is the first parameter."""
    return rng.binomial(size, parameters[:, 0])


def two_decisions(mean: float, rng: Generator, n: int) -> Model:
    """The net benefits are 0 and p₀ − p₁, and five more parameters have no effect.

    With a ``mean`` of 1 for p₀, this is the example of the R package voi.
    """
    p = rng.normal([mean, *[0] * 6], [1, 2, *[1] * 5], (n, 7))
    arguments = {
        "net_benefit": np.column_stack([np.zeros(n), p[:, 0] - p[:, 1]]),
        "groups": [0, 1, [0, 1], 2, [2, 3, 4, 5, 6]],
        "study": mean_of_a_sample,
        "sizes": [10],
    }
    everything, first, second, study = (normal_gain(mean, s**0.5) for s in (5, 1, 4, 10 / 11))
    return Model(p, arguments, [everything, first, second, everything, 0, 0, study])


def four_tied(rng: Generator, n: int) -> Model:
    """Four equally good decisions. Each has a parameter of its own, and all share a large one."""
    p = rng.normal(size=(n, 6))
    arguments = {"net_benefit": p[:, :4] + 10 * p[:, 4:5], "groups": [0, 4]}
    largest = integrate.quad(lambda z: 4 * z * stats.norm.pdf(z) * stats.norm.cdf(z) ** 3, -9, 9)
    return Model(p, arguments, [largest[0], normal_gain(0, 1), 0])


def skewed(rng: Generator, n: int) -> Model:
    """A drug costs 1, and with a Beta(4, 6) chance gives a lognormal gain whose mean is 3."""
    chance = stats.beta(4, 6)
    gain = stats.lognorm(0.8, scale=3 * math.exp(-(0.8**2) / 2))
    p = np.column_stack([law.rvs(n, random_state=rng) for law in (chance, gain)])
    arguments = {
        "effects": np.column_stack([np.zeros(n), p.prod(1)]),
        "costs": np.tile([0, 1], (n, 1)),
        "wtp": 1,
        "groups": [0, 1],
        "study": successes,
        "sizes": [20],
    }

    def regret(q: float) -> float:
        """E max(1 − q · gain, 0), the expected regret of giving the drug if its chance is q."""
        z = (math.log(3 * q) + 0.8**2 / 2) / 0.8
        return stats.norm.cdf(0.8 - z) - 3 * q * stats.norm.cdf(-z)

    outcomes = np.arange(21)
    study = stats.betabinom(20, 4, 6).pmf(outcomes) @ (1 - 3 * (4 + outcomes) / 30).clip(0)
    truth = [chance.expect(regret), chance.expect(lambda q: 1 - 3 * q, ub=1 / 3), regret(0.4)]
    return Model(p, arguments, [*truth, study])


MODELS: dict[str, Callable[[Generator, int], Model]] = {
    "voi": partial(two_decisions, 1),
    "two tied": partial(two_decisions, 0),
    "four tied": four_tied,
    "skewed": skewed,
}
