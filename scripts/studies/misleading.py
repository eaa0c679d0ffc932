"""Whether the default method's intervals hold on problems that are made to mislead it.

The problems have rare regions of large loss, rare inner events, and samples that are not
independent. The table is accuracy-misleading.csv.
"""

import argparse
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy import stats

import torchnest as tn
from studies.harness.runner import REPORT_SEED, Row, Runner, add_runner_arguments, open_runner
from studies.problems.misleading import (
    SPREAD,
    CappedClaim,
    HedgedBook,
    HiddenRegion,
    MatchedPut,
    RareEvent,
    RareIndicators,
    SharedShock,
)

# What a case returns for a seed: its estimates by name, each with its true value.
Estimates = dict[str, tuple[tn.Estimate | tn.Information, float]]


@dataclass(frozen=True)
class RunCase:
    """A case that runs a simulator. Each of its ``heads`` is paired with the true value."""

    simulator: Any
    heads: dict[str, tuple[tn.Head, float]]
    settings: dict[str, Any] = field(default_factory=dict)

    def __call__(self, seed: int) -> Estimates:
        estimator = tn.NestedEstimator({k: head for k, (head, _) in self.heads.items()}, seed=seed)
        settings: dict[str, Any] = {"budget": 10_000} | self.settings
        result = estimator.run(self.simulator, **settings)
        return {name: (result[name], truth) for name, (_, truth) in self.heads.items()}


@dataclass(frozen=True)
class FitCase:
    """A case that fits 2,000 scenarios, and estimates the CVaR at 99% over 100,000 new ones."""

    simulator: HiddenRegion
    m: int

    def __call__(self, seed: int) -> Estimates:
        generator = torch.Generator().manual_seed(seed)
        x, new = (self.simulator.outer(n, generator) for n in (2000, 100_000))
        estimator = tn.NestedEstimator({"cvar": tn.CVaR(0.99)}, seed=seed)
        estimator.fit(x, self.simulator.inner(x, self.m, generator))
        return {"cvar": (estimator.estimate(new)["cvar"], self.simulator.cvar(0.99))}


def resampled_posterior(seed: int) -> Estimates:
    """The value of information where the rows repeat, as they do after a model's calibration.

    500 draws of two parameters are resampled to 1,000 rows, and a third is drawn anew for each
    row. The second parameter has no effect, so its true EVPPI is 0.
    """
    rng = np.random.default_rng(seed)
    calibrated = rng.normal(size=(500, 2))[rng.integers(500, size=1000)]
    parameters = np.column_stack([calibrated, rng.normal(size=1000)])
    gain = 1000 * (parameters[:, 0] + parameters[:, 2] / 2)
    table = tn.value_of_information(parameters, np.column_stack([0 * gain, gain]), seed=seed)
    truths = 1000 * stats.norm.pdf(0) * np.array([1.25**0.5, 1, 0, 0.5])
    return {row.label: (row, truth) for row, truth in zip(table, truths, strict=True)}


def paths_at_dates(seed: int) -> Estimates:
    """2,000 Brownian paths at 19 dates, each with the loss at its end, W(1) + W(1)² / 4."""
    rng = np.random.default_rng(seed)
    w = rng.normal(0, 20**-0.5, (2000, 20)).cumsum(1)
    time = np.tile(np.arange(1, 20) / 20, 2000)
    x = np.column_stack([time, w[:, :19].ravel()])
    y = (w[:, 19] + w[:, 19] ** 2 / 4).repeat(19)
    estimator = tn.NestedEstimator({"mean": tn.Mean(), "var": tn.VaR(0.95)}, seed=seed)
    estimator.fit(x, y, clusters=np.arange(2000).repeat(19))
    estimates: Estimates = {}
    for t in (0.1, 0.5, 0.9):
        result = estimator.estimate(weights=time == t)
        high = t**0.5 * stats.norm.ppf(0.95)
        estimates[f"mean at {t}"] = result["mean"], 0.25
        estimates[f"var at {t}"] = result["var"], high + (high**2 + 1 - t) / 4
    return estimates


def _cvar(simulator: HiddenRegion, level: float, **settings: Any) -> RunCase:
    return RunCase(simulator, {"cvar": (tn.CVaR(level), simulator.cvar(level))}, settings)


_ONE_INPUT = (-1.0, 0.0, 0.0, 0.0)  # a direction along the first of four inputs

CASES: dict[str, Callable[[int], Estimates]] = {
    "rare indicators": _cvar(RareIndicators(), 0.99),
    "a region, with a tolerance": _cvar(
        HiddenRegion(_ONE_INPUT, 20, 2.65), 0.99, budget=100_000, tolerance=0.05
    ),
    "a remote region": _cvar(HiddenRegion(_ONE_INPUT, 20, 3.1), 0.999),
    "an option on a spread": _cvar(SPREAD, 0.99),
    "a rare inner event": RunCase(RareEvent(), {"mean": (tn.Mean(), RareEvent.mean)}),
    "shocks matched over a call": RunCase(
        MatchedPut("call"), {"var": (tn.VaR(0.99), MatchedPut.var(1))}
    ),
    "shocks matched over a row": RunCase(
        MatchedPut("row"), {"var": (tn.VaR(0.99), MatchedPut.var(0.8**0.5))}, {"inner": 5}
    ),
    "a capped claim": RunCase(CappedClaim(), {"var": (tn.VaR(0.99), CappedClaim.var())}),
    "a shared shock": RunCase(SharedShock(), {"mean": (tn.Mean(), 0.0)}),
    "a hedged book": RunCase(
        HedgedBook(), {"cvar": (tn.CVaR(0.95), HedgedBook.cvar), "quadratic": (tn.Quadratic(), 2.0)}
    ),
    "fit: rare indicators": FitCase(RareIndicators(), 5),
    "fit: an option on a spread": FitCase(SPREAD, 5),
    "fit: the same, one inner sample": FitCase(SPREAD, 1),
    "a resampled posterior": resampled_posterior,
    "paths at dates": paths_at_dates,
}

_SLOW_CASES = "a shared shock", "paths at dates"  # They get half as many replications.


def _errors(case: str, seed: int) -> dict[str, list[float]]:
    """For each estimate: the true value, and the errors of the value and of the interval's ends."""
    return {
        name: [float(truth), *(float(each - truth) for each in (e.value, *e.interval))]
        for name, (e, truth) in CASES[case](seed).items()
    }


def _rows(runner: Runner, case: str, replications: int) -> list[Row]:
    seeds = range(REPORT_SEED, REPORT_SEED + replications)
    runs = runner.map(case, partial(_errors, case), seeds)
    rows = []
    for name in runs[0]:
        truth, error, low, high = np.array([run[name] for run in runs]).T
        row = {"problem": case, "head": name, "replications": len(runs), "truth": truth[0]}
        row |= {"bias": error.mean(), "rmse": np.sqrt(np.mean(error**2))}
        row["half_width"] = np.median(high - low) / 2
        rows.append(row | {"coverage": 100 * np.mean((low <= 0) & (high >= 0))})
    return rows


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_runner_arguments(parser)
    parser.add_argument("--replications", type=int, help="in place of each case's own number")


def main(options: argparse.Namespace) -> None:
    with open_runner(options) as runner:
        rows = []
        for case in CASES:
            rows += _rows(runner, case, options.replications or (20 if case in _SLOW_CASES else 40))
        runner.write_table("accuracy-misleading", rows)
