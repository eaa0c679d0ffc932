"""What each heuristic of the default earns: the same samples are fitted with and without it.

random    every heuristic, on problems that are drawn at random
targeted  each heuristic, on the problems that it is made for
run       the heuristics of a run, on both kinds of problem; these runs share only their seeds

The table compares the method without a heuristic to the default, so an error ratio above 1 or a
fall in coverage is what the heuristic earns. The results decide what the default contains, so the
study uses development seeds.
"""

import argparse
import copy
import math
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from functools import cache, partial
from typing import Any
from unittest import mock

import numpy as np
import torch
from torch import Tensor

import torchnest as tn
from studies import calibration, misleading, problems
from studies.harness import coverage
from studies.harness.runner import (
    Row,
    Runner,
    add_name_argument,
    add_runner_arguments,
    chosen_names,
    open_runner,
)
from studies.problems import Problem
from studies.problems.generated import RandomProblem
from studies.problems.targeted import TARGETED
from torchnest.auto.rank import solve

NEW_SCENARIOS = 2**13
TRUE_SCENARIOS = 2**20
TARGETED_RUNS = 30
TARGETED_HEADS = {"var": tn.VaR(0.98), "cvar": tn.CVaR(0.98), "quadratic": tn.Quadratic()}
BUDGET = 10_000
RANDOM_RUNS = 60  # A run takes far longer than a fit.
TARGETED_BY_RUNS = {
    "a remote region": ("rare scenarios",),
    "an option on a spread": ("repeats", "near surprises"),
    "too fine": ("roughness of the pilot",),
    "a hedged book": ("network",),
}
_ZERO = (1e-9, 1e-9)  # a range of prior scales that holds its coefficients at 0

# What to replace in the package to turn each heuristic off. The first ones change the model.
OF_THE_MODEL: dict[str, dict[str, Any]] = {
    "warp": {"models.constants.HEAVY_DEVIATION": math.inf},
    "common features": {"models.constants.LEAST_INPUTS_TO_POOL": math.inf},
    "relevance": {"models.constants.RELEVANCE_DOF": 1e9},
    "variance prior": {"models.constants.VARIANCE_PRIOR": 0.0},
    "noise model": {"auto.constants.NOISE_LEAST_ROWS": math.inf},
    "skewness test": {"auto.constants.SKEW_CORRELATION": math.inf},
    "weights check": {"auto.noise._keeps_signal": lambda *_: True},
    "interaction guess": {"auto.constants.INTERACTION_THRESHOLD": 1e9},
    "stretching": {"auto.constants.STRETCHES": 0},
    "rotation": {"auto.constants.ROTATION_PENALTY": math.inf},
    "head scores": {"auto.choice.clear_winner": lambda _, best, __: best},
    "full-rank check": {"auto.method.solve_or_drop": lambda a, p, c, _, rank: solve(a, p, c, rank)},
}
# These change only the posterior, which a copy of a fitted estimator makes anew.
OF_THE_POSTERIOR: dict[str, dict[str, Any]] = {
    "calibration": {
        "auto.constants.CALIBRATION_SCALES": _ZERO,
        "auto.constants.CALIBRATION_FLOOR": 0.0,
        "auto.constants.CONVEXITY_SCALES": _ZERO,
    },
    "convexity": {"auto.constants.CONVEXITY_SCALES": _ZERO},
    "calibration floor": {"auto.constants.CALIBRATION_FLOOR": 0.0},
    "pooled variance": {
        "auto.posterior.bins.Bins.pooled_variance": lambda bins, squares: bins.mean(squares)
    },
    "jitter": {"auto.constants.POSITION_JITTER": 0.0},
    "strata": {"auto.constants.STRATA_ROUGHNESS": math.inf},
    "donor resampling": {
        "auto.posterior.donors.Donors.resampled_rows": lambda donors, at, *_: donors.rows(at)
    },
    "surprises": {"auto.constants.MOST_SURPRISES": 0},
}
OF_A_RUN: dict[str, dict[str, Any]] = {
    "rare scenarios": {
        "plans.constants.ROUND_ENDS": (0.37, 0.37, 0.62, 1.0),
        "plans.constants.RARE_SHARE": 1e-9,
    },
    "repeats": {"plans.constants.REPEAT_SHARE": 0.0},
    "near surprises": {"plans.constants.NEAR_SHARE": 0.0},
    "roughness of the pilot": {"plans.constants.ROUGH_SHARE": math.inf},
    "network": {"controls.constants.NETWORK_SCORES": 0},
}
WITHOUT = OF_THE_MODEL | OF_THE_POSTERIOR | OF_A_RUN
DEFAULT = "default"


@contextmanager
def without(heuristic: str) -> Iterator[None]:
    with ExitStack() as patches:
        for name, replacement in WITHOUT[heuristic].items():
            patches.enter_context(mock.patch(f"torchnest.{name}", replacement))
        yield


def results(
    heads: dict[str, tn.Head], x: Tensor, y: Tensor, new: Tensor, seed: int, names: Iterable[str]
) -> dict[str, dict[str, tn.Result]]:
    """The results of the default, and of the method without each of the named heuristics."""

    def fitted() -> tn.NestedEstimator:
        return tn.NestedEstimator(heads, seed=seed).fit(x, y)

    def estimates(estimator: tn.NestedEstimator) -> dict[str, tn.Result]:
        return {"fitted": estimator.estimate(), "new": estimator.estimate(new)}

    default = fitted()
    by_name = {DEFAULT: estimates(default)}
    for name in names:
        with without(name):
            by_name[name] = estimates(fitted() if name in OF_THE_MODEL else copy.deepcopy(default))
    return by_name


def _on_random(seed: int) -> dict[str, list[Row]]:
    problem = RandomProblem(seed)
    generator = torch.Generator().manual_seed(seed)
    x = problem.outer(problem.n, generator)
    y = problem.inner(x, problem.m, generator)
    new = problem.outer(NEW_SCENARIOS, generator)
    truth = calibration.true_values(TRUE_SCENARIOS, seed)
    by_name = results(problem.heads, x, y, new, seed, OF_THE_MODEL | OF_THE_POSTERIOR)
    labels = calibration.labels(problem)
    return {name: calibration.records(labels, truth, each) for name, each in by_name.items()}


@cache
def _targeted_truth(name: str) -> dict[str, Row]:
    problem, rng = TARGETED[name], np.random.default_rng(2**31 - 1)
    z = torch.from_numpy(problem.f(problem.inputs(rng, (TRUE_SCENARIOS, problem.shape[1]))))
    return {k: {"value": head(z).item(), "ill_posed": ""} for k, head in TARGETED_HEADS.items()}


def _on_targeted(name: str, seed: int) -> dict[str, list[Row]]:
    problem, rng = TARGETED[name], np.random.default_rng(seed)
    n, d, m = problem.shape
    x, new = problem.inputs(rng, (n, d)), problem.inputs(rng, (NEW_SCENARIOS, d))
    y = problem.inner(rng, x, problem.f(x)[:, None].repeat(m, 1))
    tensors = torch.from_numpy(x), torch.from_numpy(y), torch.from_numpy(new)
    by_name = results(TARGETED_HEADS, *tensors, seed, problem.heuristics)
    truth = _targeted_truth(name)
    return {k: calibration.records({"seed": seed}, truth, each) for k, each in by_name.items()}


def _runs(problem: Problem, budget: int, seed: int, names: Iterable[str]) -> dict[str, tn.Result]:
    """The result of the default run, and of that without each of the named heuristics."""
    by_name = {}
    for name in (DEFAULT, *names):
        with nullcontext() if name == DEFAULT else without(name):
            estimator = tn.NestedEstimator(problem.heads, seed=seed)
            by_name[name] = estimator.run(problem.simulator, budget)
    return by_name


def _run_on_random(seed: int) -> dict[str, list[Row]]:
    problem = RandomProblem(seed)
    truth = calibration.true_values(TRUE_SCENARIOS, seed)
    budget = min(problem.n * problem.m, BUDGET)
    by_name = _runs(Problem(problem, problem.heads, {}), budget, seed, OF_A_RUN)
    labels = calibration.labels(problem)
    return {k: calibration.records(labels, truth, {"run": each}) for k, each in by_name.items()}


@cache
def _problem_of_a_run(name: str) -> Problem:
    if name in problems.TOYS:
        return problems.toy(name)
    case = misleading.CASES[name]
    assert isinstance(case, misleading.RunCase)
    heads, truth = ({k: pair[j] for k, pair in case.heads.items()} for j in range(2))
    return Problem(case.simulator, heads, truth)  # type: ignore[arg-type]


def _run_on_targeted(name: str, seed: int) -> dict[str, list[Row]]:
    problem = _problem_of_a_run(name)
    truth = {k: {"value": value, "ill_posed": ""} for k, value in problem.truth.items()}
    by_name = _runs(problem, BUDGET, seed, TARGETED_BY_RUNS[name])
    return {k: calibration.records({"seed": seed}, truth, {"run": r}) for k, r in by_name.items()}


def _rows(on: str, by_seed: list[dict[str, list[Row]]]) -> list[Row]:
    joined = {name: [record for each in by_seed for record in each[name]] for name in by_seed[0]}
    default = joined.pop(DEFAULT)
    return [
        {"heuristic": name, "on": on} | row
        for name, records in joined.items()
        for row in coverage.comparison(records, default)
    ]


def random(runner: Runner, count: int) -> list[Row]:
    return _rows("random problems", runner.map("ablation-random", _on_random, range(count)))


def targeted(runner: Runner, count: int) -> list[Row]:
    seeds = range(min(count, TARGETED_RUNS))
    return [
        row
        for name in TARGETED
        for row in _rows(name, runner.map(f"ablation-{name}", partial(_on_targeted, name), seeds))
    ]


def run(runner: Runner, count: int) -> list[Row]:
    seeds = range(min(count, RANDOM_RUNS))
    rows = _rows("random problems", runner.map("ablation-run", _run_on_random, seeds))
    for name in TARGETED_BY_RUNS:
        seeds = range(min(count, TARGETED_RUNS // 2))
        rows += _rows(name, runner.map(f"ablation-{name}", partial(_run_on_targeted, name), seeds))
    return rows


STUDIES = {"random": random, "targeted": targeted, "run": run}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_name_argument(parser, STUDIES)
    add_runner_arguments(parser)
    parser.add_argument("--problems", type=int, default=200, help="how many to draw at random")


def main(options: argparse.Namespace) -> None:
    with open_runner(options) as runner:
        for name in chosen_names(options, STUDIES):
            runner.write_table(f"ablation-{name}", STUDIES[name](runner, options.problems))
