"""The solved Gaussian process, and the passes over all rows that it takes, a chunk at a time."""

from __future__ import annotations

from collections.abc import Iterator

import torch
from torch import Tensor

from torchnest._progress import progress
from torchnest.auto.model.evidence import Moments
from torchnest.auto.model.kernel import Features, StructuredKernel
from torchnest.models.base import FixedNoiseGP
from torchnest.models.linalg import gram, row_chunks, times_upper

LEVERAGE_GAP = 1e-8  # the least 1 − h that a residual is divided by


class LowRankGP(FixedNoiseGP):
    """A solved GP with the structured kernel, in the units of y.

    Its prior mean is the mean of ``y``, which the first coefficient includes.
    """

    def __init__(
        self,
        x: Tensor,
        y: Tensor,
        noise: Tensor,
        features: Features,
        prior: Tensor,
        covariance_root: Tensor,
        coefficients: Tensor,
        held_out: Tensor,
        loo_variance: Tensor,
    ) -> None:
        super().__init__(x, y, noise, StructuredKernel(features, prior))
        self.features = features  # φ
        self.prior = prior  # V
        self.covariance_root = covariance_root  # the upper triangle U with UUᵀ = S
        self.coefficients = coefficients  # μ
        self.held_out = held_out  # f̂₋ᵢ
        self.loo_variance = loo_variance  # v_i

    def forward(self, x: Tensor) -> torch.distributions.Distribution:
        return super().forward(x) + self.y.mean().item()

    def loo(self) -> Tensor:
        return self.held_out

    def evaluate(self, x: Tensor, coefficients: Tensor) -> Tensor:
        """Also takes several rows of ``coefficients``, and then gives a row for each."""
        if coefficients.ndim == 1:
            return self.features.combine(x, coefficients[None])[0]
        return self.features.combine(x, coefficients)

    def solve(self, y: Tensor) -> Tensor:
        # μ = S ΦᵀPy / σ²
        chunks = _chunks(self.features.width, self.x, y / self.noise)
        cross = torch.stack([values @ self.features(rows) for rows, values in chunks]).sum(0)
        return self.covariance_root @ (cross @ self.covariance_root)

    def _basis(self, x: Tensor) -> Tensor:
        return self.features(x)


def moments_of(features: Features, x: Tensor, y: Tensor, precision: Tensor) -> Moments:
    product = x.new_zeros(features.width, features.width)
    cross = x.new_zeros(features.width)
    for rows, values, root_precision in _chunks(features.width, x, y, precision.sqrt()):
        design = features(rows).mul_(root_precision[:, None])
        product += gram(design)
        cross += (values * root_precision) @ design
    return Moments(product, cross, precision @ y.square(), len(x))


def leave_one_out(
    features: Features, x: Tensor, y: Tensor, noise: Tensor, mean: Tensor, covariance_root: Tensor
) -> tuple[Tensor, Tensor]:
    """Each row's prediction from the others, and the posterior variance of that prediction.

    With the variance of the fitted value, w_i = φ_iᵀSφ_i, and the leverage h_i = w_i / noise_i,

        f̂₋ᵢ = y_i − (y_i − f̂_i) / (1 − h_i),    v_i = w_i / (1 − h_i).
    """
    mean = features.unwhitened(mean)
    covariance_root = features.unwhitened(covariance_root)
    fitted = []
    variances = []
    for (rows,) in _chunks(features.width, x):
        design = features(rows, whitened=False)
        fitted.append(design @ mean)
        whitened = times_upper(design, covariance_root)
        variances.append(torch.linalg.vector_norm(whitened, dim=1).square())
    variance = torch.cat(variances)
    leverage = variance / noise
    gap = (1 - leverage).clamp_min(LEVERAGE_GAP)
    return y - (y - torch.cat(fitted)) / gap, variance / gap


def _chunks(width: int, *columns: Tensor) -> Iterator[tuple[Tensor, ...]]:
    chunks = list(zip(*(row_chunks(column, width) for column in columns), strict=True))
    yield from progress(chunks, "fitting")
