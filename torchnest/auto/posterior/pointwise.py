"""The error of the prediction f̂ at single scenarios, which ``estimator.model`` reports.

The model's own covariance holds only if f is a sum of its features. Step 8 has measured two ways in
which it is not, and each adds a term:

    Cov(f(a), f(b)) = φ(a)ᵀSφ(b) + g(a) g(b) + [a = b] max(e² − v, 0).

g is the ``calibration``. A prediction does not include it, so it counts as an error of that size.
e² − v is the ``roughness`` that the features cannot draw, in the bin of the prediction. Nothing is
known of its shape, so it is independent between scenarios.
"""

from __future__ import annotations

from typing import Any

import gpytorch
import torch
from linear_operator.operators import LinearOperator, SumLinearOperator
from torch import Tensor

from torchnest.auto.posterior.bins import interpolate
from torchnest.auto.posterior.calibration import Calibration
from torchnest.auto.posterior.convexity import Convexity
from torchnest.models.gp import LowRankGP
from torchnest.models.linalg import batched, times_upper
from torchnest.models.process import Process, products


class CalibratedProcess(Process):
    """The posterior of the default fit. No method's cost depends on the number of fitted rows.

    Args:
        model: The solved model.
        calibration: Its calibration g.
        convexity: The feature s of that calibration.
        knots: Those of the bins.
        roughness: max(e² − v, 0) in each bin.
        noise: T − e² in each bin.
    """

    model: LowRankGP

    def __init__(
        self,
        model: LowRankGP,
        calibration: Calibration,
        convexity: Convexity,
        knots: Tensor,
        roughness: Tensor,
        noise: Tensor,
    ) -> None:
        self.model = model
        self.calibration = calibration
        self.convexity = convexity
        self.knots = knots
        self.roughness = roughness
        self.bin_noise = noise

    def covariance(self, a: Tensor, b: Tensor) -> LinearOperator:
        left = batched(self._terms, a)
        right = left if b is a else batched(self._terms, b)
        with torch.device(a.device):  # GPyTorch makes its constraints on the default one
            white = _WhiteKernel()
        rough = white(torch.cat([a, left[..., -1:]], -1), torch.cat([b, right[..., -1:]], -1))
        return SumLinearOperator(products(left[..., :-1], right[..., :-1]), rough)

    def noise(self, x: Tensor) -> Tensor:
        left = batched(lambda rows: interpolate(self.bin_noise, self.knots, self.mean(rows)), x)
        return left + self.removed_noise

    def _terms(self, x: Tensor) -> Tensor:
        """The columns φ(x)ᵀU with UUᵀ = S, then g, and last the roughness."""
        features = self.model.features(x)
        values = self.convexity.coefficients @ features.T
        prediction = values[0]
        bias = self.calibration(prediction, self.convexity(values))
        roughness = interpolate(self.roughness, self.knots, prediction)
        smooth = times_upper(features, self.model.covariance_root)
        return torch.column_stack([smooth, bias, roughness])


class _WhiteKernel(gpytorch.kernels.Kernel):
    """White noise, whose variance at each scenario is given as a last input."""

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        a, b = x1[..., :-1].detach(), x2[..., :-1].detach()
        if diag:
            return x1[..., -1] * (a == b).all(-1)
        return x1[..., -1:] * (torch.cdist(a, b, p=1) == 0)
