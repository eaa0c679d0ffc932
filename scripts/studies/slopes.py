"""Slopes as labels.

error     the error of ``predict`` with and without slopes, on the basket and on the newsvendor
coverage  whether the heads' intervals hold with right slopes and with wrong ones, and their error
run       the same for whole runs, on a call with a digital that autograd misses
"""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy import stats

import torchnest as tn
from studies.harness.runner import (
    REPORT_SEED,
    Row,
    Runner,
    add_name_argument,
    add_runner_arguments,
    open_runner,
)
from studies.harness.summaries import covers
from studies.problems.base import head_values
from studies.problems.slopes import PAYOFFS, SPOILT, Basket, labelled
from torchnest.inference.draws import draws_for
from torchnest.inference.scenarios import Scenarios

TEST_POINTS = 2**13
# 100 × the RMSE of Huge and Savine's network with slopes, by the inputs and the rows.
PUBLISHED = {(7, 4096): 0.24, (7, 16384): 0.11, (20, 4096): 0.23, (20, 16384): 0.10}
INPUTS, ROWS, INNER = 5, 1000, 2  # of the baskets on which coverage is measured
NEW_SCENARIOS = 2**13
RUN_INPUTS, BUDGET = 20, 4000


def rmse(estimator: tn.NestedEstimator, simulator: Any, x: torch.Tensor) -> float:
    return (estimator.predict(x) - simulator.conditional_mean(x)).square().mean().sqrt().item()


def errors(d: int, n: int, uses_slopes: bool, seed: int) -> float:
    """The error of one fit. With 100 inputs it is of the newsvendor, and otherwise of a basket."""
    generator = torch.Generator().manual_seed(seed + 1)
    simulator = tn.simulators.Newsvendor(d) if d == 100 else Basket(d, seed)
    x, y, slopes = labelled(simulator, n, 5 if d == 100 else 1, generator)
    estimator = tn.NestedEstimator({"mean": tn.Mean()}, seed=seed)
    estimator.fit(x, y, gradients=slopes if uses_slopes else None)
    if isinstance(simulator, Basket):
        return 100 * rmse(estimator, simulator, simulator.test_points(TEST_POINTS, generator))
    return rmse(estimator, simulator, simulator.outer(TEST_POINTS, generator))


def error_row(runner: Runner, d: int, n: int, seeds: range) -> Row:
    name = f"{'newsvendor' if d == 100 else 'basket'} {d} {n}"
    row: Row = {"problem": name, "replications": len(seeds), "published": PUBLISHED.get((d, n), "")}
    for label, uses_slopes in ("values", False), ("slopes", True):
        found = runner.map(f"slopes {name} {label}", partial(errors, d, n, uses_slopes), seeds)
        row |= {label: np.mean(found), f"{label}_stderr": stats.sem(found)}
    return row


def heads_of(z: torch.Tensor) -> dict[str, tn.Head]:
    excess = tn.ExpectedExcess(z.quantile(0.8).item())
    return {"var": tn.VaR(0.9), "cvar": tn.CVaR(0.95), "excess": excess}


def trial(payoff: str, slopes: str, seed: int) -> dict:
    """One fit: its error, and for each head whether it held, its error and its standard error.

    An interval's outer error would hide a fit error that was too small. So the truth is that of
    the new scenarios themselves, and the interval is 1.96 fit errors on either side.
    """
    simulator = Basket(INPUTS, seed, PAYOFFS[payoff], is_paired=False)
    generator = torch.Generator().manual_seed(seed + 1)
    x, y, right = labelled(simulator, ROWS, INNER, generator)
    new = simulator.outer(NEW_SCENARIOS, generator)
    noise = y.mean(1) - simulator.conditional_mean(x)
    given = None if slopes == "none" else SPOILT[slopes](right, x, noise, generator)

    heads = heads_of(z := simulator.conditional_mean(new))
    estimator = tn.NestedEstimator(heads, method=tn.Auto(trials=4), seed=seed)
    fit = estimator.fit(x, y, gradients=given).internal_fit()
    error: dict[str, float] = {}
    stderr: dict[str, float] = {}
    for draws in draws_for(fit, heads, Scenarios(new)):
        error |= {k: (value - heads[k](z)).item() for k, value in draws.values.items()}
        stderr |= draws.fit_errors
    return {
        "rmse": rmse(estimator, simulator, new),
        "is_used": given is not None and not fit.diagnostics.notes,
        "held": [abs(error[name]) < 1.96 * stderr[name] for name in heads],
        "error": [error[name] for name in heads],
        "stderr": [stderr[name] for name in heads],
    }


def run_trial(payoff: str, slopes: str, seed: int) -> dict:
    """The same for a whole run, with its own intervals."""
    simulator = Basket(RUN_INPUTS, seed, PAYOFFS[payoff], is_paired=False)
    # Z rises with the basket, which is normal, so these are its quantiles.
    moves = torch.special.ndtri((torch.arange(2**18, dtype=torch.float64) + 0.5) / 2**18)
    z = simulator.conditional_mean(
        (1 + 1.5 * Basket.VOLATILITY * moves)[:, None].expand(-1, RUN_INPUTS)
    )
    truth = head_values(heads := heads_of(z), z)
    estimator = tn.NestedEstimator(heads, method=tn.Auto(gradients=slopes != "none"), seed=seed)
    result = estimator.run(simulator, BUDGET)
    return {
        "rmse": rmse(estimator, simulator, simulator.outer(TEST_POINTS, torch.Generator())),
        "is_used": slopes != "none" and "not used" not in str(result.diagnostics.notes),
        "held": [covers(result[name], truth[name]) for name in heads],
        "error": [result[name].value - truth[name] for name in heads],
        "stderr": [result[name].stderr for name in heads],
    }


def coverage_row(runner: Runner, way: Callable, payoff: str, slopes: str, seeds: range) -> Row:
    """Coverage in per cent, and errors and widths as ratios to those without slopes."""

    def tables(kind: str) -> dict[str, np.ndarray]:
        name = f"slopes {way.__name__} {payoff} {kind}"
        trials = runner.map(name, partial(way, payoff, kind), seeds)
        return {key: np.array([each[key] for each in trials]) for key in trials[0]}

    ours, plain = tables(slopes), tables("none")
    held, scores = 100 * ours["held"].mean(1), (ours["error"] / ours["stderr"]).mean(1)
    ratio = ours["rmse"].mean() / plain["rmse"].mean()
    squares = (ours["error"] ** 2).mean(0) / (plain["error"] ** 2).mean(0)
    return {
        "payoff": payoff,
        "slopes": slopes,
        "replications": len(seeds),
        "used": 100 * ours["is_used"].mean(),
        "coverage": held.mean(),
        "coverage_stderr": stats.sem(held),
        "mean_z": scores.mean(),
        "mean_z_stderr": stats.sem(scores),
        "predict_ratio": ratio,
        "predict_ratio_stderr": stats.sem(ours["rmse"] - ratio * plain["rmse"])
        / plain["rmse"].mean(),
        "head_ratio": stats.gmean(squares) ** 0.5,
        "width_ratio": stats.gmean(ours["stderr"].mean(0) / plain["stderr"].mean(0)),
    }


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_name_argument(parser, ["error", "coverage", "run"])
    add_runner_arguments(parser)
    parser.add_argument("--first", type=int, default=REPORT_SEED, help="the first seed")
    parser.add_argument("--replications", type=int, help="10 for error, and 100 for the others")


def main(options: argparse.Namespace) -> None:
    def seeds(default: int) -> range:
        return range(options.first, options.first + (options.replications or default))

    with open_runner(options) as runner:
        if options.name in ("error", "all"):
            rows = [error_row(runner, d, n, seeds(10)) for d, n in [*PUBLISHED, (100, 1000)]]
            runner.write_table("slopes-error", rows)
        if options.name in ("coverage", "all"):
            cases = [(payoff, kind) for payoff in PAYOFFS for kind in ("none", "autograd")]
            cases += [("call", kind) for kind in SPOILT if kind != "autograd"]
            rows = [coverage_row(runner, trial, *case, seeds(100)) for case in cases]
            runner.write_table("slopes-coverage", rows)
        if options.name in ("run", "all"):
            cases = [("small digital", kind) for kind in ("none", "autograd")]
            rows = [coverage_row(runner, run_trial, *case, seeds(100)) for case in cases]
            runner.write_table("slopes-run", rows)
