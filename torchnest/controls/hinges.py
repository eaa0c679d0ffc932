"""One layer of hinges of inputs x and standard normal scores z, less its mean over the scores.

    c = lᵀz + Σ_h b_h (max(a_h + v_hᵀz, 0) − M_h),    a_h = A_hᵀx
    M_h = E max(a_h + v_hᵀz, 0) = a_h Φ(a_h / s_h) + s_h φ(a_h / s_h),    s_h = ‖v_h‖

The gradient is written out. On tensors this small, autograd makes training take half as long again.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from torch import Tensor

_SOFTENING = 1e-12  # keeps s from 0, where it has no gradient
_LEAST_EXPONENT = -40  # keeps float32 out of the denormal range, where arithmetic crawls


class Weights(NamedTuple):
    """The weights of several layers, one for each fold."""

    inputs: Tensor  # A, (folds, inputs, units)
    scores: Tensor  # V, (folds, scores, units)
    outputs: Tensor  # b, (folds, 1, units)
    slopes: Tensor  # l, (folds, 1, scores)


class Hinges:
    """The layers at x ``(folds, k, inputs)`` and z ``(folds, k, w, scores)``, or at shared rows.

    Attributes:
        values: c, ``(folds, k, w)``.
    """

    def __init__(self, weights: Weights, x: Tensor, z: Tensor) -> None:
        self._weights = weights
        self._x = x
        self._z = z.flatten(1, 2)
        a = x @ weights.inputs
        self._s = (weights.scores.square().sum(1, keepdim=True) + _SOFTENING).sqrt()
        # With u = a / (s √2), Φ = (1 + erf u) / 2 and φ = exp(−u²) / √(2π).
        u = a * (math.sqrt(0.5) / self._s)
        self._chance = u.erf().add_(1).mul_(0.5)
        self._density = u.square().neg_().clamp_min_(_LEAST_EXPONENT).exp() / math.sqrt(2 * math.pi)
        mean = (a * self._chance).addcmul_(self._s, self._density)
        self._hinges = (self._z @ weights.scores).unflatten(1, z.shape[1:3])
        self._hinges.add_(a[:, :, None]).relu_()
        values = weights.outputs @ self._hinges.flatten(1, 2).mT + weights.slopes @ self._z.mT
        self.values = values.view(-1, *z.shape[1:3]) - (weights.outputs @ mean.mT).mT

    def gradient(self, g: Tensor) -> Weights:
        """The gradient of Σ g c, for g like ``values``. With I = 1 where a hinge is above 0,

            ∂c/∂A_h = b_h (I − Φ) x,    ∂c/∂v_h = b_h (I z − φ v_h / s_h).

        A unit grows in proportion to (A_h, v_h), so b_h ∂c/∂b_h = A_hᵀ∂c/∂A_h + v_hᵀ∂c/∂v_h.
        """
        weights = self._weights
        active = self._hinges.sign().mul_(g[..., None])
        of_group = g.sum(2, keepdim=True)
        inputs = self._x.mT @ active.sum(2).addcmul_(of_group, self._chance, value=-1)
        scores = self._z.mT @ active.flatten(1, 2)
        scores -= weights.scores * (of_group.mT @ self._density / self._s)
        outputs = (weights.inputs * inputs).sum(1) + (weights.scores * scores).sum(1)
        slopes = g.flatten(1)[:, None] @ self._z
        return Weights(inputs * weights.outputs, scores * weights.outputs, outputs[:, None], slopes)
