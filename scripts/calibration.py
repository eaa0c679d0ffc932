#!/usr/bin/env python
"""Whether the default method's error bars hold, on problems drawn at random.

fit        each problem is fitted once, and estimated over its own scenarios and over new ones
tails      the same for the VaR and the CVaR alone
run        it is given to ``run``, with a budget of n × m
tolerance  it is run until the VaR and the CVaR are good to 2%
table      it is run as a function on a table of scenarios

Seeds below 100,000 are for development, the others for reports.
"""

import math
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from types import ModuleType
from unittest import mock

import calibration_report
import studies
import torch
from random_problems import Problem

import torchnest as tn
from torchnest.auto import constants
from torchnest.models import constants as model_constants

NEW_SCENARIOS = 2**15
TOLERANCE = 0.02
CAP = 12_000  # the budget of a run to a tolerance, and the most of one on a table
TABLES = {"small table": 0.1, "medium table": 1, "large table": 10}  # their rows, over n
LEAST_SCENARIOS = 5  # a table of fewer distinct ones is refused
TAIL_HEADS = "var", "cvar"  # a run that is asked for these alone focuses the most

# The constants of the default method that turn each heuristic off.
WITHOUT = {
    "warp": {"HEAVY_DEVIATION": math.inf},
    "common-features": {"LEAST_INPUTS_TO_POOL": math.inf},
    "noise-model": {"NOISE_LEAST_ROWS": math.inf},
    "skew-test": {"SKEW_CORRELATION": math.inf},
    "weights-check": {"WEIGHTED_LOSS_STDERRS": math.inf, "WEIGHTED_SIGNAL": -math.inf},
    "relevance": {"RELEVANCE_DOF": 1e9},
    "variance-prior": {"VARIANCE_PRIOR": 0.0},
    "interaction-guess": {"INTERACTION_MARGIN": 1e9},
    "stretching": {"STRETCHES": 0},
    "head-scores": {"CLEAR_STDERRS": math.inf},
    "link": {
        "CALIBRATION_SCALES": (1e-9, 1e-9),
        "CALIBRATION_FLOOR": 0.0,
        "CONVEXITY_SCALES": (1e-9, 1e-9),
    },
    "convexity": {"CONVEXITY_SCALES": (1e-9, 1e-9)},
    "link-floor": {"CALIBRATION_FLOOR": 0.0},
    "link-slope": {"SLOPE_RANGE": (1.0, 1.0)},
    "strata": {"STRATA_ROUGHNESS": math.inf},
}


def _fitted(problem: Problem) -> dict[str, tn.Result]:
    generator = torch.Generator().manual_seed(problem.seed)
    x = problem.outer(problem.n, generator)
    y = problem.inner(x, problem.m, generator)
    new = problem.outer(NEW_SCENARIOS, generator)
    estimator = tn.NestedEstimator(problem.heads, seed=problem.seed).fit(x, y)
    return {"fitted": estimator.estimate(), "new": estimator.estimate(new)}


def _run(problem: Problem) -> dict[str, tn.Result]:
    estimator = tn.NestedEstimator(problem.heads, seed=problem.seed)
    return {"run": estimator.run(problem, problem.n * problem.m)}


def _run_to_tolerance(problem: Problem) -> dict[str, tn.Result]:
    estimator = tn.NestedEstimator(problem.heads, seed=problem.seed)
    result = estimator.run(problem, CAP, tolerance=TOLERANCE)
    return {"stopped" if result.spent < 0.9 * CAP else "capped": result}


def _table(problem: Problem) -> tuple[str, torch.Tensor]:
    size = list(TABLES)[problem.seed % len(TABLES)]
    generator = torch.Generator().manual_seed(problem.seed)
    return size, problem.outer(round(TABLES[size] * problem.n), generator)


def _run_on_table(problem: Problem) -> dict[str, tn.Result]:
    size, table = _table(problem)
    if len(table.unique(dim=0)) < LEAST_SCENARIOS:
        return {}
    simulator = tn.simulators.from_function(problem.sample, table)
    estimator = tn.NestedEstimator(problem.heads, seed=problem.seed)
    return {size: estimator.run(simulator, min(problem.n * problem.m, CAP))}


@dataclass(frozen=True)
class Design:
    estimate: Callable[[Problem], dict[str, tn.Result]]
    problems: int
    heads: tuple[str, ...] | None = None  # by default all six
    true_scenarios: int = 2**20  # a run's errors are smaller, so its truth needs more


DESIGNS = {
    "fit": Design(_fitted, 3000),
    "tails": Design(_fitted, 500, TAIL_HEADS),
    "run": Design(_run, 500, true_scenarios=2**22),
    "tolerance": Design(_run_to_tolerance, 500, TAIL_HEADS, 2**22),
    "table": Design(_run_on_table, 300),
}


def records(problem: Problem, truth: dict[str, dict], design: Design) -> list[dict]:
    """One record for each head and each set of scenarios."""
    with warnings.catch_warnings(action="ignore"):
        results = design.estimate(problem)

    labels = {"seed": problem.seed, "n": problem.n, "m": problem.m, "d": problem.d}
    labels |= problem.kinds | {"loudness": problem.loudness, "growing": problem.growing}
    return [
        labels
        | {"scenarios": scenarios, "head": name}
        | {"truth": truth[name]["value"], "ill": truth[name]["ill_posed"]}
        | {"value": found.value, "stderr": found.stderr}
        | {"low": found.interval[0], "high": found.interval[1]}
        | {"warnings": warnings_for(name, result)}
        for scenarios, result in results.items()
        for name, found in result.items()
    ]


def warnings_for(name: str, result: tn.Result) -> list[str]:
    """Those that a user who asked for this head alone would see."""
    others = tuple(f"{other}:" for other in result if other != name)
    if name == "mean":  # which alone is not warned of this
        others += ("the samples show no signal",)
    return [text for text in result.diagnostics.warnings if not text.startswith(others)]


def solve(out: Path, design: Design, without: str | None, seed: int) -> list[dict]:
    """A problem's records. Its true values are kept in ``out``, for the other designs."""
    problem, scenarios = Problem(seed), design.true_scenarios
    truth = studies.kept(out / "runs" / f"truth_{scenarios}", partial(_truth, scenarios), seed)
    if design.estimate is _run_on_table:
        z = problem.conditional_mean(_table(problem)[1])
        truth = {k: truth[k] | {"value": head(z).item()} for k, head in problem.heads.items()}
    problem.heads = {name: problem.heads[name] for name in design.heads or problem.heads}
    with ExitStack() as patches:
        for name, off in WITHOUT[without].items() if without else ():
            patches.enter_context(mock.patch.object(home_of(name), name, off))
        return records(problem, truth, design)


def home_of(constant: str) -> ModuleType:
    return constants if hasattr(constants, constant) else model_constants


def _truth(scenarios: int, seed: int) -> dict[str, dict]:
    return {name: asdict(each) for name, each in Problem(seed).truth(scenarios).items()}


def calibrate(study: studies.Study, name: str, seeds: range, without: str | None) -> None:
    """Write a design's table; with a heuristic turned off, beside the default on the same seeds."""

    def found(label: str, without: str | None) -> list[dict]:
        trial = partial(solve, study.out, DESIGNS[name], without)
        return [record for each in study.kept(label, trial, seeds) for record in each]

    label = f"calibration-{name}"
    ours, baseline = found(label, None), None
    if without:
        label += f"-without-{without}"
        ours, baseline = found(label, without), ours
    study.table(label, [{"design": name} | row for row in calibration_report.rows(ours, baseline)])


def main() -> None:
    parser = studies.parser(__doc__, list(DESIGNS))
    parser.add_argument("--first", type=int, default=500_000, help="the first seed")
    parser.add_argument("--problems", type=int, help="in place of the design's own number")
    parser.add_argument("--without", choices=WITHOUT, help="a heuristic to turn off")
    options = parser.parse_args()
    with studies.open_study(options) as study:
        for name in DESIGNS if options.name == "all" else [options.name]:
            count = options.problems or DESIGNS[name].problems
            calibrate(study, name, range(options.first, options.first + count), options.without)


if __name__ == "__main__":
    main()
