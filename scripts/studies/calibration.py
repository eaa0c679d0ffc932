"""Whether the default method's error bars hold, on problems drawn at random.

fit        each problem is fitted once, and estimated over its own scenarios and over new ones
run        it is given to ``run``, with a budget of n × m
tolerance  it is run until the VaR and the CVaR are good to 2%
table      it is run as a function on a table of scenarios

Development uses the seeds below 100,000, so that no default is fitted to a reported figure.
"""

import argparse
from collections.abc import Callable
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path

import torch

import torchnest as tn
from studies.harness import coverage
from studies.harness.runner import (
    Row,
    Runner,
    add_name_argument,
    add_runner_arguments,
    cached,
    chosen_names,
    open_runner,
)
from studies.problems.generated import RandomProblem

NEW_SCENARIOS = 2**15
TOLERANCE = 0.02
CAP = 12_000  # the budget of a run to a tolerance, and the largest budget of a run on a table
TABLES = {"small table": 0.1, "medium table": 1, "large table": 10}  # rows, as multiples of n
LEAST_SCENARIOS = 5  # the estimator refuses a table with fewer distinct scenarios
TAIL_HEADS = "var", "cvar"  # a run that is asked for these alone focuses the most


def _fitted(problem: RandomProblem) -> dict[str, tn.Result]:
    generator = torch.Generator().manual_seed(problem.seed)
    x = problem.outer(problem.n, generator)
    y = problem.inner(x, problem.m, generator)
    new = problem.outer(NEW_SCENARIOS, generator)
    estimator = tn.NestedEstimator(problem.heads, seed=problem.seed).fit(x, y)
    return {"fitted": estimator.estimate(), "new": estimator.estimate(new)}


def _run(problem: RandomProblem) -> dict[str, tn.Result]:
    estimator = tn.NestedEstimator(problem.heads, seed=problem.seed)
    return {"run": estimator.run(problem, problem.n * problem.m)}


def _run_to_tolerance(problem: RandomProblem) -> dict[str, tn.Result]:
    estimator = tn.NestedEstimator(problem.heads, seed=problem.seed)
    result = estimator.run(problem, CAP, tolerance=TOLERANCE)
    return {"stopped" if result.spent < 0.9 * CAP else "capped": result}


def _table(problem: RandomProblem) -> tuple[str, torch.Tensor]:
    size = list(TABLES)[problem.seed % len(TABLES)]
    generator = torch.Generator().manual_seed(problem.seed)
    return size, problem.outer(round(TABLES[size] * problem.n), generator)


def _run_on_table(problem: RandomProblem) -> dict[str, tn.Result]:
    size, table = _table(problem)
    if len(table.unique(dim=0)) < LEAST_SCENARIOS:
        return {}
    simulator = tn.simulators.from_function(problem.sample, table)
    estimator = tn.NestedEstimator(problem.heads, seed=problem.seed)
    return {size: estimator.run(simulator, min(problem.n * problem.m, CAP))}


@dataclass(frozen=True)
class Design:
    """One way to estimate the heads of a problem.

    Attributes:
        estimate: Returns a problem's results, under the labels of the table's "scenarios" rows.
        problems: How many problems the study draws.
        heads: The names of the heads to estimate, or None for all of the problem's.
        true_scenarios: The scenarios behind the true values. The errors of a run are smaller than
            those of a fit, so its true values need more.
    """

    estimate: Callable[[RandomProblem], dict[str, tn.Result]]
    problems: int
    heads: tuple[str, ...] | None = None
    true_scenarios: int = 2**20


DESIGNS = {
    "fit": Design(_fitted, 1000),
    "run": Design(_run, 500, true_scenarios=2**22),
    "tolerance": Design(_run_to_tolerance, 120, TAIL_HEADS, 2**22),
    "table": Design(_run_on_table, 120),
}


def labels(problem: RandomProblem) -> Row:
    """The sizes and kinds of a problem, by which a table groups its records."""
    sizes = {"seed": problem.seed, "n": problem.n, "m": problem.m, "d": problem.d}
    noise = {"noise_to_signal": problem.noise_to_signal, "growing": problem.growing}
    return sizes | problem.kinds | noise


def records(labels: Row, truth: dict[str, Row], results: dict[str, tn.Result]) -> list[Row]:
    """One record for each head and each set of scenarios."""
    return [
        labels
        | {"scenarios": scenarios, "head": name}
        | {"truth": truth[name]["value"], "ill": truth[name]["ill_posed"]}
        | {"value": estimate.value, "stderr": estimate.stderr}
        | {"low": estimate.interval[0], "high": estimate.interval[1]}
        | {"warnings": warnings_for(name, result)}
        for scenarios, result in results.items()
        for name, estimate in result.items()
    ]


def warnings_for(name: str, result: tn.Result) -> list[str]:
    """The warnings that a user would see who had asked for this head alone."""
    others = tuple(f"{other}:" for other in result if other != name)
    if name == "mean":  # The mean needs no fit, so by itself it never gets this warning.
        others += ("the samples show no signal",)
    return [text for text in result.diagnostics.warnings if not text.startswith(others)]


def solve(truths: Path, design: Design, seed: int) -> list[Row]:
    """The records of a seed's problem. Its true values are stored in ``truths``, for reuse."""
    problem = RandomProblem(seed)
    truth = cached(truths, partial(true_values, design.true_scenarios), seed)
    if design.estimate is _run_on_table:  # Then the true value is the head of that very table.
        z = problem.conditional_mean(_table(problem)[1])
        truth = {k: truth[k] | {"value": head(z).item()} for k, head in problem.heads.items()}
    problem.heads = {name: problem.heads[name] for name in design.heads or problem.heads}
    return records(labels(problem), truth, design.estimate(problem))


def true_values(scenarios: int, seed: int) -> dict[str, Row]:
    return {name: asdict(each) for name, each in RandomProblem(seed).truth(scenarios).items()}


def calibrate(runner: Runner, name: str, seeds: range) -> None:
    """Write the table of a design."""
    design = DESIGNS[name]
    truths = runner.folder(f"truth_{design.true_scenarios}")
    label = f"calibration-{name}"
    by_seed = runner.map(label, partial(solve, truths, design), seeds)
    rows = coverage.rows([record for each in by_seed for record in each])
    runner.write_table(label, [{"design": name} | row for row in rows])


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_name_argument(parser, DESIGNS)
    add_runner_arguments(parser)
    parser.add_argument("--first", type=int, default=500_000, help="the first seed")
    parser.add_argument("--problems", type=int, help="in place of the design's own number")


def main(options: argparse.Namespace) -> None:
    with open_runner(options) as runner:
        for name in chosen_names(options, DESIGNS):
            count = options.problems or DESIGNS[name].problems
            calibrate(runner, name, range(options.first, options.first + count))
