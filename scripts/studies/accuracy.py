"""The errors and the coverage of ``run``, by replication.

everyday   the VaR and the CVaR at 99% of ten simulators, against the standard estimator
toys       small awkward problems, against the standard estimator at each head's best m
baselines  the intervals of the other three methods, on the portfolio
"""

import argparse
import math
import statistics

import numpy as np
import pandas as pd
import torch

import torchnest as tn
from studies import problems
from studies.harness.cases import Case, Performance, measure
from studies.harness.runner import (
    Row,
    Runner,
    add_name_argument,
    add_runner_arguments,
    chosen_names,
    open_runner,
)
from studies.harness.summaries import head_rows, pooled_row, ratio
from studies.problems.everyday import SIMULATORS

BUDGET = 10_000


def everyday(runner: Runner, replications: int | None) -> list[Row]:
    """The rows of each simulator, and a last one for them all."""
    rows = [row for name in SIMULATORS for row in _simulator_rows(runner, name, replications or 15)]
    pooled = pd.DataFrame(row for row in rows if row["head"] == "all")
    overall = statistics.geometric_mean(pooled.ratio)
    relative_stderr = math.hypot(*pooled.ratio_stderr / pooled.ratio) / len(pooled)
    last: Row = {"problem": "all", "method": "auto", "baseline": "standard", "head": "all"}
    last |= {"ratio": overall, "ratio_stderr": overall * relative_stderr}
    last["coverage"] = pooled.coverage.mean()
    last["coverage_stderr"] = math.hypot(*pooled.coverage_stderr) / len(pooled)
    return [*rows, last]


def _simulator_rows(runner: Runner, name: str, replications: int) -> list[Row]:
    """A row for each head, and then one for both, with the ratio to the standard estimator."""
    problem = "everyday_simulator", name
    ours = measure(runner, Case(problem, "auto", BUDGET), replications)
    theirs = measure(runner, Case(problem, "standard", BUDGET), replications)
    labels = {"problem": " ".join(problem), "method": "auto", "baseline": "standard"}
    heads = zip(head_rows(ours, **labels), theirs.rrmse(), strict=True)
    pooled = pooled_row(ours, **labels) | ratio(ours, theirs)
    pooled["break_even_s"] = _break_even(ours, theirs, pooled["ratio"])
    pooled |= ours.times() | {"m": ours.m}
    return [*(row | {"baseline_rrmse": 100 * error} for row, error in heads), pooled]


def _break_even(ours: Performance, theirs: Performance, error_ratio: float) -> float:
    """The cost of an inner sample, in seconds, below which the baseline reaches our error sooner.

    If our error is ρ times the baseline's, then at the square-root rate the baseline needs the
    budget Γ / ρ² to match it. Those Γ (ρ⁻² − 1) more samples are set against our longer time.
    """
    longer = sum(ours.seconds.values()) - sum(theirs.seconds.values())
    return longer / (BUDGET * (error_ratio**-2 - 1)) if error_ratio < 1 else math.inf


def toys(runner: Runner, replications: int | None) -> list[Row]:
    """For each toy, a row for each head and a pooled one, beside the standard estimator."""
    rows = []
    for name, spec in problems.TOYS.items():
        ours = measure(runner, Case(("toy", name), "auto", BUDGET, spec.inner), replications or 30)
        standard = _best_standard_errors(name)
        heads = zip(head_rows(ours, problem=name), standard, strict=True)
        pooled = pooled_row(ours, problem=name) | ratio(ours, standard)
        rows += [row | {"baseline_rrmse": error} for row, error in heads]
        rows.append(pooled | {"target": spec.target, "m": ours.m})
    return rows


def _best_standard_errors(name: str, replications: int = 200) -> list[float]:
    """The standard estimator's relative RMSE in per cent on a toy, at each head's best m.

    It may take any m, even on the toy that holds the default to m = 1.
    """
    simulator, heads, truth = problems.toy(name)
    generator, best = torch.Generator().manual_seed(0), dict.fromkeys(heads, math.inf)
    for m in (1, 2, 5, 10, 20, 50, 100, 200, 500):
        draws = (simulator.outer(BUDGET // m, generator) for _ in range(replications))
        averages = torch.stack([simulator.inner(x, m, generator).mean(1) for x in draws])
        for key, head in heads.items():
            # A logarithm or a root fails on a negative average. Such replications are left out,
            # which favours the standard estimator, and an m that loses half of them is not used.
            z = averages[(averages > 0).all(1)] if isinstance(head, tn.Expectation) else averages
            if len(z) >= replications / 2:
                error = (head(z) / truth[key] - 1).square().mean().sqrt().item()
                best[key] = min(best[key], 100 * error)
    return list(best.values())


def baselines(runner: Runner, replications: int | None) -> list[Row]:
    """The rows of each method, after the default's for comparison.

    The column "width" is the mean half-width of the intervals over the RMSE. It is about 2 for an
    exact interval around an unbiased estimate. A pooled row has the largest of its heads'.
    """
    plan = [("auto, no controls", 10**4), ("krr", 10**4)]
    plan += [(method, n) for n in (10**4, 10**5) for method in ("regression", "standard")]
    rows = []
    for method, budget in plan:
        ours = measure(runner, Case(("portfolio", 10), method, budget), replications or 20)
        heads = head_rows(ours, method=method, budget=budget)
        for row, (name, head) in zip(heads, ours.accuracy.items(), strict=True):
            half_width = np.mean([np.diff(each.interval) / 2 for each in head.estimates])
            row["width"] = half_width / (head.rrmse * abs(ours.truth[name]))
        pooled = pooled_row(ours, method=method, budget=budget)
        rows += [*heads, pooled | {"width": max(row["width"] for row in heads)}]
    return rows


STUDIES = {"everyday": everyday, "toys": toys, "baselines": baselines}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_name_argument(parser, STUDIES)
    add_runner_arguments(parser)
    parser.add_argument("--replications", type=int, help="in place of the study's own number")


def main(options: argparse.Namespace) -> None:
    with open_runner(options) as runner:
        for name in chosen_names(options, STUDIES):
            runner.write_table(f"accuracy-{name}", STUDIES[name](runner, options.replications))
