"""Step 4. Model the noise, and give each row a precision.

    Var(ȳ_i − fit) = sd(x_i)² / m_i + e²,    p_i ∝ 1 / that

sd(x) is an additive fit to the deviation of the inner samples, or without replicates to the size of
the residuals. e² is what the residuals hold beyond that noise: the part of f that the fit misses.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torchnest.auto import constants
from torchnest.auto.additive import AdditiveFit, Design
from torchnest.auto.sweep import Candidate
from torchnest.models.linalg import row_chunks

_EQUAL = 1e-6  # deviations that differ by a smaller share than this differ by rounding
_VARIANCE_FLOOR = 1e-20  # for samples without noise
_CELLS_PER_FEATURE = 8  # sizes the chunks of rows


@dataclass(frozen=True, eq=False)
class Noise:
    precision: Tensor  # (n,) by the residuals of the additive part
    weighted_fit: AdditiveFit  # the additive part again, with rows weighted if they are uneven
    unweighted: Design

    def precision_after(self, candidate: Candidate) -> Tensor:
        """The precisions once a Matérn part has taken its share out of e²."""
        if not candidate.signal_to_noise:
            return self.precision
        return _precision(self.unweighted, candidate.residual)


def model_noise(additive: AdditiveFit) -> Noise:
    """``additive`` is the fit with equal precisions."""
    data = additive.data
    precision = _precision(additive.design, additive.residual)
    is_uneven = precision.std() > constants.UNEVEN_PRECISION * precision.mean()
    weighted = Design(data, precision[: data.tuning_rows]).fit() if is_uneven else additive
    return Noise(precision, weighted, additive.design)


def _precision(design: Design, residual: Tensor) -> Tensor:
    """p for all rows, given the ``residual`` of the tuning rows."""
    rows = design.data.rows
    k = len(residual)
    if rows.variance is None:
        sample_variance = residual.square() * rows.counts[:k]
    else:
        sample_variance = rows.variance[:k] / design.data.scale**2

    shape = _relative_deviation(design, sample_variance.sqrt()).square()
    variance = shape / shape.mean() * sample_variance.mean() / rows.counts + _VARIANCE_FLOOR

    # e² is common to all rows, and plainest in the quiet ones, so they weigh most in its mean.
    excess = residual.square() - sample_variance / rows.counts[:k]
    quietness = 1 / (variance[:k] + excess.mean().clamp_min(0))
    variance = variance + (quietness @ excess / quietness.sum()).clamp_min(0)
    return variance.mean() / variance


def _relative_deviation(design: Design, deviation: Tensor) -> Tensor:
    """sd(x) over its mean, for all rows, from the ``deviation`` seen in each tuning row.

    A row's own deviation is left out, since with skewed noise it would tie p_i to ȳ_i.
    """
    data = design.data
    k = len(deviation)
    if k < constants.NOISE_LEAST_ROWS or not deviation.std() > _EQUAL * deviation.mean():
        return torch.ones_like(data.y)
    response = (deviation - deviation.mean()) / deviation.std()
    fit = design.fit(response)
    predict = data.splines.combination(fit.coefficients[None])
    others = row_chunks(data.rows.x[k:], _CELLS_PER_FEATURE * data.splines.width)
    predictions = [predict(data.splines.standardize(x))[0] for x in others]
    fitted = torch.cat([response - fit.residual, *predictions])
    return (1 + fitted * deviation.std() / deviation.mean()).clamp_min(constants.LEAST_DEVIATION)
