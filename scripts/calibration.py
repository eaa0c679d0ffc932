#!/usr/bin/env python
"""Whether the default method's error bars hold, on problems drawn at random.

Each problem is fitted once. Its heads are then estimated over the fitted scenarios, and over new
ones. With --run it is instead given to ``run``, with a budget of n × m; and with --table, as a
function on a table of scenarios. Seeds below 100,000 are for development, the others for reports.

The script uses only the public API, so with an earlier release on PYTHONPATH and another --label
it makes a baseline for --against.
"""

import argparse
import importlib
import json
import math
import multiprocessing
import os
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path

import calibration_report
import torch
from random_problems import Problem

import torchnest as tn

NEW_SCENARIOS = 2**15
TRUE_SCENARIOS = {False: 2**20, True: 2**22}  # a run's errors are smaller, so its truth needs more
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
    "link": {"LINK_SCALES": (1e-9, 1e-9), "LINK_FLOOR": 0.0, "CONVEXITY_SCALES": (1e-9, 1e-9)},
    "convexity": {"CONVEXITY_SCALES": (1e-9, 1e-9)},
    "link-floor": {"LINK_FLOOR": 0.0},
    "link-slope": {"SLOPE_RANGE": (1.0, 1.0)},
    "strata": {"STRATA_ROUGHNESS": math.inf},
}


@dataclass(frozen=True)
class Design:
    run: bool = False
    tails: bool = False
    tolerance: float | None = None
    table: bool = False


def _fitted(problem: Problem) -> dict[str, tn.Result]:
    generator = torch.Generator().manual_seed(problem.seed)
    x = problem.outer(problem.n, generator)
    y = problem.inner(x, problem.m, generator)
    new = problem.outer(NEW_SCENARIOS, generator)
    estimator = tn.NestedEstimator(problem.heads, seed=problem.seed).fit(x, y)
    return {"fitted": estimator.estimate(), "new": estimator.estimate(new)}


def _run(problem: Problem, tolerance: float | None) -> dict[str, tn.Result]:
    estimator = tn.NestedEstimator(problem.heads, seed=problem.seed)
    if tolerance is None:
        return {"run": estimator.run(problem, problem.n * problem.m)}
    result = estimator.run(problem, CAP, tolerance=tolerance)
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


def records(problem: Problem, truth: dict[str, dict], design: Design) -> list[dict]:
    """One record for each head and each set of scenarios."""
    started = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        if design.table:
            results = _run_on_table(problem)
        else:
            results = _run(problem, design.tolerance) if design.run else _fitted(problem)
    seconds = time.perf_counter() - started

    labels = {"seed": problem.seed, "n": problem.n, "m": problem.m, "d": problem.d}
    labels |= problem.kinds | {"loudness": problem.loudness, "growing": problem.growing}
    return [
        labels
        | {"seconds": seconds, "scenarios": scenarios, "head": name}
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


def _kept(path: Path, make: Callable[[], object]):
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.with_suffix(".partial").write_text(json.dumps(make()))
        path.with_suffix(".partial").replace(path)
    return json.loads(path.read_text())


def solve(out: Path, label: str, design: Design, seed: int) -> list[dict]:
    """A problem's records. They and its true values are kept, so that a study resumes."""

    def make() -> list[dict]:
        problem = Problem(seed)
        scenarios = TRUE_SCENARIOS[design.run]
        truth = _kept(
            out / f"truth-{scenarios}" / f"{seed}.json",
            lambda: {k: asdict(each) for k, each in problem.truth(scenarios).items()},
        )
        if design.table:
            z = problem.conditional_mean(_table(problem)[1])
            truth = {k: truth[k] | {"value": head(z).item()} for k, head in problem.heads.items()}
        if design.tails:
            problem.heads = {name: problem.heads[name] for name in TAIL_HEADS}
        return records(problem, truth, design)

    return _kept(out / label / f"{seed}.json", make)


def _turn_off(heuristic: str | None) -> None:
    for name, value in WITHOUT.get(heuristic, {}).items():
        constants = importlib.import_module("torchnest.auto.constants")
        assert hasattr(constants, name), name
        setattr(constants, name, value)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--out", type=Path, required=True, help="finished problems are kept here")
    add("--first", type=int, default=100_000, help="the first seed")
    add("--problems", type=int, default=3000)
    add("--run", action="store_true", help="call run, and not fit")
    add("--table", action="store_true", help="call run on a table of scenarios")
    add("--tails", action="store_true", help="ask for the VaR and the CVaR alone")
    add("--tolerance", type=float, help="with --run: stop at this one")
    add("--without", choices=WITHOUT, help="a heuristic to turn off")
    add("--label", help='the folder of this study within --out; "default", or from the flags')
    add("--against", metavar="LABEL", help="a finished study of the same seeds to compare with")
    add("--workers", type=int, default=os.cpu_count(), help="local processes")
    options = parser.parse_args()

    flags = ["run"] * options.run + ["table"] * options.table + ["tails"] * options.tails
    flags += [f"tolerance-{options.tolerance}"] if options.tolerance else []
    flags += [f"without-{options.without}"] if options.without else []
    label = options.label or "-".join(flags) or "default"
    design = Design(options.run, options.tails, options.tolerance, options.table)
    one = partial(solve, options.out, label, design)
    seeds = range(options.first, options.first + options.problems)
    os.environ["OMP_NUM_THREADS"] = "1"  # for the workers' torch and NumPy
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(options.workers, context, _turn_off, (options.without,)) as executor:
        solved = list(executor.map(one, seeds))

    baseline = None
    if options.against:
        paths = (options.out / options.against / f"{seed}.json" for seed in seeds)
        baseline = [record for path in paths for record in json.loads(path.read_text())]
    print(calibration_report.report([record for each in solved for record in each], baseline))


if __name__ == "__main__":
    main()
