"""Whether the 95% intervals of ``estimator.model`` hold E[Y | X] at new scenarios.

The problems are those of the calibration study. Each gives one coverage, the share of its new
scenarios whose true value lies in the interval. The table has the mean over the problems and its
standard error, and the coverage that a tenth of the problems fall below.

auto  the default method
krr   the published method, on at most 500 scenarios of each problem
"""

import argparse
from functools import partial

import numpy as np
import torch
from scipy import stats

import torchnest as tn
from studies.harness.runner import (
    Row,
    add_name_argument,
    add_runner_arguments,
    chosen_names,
    open_runner,
)
from studies.problems.generated import SHAPES, RandomProblem

NEW_SCENARIOS = 2000
METHODS = "auto", "krr"
KRR_SCENARIOS = 500


def trial(method: str, seed: int) -> Row:
    """The kinds of a seed's problem, and the coverage of its intervals in percent."""
    problem = RandomProblem(seed)
    generator = torch.Generator().manual_seed(seed)
    x = problem.outer(min(problem.n, KRR_SCENARIOS) if method == "krr" else problem.n, generator)
    y = problem.inner(x, problem.m, generator)
    new = problem.outer(NEW_SCENARIOS, generator)
    estimator = tn.NestedEstimator({"mean": tn.Mean()}, method=method, seed=seed).fit(x, y)
    posterior = estimator.model.posterior(new)
    error = posterior.mean[:, 0] - problem.conditional_mean(new)
    holds = error.abs() <= stats.norm.ppf(0.975) * posterior.variance[:, 0].sqrt()
    inner = "one" if problem.m == 1 else "several"
    return {"f": problem.kinds["f"], "inner": inner, "coverage": 100 * holds.double().mean().item()}


def summary(trials: list[Row]) -> list[Row]:
    """A row for all problems, for each shape of f, and for one or several inner samples."""
    groups = {"all": trials}
    groups |= {f"{shape} f": [each for each in trials if each["f"] == shape] for shape in SHAPES}
    groups["m = 1"] = [each for each in trials if each["inner"] == "one"]
    groups["m > 1"] = [each for each in trials if each["inner"] == "several"]
    rows = []
    for name, group in groups.items():
        coverage = [each["coverage"] for each in group]
        if len(coverage) > 1:
            row = {"group": name, "problems": len(coverage), "coverage": np.mean(coverage)}
            row["coverage_stderr"] = stats.sem(coverage)
            rows.append(row | {"lowest_decile": np.quantile(coverage, 0.1)})
    return rows


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_name_argument(parser, METHODS)
    add_runner_arguments(parser)
    parser.add_argument("--first", type=int, default=500_000, help="the first seed")
    parser.add_argument("--problems", type=int, default=200, help="how many to draw")


def main(options: argparse.Namespace) -> None:
    with open_runner(options) as runner:
        for method in chosen_names(options, METHODS):
            seeds = range(options.first, options.first + options.problems)
            trials = runner.map(f"posterior-{method}", partial(trial, method), seeds)
            runner.write_table(f"posterior-{method}", summary(trials))
