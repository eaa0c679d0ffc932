#!/usr/bin/env python
"""Whether the intervals of the value of information hold, on models whose answers are known.

The first model is the example of R's voi. Seeds below 1,000 are for development, the others for
reports.
"""

import math
import warnings
from functools import partial

import numpy as np
import studies
from scipy import integrate, stats

import torchnest as tn


def normal_gain(mean: float, deviation: float) -> float:
    """E max(Z, 0) − max(E Z, 0), for a normal Z."""
    z = abs(mean) / deviation
    return deviation * (stats.norm.pdf(z) - z * stats.norm.sf(z))


def mean_of_a_sample(parameters, size, rng):
    return rng.normal(parameters[:, 0], 1 / math.sqrt(size))


def successes(parameters, size, rng):
    return rng.binomial(size, parameters[:, 0])


def two_decisions(mean, rng, n):
    """The net benefits are 0 and p₀ − p₁, and five more parameters do nothing."""
    p = rng.normal([mean, *[0] * 6], [1, 2, *[1] * 5], (n, 7))
    arguments = {"groups": [0, 1, [0, 1], 2, [2, 3, 4, 5, 6]], "study": mean_of_a_sample}
    arguments |= {"net_benefit": np.column_stack([np.zeros(n), p[:, 0] - p[:, 1]]), "sizes": [10]}
    everything, first, second, study = (normal_gain(mean, s**0.5) for s in (5, 1, 4, 10 / 11))
    return p, arguments, [everything, first, second, everything, 0, 0, study]


def four_tied(rng, n):
    """Each has a parameter of its own, and all share a large noise."""
    p = rng.normal(size=(n, 6))
    arguments = {"net_benefit": p[:, :4] + 10 * p[:, 4:5], "groups": [0, 4]}
    largest = integrate.quad(lambda z: 4 * z * stats.norm.pdf(z) * stats.norm.cdf(z) ** 3, -9, 9)
    return p, arguments, [largest[0], normal_gain(0, 1), 0]


def skewed(rng, n):
    """A drug costs 1, and with a Beta(4, 6) chance gives a lognormal gain whose mean is 3."""
    chance = stats.beta(4, 6)
    gain = stats.lognorm(0.8, scale=3 * math.exp(-(0.8**2) / 2))
    p = np.column_stack([law.rvs(n, random_state=rng) for law in (chance, gain)])
    arguments = {"effects": np.column_stack([np.zeros(n), p.prod(1)]), "wtp": 1}
    arguments |= {"costs": np.tile([0, 1], (n, 1)), "groups": [0, 1]}

    def regret(q):  # E max(1 − q · gain, 0)
        z = (math.log(3 * q) + 0.8**2 / 2) / 0.8
        return stats.norm.cdf(0.8 - z) - 3 * q * stats.norm.cdf(-z)

    outcomes = np.arange(21)
    study = stats.betabinom(20, 4, 6).pmf(outcomes) @ (1 - 3 * (4 + outcomes) / 30).clip(0)
    truth = [chance.expect(regret), chance.expect(lambda q: 1 - 3 * q, ub=1 / 3), regret(0.4)]
    return p, arguments | {"study": successes, "sizes": [20]}, [*truth, study]


MODELS = {
    "voi": partial(two_decisions, 1),
    "two tied": partial(two_decisions, 0),
    "four tied": four_tied,
    "skewed": skewed,
}


def trial(name: str, n: int, seed: int) -> dict[str, list]:
    """For each row: its true value, its error, whether its interval held, and its stderr."""
    parameters, arguments, truth = MODELS[name](np.random.default_rng(seed), n)
    with warnings.catch_warnings(action="ignore"):
        table = tn.value_of_information(parameters, **arguments, seed=seed)
    found = {}
    for row, true in zip(table, truth, strict=True):
        low, high = row.interval
        found[row.label] = [true, row.value - true, float(low <= true <= high), row.stderr]
    return found


def coverage(study: studies.Study, name: str, n: int, seeds: range) -> list[dict]:
    found = study.kept(f"information {name} {n}", partial(trial, name, n), seeds)
    rows = []
    for label in found[0]:
        true, error, held, stderr = np.array([each[label] for each in found]).T
        row = {"model": name, "draws": n, "row": label, "true": true[0], "bias": error.mean()}
        row |= {"rmse": (error**2).mean() ** 0.5, "stderr": stderr.mean()}
        rows.append(row | {"coverage": 100 * held.mean(), "coverage_stderr": 100 * stats.sem(held)})
    return rows


def main() -> None:
    parser = studies.parser(__doc__, list(MODELS))
    parser.add_argument("--first", type=int, default=1000, help="the first seed")
    parser.add_argument("--replications", type=int, default=200)
    parser.add_argument("--draws", type=int, default=2000)
    options = parser.parse_args()
    seeds = range(options.first, options.first + options.replications)
    names = MODELS if options.name == "all" else [options.name]
    with studies.open_study(options) as study:
        rows = [row for name in names for row in coverage(study, name, options.draws, seeds)]
        study.table("information", rows)


if __name__ == "__main__":
    main()
