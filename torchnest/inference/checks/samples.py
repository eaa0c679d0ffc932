"""Warnings about samples that are not what the estimator takes them for."""

from __future__ import annotations

import re
from collections.abc import Iterator

import torch
from torch import Tensor

from torchnest._data.categories import spelling_warnings
from torchnest._runtime.display import number
from torchnest.inference.diagnostics import is_plainly_positive
from torchnest.models.base import Smoother
from torchnest.models.linalg import over_rows, standardizer
from torchnest.samples import Averages, Samples, filled_cells, inverse

UNSEEN = 3  # Derived: n draws miss an event of chance 3 / n one time in twenty.

# Chosen: the limits past which each warning is given.
_STDERRS = 5  # How many standard errors from 0 a mean may lie, if it should be 0.
_LEAST_TERMS = 30  # The fewest terms whose mean is taken to be normal.
_LEAST_DEFICIT = 0.05  # The share of the replicates' variance that the averages may lack.
_MISSED_SHARE = 0.25  # The share of the variance that a fit to single pairs may miss.
_LIGHT_KURTOSIS = 2.5  # The least kurtosis of residuals that look like noise. Normal ones have 3.
_COUNTED_VALUES = 20  # A y with no more values than this may be a count, whose kurtosis can be low.
_RATIO_MEANS = (0.2, 5.0)  # The mean of a likelihood ratio is near 1, unlike that of a body weight.
_EXACT = 1e-4  # A file's rounding leaves less of an exact sum than this share of ȳ's deviation.

_WEIGHT_NAME = re.compile(r"(.*[\W_])?(weights?|likelihood[\W_]?ratio)", re.IGNORECASE)
_CONTROLS_NAMED = 5
_FLOAT64_ROUNDING = 1e-12
_FLOAT32_ROUNDING = 1e-6


def sample_warnings(samples: Samples, rows: Averages, model: Smoother | None) -> Iterator[str]:
    """Everything that is wrong with the ``samples``, whose averages ``rows`` a model has fitted."""
    yield from _constant_warnings(samples)
    yield from _control_warnings(samples, rows)
    yield from _column_warnings(samples)
    yield from _weight_warnings(samples)
    yield from _output_warnings(samples)
    yield from spelling_warnings(samples.categories)
    if averages_vary_too_little(rows, model):
        yield _roughness_warning(
            "the inner averages vary less than those of independent samples could, as with "
            "antithetic pairs or stratified draws",
            "declare pairs with antithetic=True, or give independent samples",
        )
    if samples.antithetic and rows.variance is None and model is not None:
        variance = (rows.y - model.loo()).square().mean()
        if (missed := (variance / rows.y.var()).clamp_max(1)) > _MISSED_SHARE:
            yield _roughness_warning(
                f"each scenario has one antithetic pair, and the fit misses {missed:.0%} of their "
                f"variance, or a standard deviation of {number(variance.sqrt().item())}",
                "give two pairs or more",
            )


def hidden_roughness_warnings(samples: Samples, residual: Tensor | None) -> Iterator[str]:
    """A message if unreplicated standard residuals have lighter tails than noise commonly has."""
    if residual is None or samples.counts.max() > 1 or samples.stderr is not None:
        return
    least = min(_LIGHT_KURTOSIS, 3 - _STDERRS * (24 / len(residual)) ** 0.5)
    if residual.pow(4).mean() < least and len(samples.mean.unique()) > _COUNTED_VALUES:
        cause = "what the fit misses has lighter tails than most noise, and has no replicates"
        yield _roughness_warning(cause, "give two inner samples or more")


def _roughness_warning(cause: str, remedy: str) -> str:
    """Only independent replicates can tell noise from variation of E[Y | X] too fine to fit."""
    effect = "a rough E[Y|X] cannot be told from noise, and its tails may be understated"
    return f"{cause}, so {effect}; {remedy}"


def averages_vary_too_little(rows: Averages, model: Smoother | None) -> bool:
    """Whether the replicates claim more noise than the residuals r hold: E r² < E variance / m."""
    (replicated,) = (rows.counts > 1).nonzero(as_tuple=True)
    if rows.variance is None or len(replicated) < _LEAST_TERMS:
        return False
    squares = (rows.y - (rows.y.mean() if model is None else model.loo())).square_()[replicated]
    noise = (rows.variance / rows.counts)[replicated]
    deficits = noise - squares
    # Rare losses that never meet in a row leave a deficit that is certain, but slight.
    least = _LEAST_DEFICIT * noise.mean() + (_FLOAT64_ROUNDING * rows.y.abs().max()).square()
    return bool(deficits.mean() > least) and is_plainly_positive(deficits, _STDERRS)


def _constant_warnings(samples: Samples) -> Iterator[str]:
    """A message if all samples are equal, as they are when a rare loss never occurred."""
    first = samples.y[0, 0].item()
    count = int(samples.counts.sum())
    differs = (samples.y != first) & filled_cells(samples.counts, samples.y.shape[1])
    if count > UNSEEN and not differs.any():
        yield (
            f"every inner sample is {number(first, 6)}, so the intervals have no width, but a loss "
            f"rarer than {UNSEEN} in {count:,} samples could have been missed; check the samples, "
            "or raise the budget"
        )


def _control_warnings(samples: Samples, rows: Averages) -> Iterator[str]:
    """A message if the mean of any control is plainly not zero."""
    if samples.controls is None:
        return
    sums = samples.controls.sum((0, 1))
    if off := _not_zero(sums, torch.linalg.vector_norm(samples.controls, dim=(0, 1))):
        mean = (sums[off[0]] / samples.counts.sum()).item()
        shift = (rows.y.mean() - samples.mean.mean()).item()
        yield (
            f"the mean of control {', '.join(map(str, off[:_CONTROLS_NAMED]))} (counting from 0) "
            f"is not zero: it is {number(mean)}, over {_STDERRS} standard errors away, which "
            f"biases the estimates; the controls moved the mean loss by {number(shift)}; subtract "
            "its exact mean given x, or leave it out"
        )


def _not_zero(sums: Tensor, norms: Tensor) -> list[int]:
    """Which sums are too large for terms of mean 0. Their standard error is the norm, √Σ terms²."""
    return (sums.abs() > _STDERRS * norms).nonzero()[:, 0].tolist()


def _weight_warnings(samples: Samples) -> Iterator[str]:
    """A message for an input that has the name and the size of scenario weights."""
    low, high = _RATIO_MEANS
    for j, name in enumerate(samples.names or ()):
        if samples.weights is None and _WEIGHT_NAME.fullmatch(name.strip()):
            column = samples.x[:, j]
            if column.min() >= 0 and (low < column.mean() < high or low < column.sum() < high):
                yield (
                    f"the column {name!r} was taken as an input, and all scenarios as equally "
                    "likely; if it holds their weights, pass it as weights= or --weight, and "
                    "otherwise rename it"
                )


def _output_warnings(samples: Samples) -> Iterator[str]:
    """A message if ȳ is a sum of only some named inputs, as when results were left among them."""
    n, d = samples.x.shape
    if samples.names is None or n < (k := 2 * d + _LEAST_TERMS):
        return
    # The rows are taken from all over the table, since it may be sorted.
    rows = slice(None, None, max(n // (4 * k), 1))
    x = samples.x[rows].detach().cpu()
    y = samples.mean[rows].detach().cpu()
    if len(y.unique()) < k:  # so few values can be fitted by chance, or by categories
        return
    both = torch.column_stack([x, y])
    centre, factor = standardizer(both)
    x, y = ((both - centre) * factor).tensor_split([d], 1)
    slopes = torch.linalg.lstsq(x, y, driver="gelsd").solution
    has_idle_input = ((slopes[:, 0].abs() < _EXACT) & (factor[:d] > 0)).any()
    if (y - x @ slopes).std() < _EXACT and has_idle_input:
        name = samples.names[int(slopes.abs().argmax())]
        yield (
            f"the losses are an exact sum of multiples of some inputs, chiefly of {name!r}; if "
            "that is a result of the simulation, its noise is taken for risk; leave it out of x, "
            "or name the inputs with --x"
        )


def _column_warnings(samples: Samples) -> Iterator[str]:
    """A message if the columns of y are plainly not samples of one law.

    If they are, a column's deviations y_ij − ȳ_i have the mean 0 whatever ȳ_i is. So both their
    mean and their trend in the rank of ȳ are tested.
    """
    y = samples.y.detach()
    n, m = y.shape
    if m == 1:
        return

    def moments(y: Tensor, mean: Tensor, counts: Tensor, ranks: Tensor) -> Tensor:
        deviations = (y - mean[:, None]) * filled_cells(counts, m)
        deviations *= deviations.abs() > _FLOAT32_ROUNDING * y.abs()
        terms = torch.stack([deviations, deviations * (ranks[:, None] - (n - 1) / 2)])
        return torch.stack([terms.sum(1), terms.square().sum(1)], 1)

    ranks = inverse(samples.mean.argsort(stable=True))
    tests = over_rows(moments, y, samples.mean, samples.counts, ranks)
    for what, (sums, squares) in zip(("means", "trends across scenarios"), tests, strict=True):
        # A column that happens to hold none of the rare losses takes the mean square of them all.
        if columns := _not_zero(sums, squares.maximum(squares.mean()).sqrt()):
            yield (
                f"the columns of y plainly differ in their {what}, as column {columns[0]} "
                "(counting from 0) shows, but they are taken for independent samples of one loss; "
                "give parts of a loss as a mapping or with --part, and do not share inner shocks "
                "between scenarios"
            )
            return
