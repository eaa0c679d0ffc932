"""Warnings of samples that are not what the estimator takes them for."""

from __future__ import annotations

import re
from collections.abc import Iterator

import torch
from torch import Tensor

from torchnest._data.categories import spelling_warnings
from torchnest.models.base import Smoother
from torchnest.models.linalg import over_rows, standardizer
from torchnest.samples import Averages, Samples, filled_cells, inverse

# Chosen: when each warning is given.
_STDERRS = 5  # a mean that should be 0 is this many standard errors away,
_LEAST_TERMS = 30  # with enough terms for it to be about normal
_LEAST_DEFICIT = 0.05  # the averages lack this share of the variance that their replicates claim
_MISSED_SHARE = 0.25  # with one pair a scenario, the fit misses this share of the variance
_LIGHT_KURTOSIS = 2.5  # without replicates, that of the residuals is under this; normal ones have 3
_COUNTED_VALUES = 20  # and y has more values than this, as a count or an indicator has not

_UNSEEN = 3  # Derived: N samples miss an event of chance 3 / N one time in twenty

_WEIGHT_NAME = re.compile(r"(.*[\W_])?(weights?|likelihood[\W_]?ratio)", re.IGNORECASE)
_RATIO_MEANS = (0.2, 5.0)  # Chosen: of a likelihood ratio, whose mean is 1, unlike a body weight

_EXACT = 1e-4  # Chosen: of the deviation of ȳ; a file's rounding leaves less of a sum than this

_CONTROLS_NAMED = 5
_FLOAT64_ROUNDING = 1e-12
_ROUNDING = 1e-6  # of samples in float32: smaller differences between columns are none


def sample_warnings(samples: Samples, rows: Averages, model: Smoother | None) -> Iterator[str]:
    yield from _constant_warnings(samples)
    yield from _control_warnings(samples)
    yield from _column_warnings(samples)
    yield from _weight_warnings(samples)
    yield from _output_warnings(samples)
    yield from spelling_warnings(samples.categories)
    if averages_vary_too_little(rows, model):
        yield (
            "the inner averages vary less than those of independent samples could, as with "
            "antithetic pairs or stratified draws, so a rough E[Y|X] cannot be told from noise and "
            "its tails may be understated; declare pairs with antithetic=True, or give "
            "independent samples"
        )
    if samples.antithetic and rows.variance is None and model is not None:
        missed = (rows.y - model.loo()).square().mean() / rows.y.var()
        if missed > _MISSED_SHARE:
            yield (
                f"with one antithetic pair a scenario, the {missed.clamp_max(1):.0%} of their "
                "variance that the fit misses is taken for noise; if E[Y|X] is rough, its tails "
                "are understated; give two pairs or more to find out"
            )


def hidden_roughness_warnings(samples: Samples, residual: Tensor | None) -> Iterator[str]:
    """A message if unreplicated standard residuals have lighter tails than noise commonly has."""
    if residual is None or samples.counts.max() > 1 or samples.stderr is not None:
        return
    kurtosis = residual.pow(4).mean()
    is_light = kurtosis < min(_LIGHT_KURTOSIS, 3 - _STDERRS * (24 / len(residual)) ** 0.5)
    if is_light and len(samples.mean.unique()) > _COUNTED_VALUES:
        yield (
            "what the fit misses has lighter tails than most noise, and with one inner sample a "
            "scenario it cannot be told from variation of E[Y|X] too fine to fit; if it is that, "
            "the tails are understated; give two inner samples or more to find out"
        )


def averages_vary_too_little(rows: Averages, model: Smoother | None) -> bool:
    """Whether the replicates claim more noise than the averages hold: E r² < E var / m."""
    if rows.variance is None or len(rows.y) < _LEAST_TERMS:
        return False
    is_replicated = rows.counts > 1
    squares = (rows.y - (rows.y.mean() if model is None else model.loo())).square_()[is_replicated]
    noise = (rows.variance / rows.counts)[is_replicated]
    terms = noise - squares
    # Rare losses that never meet in a row leave a deficit that is certain, but slight.
    least = _LEAST_DEFICIT * noise.mean() + (_FLOAT64_ROUNDING * rows.y.abs().max()).square()
    if len(terms) < _LEAST_TERMS or not terms.mean() > least:
        return False
    terms /= terms.abs().max()
    return bool(terms.mean() > _STDERRS * terms.std() / len(terms) ** 0.5)


def _constant_warnings(samples: Samples) -> Iterator[str]:
    """A message if all samples are equal, as they are when a rare loss never occurred."""
    first = samples.y[0, 0].item()
    count = int(samples.counts.sum())
    differs = (samples.y != first) & filled_cells(samples.counts, samples.y.shape[1])
    if count > _UNSEEN and not differs.any():
        yield (
            f"every inner sample is {first:g}, so the intervals have no width, but a loss rarer "
            f"than {_UNSEEN} in {count:,} samples could have been missed; check the samples, or "
            "raise the budget"
        )


def _control_warnings(samples: Samples) -> Iterator[str]:
    """A message if the mean of any control is plainly not zero."""
    count = samples.counts.sum()
    if samples.controls is None or count < _LEAST_TERMS:
        return
    mean = samples.controls.sum((0, 1)) / count
    mean_square = torch.linalg.vector_norm(samples.controls, dim=(0, 1)).square() / count
    stderr = ((mean_square - mean.square()).clamp_min(0) / count).sqrt()
    if off := (mean.abs() > _STDERRS * stderr).nonzero()[:, 0].tolist():
        yield (
            f"the mean of control {', '.join(map(str, off[:_CONTROLS_NAMED]))} (counting from 0) "
            f"is not zero: it is {mean[off[0]]:.3g}, over {_STDERRS} standard errors "
            "away, which biases the estimates; subtract its exact mean given x, or leave it out"
        )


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
    # From all over the table, which may be sorted.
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
        deviations *= deviations.abs() > _ROUNDING * y.abs()
        terms = torch.stack([deviations, deviations * (ranks[:, None] - (n - 1) / 2)])
        return torch.stack([terms.sum(1), terms.square().sum(1)], 1)

    ranks = inverse(samples.mean.argsort(stable=True))
    tests = over_rows(moments, y, samples.mean, samples.counts, ranks)
    for what, (sums, squares) in zip(("means", "trends across scenarios"), tests, strict=True):
        if columns := _plainly_not_zero(sums, squares):
            yield (
                f"the columns of y plainly differ in their {what}, as column {columns[0]} "
                "(counting from 0) shows, but they are taken for independent samples of one loss; "
                "give parts of a loss as a mapping or with --part, and do not share inner shocks "
                "between scenarios"
            )
            return


def _plainly_not_zero(sums: Tensor, squares: Tensor) -> list[int]:
    """The columns whose sum is large beside its standard error, which is at most √Σ terms².

    A column that happens to hold none of the rare losses takes the mean square of all columns.
    """
    stderr = squares.maximum(squares.mean()).sqrt()
    return (sums.abs() > _STDERRS * stderr).nonzero()[:, 0].tolist()
