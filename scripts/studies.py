"""Seeded, resumable replication studies, shared by the other scripts."""

import argparse
import csv
import json
import math
import multiprocessing
import os
import re
import statistics
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import astuple, dataclass, replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import problems
import torch

import torchnest as tn

METHODS = {
    "auto": tn.Auto(),
    "auto, no controls": tn.Auto(controls=False),
    "auto, samples only": tn.Auto(controls=False, fresh_scenarios=False, learn_controls=False),
    "learning alone": tn.Auto(controls=False, focus=False),
    "focus alone": tn.Auto(controls=False, learn_controls=False),
    "neither": tn.Auto(controls=False, learn_controls=False, focus=False),
    "krr": tn.KRR(),
    "krr, plain score": tn.KRR(objective="plain"),
    "standard": tn.Standard(),
}


@dataclass(frozen=True)
class Case:
    """One method on one problem, which is a function of problems.py and its arguments.

    Cases with the same problem, budget, ``inner`` and seed see the same samples.
    """

    problem: tuple
    method: str | tn.KRR
    budget: int = 10_000
    inner: int | None = None
    heads: tuple[str, ...] | None = None

    def build(self):
        simulator, heads, truth = _problem(self.problem)
        names = self.heads or tuple(heads)
        return simulator, {k: heads[k] for k in names}, {k: truth[k] for k in names}


@cache
def _problem(problem: tuple):
    return getattr(problems, problem[0])(*problem[1:])


def kept(folder: Path, trial: Callable[[int], Any], seed: int) -> Any:
    """What ``trial`` returns for the seed, kept as JSON so that a study resumes."""
    path = folder / f"{seed}.json"
    if not path.exists():
        folder.mkdir(parents=True, exist_ok=True)
        path.with_suffix(".partial").write_text(json.dumps(trial(seed)))
        path.with_suffix(".partial").replace(path)
    return json.loads(path.read_text())


@dataclass(frozen=True)
class _Experiment:
    """A case's run for a seed, kept in a file so that a study resumes."""

    case: Case
    simulator: Any
    heads: dict
    folder: Path

    def __call__(self, seed: int) -> dict[str, tn.Estimate]:
        estimates = kept(self.folder, self._record, seed)["estimates"]
        return {name: tn.Estimate(**fields) for name, fields in estimates.items()}

    def _record(self, seed: int) -> dict:
        result = self._run(seed).to_dict()
        warned = result["diagnostics"]["warnings"]
        return {k: result[k] for k in ("estimates", "times", "m")} | {"warnings": warned}

    def _run(self, seed: int) -> tn.Result:
        case, simulator = self.case, self.simulator
        method = METHODS.get(case.method, case.method)
        if method == "regression":
            method = tn.Regression(features=getattr(simulator, "european_prices", None))
        if method == "exact f":
            simulator, method = problems.Noiseless(simulator), "standard"
        with warnings.catch_warnings(action="ignore"):
            estimator = tn.NestedEstimator(self.heads, method=method, seed=seed)
            return estimator.run(simulator, case.budget, inner=case.inner)


@dataclass(frozen=True)
class Outcome:
    accuracy: dict[str, tn.Accuracy]
    seconds: dict[str, float]  # the median by stage
    m: float

    def rrmse(self) -> list[float]:
        return [head.rrmse for head in self.accuracy.values()]

    def times(self) -> dict[str, float]:
        simulate = self.seconds["simulate"]
        return {"simulate_s": simulate, "estimate_s": sum(self.seconds.values()) - simulate}


@dataclass(frozen=True)
class Study:
    out: Path
    executor: Any = None

    def run(self, case: Case, replications: int) -> Outcome:
        simulator, heads, truth = case.build()
        folder = _folder(self.out, case)
        experiment = _Experiment(case, simulator, heads, folder)
        accuracy = tn.replicate(experiment, truth, replications, executor=self.executor)
        records = [json.loads(path.read_text()) for path in folder.glob("*.json")]
        seconds = {
            k: statistics.median(r["times"][k] for r in records) for k in records[0]["times"]
        }
        return Outcome(accuracy, seconds, statistics.mean(r["m"] for r in records))

    def kept(self, name: str, trial: Callable[[int], Any], seeds: range) -> list:
        """What ``trial`` returns for each seed."""
        folder = self.out / "runs" / name.replace(" ", "_")
        return list(self.executor.map(partial(kept, folder, trial), seeds))

    def best_standard(self, case: Case, replications: int, inners: Sequence[int]) -> Outcome:
        """The standard estimator at each head's best m, which only a known truth can choose."""
        outcomes = [
            self.run(replace(case, method="standard", inner=m), replications) for m in inners
        ]
        best = {
            name: min((o.accuracy[name] for o in outcomes), key=lambda head: head.rrmse)
            for name in outcomes[0].accuracy
        }
        return replace(outcomes[-1], accuracy=best)

    def table(self, name: str, rows: list[dict]) -> None:
        """Write ``name.csv``, and print it."""
        columns = list(dict.fromkeys(column for row in rows for column in row))
        path = self.out / f"{name}.csv"
        with path.open("w", newline="") as file:
            writer = csv.DictWriter(file, columns, lineterminator="\n")
            writer.writeheader()
            for row in rows:
                writer.writerow(
                    {k: f"{v:.4g}" if isinstance(v, float) else v for k, v in row.items()}
                )
        print(f"{path}\n{path.read_text()}", flush=True)


def _folder(out: Path, case: Case) -> Path:
    return out / "runs" / re.sub(r"[^\w.+-]+", "_", repr(astuple(case))).strip("_")


def head_rows(outcome: Outcome, **labels: Any) -> list[dict]:
    """A row for each head, in per cent."""
    return [
        labels
        | {"head": name, "replications": len(head.estimates)}
        | {"rrmse": 100 * head.rrmse, "rrmse_stderr": 100 * head.rrmse_stderr}
        | {"coverage": 100 * head.coverage, "coverage_stderr": 100 * head.coverage_stderr}
        for name, head in outcome.accuracy.items()
    ]


def ratio(ours: Outcome, theirs: Outcome | Sequence[float]) -> dict[str, float]:
    """The geometric mean over heads of the ratio of relative RMSEs; ``theirs`` may be in per cent.

    Its standard error is by the bootstrap, over replications that are paired where they can be.
    """

    paired = isinstance(theirs, Outcome)
    reference = theirs.rrmse() if paired else [value / 100 for value in theirs]
    value = statistics.geometric_mean(a / b for a, b in zip(ours.rrmse(), reference, strict=True))
    spread = (_log_rmse(ours) - (_log_rmse(theirs) if paired else 0)).std()
    return {"ratio": value, "ratio_stderr": value * float(spread)}


def _log_rmse(outcome: Outcome) -> np.ndarray:
    """Its mean over the heads, for each resample of the replications."""
    heads = outcome.accuracy.values()
    errors = np.array([[e.value for e in head.estimates] for head in heads])
    errors += np.array([head.bias for head in heads])[:, None] - errors.mean(1, keepdims=True)
    picks = np.random.default_rng(0).integers(errors.shape[1], size=(500, errors.shape[1]))
    return np.log((errors[:, picks] ** 2).mean(2)).mean(0) / 2


def pooled_row(outcome: Outcome, truth: dict[str, float], **labels: Any) -> dict:
    """As ``head_rows``, for all heads: the geometric mean of the errors, and the mean coverage."""
    held = [
        [100 * (e.interval[0] <= truth[name] <= e.interval[1]) for e in head.estimates]
        for name, head in outcome.accuracy.items()
    ]
    each_run = np.mean(held, 0)
    rrmse = 100 * statistics.geometric_mean(outcome.rrmse())
    return (
        labels
        | {"head": "all", "replications": len(each_run)}
        | {"rrmse": rrmse, "rrmse_stderr": rrmse * _log_rmse(outcome).std()}
        | {"coverage": each_run.mean()}
        | {"coverage_stderr": each_run.std(ddof=1) / math.sqrt(len(each_run))}
    )


def slope(budgets: Sequence, errors: Sequence, stderrs: Sequence) -> tuple[float, float]:
    """That of log error on log budget by least squares, and its standard error."""
    x = np.log(budgets) - np.log(budgets).mean()
    weights = x / (x @ x)
    return weights @ np.log(errors), np.linalg.norm(weights * np.divide(stderrs, errors))


def probability_content(outcome: Outcome, products: int, level: float) -> dict[str, float]:
    """How much of the distribution of the newsvendor's profit each credible interval holds."""
    z = problems.newsvendor_profits(products)
    lower, upper = (
        torch.tensor([e.value for e in outcome.accuracy[f"{end} {level}"].estimates], dtype=z.dtype)
        for end in ("lower", "upper")
    )
    content = 100 * (torch.searchsorted(z, upper) - torch.searchsorted(z, lower)).double() / len(z)
    return {
        "replications": len(content),
        "content": content.mean().item(),
        "content_stderr": content.std().item() / math.sqrt(len(content)),
        "content_deviation": content.std().item(),
        "width": (upper - lower).mean().item(),
    }


def parser(description: str, names: Sequence[str]) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("name", choices=[*names, "all"])
    parser.add_argument("--out", type=Path, required=True, help="tables go here, and finished runs")
    parser.add_argument("--workers", type=int, default=os.cpu_count(), help="local processes")
    parser.add_argument("--threads", type=int, default=1, help="for each local process")
    parser.add_argument("--scheduler", help="the address of a Dask scheduler, to use its workers")
    return parser


@contextmanager
def open_study(arguments: argparse.Namespace) -> Iterator[Study]:
    arguments.out.mkdir(parents=True, exist_ok=True)
    torch.set_num_threads(1)
    if arguments.scheduler:
        from distributed import Client

        executor = Client(arguments.scheduler)
    else:
        threads = arguments.threads
        os.environ["OMP_NUM_THREADS"] = str(threads)  # for the workers' NumPy too
        context = multiprocessing.get_context("spawn")
        executor = ProcessPoolExecutor(
            arguments.workers, context, torch.set_num_threads, (threads,)
        )
    with executor:
        yield Study(arguments.out.resolve(), executor)
