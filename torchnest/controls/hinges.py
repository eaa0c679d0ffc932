"""One layer of hinges of inputs x and standard normal scores z, less its mean over the scores.

    c = Σ_h b_h (max(a_h + v_hᵀz, 0) − M_h),    a_h = A_hᵀx

    M_h = E max(a_h + v_hᵀz, 0) = a_h Φ(a_h / s_h) + s_h φ(a_h / s_h),    s_h = ‖v_h‖

The gradient is written out. On tensors this small, autograd makes training take half as long again.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from torch import Tensor

_SOFTENING = 1e-6  # keeps s from 0, where it has no gradient
_FAR = 6.0  # erf is ±1 past this, and exp(−u²) would soon be denormal, where arithmetic crawls


class Weights(NamedTuple):
    """The weights of several layers, one for each fold."""

    inputs: Tensor  # A, (folds, inputs, units)
    scores: Tensor  # V, (folds, scores, units)
    outputs: Tensor  # b, (folds, 1, units)


class Hinges:
    """The layers at k rows of w samples.

    Args:
        weights: Those of the layers.
        x: The inputs, ``(folds, k, inputs)``.
        z: The scores, ``(folds, w · k, scores)``. The first sample of every row comes first.

    Attributes:
        units: Each hinge less its mean, ``(folds, w · k, units)``.
    """

    def __init__(self, weights: Weights, x: Tensor, z: Tensor) -> None:
        self._weights = weights
        self._x = x
        self._z = z
        a = x.bmm(weights.inputs)
        self._s = weights.scores.square().sum(1, keepdim=True).sqrt_().add_(_SOFTENING)
        # With u = a / (s √2), 2Φ = 1 + erf u and φ √(2π) = exp(−u²).
        u = (a / (self._s * math.sqrt(2))).clamp_(-_FAR, _FAR)
        self._chance = u.erf().add_(1)
        self._density = u.mul_(-u).exp_()
        mean = (a * self._chance).addcmul_(self._s, self._density, value=math.sqrt(2 / math.pi))

        self._by_row = len(a), -1, *a.shape[1:]
        hinges = z.bmm(weights.scores).view(self._by_row).add_(a.unsqueeze(1)).relu_()
        self.units = hinges.sub(mean.unsqueeze(1), alpha=0.5).flatten(1, 2)
        self._hinges = hinges

    def gradient(self, g: Tensor) -> Weights:
        """The gradient of Σ g c, for g ``(folds, 1, w · k)``. With I = 1 where a hinge is above 0,

        ∂c/∂A_h = b_h (I − Φ) x,    ∂c/∂v_h = b_h (I z − φ v_h / s_h).
        """
        weights = self._weights
        by_sample = g.view(*self._by_row[:3], 1)
        active = self._hinges.sign_().mul_(by_sample)
        by_row = by_sample.sum(1)
        inputs = self._x.mT.bmm(active.sum(1).addcmul_(by_row, self._chance, value=-0.5))
        scores = self._z.mT.bmm(active.flatten(1, 2))
        spread = by_row.mT.bmm(self._density).div_(self._s)
        scores.addcmul_(weights.scores, spread, value=-1 / math.sqrt(2 * math.pi))
        return Weights(
            inputs.mul_(weights.outputs), scores.mul_(weights.outputs), g.bmm(self.units)
        )
