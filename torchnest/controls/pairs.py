"""Generalised least squares for pairs of samples that share a scenario.

A control is fitted to y − f̂, which holds the error of the first fit f̂ as well as the noise. The
two samples of a pair have the same error, so it cancels in their difference. With the variances σ²
of the noise and e² of that error,

    Var(difference) = 2σ²,    Var(sum) = 2σ² + 4e²,

and the two are uncorrelated. So a fit works on sums and differences, and weights each by its
precision. A control that removes nearly all of the noise is then not held back by a poor f̂.

A batch has w = 2 samples in each row if they are pairs. With w = 1 these functions change nothing.
"""

import math

import torch
from torch import Tensor

LEAST_SQUARE = 1e-30  # a floor for a denominator in float32


def contrasts(values: Tensor, axis: int = -1) -> Tensor:
    """Each pair's sum and difference over √2, in place of its two values along the ``axis``."""
    if values.shape[axis] == 1:
        return values
    first, second = values.unbind(axis)
    return torch.stack([first + second, first - second], axis).mul_(math.sqrt(0.5))


def precisions(residual: Tensor) -> Tensor:
    """The weights p ``(w,)`` of sums and differences, from contrasts of residuals ``(..., w)``."""
    variances = residual.flatten(0, -2).square().mean(0) + LEAST_SQUARE
    return (variances[-1] / variances).clamp_max(1)


def noise_variance(residual: Tensor) -> Tensor:
    """The weighted mean square of the contrasts of residuals ``(k, w)``, which estimates σ²."""
    residual = contrasts(residual)
    return (precisions(residual) * residual.square()).mean()
