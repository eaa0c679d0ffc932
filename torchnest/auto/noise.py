"""Step 4. Model the noise, and give each row a precision.

    Var(ȳ_i − fit) = sd(x_i)² / m_i + e²,    p_i ∝ 1 / that

sd(x) is an additive fit to the deviation of the inner samples, or without replicates to the size of
the residuals. e² is what the residuals hold beyond that noise: the part of f that the fit misses.

If the noise is skewed, a row's samples vary most when their average happens to be high. Weights
that followed this would favour the low rows and understate the loss, so sd(x) is then constant.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchnest.auto import constants
from torchnest.auto.additive import AdditiveFit, Design
from torchnest.auto.sweep import deviance

_EQUAL = 1e-6  # deviations that differ by a smaller share than this differ by rounding
_VARIANCE_FLOOR = 1e-20  # for samples without noise


def weigh(additive: AdditiveFit) -> tuple[AdditiveFit, Tensor]:
    """Refit with a precision for each row. Return that fit, and the precisions of all rows."""
    data = additive.data
    k = data.tuning_rows
    if data.rows.variance is None:
        sample_variance = additive.residual.square() * data.rows.counts[:k]
    else:
        sample_variance = data.rows.variance[:k] / data.scale**2

    ones = torch.ones_like(data.y)
    deviation = _relative_deviation(additive, sample_variance.sqrt())
    if deviation is not None:
        precision = _precision(additive, sample_variance, deviation.square())
        if _is_uneven(precision):
            weighted = Design(data, precision[:k]).fit()
            if _keeps_signal(weighted, additive, precision[:k]):
                return weighted, precision

    # If the modelled sd(x) will not do, rows may still differ in their numbers of samples.
    # Noisy rows spoil an unweighted fit, and its error then passes for e². So e² is measured again
    # on the weighted fit, which matters where a few rows are far more precise than the others.
    weighted, precision = additive, ones
    for _ in range(constants.REWEIGHTINGS):
        better = _precision(weighted, sample_variance, ones)
        if not _is_uneven(better / precision):
            break
        weighted, precision = Design(data, better[:k]).fit(), better
    return weighted, precision


def _is_uneven(precision: Tensor) -> bool:
    return bool(precision.std() >= constants.UNEVEN_PRECISION * precision.mean())


def _precision(fit: AdditiveFit, sample_variance: Tensor, shape: Tensor) -> Tensor:
    """The precisions p of all rows, if sd(x)² is in proportion to ``shape``."""
    counts = fit.data.rows.counts
    k = len(sample_variance)
    variance = shape / shape.mean() * sample_variance.mean() / counts + _VARIANCE_FLOOR
    # e² is common to all rows. It shows best in those with little noise, so they weigh most.
    before = fit.design.root_precision.square()
    excess = fit.residual.square() / before - sample_variance / counts[:k]
    quietness = before / (variance[:k] + (before @ excess / before.sum()).clamp_min(0))
    variance = variance + (quietness @ excess / quietness.sum()).clamp_min(0)
    return variance.mean() / variance


def _keeps_signal(weighted: AdditiveFit, plain: AdditiveFit, precision: Tensor) -> bool:
    """Whether the weighted fit clearly beats a constant, and is no worse than the unweighted.

    If the signal lies in the noisiest rows, weighting discards it. The fit then takes f to be as
    flat there as it is in the other rows.
    """
    k = len(precision)
    y = plain.data.y[:k]
    about_level = (y - precision @ y / precision.sum()) * precision.sqrt()
    has_signal = deviance(about_level) - deviance(weighted.residual) > constants.WEIGHTED_SIGNAL
    losses = weighted.residual.square() / precision - plain.residual.square()
    is_worse = losses.sum() > losses.std() * k**0.5  # by one standard error
    return bool(has_signal and not is_worse)


def _relative_deviation(additive: AdditiveFit, deviation: Tensor) -> Tensor | None:
    """sd(x) over its mean, for all rows, from each tuning row's ``deviation``; None if constant."""
    data = additive.data
    k = len(deviation)
    if k < constants.NOISE_LEAST_ROWS or not deviation.std() > _EQUAL * deviation.mean():
        return None
    response = (deviation - deviation.mean()) / deviation.std()
    fit = additive.design.fit(response)
    others = data.splines.evaluate(data.rows.x[k:], fit.coefficients)
    # A row's own deviation is left out, so that it cannot tie p_i to ȳ_i.
    fitted = torch.cat([response - fit.residual, others])
    shape = (1 + fitted * deviation.std() / deviation.mean()).clamp_min(constants.LEAST_DEVIATION)
    is_skewed = _go_together(additive.residual / shape[:k], deviation / shape[:k])
    return None if is_skewed else shape


def _go_together(residual: Tensor, deviation: Tensor) -> bool:
    """Whether the rows' residuals are correlated with the deviations of their samples.

    One rare loss can cause this. That does not prove the noise skewed, but such a row must not be
    weighted down either.
    """
    terms = (residual - residual.mean()) * (deviation - deviation.mean())
    return bool(terms.mean().abs() > constants.SKEW_CORRELATION * residual.std() * deviation.std())
