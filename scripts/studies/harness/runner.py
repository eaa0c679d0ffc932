"""Seeded replications in parallel. Each is stored, so that an interrupted study resumes."""

import argparse
import csv
import json
import multiprocessing
import os
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import torch

Row = dict[str, Any]  # one line of a table, by column

# Development uses the seeds below this one, so that no default is fitted to a reported figure.
REPORT_SEED = 1000


def cached(folder: Path, replicate: Callable[[int], Any], seed: int) -> Any:
    """Return ``replicate(seed)``, which is stored as JSON in ``folder`` and computed only once.

    Warnings are not shown, since a study makes thousands. A result still lists its own.
    """
    path = folder / f"{seed}.json"
    if not path.exists():
        with warnings.catch_warnings(action="ignore"):
            text = json.dumps(replicate(seed))
        # The file gets its name only when it is whole, so an interruption leaves no broken one.
        folder.mkdir(parents=True, exist_ok=True)
        path.with_suffix(".partial").write_text(text)
        path.with_suffix(".partial").replace(path)
    return json.loads(path.read_text())


@dataclass(frozen=True)
class Runner:
    """Where a study's replications run, and where its results go.

    Attributes:
        out: The folder of the tables. The replications are stored in its subfolder ``runs``.
        executor: What runs the replications. With None, they run in this process.
    """

    out: Path
    executor: Executor | None = None

    def folder(self, name: str) -> Path:
        """The folder that stores the replications of this name."""
        return self.out / "runs" / name.replace(" ", "_")

    def map(self, name: str, replicate: Callable[[int], Any], seeds: range) -> list[Any]:
        """Return ``replicate(seed)`` for each seed, and store the results under ``name``."""
        task = partial(cached, self.folder(name), replicate)
        return list(self.executor.map(task, seeds) if self.executor else map(task, seeds))

    def write_table(self, name: str, rows: list[Row]) -> None:
        """Write the rows to ``name.csv`` with four significant digits, and print that file."""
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


def add_runner_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options that ``open_runner`` reads."""
    parser.add_argument("--out", type=Path, required=True, help="the folder of tables and runs")
    parser.add_argument("--workers", type=int, default=os.cpu_count(), help="local processes")
    parser.add_argument("--threads", type=int, default=1, help="for each local process")
    parser.add_argument("--scheduler", help="the address of a Dask scheduler, to use its workers")


def add_name_argument(parser: argparse.ArgumentParser, names: Iterable[str]) -> None:
    """Declare the argument that picks one of a study's ``names``, or all of them."""
    parser.add_argument("name", choices=[*names, "all"])


def chosen_names(options: argparse.Namespace, names: Iterable[str]) -> list[str]:
    """The names that the argument of ``add_name_argument`` picked."""
    return list(names) if options.name == "all" else [options.name]


@contextmanager
def open_runner(options: argparse.Namespace) -> Iterator[Runner]:
    """Start the workers that the options ask for, and stop them when the study ends."""
    out = options.out.resolve()
    out.mkdir(parents=True, exist_ok=True)
    torch.set_num_threads(1)
    if options.scheduler:
        from distributed import Client

        with Client(options.scheduler) as client:
            yield Runner(out, client.get_executor(pure=False))
    else:
        threads = options.threads
        os.environ["OMP_NUM_THREADS"] = str(threads)  # for the workers' NumPy too
        spawn = multiprocessing.get_context("spawn")
        with ProcessPoolExecutor(options.workers, spawn, torch.set_num_threads, (threads,)) as pool:
            yield Runner(out, pool)
