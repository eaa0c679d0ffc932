"""Draw a picture of the benchmarks from the tables that a study wrote."""

import argparse
import statistics
from itertools import cycle
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, NullFormatter
from numpy.typing import ArrayLike

from studies import problems
from studies.harness.summaries import slope
from studies.problems import published

TITLES = {
    "portfolio": "Option portfolio, 30 inputs",
    "life_fund": "Life fund, 1 input",
    "barrier_calls": "Barrier calls, 20 inputs",
}
HEADS = {"var": "VaR", "cvar": "CVaR"}  # the others are shown by their own names
COLOURS = {
    "auto": "C0",
    "krr": "C2",
    "krr, plain score": "C3",
    "regression": "C1",
    "least squares": "C1",
    "standard": "0.45",
    "exact f": "k",
}
KINDS = {
    "head": "head",
    "f": "shape of E[Y | X]",
    "inputs": "law of the inputs",
    "noise": "law of the noise",
    "m": "inner samples, m",
    "trap": "trap",
}
OTHER = "C4"  # the colour of a published method that the package does not have


def _panels(
    rows: int, columns: int, height: float = 2.9, **shared: Any
) -> tuple[Figure, np.ndarray]:
    figure = Figure((max(2.2 * columns + 1, 10), height * rows + 0.6), layout="constrained")
    grid = figure.subplots(rows, columns, squeeze=False, **shared)
    for ax in grid.flat:
        ax.grid(color="0.92")
    return figure, grid


def _line(ax: Axes, line: pd.DataFrame, x: str, y: str, **style: Any) -> None:
    ax.errorbar(line[x], line[y], line[f"{y}_stderr"], marker="o", markersize=3.5, **style)


def _diamonds(ax: Axes, x: ArrayLike, y: ArrayLike, colour: str) -> None:
    """Mark published values."""
    ax.plot(x, y, "D", color=colour, fillstyle="none")


def _log_errors(ax: Axes) -> None:
    """A logarithmic y axis, with plain numbers at 1, 2 and 5 in each decade."""
    ax.set_yscale("log")
    ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    ax.yaxis.set_major_formatter("{x:,g}")
    ax.yaxis.set_minor_formatter(NullFormatter())


def _legend(figure: Figure, lines: dict[str, str], diamonds: dict[str, str]) -> None:
    """A legend under the panels, from the colour of each label."""
    handles = [Line2D([], [], marker="o", markersize=3.5, color=c) for c in lines.values()]
    handles += [
        Line2D([], [], marker="D", ls="", color=c, fillstyle="none") for c in diamonds.values()
    ]
    labels = [*lines, *diamonds]
    figure.legend(handles, labels, loc="outside lower center", ncols=len(labels), frameon=False)


def _with_minus_signs(text: str) -> str:
    return text.replace("-", "−")


def _published_rate(problem: str) -> dict[tuple[str, int], float]:
    """Relative RMSEs in per cent, as geometric means over the heads, by method and budget."""
    if problem == "life_fund":
        var = problems.life_fund().truth["var"]
        return {key: 100 * rmse / var for key, rmse in published.LIFE_FUND.items()}
    errors = published.BARRIER_CALLS
    if problem == "portfolio":
        errors = {key: each[10] for key, each in published.PORTFOLIO.items() if len(each[10]) == 5}
    return {key: statistics.geometric_mean(each) for key, each in errors.items()}


def rate(table: pd.DataFrame) -> Figure:
    """Each method's error against the budget, with its slope."""
    table = table[table["head"] == "all"]
    figure, (axes,) = _panels(1, len(TITLES), 4.2, sharey=True)
    for ax, (problem, title) in zip(axes, TITLES.items(), strict=True):
        for method, line in table[table.problem == problem].groupby("method"):
            fitted = slope(line.budget, line.rrmse, line.rrmse_stderr)
            label = _with_minus_signs("{}: {:.2f} ± {:.2f}".format(method, *fitted))
            style = {"color": COLOURS[method], "linewidth": 2.5 if method == "auto" else 1.2}
            _line(ax, line, "budget", "rrmse", label=label, **style)
        for (method, budget), error in _published_rate(problem).items():
            _diamonds(ax, budget, error, COLOURS.get(method, OTHER))
        ax.set(xscale="log", yscale="log", title=title, xlabel="inner samples")
        ax.yaxis.set_major_formatter("{x:g}")
        small = {"fontsize": "small", "title_fontsize": "small", "handlelength": 1}
        ax.legend(title="slope", loc="lower left", alignment="left", frameon=False, **small)
    axes[0].set_ylabel("relative RMSE (%)")
    axes[0].set_ylim(bottom=table.rrmse.min() / 10)  # room for the slopes
    theirs = {method: COLOURS[method] for method in ("krr", "regression", "standard")}
    theirs["multilevel or jackknife"] = OTHER
    _legend(figure, {}, {f"published {name}": colour for name, colour in theirs.items()})
    return figure


def clock(table: pd.DataFrame) -> Figure:
    """Each method's error against its time. A point is labelled with its budget's power of ten."""
    figure = Figure((7.5, 4.4), layout="constrained")
    ax = figure.subplots()
    ax.grid(color="0.92")
    for method, line in table.groupby("method", sort=False):
        style = {"color": COLOURS[method], "linewidth": 2.5 if method == "auto" else 1.2}
        _line(ax, line, "seconds", "rrmse", label=method, **style)
        for point in line.itertuples():
            place = point.seconds, point.rrmse
            label = f"$10^{{{np.log10(point.budget):.0f}}}$"
            ax.annotate(label, place, (5, 3), textcoords="offset points", color=COLOURS[method])
    _log_errors(ax)
    ax.set(xscale="log", xlabel="seconds on one thread", ylabel="relative RMSE (%)")
    ax.set_title(TITLES["portfolio"])
    ax.xaxis.set_major_formatter("{x:g}")
    ax.legend(frameon=False)
    return figure


def calibration(table: pd.DataFrame) -> Figure:
    """The coverage for each kind of problem, with the designs side by side.

    A way to group the problems gets a panel only if the table has rows for it.
    """
    table = table.replace({"kind": HEADS})
    colours = {design: f"C{i}" for i, design in enumerate(table.design.unique())}
    titles = {by: title for by, title in KINDS.items() if by in table.by.to_numpy()}
    figure, (axes,) = _panels(1, len(titles), 3.4, sharey=True)
    for ax, (by, title) in zip(axes, titles.items(), strict=True):
        panel = table[table.by == by]
        kinds = list(panel.kind.unique())
        for design, line in panel.groupby("design", sort=False):
            offset = list(colours).index(design) - (len(colours) - 1) / 2
            place = line.kind.map(kinds.index) + 0.25 * offset
            _line(ax, line.assign(place=place), "place", "coverage", color=colours[design], ls="")
        ax.axhline(95, color="k", linewidth=0.8, linestyle=":")
        ax.set_xticks(range(len(kinds)), kinds, rotation=60, ha="right", rotation_mode="anchor")
        ax.set_title(title)
    axes[0].set_ylabel("coverage of 95% intervals (%)")
    _legend(figure, colours, {})
    return figure


def convergence(table: pd.DataFrame) -> Figure:
    """The error on the test function against the budget, for each ν and kernel."""
    heads, dims = table["head"].unique(), table.dim.unique()
    figure, grid = _panels(len(heads), len(dims), 2.7, sharex=True)
    for head, axes in zip(heads, grid, strict=True):
        for dim, ax in zip(dims, axes, strict=True):
            panel = table[(table["head"] == head) & (table.dim == dim)]
            for _, line in panel.groupby(["nu", "kernel"], sort=False):
                label = "ν = {nu:g}, {kernel}: {slope:.2f} ± {slope_stderr:.2f} ({theory:.2f})"
                label = _with_minus_signs(label.format(**line.iloc[0])).replace("inf", "∞")
                _line(ax, line, "budget", "mae", label=label)
            ax.set(xscale="log", title=f"{HEADS.get(head, head)}, {dim} inputs")
            _log_errors(ax)
            low, high = ax.get_ylim()
            ax.set_ylim(bottom=low * (low / high) ** 0.3)  # room for the slopes
            ax.legend(loc="lower left", fontsize="small", frameon=False)
    figure.supxlabel("inner samples; a legend has the fitted slope, and the theory's in brackets")
    figure.supylabel("mean absolute error")
    return figure


def _by_size(table: pd.DataFrame, across: str, size: str, y: str, label: str) -> Figure:
    """Each method's ``y`` against a problem's ``size``, for each budget and value of ``across``."""
    table = table.assign(method=table.method.str.removesuffix(", no controls"))
    budgets, titles, sizes = (table[name].unique() for name in ("budget", across, size))
    figure, grid = _panels(len(budgets), len(titles), sharex=True, sharey="row")
    grid[0, 0].set(xscale="log", xlim=(sizes.min() / 1.12, sizes.max() * 1.12))
    for budget, axes in zip(budgets, grid, strict=True):
        for title, ax in zip(titles, axes, strict=True):
            panel = table[(table.budget == budget) & (table[across] == title)]
            for method, line in panel.groupby("method"):
                _line(ax, line, size, y, color=COLOURS[method])
                _diamonds(ax, line[size], line.published, COLOURS[method])
            ax.set_title(title)
            ax.set_xticks(sizes, sizes)
            ax.set_xticks([], minor=True)
        axes[0].set_ylabel(f"{label} (%)\nat {budget:,} inner samples")
    for ax in grid[-1]:
        ax.set_xlabel(size)
    _legend(figure, {method: COLOURS[method] for method in table.method}, {"published": "k"})
    return figure


def portfolio(table: pd.DataFrame) -> Figure:
    """Each method's error against the number of assets, for each budget and head."""
    table = table[table["head"] != "all"].replace({"head": HEADS})
    figure = _by_size(table, "head", "assets", "rrmse", "relative RMSE")
    for ax in figure.axes:
        _log_errors(ax)
    return figure


def newsvendor(table: pd.DataFrame) -> Figure:
    """The content of each credible interval against the number of products."""
    table = table.assign(interval=table.level.map("{:.0%} interval".format))
    figure = _by_size(table, "interval", "products", "content", "probability content")
    for ax, level in zip(figure.axes, cycle(table.level.unique())):
        ax.axhline(100 * level, color="k", linewidth=0.8, linestyle=":")
    return figure


FIGURES = {
    "rate": rate,
    "clock": clock,
    "calibration": calibration,
    "convergence": convergence,
    "tuning": convergence,
    "smoothness": convergence,
    "portfolio": portfolio,
    "objective": portfolio,
    "newsvendor": newsvendor,
}


def save(name: str, table: pd.DataFrame, folder: Path) -> None:
    FIGURES[name](table).savefig(folder / f"{name}.png", dpi=100)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", choices=FIGURES)
    parser.add_argument("tables", nargs="+", type=Path, help="CSV files, which are joined")
    parser.add_argument("--out", type=Path, required=True, help="the folder of the picture")


def main(options: argparse.Namespace) -> None:
    options.out.mkdir(parents=True, exist_ok=True)
    save(options.name, pd.concat(map(pd.read_csv, options.tables)), options.out)
