#!/usr/bin/env python
"""The picture of error against budget, from the tables that rate.py wrote."""

import argparse
import statistics
from pathlib import Path

import pandas as pd
import problems
import published
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from studies import slope

TITLES = {
    "portfolio": "Option portfolio, 30 inputs",
    "life_fund": "Life fund, 1 input",
    "barrier_calls": "Barrier calls, 20 inputs",
}
COLOURS = {"auto": "C0", "krr": "C2", "regression": "C1", "standard": "0.45"}
OTHER = "C4"  # a published method that is none of ours


def published_errors(problem: str) -> dict[tuple[str, int], float]:
    """Relative RMSEs in per cent, as geometric means over the heads, by method and budget."""
    if problem == "life_fund":
        var = problems.life_fund()[2]["var"]
        return {key: 100 * rmse / var for key, rmse in published.LIFE_FUND.items()}
    errors = published.BARRIER_CALLS
    if problem == "portfolio":
        errors = {key: each[10] for key, each in published.PORTFOLIO.items() if key[0] in COLOURS}
    return {key: statistics.geometric_mean(each) for key, each in errors.items()}


def rate_figure(table: pd.DataFrame) -> Figure:
    figure = Figure((10, 4.4), layout="constrained")
    axes = figure.subplots(1, len(TITLES), sharey=True)
    for ax, (problem, title) in zip(axes, TITLES.items(), strict=True):
        for method, colour in COLOURS.items():
            line = table[(table.problem == problem) & (table.method == method)]
            if line.empty:
                continue
            columns = line.budget, line.rrmse, line.rrmse_stderr
            label = "{}: {:.2f} ± {:.2f}".format(method, *slope(*columns)).replace("-", "−")
            width = 2.5 if method == "auto" else 1.2
            ax.errorbar(*columns, fmt="o-", color=colour, linewidth=width, ms=4, label=label)
        for (method, budget), error in published_errors(problem).items():
            ax.plot(budget, error, "D", color=COLOURS.get(method, OTHER), fillstyle="none")
        ax.set(xscale="log", yscale="log", title=title, xlabel="inner samples")
        ax.yaxis.set_major_formatter("{x:g}")
        ax.grid(color="0.92")
        ax.legend(title="slope", loc="lower left", fontsize="small", title_fontsize="small")
    axes[0].set_ylabel("relative RMSE (%)")
    marks = {
        "published, for the method of that colour": "k",
        "published multilevel or jackknife": OTHER,
    }
    handles = [Line2D([], [], marker="D", ls="", color=c, fillstyle="none") for c in marks.values()]
    figure.legend(handles, marks, loc="outside lower center", ncols=2, frameon=False)
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="+", type=Path)
    parser.add_argument("--out", type=Path, required=True, help="the picture")
    arguments = parser.parse_args()
    rows = pd.concat(map(pd.read_csv, arguments.tables))
    rate_figure(rows[rows["head"] == "all"]).savefig(arguments.out, dpi=110)
