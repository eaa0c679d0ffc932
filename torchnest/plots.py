"""Pictures of a fit. Each draws on ``ax``, or on new axes, and returns them."""

from __future__ import annotations

import math
import sys
from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchnest._data.weights import probabilities
from torchnest._head import Head, as_heads
from torchnest._runtime.display import number, printable, rounded
from torchnest._runtime.optional import optional
from torchnest.decisions import Minimum
from torchnest.estimator import NestedEstimator
from torchnest.heads import Exceedance, ExpectedExcess, Quadratic, VaR
from torchnest.inference.draws import Draws
from torchnest.inference.fit import Fit
from torchnest.inference.scenarios import Scenarios
from torchnest.information import Information, InformationTable
from torchnest.replication import Accuracy
from torchnest.result import Result, Trial
from torchnest.validation import Validation

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

__all__ = [
    "convergence", "distribution", "information", "leave_one_out", "minimum", "tuning", "validation"
]  # fmt: skip

_POINTS = 5000  # the most that a scatter shows
_BINS = 60
_SHOWN = (0.001, 0.999)  # the quantiles between which a histogram lies
_BINNED_MEANS = 20
_CURVES = 8  # the most that a legend names
_BARS = 20
_LABEL_LENGTH = 40
_TICKS = 5  # on an axis of losses, whose labels may be long
_TICK_DIGITS = 12  # enough for any tick, and too few to show its rounding error
_ZERO_TICK = 1e-9  # a tick within this share of the axis from 0 is 0 but for rounding


def _axes(ax: Axes | None) -> Axes:
    return ax or optional("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]


def _labelled(ax: Axes, **settings: Any) -> Axes:
    """Finish a plot with its axes' labels and limits, and a legend."""
    ax.set(**settings)
    ax.legend(fontsize="small")
    return ax


def _fit_of(estimator: NestedEstimator) -> Fit:
    if not isinstance(estimator, NestedEstimator):
        raise TypeError(f"this plot takes the estimator first, got {type(estimator).__name__}")
    return estimator.internal_fit()


def _amounts(axis: Axis, label: str, unit: str) -> None:
    """Label an axis, and write its ticks as the tables write numbers."""
    axis.set_label_text(f"{label} ({_literal(unit)})" if unit else label)
    axis.set_major_formatter(partial(_tick, axis))
    if axis is axis.axes.xaxis:
        axis.axes.locator_params("x", nbins=_TICKS)


def _tick(axis: Axis, value: float, position: int | None) -> str:
    is_zero = abs(value) < _ZERO_TICK * np.ptp(axis.get_view_interval())
    return "0" if is_zero else number(value, _TICK_DIGITS)


def unit_of(head: Head, value: float, unit: str) -> str:
    """The unit of a head's ``value``, if losses are in ``unit``; or "" if it has no known one."""
    if isinstance(head, Quadratic):
        return unit and (f"{unit}²" if unit.isalpha() else f"({unit})²")
    is_loss = isinstance(head, ExpectedExcess) or head.marked_loss(value) == value
    return unit if is_loss and not isinstance(head, Exceedance) else ""


def default_result(estimator: NestedEstimator, x: Any, weights: Any) -> Result:
    """What the estimator's run reported, unless there was none or other scenarios are given."""
    of_the_run = estimator.result if x is None and weights is None else None
    return of_the_run or estimator.estimate(x, weights=weights)


def _literal(name: str) -> str:
    """Turn a user's name into a label that matplotlib neither typesets nor hides."""
    name = printable(name)
    if len(name) > _LABEL_LENGTH:
        name = f"{name[: _LABEL_LENGTH - 1]}…"
    if name.startswith("_"):
        name = f"\u200b{name}"
    return name.replace("$", r"\$")


def _histogram(z: Tensor, weights: Tensor | None) -> tuple[dict[str, Any], list[float]]:
    """Return the keywords for ``ax.hist`` of all draws ``(..., n)``, and the range to show."""
    shares = probabilities(z, weights).expand_as(z).flatten()
    z = z.flatten()
    ends = [VaR(level)(z, None if weights is None else shares).item() for level in _SHOWN]
    return {"x": z.cpu().numpy(), "weights": shares.cpu().numpy(), "density": True}, ends


@torch.no_grad()
def distribution(
    estimator: NestedEstimator,
    result: Result | None = None,
    *,
    x: Any = None,
    weights: Any = None,
    unit: str = "",
    ax: Axes | None = None,
) -> Axes:
    """The estimated distribution of the loss beside that of the raw inner averages.

    Quantiles and means are marked with their intervals, and thresholds are dotted.

    Args:
        estimator: A fitted estimator.
        result: The estimates to mark. By default they are those of the estimator's run, or
            ``estimator.estimate(x, weights=weights)`` if it has none or either is given.
        x: The scenarios whose losses are shown, as in ``estimate``. The inner averages are shown
            only beside the fitted ones.
        weights: The weights of those scenarios, as in ``estimate``.
        unit: The unit of the losses, such as ``"EUR"``.
        ax: The axes to draw on. By default, new ones.

    Examples:
        >>> import torchnest as tn
        >>> from matplotlib.figure import Figure
        >>> estimator = tn.NestedEstimator({"var": tn.VaR(0.9)}, method="standard")
        >>> estimator = estimator.fit(range(200), range(1, 201))
        >>> ax = tn.plots.distribution(estimator, ax=Figure().subplots())
        >>> ax.get_legend_handles_labels()[1]
        ['inner averages', 'E[Y | X]', 'var = 180.0']
    """
    fit = _fit_of(estimator)
    result = result or default_result(estimator, x, weights)
    ax = _axes(ax)
    scenarios = Scenarios.of(fit.given, x, weights)
    draws = Draws(fit, fit.surfaces[0], {}, scenarios)
    losses, ends = _histogram(draws.paired, draws.weights)
    if x is None:
        averages, their_ends = _histogram(fit.pooled.mean, scenarios.weights)
        ends += their_ends
    edges = list(np.histogram_bin_edges(ends, _BINS))
    if x is None:
        ax.hist(**averages, bins=edges, color="0.8", label="inner averages")
    line: dict[str, Any] = {"histtype": "step", "color": "C0", "linewidth": 2}
    ax.hist(**losses, bins=edges, label="E[Y | X]", **line)
    for k, (name, head) in enumerate(as_heads(estimator.heads).items(), 1):
        estimate = result[name]
        mark, low, high = map(head.marked_loss, (estimate.value, *estimate.interval))
        if mark is None or low is None or high is None:
            continue
        value = rounded(estimate.value, estimate.stderr)
        its_unit = _literal(unit_of(head, estimate.value, unit))
        label = f"{_literal(name)} = {value} {its_unit}".rstrip()
        if low == high:  # a threshold, which no estimate moves
            ax.axvline(mark, color=f"C{k}", linestyle=":", label=label)
        else:
            ax.axvline(mark, color=f"C{k}", label=label)
            ax.axvspan(low, high, color=f"C{k}", alpha=0.15, linewidth=0)
    _amounts(ax.xaxis, "loss", unit)
    return _labelled(ax, ylabel="density", yticks=[])


def leave_one_out(estimator: NestedEstimator, *, unit: str = "", ax: Axes | None = None) -> Axes:
    """Inner averages against their leave-one-out predictions, and binned means of both.

    Args:
        estimator: An estimator that was fitted by any method but ``"standard"``.
        unit: The unit of the losses.
        ax: The axes to draw on. By default, new ones.

    Examples:
        >>> import torchnest as tn
        >>> from matplotlib.figure import Figure
        >>> estimator = tn.NestedEstimator({"mean": tn.Mean()}, method="regression")
        >>> estimator = estimator.fit(range(20), range(20))
        >>> ax = tn.plots.leave_one_out(estimator, ax=Figure().subplots())
        >>> ax.get_xlabel(), ax.get_ylabel()
        ('leave-one-out prediction', 'inner average')
    """
    model = _fit_of(estimator).surfaces[0].fitted()
    ax = _axes(ax)
    predicted, order = model.loo().cpu().sort()
    observed = model.y.cpu()[order]
    step = 1 + len(order) // _POINTS
    ax.plot(
        predicted[::step],
        observed[::step],
        ".",
        color="0.6",
        markersize=3,
        alpha=0.5,
        label="scenarios",
        rasterized=True,
    )
    bins = min(_BINNED_MEANS, math.isqrt(len(order)))
    means = [[part.mean().item() for part in v.tensor_split(bins)] for v in (predicted, observed)]
    ax.plot(*means, "o", color="C0", label="binned means")
    ax.plot(predicted[[0, -1]], predicted[[0, -1]], color="C1", linewidth=1, label="perfect fit")
    _amounts(ax.xaxis, "leave-one-out prediction", unit)
    _amounts(ax.yaxis, "inner average", unit)
    return _labelled(ax)


def validation(checked: Validation, *, unit: str = "", ax: Axes | None = None) -> Axes:
    """Each point's error against its precise value, with two of that value's standard errors.

    Args:
        checked: What ``validate`` returned.
        unit: The unit of the losses.
        ax: The axes to draw on. By default, new ones.

    Examples:
        >>> import torchnest as tn
        >>> from matplotlib.figure import Figure
        >>> estimator = tn.NestedEstimator({"mean": tn.Mean()}, method="regression")
        >>> checked = estimator.fit(range(9), range(9)).validate([2, 4], [2.5, 4.1], stderr=0.1)
        >>> ax = tn.plots.validation(checked, ax=Figure().subplots())
        >>> ax.get_legend_handles_labels()[1]
        ['mean error -0.30', 'points']
    """
    ax = _axes(ax)
    precise, error, stderr = np.array(
        [[point["precise"], point["error"], point["stderr"]] for point in checked.points]
    ).T
    ax.axhline(0, color="0.3", linewidth=1)
    label = f"mean error {rounded(checked.bias, checked.bias_stderr)} {_literal(unit)}".rstrip()
    ax.axhline(checked.bias, color="C1", linestyle="--", label=label)
    bars = 2 * stderr if stderr.any() else None
    ax.errorbar(precise, error, bars, fmt=".", ecolor="0.75", label="points", rasterized=True)
    _amounts(ax.xaxis, "precise loss", unit)
    _amounts(ax.yaxis, "fitted − precise", unit)
    return _labelled(ax)


def information(table: InformationTable, *, unit: str = "", ax: Axes | None = None) -> Axes:
    """The values and their intervals: against willingness to pay or sample size, or else as bars.

    Args:
        table: What ``value_of_information`` returned. The most valuable rows are named.
        unit: The unit of net benefit.
        ax: The axes to draw on. By default, new ones.

    Examples:
        >>> import numpy as np
        >>> import torchnest as tn
        >>> from matplotlib.figure import Figure
        >>> gain = np.linspace(0, 1, 100)
        >>> effects = np.column_stack([np.zeros(100), gain])
        >>> costs = np.column_stack([np.zeros(100), np.full(100, 50)])
        >>> table = tn.value_of_information(
        ...     gain, effects=effects, costs=costs, wtp=[75, 100, 200], groups=[]
        ... )
        >>> tn.plots.information(table, ax=Figure().subplots()).get_xlabel()
        'willingness to pay'
    """
    ax = _axes(ax)
    if len({row.wtp for row in table}) > 1:
        _against_wtp(ax, table, unit)
    elif any(row.size is not None for row in table):
        _against_size(ax, table, unit)
    else:
        _as_bars(ax, table, unit)
    return ax


def _against_wtp(ax: Axes, table: InformationTable, unit: str) -> None:
    curves: dict[str, list[Information]] = {}
    for row in table:
        curves.setdefault(row.label, []).append(row)
    ranked = sorted(curves.items(), key=lambda pair: -max(row.value for row in pair[1]))
    for k, (label, rows) in enumerate(ranked):
        _curve(ax, [row.wtp for row in rows], rows, label if k < _CURVES else None)
    _amounts(ax.xaxis, "willingness to pay", unit)
    _amounts(ax.yaxis, "value for each person", unit)
    _labelled(ax, ylim=(0, None))


def _against_size(ax: Axes, table: InformationTable, unit: str) -> None:
    studies = [row for row in table if row.size is not None]
    _curve(ax, [row.size for row in studies], studies, "EVSI")
    limits = sorted((row for row in table if row.size is None), key=lambda row: -row.value)
    for k, row in enumerate(limits[:_CURVES], 1):
        ax.axhline(row.value, color=f"C{k}", linestyle="--", label=_literal(row.label))
    _amounts(ax.xaxis, "sample size", "")
    _amounts(ax.yaxis, "value for each person", unit)
    _labelled(ax, ylim=(0, None))


def _as_bars(ax: Axes, table: InformationTable, unit: str) -> None:
    rows = sorted(table, key=lambda row: -row.value)[:_BARS]
    colours = ["C0" if row.group else "0.6" for row in rows]
    ax.barh(range(len(rows)), [row.value for row in rows], color=colours)
    ax.hlines(range(len(rows)), *np.array([row.interval for row in rows]).T, color="k")
    labels = [_literal(", ".join(row.group) or row.label) for row in rows]
    ax.set_yticks(range(len(rows)), labels, fontsize="small")
    _amounts(ax.xaxis, "value for each person", unit)
    ax.set_ylim(len(rows) - 0.5, -0.5)


def _curve(ax: Axes, places: list[Any], rows: list[Information], label: str | None) -> None:
    """Draw values with their intervals. A curve without a label is faint, and shows none."""
    figures = sorted((at, row.value, *row.interval) for at, row in zip(places, rows, strict=True))
    at, value, low, high = np.array(figures).T
    if label is None:
        ax.plot(at, value, color="0.8", linewidth=1, zorder=1)
        return
    (line,) = ax.plot(at, value, ".-", label=_literal(label))
    ax.fill_between(at, low, high, color=line.get_color(), alpha=0.15, linewidth=0)


def minimum(best: Minimum, *, unit: str = "", ax: Axes | None = None) -> Axes:
    """How the fitted risk rises as each entry of the decision moves from its best value.

    Each band spans two standard errors of the rise. Where it reaches down to the level of the dots,
    the search cannot tell that decision from the best. The curves are rough far from the dots,
    since few samples were drawn there.

    Args:
        best: What ``minimize`` returned.
        unit: The unit of the risk, for the axis's label.
        ax: The axes to draw on. By default, new ones.

    Examples:
        >>> import torchnest as tn
        >>> from matplotlib.figure import Figure
        >>> def make(decision):
        ...     return tn.simulators.from_function(lambda x, _: abs(x - decision.item()), range(5))
        >>> best = tn.minimize(make, [(0, 4)], tn.Mean(), 150, integers=[0], seed=0)
        >>> tn.plots.minimum(best, ax=Figure().subplots()).get_legend_handles_labels()[1]
        ['decision[0] = 2']
    """
    if not isinstance(best, Minimum):
        raise TypeError(f"this plot takes what minimize returned, got {type(best).__name__}")
    ax = _axes(ax)
    risk, decision = best.estimate.value, best.decision.tolist()
    for k, profile in enumerate(best.profiles):
        values, rise, stderr = np.transpose(profile)
        at = np.append(values, decision[k])
        label = f"decision[{k}] = {number(decision[k], 4)}"
        if len(decision) > 1:  # the entries have different units
            at = (at - values[0]) / (np.ptp(values) or 1)
            label += f", from {number(values[0])} to {number(values[-1])}"
        (curve,) = ax.plot(at[:-1], risk + rise, label=label if k < _CURVES else None)
        colour = curve.get_color()
        band = risk + rise - 2 * stderr, risk + rise + 2 * stderr
        ax.fill_between(at[:-1], *band, color=colour, alpha=0.2, linewidth=0)
        ax.plot(at[-1], risk, "o", color=colour)
    along = "one entry of the decision, as a share of its range" if decision[1:] else "decision"
    _amounts(ax.yaxis, "risk", unit)
    return _labelled(ax, xlabel=along)


def tuning(result: Result | Sequence[Trial], *, ax: Axes | None = None) -> Axes:
    """Each trial's scores, as their excess over the best of the search, with the best so far.

    Args:
        result: The result of a method that has something to tune, or the trials of a search.
            Failed trials have no dot.
        ax: The axes to draw on. By default, new ones.

    Examples:
        >>> import torchnest as tn
        >>> from matplotlib.figure import Figure
        >>> estimator = tn.NestedEstimator({"mean": tn.Mean()}, method="regression")
        >>> result = estimator.fit(range(20), [k**0.5 for k in range(20)]).estimate()
        >>> ax = tn.plots.tuning(result, ax=Figure().subplots())
        >>> ax.lines[0].get_xdata().tolist()  # a trial for each order of the polynomial
        [1, 2, 3, 4, 5]
    """
    trace = result.trace if isinstance(result, Result) else result
    if not isinstance(trace, Sequence) or not all(isinstance(each, Trial) for each in trace):
        raise TypeError("result must be a Result, or a list of trials as tuning.search returns")
    if not trace:
        raise ValueError("there is no tuning trace; use a method with something to tune")
    ax = _axes(ax)
    trials = np.arange(1, len(trace) + 1)
    for k, name in enumerate(trace[0].scores):
        scores = np.array([trial.scores[name] for trial in trace])
        least = min(scores[np.isfinite(scores)], default=0)
        excess = 100 * (scores - least) / (abs(least) or 1)
        ax.plot(trials, excess, ".", color=f"C{k}")
        best = np.fmin.accumulate(excess)
        ax.step(trials, best, where="post", color=f"C{k}", label=_literal(name))
    ax.set_yscale("symlog", linthresh=1)
    ax.yaxis.set_major_formatter("{x:g}")
    ax.locator_params(axis="x", integer=True)
    _, top = ax.get_ylim()
    return _labelled(
        ax, xlabel="trial", ylabel="score above its best (%)", ylim=(-0.05, max(1, top))
    )


def convergence(studies: Mapping[int, Mapping[str, Accuracy]], *, ax: Axes | None = None) -> Axes:
    """Relative RMSE against budget, with each head's fitted slope.

    Args:
        studies: Maps each of two or more budgets to what ``replicate`` returned for it.
        ax: The axes to draw on. By default, new ones.

    Examples:
        >>> import torchnest as tn
        >>> from matplotlib.figure import Figure
        >>> def study(budget):  # of an estimator whose error is 1 / √budget
        ...     estimate = tn.Estimate(1 + budget**-0.5, stderr=0.1, interval=(0.8, 1.2))
        ...     return tn.replicate(lambda seed: {"var": estimate}, {"var": 1.0}, 2)
        >>> studies = {budget: study(budget) for budget in (100, 10_000)}
        >>> ax = tn.plots.convergence(studies, ax=Figure().subplots())
        >>> ax.get_legend_handles_labels()[1]
        ['var (slope -0.50)']
    """
    if len(studies) < 2:
        raise ValueError(
            f"studies must map at least two budgets to their results, got {len(studies)}"
        )
    ax = _axes(ax)
    budgets = sorted(studies)
    for name in studies[budgets[0]]:
        accuracies = [studies[budget][name] for budget in budgets]
        errors = 100 * np.array([each.rrmse for each in accuracies])
        bars = 100 * np.array([each.rrmse_stderr for each in accuracies])
        slope, _ = np.polyfit(np.log(budgets), np.log(errors.clip(sys.float_info.min)), 1)
        label = f"{_literal(name)} (slope {slope:.2f})"
        ax.errorbar(budgets, errors, bars, marker="o", capsize=2, label=label)
    ax.yaxis.set_major_formatter("{x:g}")
    return _labelled(ax, xscale="log", yscale="log", xlabel="budget", ylabel="relative RMSE (%)")
