"""EVPPI on the test data of Sheffield Accelerated Value of Information (SAVI).

The data are by Strong, Breeze, Thomas, Brennan and Stevens (Sheffield-Accelerated-VoI/SAVI), and
the true values are from Giles and Goda (arXiv 1708.05531).
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np

import torchnest as tn

PUBLISHED: dict[tuple[int, ...], int] = {(5, 14): 248, (5, 6, 14, 15): 841, (7, 16): 538}
WILLINGNESS_TO_PAY = 10_000


def read(folder: Path, decisions: int = 2) -> tuple[np.ndarray, np.ndarray]:
    """The draws of the parameters, and the net benefit of each decision in each draw."""
    folder = folder / "health" if (folder / "health").is_dir() else folder
    parameters, costs, effects = (
        np.loadtxt(folder / f"{name}.csv", delimiter=",", skiprows=1)
        for name in ("parameters", f"costs_{decisions}d", f"effects_{decisions}d")
    )
    return parameters, WILLINGNESS_TO_PAY * effects - costs


def estimates(folder: Path) -> dict[tuple[int, ...], tn.Estimate]:
    """The EVPPI of each published group of parameters, which are numbered from 1."""
    parameters, benefit = read(folder)
    return {k: tn.evppi(parameters[:, np.array(k) - 1], benefit, seed=0) for k in PUBLISHED}


def by_krr(x: np.ndarray, benefit: np.ndarray) -> float:
    """The EVPPI of two decisions by "krr": E max(G, 0) − max(E G, 0), for G = E[gain | x]."""
    gain = benefit[:, 1] - benefit[:, 0]
    estimator = tn.NestedEstimator({"excess": tn.ExpectedExcess(0)}, method="krr", seed=0)
    excess = estimator.fit(x, gain).estimate()["excess"].value
    return excess - max(estimator.predict(x, head="excess").mean().item(), 0)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, help="holds parameters.csv, costs_2d.csv and the rest")
    parser.add_argument("--krr", type=int, metavar="ROWS", help='also run "krr" on the first rows')


def main(options: argparse.Namespace) -> None:
    parameters, benefit = (table[: options.krr] for table in read(options.folder))
    for columns, evppi in estimates(options.folder).items():
        low, high = evppi.interval
        line = f"theta {columns!s:15} published {PUBLISHED[columns]}  evppi {evppi.value:.0f}"
        line += f" ± {evppi.stderr:.0f} [{low:.0f}, {high:.0f}]"
        if options.krr:
            line += f"  krr {by_krr(parameters[:, np.array(columns) - 1], benefit):.0f}"
        print(line, flush=True)
    for decisions in (2, 3):
        tables = read(options.folder, decisions)
        started = time.perf_counter()
        with warnings.catch_warnings(action="ignore"):  # most of the parameters are worth nothing
            tn.value_of_information(*tables, seed=0)
        print(f"each parameter, {decisions} decisions: {time.perf_counter() - started:.1f} s")
