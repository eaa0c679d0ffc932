"""Pictures of a fit. Each draws on ``ax``, or on new axes, and returns them."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import torch

from torchnest._optional import optional
from torchnest.estimator import NestedEstimator
from torchnest.heads import CVaR, Exceedance, ExpectedExcess, Mean, VaR
from torchnest.replication import Accuracy
from torchnest.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["convergence", "distribution", "leave_one_out", "tuning"]

_POINTS = 5000


def _axes(ax: Axes | None) -> Axes:
    return ax or optional("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]


def _literal(name: str) -> str:
    """A label that matplotlib neither typesets nor hides."""
    return name.replace("$", r"\$").replace("_", "\u200b_", name.startswith("_"))


@torch.no_grad()
def distribution(
    estimator: NestedEstimator, result: Result | None = None, *, ax: Axes | None = None
) -> Axes:
    """The estimated distribution of the loss beside that of the raw inner averages.

    Quantiles and means are marked with their intervals in ``result``, and thresholds are dotted.
    """
    fit, result, ax = estimator._fitted(), result or estimator.estimate(), _axes(ax)
    raw = fit.samples.mean.cpu().numpy()
    z = fit._values(fit.surfaces[0], None, len(raw)).flatten().cpu().numpy()
    edges = np.histogram_bin_edges(
        np.concatenate([np.quantile(v, [0.001, 0.999]) for v in (raw, z)]), 60
    )
    ax.hist(raw, list(edges), density=True, color="0.8", label="inner averages")
    ax.hist(
        z, list(edges), density=True, histtype="step", color="C0", linewidth=2, label="E[Y | X]"
    )
    for k, (name, head) in enumerate(estimator.heads.items(), 1):
        label, color = f"{_literal(name)} = {result[name].value:.4g}", f"C{k}"
        if isinstance(head, VaR | CVaR | Mean):
            ax.axvline(result[name].value, color=color, label=label)
            ax.axvspan(*result[name].interval, color=color, alpha=0.15, linewidth=0)
        elif isinstance(head, Exceedance | ExpectedExcess):
            ax.axvline(head.threshold, color=color, linestyle=":", label=label)
    ax.set(xlabel="loss", ylabel="density")
    ax.legend(fontsize="small")
    return ax


def leave_one_out(estimator: NestedEstimator, *, ax: Axes | None = None) -> Axes:
    """Inner averages against their leave-one-out predictions, and binned means of both."""
    model, ax = estimator._fitted().surfaces[0].fitted(), _axes(ax)
    predicted, order = model.loo().cpu().sort()
    observed, step = model.y.cpu()[order], 1 + len(order) // _POINTS
    ax.plot(
        predicted[::step],
        observed[::step],
        ".",
        color="0.6",
        markersize=3,
        alpha=0.5,
        label="scenarios",
    )
    bins = min(20, math.isqrt(len(order)))
    means = [[part.mean().item() for part in v.tensor_split(bins)] for v in (predicted, observed)]
    ax.plot(*means, "o", color="C0", label="binned means")
    ax.plot(predicted[[0, -1]], predicted[[0, -1]], color="C1", linewidth=1, label="perfect fit")
    ax.set(xlabel="leave-one-out prediction", ylabel="inner average")
    ax.legend(fontsize="small")
    return ax


def tuning(result: Result, *, ax: Axes | None = None) -> Axes:
    """Each trial's scores, as their excess over the best of the search, with the best so far."""
    if not result.trace:
        raise ValueError("this result has no tuning trace; use a method with something to tune")
    ax, trials = _axes(ax), np.arange(1, len(result.trace) + 1)
    for k, name in enumerate(result.trace[0].scores):
        scores = np.array([trial.scores[name] for trial in result.trace])
        excess = 100 * (scores - scores.min()) / (scores.min() or 1)
        ax.plot(trials, excess, ".", color=f"C{k}")
        ax.step(
            trials, np.minimum.accumulate(excess), where="post", color=f"C{k}", label=_literal(name)
        )
    ax.set_yscale("symlog", linthresh=1)
    ax.yaxis.set_major_formatter("{x:g}")
    ax.locator_params(axis="x", integer=True)
    ax.set(
        xlabel="trial", ylabel="score above its best (%)", ylim=(-0.05, max(1, ax.get_ylim()[1]))
    )
    ax.legend(fontsize="small")
    return ax


def convergence(studies: Mapping[int, Mapping[str, Accuracy]], *, ax: Axes | None = None) -> Axes:
    """Relative RMSE against budget, from a mapping of budgets to results of ``replicate``."""
    if len(studies) < 2:
        raise ValueError(
            f"studies must map at least two budgets to their results, got {len(studies)}"
        )
    ax, budgets = _axes(ax), sorted(studies)
    for name in studies[budgets[0]]:
        errors, bars = (
            100 * np.array([[(a := studies[b][name]).rrmse, a.rrmse_stderr] for b in budgets]).T
        )
        slope = np.polyfit(np.log(budgets), np.log(errors.clip(1e-300)), 1)[0]
        ax.errorbar(
            budgets,
            errors,
            bars,
            marker="o",
            capsize=2,
            label=f"{_literal(name)} (slope {slope:.2f})",
        )
    ax.set(xscale="log", yscale="log", xlabel="budget", ylabel="relative RMSE (%)")
    ax.yaxis.set_major_formatter("{x:g}")
    ax.legend(fontsize="small")
    return ax
