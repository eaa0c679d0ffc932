"""Fits of the explicit features alone: to the averages, and to the size of their noise."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torchnest.models.evidence import Weights, learn_weights
from torchnest.models.linalg import gram, row_chunks, times_upper
from torchnest.models.lowrank import Moments
from torchnest.models.splines import Splines
from torchnest.samples import Samples


@dataclass(frozen=True, eq=False)
class ExplicitFit:
    weights: Weights
    coefficients: Tensor
    hat: Tensor  # Q, with QQᵀ the hat matrix
    residual: Tensor  # leave-one-out


class Design:
    """The explicit features of some scenarios, with rows scaled by ``root_weight``."""

    def __init__(self, splines: Splines, x: Tensor, root_weight: Tensor) -> None:
        self.splines, self.z, self.root_weight = splines, splines.standardize(x), root_weight
        self._matrix = splines(self.z).mul_(root_weight[:, None])
        self._gram = gram(self._matrix)

    def fit(self, y: Tensor) -> ExplicitFit:
        y, layout = y * self.root_weight, self.splines.layout()
        moments = Moments(self._gram, y @ self._matrix, y @ y, len(y))
        weights = learn_weights(moments, layout, Weights.initial(self.splines))
        mean, root = moments.solve(weights.prior(layout), weights.noise)
        hat = times_upper(self._matrix, root / weights.noise.sqrt())
        free = 1 - torch.linalg.vector_norm(hat, dim=1).square()
        return ExplicitFit(weights, mean, hat, (y - self._matrix @ mean) / free.clamp_min(1e-8))


def row_weights(samples: Samples, design: Design, residual: Tensor, unit: Tensor) -> Tensor:
    """1 / the variance of each row about the fit, up to a factor.

    ``design`` and ``residual``, which is in multiples of ``unit``, are those of the first rows.
    The noise's deviation is regressed on them. A row's own sample is left out, since with skewed
    noise it would tie the row's weight to its average.
    """
    rows, splines = len(residual), design.splines
    squares = residual.square() * samples.counts[:rows]
    if samples._variance is not None:
        squares = samples._variance[:rows] / unit**2
    deviation, shape = squares.sqrt(), torch.ones_like(samples.mean)
    if rows >= 50 and deviation.std() > 1e-6 * deviation.mean():
        response = (deviation - deviation.mean()) / deviation.std()
        fit = design.fit(response)
        predict = splines.combination(fit.coefficients[None])
        others = row_chunks(samples.x[rows:], 8 * splines.width)
        fitted = torch.cat(
            [response - fit.residual, *(predict(splines.standardize(x))[0] for x in others)]
        )
        shape = (1 + fitted * deviation.std() / deviation.mean()).clamp_min(0.3).square()
    variance = shape / shape.mean() * squares.mean() / samples.counts + 1e-20
    # What the noise leaves unexplained is common to all rows, and plainest in the quiet ones.
    excess = residual.square() - squares / samples.counts[:rows]
    quiet = 1 / (variance[:rows] + excess.mean().clamp_min(0))
    variance = variance + (quiet @ excess / quiet.sum()).clamp_min(0)
    return variance.mean() / variance
