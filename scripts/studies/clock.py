"""Error against time on the option portfolio, for the default and for its quickest rivals.

errors  runs the replications, on any number of workers
times   times each point on one thread, and writes the table; run it afterwards, on an idle machine

The table's column "over_least_squares" divides an error by that of least squares in the same time.
"""

import argparse
import statistics
import time
import warnings
from functools import cache, partial

import numpy as np
import torch

import torchnest as tn
from studies import problems
from studies.harness import peers
from studies.harness.cases import Performance
from studies.harness.runner import (
    REPORT_SEED,
    Row,
    Runner,
    add_runner_arguments,
    open_runner,
)
from studies.harness.summaries import pooled_row

PEER = "least squares"
# The replications at each budget. Those of the largest are few, as its error is mostly bias.
PLANS = {
    "auto": {10**3: 40, 10**4: 40, 10**5: 20, 10**6: 8},
    PEER: {10**4: 40, 10**5: 40, 10**6: 20, 10**7: 5},
    "standard": {10**4: 40, 10**5: 20, 10**6: 5},
}
LONG_SECONDS = 10  # a point is timed three times, unless it takes longer than this

_problem = cache(partial(problems.portfolio, 10))


def _values(method: str, budget: int, seed: int) -> dict[str, tuple[float, ...]]:
    """Each head's value and the ends of its interval. Only the default is asked for an interval."""
    simulator, heads, _ = _problem()
    if method == "auto":
        estimator = tn.NestedEstimator(heads, method=tn.Auto(controls=False), seed=seed)
        return {k: (e.value, *e.interval) for k, e in estimator.run(simulator, budget).items()}
    if method == PEER:
        z = peers.least_squares(simulator, budget, seed)
    else:
        generator, m = torch.Generator().manual_seed(seed), round(budget ** (1 / 3))
        z = simulator.inner(simulator.outer(budget // m, generator), m, generator).mean(1)
    return {name: (head(z).item(),) * 3 for name, head in heads.items()}


def _errors(runner: Runner, method: str, budget: int, count: int) -> Row:
    seeds = range(REPORT_SEED, REPORT_SEED + count)
    runs = iter(runner.map(f"clock-{method}-{budget}", partial(_values, method, budget), seeds))

    def stored(_: int) -> dict[str, tn.Estimate]:
        return {
            k: tn.Estimate(value, 0, (low, high)) for k, (value, low, high) in next(runs).items()
        }

    truth = _problem().truth
    performance = Performance(tn.replicate(stored, truth, count), truth, {}, 0)
    row = pooled_row(performance, method=method, budget=budget)
    return {k: v for k, v in row.items() if method == "auto" or not k.startswith("coverage")}


def _seconds(method: str, budget: int) -> float:
    times: list[float] = []
    while len(times) < 3 and max(times, default=0) < LONG_SECONDS:
        started = time.perf_counter()
        with warnings.catch_warnings(action="ignore"):
            _values(method, budget, len(times))
        times.append(time.perf_counter() - started)
    return statistics.median(times)


def _with_times(rows: list[Row]) -> list[Row]:
    _seconds("auto", 10**3)  # so that no time includes an import
    rows = [row | {"seconds": _seconds(row["method"], row["budget"])} for row in rows]
    peer = np.log([[row["seconds"], row["rrmse"]] for row in rows if row["method"] == PEER]).T
    for row in rows:
        theirs = np.exp(np.interp(np.log(row["seconds"]), *peer))
        row["over_least_squares"] = row["rrmse"] / theirs
    return rows


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", choices=["errors", "times"])
    add_runner_arguments(parser)


def main(options: argparse.Namespace) -> None:
    with open_runner(options) as runner:
        points = [(method, *point) for method, plan in PLANS.items() for point in plan.items()]
        rows = [_errors(runner, *point) for point in points]
    if options.name == "times":
        runner.write_table("clock", _with_times(rows))
