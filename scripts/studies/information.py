"""Whether the intervals of the value of information hold, on models whose answers are known."""

import argparse
from functools import partial

import numpy as np
from scipy import stats

import torchnest as tn
from studies.harness.runner import (
    REPORT_SEED,
    Row,
    Runner,
    add_name_argument,
    add_runner_arguments,
    chosen_names,
    open_runner,
)
from studies.harness.summaries import covers
from studies.problems.decisions import MODELS


def trial(name: str, n: int, seed: int) -> dict[str, list[float]]:
    """Value a model of n draws.

    Returns:
        For each row of the table: its true value, its error, 1 if its interval held and 0 if not,
        and its standard error.
    """
    parameters, arguments, truth = MODELS[name](np.random.default_rng(seed), n)
    table = tn.value_of_information(parameters, **arguments, seed=seed)
    return {
        row.label: [true, row.value - true, float(covers(row, true)), row.stderr]
        for row, true in zip(table, truth, strict=True)
    }


def coverage(runner: Runner, name: str, n: int, seeds: range) -> list[Row]:
    """A row for each value of information of a model."""
    trials = runner.map(f"information {name} {n}", partial(trial, name, n), seeds)
    rows = []
    for label in trials[0]:
        true, error, held, stderr = np.array([each[label] for each in trials]).T
        row = {"model": name, "draws": n, "row": label, "true": true[0], "bias": error.mean()}
        row |= {"rmse": (error**2).mean() ** 0.5, "stderr": stderr.mean()}
        rows.append(row | {"coverage": 100 * held.mean(), "coverage_stderr": 100 * stats.sem(held)})
    return rows


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_name_argument(parser, MODELS)
    add_runner_arguments(parser)
    parser.add_argument("--first", type=int, default=REPORT_SEED, help="the first seed")
    parser.add_argument("--replications", type=int, default=100)
    parser.add_argument("--draws", type=int, default=2000)


def main(options: argparse.Namespace) -> None:
    seeds = range(options.first, options.first + options.replications)
    with open_runner(options) as runner:
        rows = []
        for name in chosen_names(options, MODELS):
            rows += coverage(runner, name, options.draws, seeds)
        runner.write_table("information", rows)
