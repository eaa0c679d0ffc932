"""The contributions of the parts of a loss.

coverage  whether their intervals hold, on books whose true contributions are known
time      how much longer twenty parts take than their total alone
"""

import argparse
import time
from functools import partial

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
from studies.problems.books import BOOKS, heads_and_contributions

ROWS, INNER = 2000, 4
NEW_SCENARIOS = 2**16
WAYS = "fitted", "new", "run"  # to estimate over the fitted scenarios, over new ones, or by ``run``


def trial(name: str, way: str, seed: int) -> dict[str, list[tuple[bool, float]]]:
    """Estimate a book's contributions once.

    Returns:
        For each head, a pair for the total and then one for each part. A pair says whether the
        interval held, and gives the error in standard errors.
    """
    book = BOOKS[name]
    heads, contributions = heads_and_contributions(book)
    estimator = tn.NestedEstimator(heads, seed=seed)
    if way == "run":
        result = estimator.run(book, ROWS * INNER)
    else:
        generator = torch.Generator().manual_seed(seed)
        x = book.outer(ROWS, generator)
        estimator.fit(x, book.inner(x, INNER, generator))
        result = estimator.estimate(book.outer(NEW_SCENARIOS, generator) if way == "new" else None)

    pairs = {}
    for head, truth in contributions.items():
        estimates = [result[head], *result[head].parts.values()]
        pairs[head] = [
            (covers(estimate, true), float((estimate.value - true) / estimate.stderr))
            for estimate, true in zip(estimates, [truth.sum(), *truth], strict=True)
        ]
    return pairs


def coverage(runner: Runner, name: str, way: str, seeds: range) -> Row:
    """The coverage of a book's parts, pooled and for each head, and that of its total's CVaR."""
    trials = runner.map(f"parts {name} {way}", partial(trial, name, way), seeds)
    heads = list(trials[0])
    # Both have the shape (seeds, heads, 1 + parts), where the total comes first.
    held, errors = np.moveaxis(np.array([list(each.values()) for each in trials]), -1, 0)
    parts_held, cvar = held[..., 1:], heads.index("cvar")
    by_seed = 100 * parts_held.mean((1, 2))

    row: Row = {"problem": name, "way": way, "replications": len(trials)}
    row |= {"coverage": by_seed.mean(), "stderr": stats.sem(by_seed)}
    # The median of a standard normal's absolute value is 0.674.
    row["stderr over error"] = 0.674 / np.median(np.abs(errors[..., 1:]))
    row |= dict(zip(heads, 100 * parts_held.mean((0, 2)), strict=True))
    row["lowest"] = 100 * parts_held.mean(0).min()
    row["total cvar"] = 100 * held[:, cvar, 0].mean()
    row["total understated"] = 100 * np.mean((held[:, cvar, 0] == 0) & (errors[:, cvar, 0] < 0))
    return row


def print_times(rows: int) -> None:
    """Time the total alone and its twenty parts, as the median of three fits after a first one."""
    book = BOOKS["twenty parts"]
    heads, _ = heads_and_contributions(book)
    generator = torch.Generator().manual_seed(0)
    x = book.outer(rows, generator)
    parts = book.inner(x, INNER, generator)
    times = []
    for y in [sum(parts.values()), parts] * 4:
        started = time.perf_counter()
        tn.NestedEstimator(heads, seed=0).fit(x, y).estimate()
        times.append(time.perf_counter() - started)
    one, twenty = np.median(np.reshape(times[2:], (-1, 2)), 0)
    print(f"n = {rows:,}: total {one:.2f} s, 20 parts {twenty:.2f} s; {twenty / one:.1f} times")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_name_argument(parser, ["coverage", "time"])
    add_runner_arguments(parser)
    parser.add_argument("--first", type=int, default=REPORT_SEED, help="the first seed")
    parser.add_argument("--replications", type=int, default=20)
    parser.add_argument("--books", nargs="+", choices=BOOKS, default=BOOKS)
    parser.add_argument("--ways", nargs="+", choices=WAYS, default=WAYS)


def main(options: argparse.Namespace) -> None:
    if options.name in ("coverage", "all"):
        seeds = range(options.first, options.first + options.replications)
        with open_runner(options) as runner:
            rows = [coverage(runner, b, way, seeds) for b in options.books for way in options.ways]
            runner.write_table("parts", rows)
    if options.name in ("time", "all"):
        for n in (2000, 20_000, 200_000):
            print_times(n)
