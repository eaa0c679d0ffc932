#!/usr/bin/env python
"""Whether the default method's error bars hold, on problems drawn at random.

Each problem is fitted once. Its heads are then estimated over the fitted scenarios, and over new
ones as in a run. Seeds below 100,000 are for development, and the others for reports.
"""

import argparse
import json
import multiprocessing
import os
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import torch
from random_problems import Problem

import torchnest as tn

NEW_SCENARIOS = 2**15


def records(seed: int) -> list[dict]:
    """One record for each head and each set of scenarios."""
    problem = Problem(seed)
    generator = torch.Generator().manual_seed(seed)
    x = problem.outer(problem.n, generator)
    y = problem.inner(x, problem.m, generator)
    new = problem.outer(NEW_SCENARIOS, generator)

    started = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        estimator = tn.NestedEstimator(problem.heads, seed=seed).fit(x, y)
        results = {"fitted": estimator.estimate(), "new": estimator.estimate(new)}
    seconds = time.perf_counter() - started

    labels = problem.kinds | {"seed": seed, "n": problem.n, "m": problem.m, "d": problem.d}
    labels |= {"loudness": problem.loudness, "growing": problem.growing, "seconds": seconds}
    return [
        labels
        | {"scenarios": scenarios, "head": name, "truth": truth.value, "ill": truth.ill_posed}
        | {"value": result[name].value, "stderr": result[name].stderr}
        | {"low": result[name].interval[0], "high": result[name].interval[1]}
        | {"warnings": _warnings_for(name, result)}
        for name, truth in problem.truth().items()
        for scenarios, result in results.items()
    ]


def _warnings_for(name: str, result: tn.Result) -> list[str]:
    """Those that a user who asked for this head alone would see."""
    others = tuple(f"{other}:" for other in result if other != name)
    return [text for text in result.diagnostics.warnings if not text.startswith(others)]


def _keep(folder: Path, seed: int) -> None:
    path = folder / f"{seed}.json"
    if not path.exists():
        path.with_suffix(".partial").write_text(json.dumps(records(seed)))
        path.with_suffix(".partial").replace(path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, required=True, help="finished problems are kept here")
    parser.add_argument("--first", type=int, default=100_000, help="the first seed")
    parser.add_argument("--problems", type=int, default=3000)
    parser.add_argument("--workers", type=int, default=os.cpu_count(), help="local processes")
    arguments = parser.parse_args()

    arguments.out.mkdir(parents=True, exist_ok=True)
    seeds = range(arguments.first, arguments.first + arguments.problems)
    os.environ["OMP_NUM_THREADS"] = "1"  # for the workers' torch and NumPy
    with ProcessPoolExecutor(arguments.workers, multiprocessing.get_context("spawn")) as executor:
        list(executor.map(partial(_keep, arguments.out), seeds))


if __name__ == "__main__":
    main()
