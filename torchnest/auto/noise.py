"""Step 4. Model the noise, and give each row a precision.

    Var(ȳ_i − fit) = sd(x_i)² / m_i + e²,    p_i ∝ 1 / that

sd(x) is an additive fit to the deviation of the inner samples, or without replicates to the size of
the residuals. e² is what the residuals hold beyond that noise: the part of f that the fit misses.

Skewed noise looks loud wherever ȳ happens to be high. Weights that followed it would favour the
low rows and understate the loss, so sd(x) is then taken to be constant.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchnest.auto import constants
from torchnest.auto.additive import AdditiveFit, Design

_EQUAL = 1e-6  # deviations that differ by a smaller share than this differ by rounding
_VARIANCE_FLOOR = 1e-20  # for samples without noise


def weigh(additive: AdditiveFit) -> tuple[AdditiveFit, Tensor]:
    """From the fit with equal precisions to the weighted one, and the precisions of all rows."""
    data = additive.data
    rows = data.rows
    k = data.tuning_rows
    squares = additive.residual.square()
    if rows.variance is None:
        sample_variance = squares * rows.counts[:k]
    else:
        sample_variance = rows.variance[:k] / data.scale**2

    shape = _relative_deviation(additive, sample_variance.sqrt()).square()
    variance = shape / shape.mean() * sample_variance.mean() / rows.counts + _VARIANCE_FLOOR

    # e² is common to all rows, and plainest in the quiet ones, so they weigh most in its mean.
    excess = squares - sample_variance / rows.counts[:k]
    quietness = 1 / (variance[:k] + excess.mean().clamp_min(0))
    variance = variance + (quietness @ excess / quietness.sum()).clamp_min(0)
    precision = variance.mean() / variance
    if precision.std() < constants.UNEVEN_PRECISION * precision.mean():
        return additive, torch.ones_like(precision)

    weighted = Design(data, precision[:k]).fit()
    # Where the signal lies in the loud rows, weights discard it, and the fit predicts them worse.
    losses = weighted.residual.square() / precision[:k] - squares
    if losses.sum() > constants.WEIGHTED_LOSS_STDERRS * losses.std() * k**0.5:
        return additive, torch.ones_like(precision)
    return weighted, precision


def _relative_deviation(additive: AdditiveFit, deviation: Tensor) -> Tensor:
    """sd(x) over its mean, for all rows, from the ``deviation`` seen in each tuning row."""
    data = additive.data
    k = len(deviation)
    if k < constants.NOISE_LEAST_ROWS or not deviation.std() > _EQUAL * deviation.mean():
        return torch.ones_like(data.y)
    response = (deviation - deviation.mean()) / deviation.std()
    fit = additive.design.fit(response)
    others = data.splines.evaluate(data.rows.x[k:], fit.coefficients)
    # A row's own deviation is left out, so that it cannot tie p_i to ȳ_i.
    fitted = torch.cat([response - fit.residual, others])
    shape = (1 + fitted * deviation.std() / deviation.mean()).clamp_min(constants.LEAST_DEVIATION)
    is_skewed = _go_together(additive.residual / shape[:k], deviation / shape[:k])
    return torch.ones_like(shape) if is_skewed else shape


def _go_together(residual: Tensor, deviation: Tensor) -> bool:
    """Whether rows that came out loud also came out high, or low, by more than chance."""
    terms = (residual - residual.mean()) * (deviation - deviation.mean())
    is_plain = terms.sum().abs() > constants.SKEW_STDERRS * terms.norm()
    is_large = terms.mean().abs() > constants.SKEW_CORRELATION * residual.std() * deviation.std()
    return bool(is_plain and is_large)
