"""Whether a simulator loses accuracy by drawing from torch.distributions, with no generator.

The README's put is written in both ways, and run with a budget of 10,000. The column "ratio" is
the error of each way over that of the way with a generator.
"""

import argparse
import math
from functools import partial

import torch
from torch import Tensor
from torch.distributions import LogNormal

import torchnest as tn
from studies.harness.cases import Performance
from studies.harness.runner import REPORT_SEED, Runner, add_runner_arguments, open_runner
from studies.harness.summaries import pooled_row, ratio
from studies.problems.timing import SoldPut

HEADS = {"var": tn.VaR(0.99), "cvar": tn.CVaR(0.99)}
BUDGET = 10_000


class WithDistributions:
    def outer(self, n: int) -> Tensor:
        return LogNormal(math.log(100), 0.2).sample((n, 1))

    def inner(self, x: Tensor, m: int) -> Tensor:
        return (100 - LogNormal(x[:, 0].log() - 0.08, 0.4).sample((m,)).T).relu()


SIMULATORS = {"generator": SoldPut, "distributions": WithDistributions}


def _truth() -> dict[str, float]:
    """The heads of the Black–Scholes price, over a fine grid of the stock's quantiles."""
    levels = (torch.arange(10**7, dtype=torch.float64) + 0.5) / 10**7
    spot = 100 * (0.2 * torch.special.ndtri(levels)).exp()
    d = (spot / 100).log() / 0.4 + 0.2
    price = 100 * torch.special.ndtr(0.4 - d) - spot * torch.special.ndtr(-d)
    return {name: head(price).item() for name, head in HEADS.items()}


def _estimates(way: str, seed: int) -> dict[str, dict]:
    simulator = SIMULATORS[way]()
    return tn.NestedEstimator(HEADS, seed=seed).run(simulator, BUDGET).to_dict()["estimates"]  # type: ignore[arg-type]


def _performance(runner: Runner, way: str, count: int, truth: dict[str, float]) -> Performance:
    seeds = range(REPORT_SEED, REPORT_SEED + count)
    runs = iter(runner.map(f"distributions-{way}", partial(_estimates, way), seeds))

    def stored(_: int) -> dict[str, tn.Estimate]:
        return {name: tn.Estimate(**fields) for name, fields in next(runs).items()}

    return Performance(tn.replicate(stored, truth, count), truth, {}, 0)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_runner_arguments(parser)
    parser.add_argument("--replications", type=int, default=100, help="for each way")


def main(options: argparse.Namespace) -> None:
    truth = _truth()
    with open_runner(options) as runner:
        ways = {way: _performance(runner, way, options.replications, truth) for way in SIMULATORS}
    rows = [
        pooled_row(each, way=way) | ratio(each, ways["generator"]) for way, each in ways.items()
    ]
    runner.write_table("distributions", rows)
