"""Derivatives of risk measures, and training through one.

sensitivities  the errors and the coverage of run(..., wrt=), on simulators with closed forms
training       NestedLoss on the four hedges, beside the CVaR of plain inner averages
"""

import argparse
import time
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from scipy import stats
from torch import Tensor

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
from studies.problems.sensitivities import SIMULATORS, FourHedges, exact_derivative

BUDGET = 10_000
HEADS = {"var": tn.VaR(0.99), "cvar": tn.CVaR(0.99)}

STEPS, STEP_BUDGET, LEARNING_RATE = 100, 2000, 0.1
PLAIN_INNER = 1, 4, 20, 100, 400  # the values of m for the plain averages
BEST_HEDGE = 0.995, 0.601, 1.409, 0.808  # found by L-BFGS on the exact losses


def derivatives(name: str, seed: int) -> dict[str, dict[str, dict]]:
    """The derivatives of one run, by head and by parameter."""
    simulator = SIMULATORS[name]
    result = tn.NestedEstimator(HEADS, seed=seed).run(simulator, BUDGET, wrt=simulator.parameters)
    return {head: each["gradient"] for head, each in result.to_dict()["estimates"].items()}


def sensitivity_rows(runner: Runner, name: str, seeds: range) -> list[Row]:
    """A row for each head and parameter of one simulator. Errors and shares are in per cent."""
    runs = runner.map(f"gradients {name}", partial(derivatives, name), seeds)
    rows = []
    for head in HEADS:
        for parameter in SIMULATORS[name].parameters:
            truth = exact_derivative(SIMULATORS[name], parameter, HEADS[head])
            found = [run[head][parameter] for run in runs]
            estimates = [tn.Estimate(e["value"], e["stderr"], e["interval"]) for e in found]
            errors = 100 * (np.array([each.value for each in estimates]) / truth - 1)
            rrmse = np.sqrt(np.mean(errors**2))
            held = [100 * covers(each, truth) for each in estimates]
            row: Row = {"problem": name, "head": head, "parameter": parameter, "truth": truth}
            row |= {"replications": len(runs), "bias": errors.mean(), "rrmse": rrmse}
            row["rrmse_stderr"] = stats.sem(errors**2) / (2 * rrmse)
            row["stderr"] = 100 * np.mean([each.stderr for each in estimates]) / abs(truth)
            row |= {"coverage": np.mean(held), "coverage_stderr": stats.sem(held)}
            row["autograd"] = 100 * np.mean([each["method"] == "autograd" for each in found])
            rows.append(row)
    return rows


def exact_cvar(book: FourHedges) -> float:
    x = book.outer(2**18, torch.Generator().manual_seed(0))
    return HEADS["cvar"](book.conditional_mean(x)).item()


def plain_loss(book: FourHedges, m: int, seed: int) -> Callable[[], Tensor]:
    """The CVaR of the averages of m new inner samples."""
    generator = torch.Generator().manual_seed(seed)
    n = STEP_BUDGET // m
    return lambda: HEADS["cvar"](book.inner(book.outer(n, generator), m, generator).mean(1))


def train(m: int | None, seed: int) -> dict[str, float]:
    """Train the hedges by Adam, on ``NestedLoss`` or else on plain averages of m samples."""
    book, best = FourHedges(), FourHedges()
    best.hedge.data = best.hedge.new_tensor(BEST_HEDGE)
    nested = tn.NestedLoss(book, HEADS["cvar"], STEP_BUDGET, seed=seed)
    loss = plain_loss(book, m, seed) if m else nested
    optimizer = torch.optim.Adam(book.parameters(), LEARNING_RATE)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, STEPS)
    values = []
    started = time.process_time()
    for _ in range(STEPS):
        optimizer.zero_grad()
        value = loss()
        value.backward()
        optimizer.step()
        schedule.step()
        values.append(value.item())
    milliseconds = 1000 * (time.process_time() - started) / STEPS
    cvar = exact_cvar(book)
    return {
        "excess": 100 * (cvar / exact_cvar(best) - 1),
        "value less exact": float(np.mean(values[-STEPS // 10 :])) - cvar,
        "milliseconds": milliseconds,  # of a whole step, with the simulator and any tuning
    }


def training_row(runner: Runner, m: int | None, seeds: range) -> Row:
    name = f"plain m={m}" if m else "NestedLoss"
    runs = runner.map(f"training {name}", partial(train, m), seeds)
    row: Row = {"loss": name, "replications": len(runs)}
    for column in runs[0]:
        values = [run[column] for run in runs]
        row |= {column: np.mean(values), f"{column} stderr": stats.sem(values)}
    return row | {"worst excess": max(run["excess"] for run in runs)}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_name_argument(parser, ["sensitivities", "training"])
    add_runner_arguments(parser)
    parser.add_argument("--first", type=int, default=REPORT_SEED, help="the first seed")
    parser.add_argument("--replications", type=int, default=40)
    parser.add_argument("--problems", nargs="+", choices=SIMULATORS, default=SIMULATORS)


def main(options: argparse.Namespace) -> None:
    seeds = range(options.first, options.first + options.replications)
    with open_runner(options) as runner:
        if options.name in ("sensitivities", "all"):
            rows = [row for k in options.problems for row in sensitivity_rows(runner, k, seeds)]
            runner.write_table("gradients-sensitivities", rows)
        if options.name in ("training", "all"):
            rows = [training_row(runner, m, seeds) for m in (None, *PLAIN_INNER)]
            runner.write_table("gradients-training", rows)
