"""The default method's solved Gaussian process, and the passes over all rows that solve it."""

from __future__ import annotations

import gpytorch
import torch
from torch import Tensor

from torchnest.models.base import FixedNoiseGP
from torchnest.models.clusters import LEVERAGE_GAP, leave_clusters_out
from torchnest.models.evidence import Moments
from torchnest.models.kernel import Features, StructuredKernel
from torchnest.models.linalg import by_rows, gram, over_rows, times_upper


class _Level(gpytorch.means.Mean):
    """A constant prior mean. GPyTorch's own would be a parameter of the estimator."""

    def __init__(self, level: Tensor) -> None:
        super().__init__()
        self.level = level

    def forward(self, x: Tensor) -> Tensor:
        return self.level.expand(x.shape[:-1])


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
        self.mean_module = _Level(y.mean())
        self.features = features  # φ
        self.prior = prior  # V
        self.covariance_root = covariance_root  # the upper triangle U with UUᵀ = S
        self.coefficients = coefficients  # μ
        self.held_out = held_out  # f̂₋ᵢ
        self.loo_variance = loo_variance  # v_i

    def loo(self) -> Tensor:
        return self.held_out

    def evaluate(self, x: Tensor, coefficients: Tensor) -> Tensor:
        """The function at x. Several rows of ``coefficients`` give a row of values for each."""
        if coefficients.ndim == 1:
            return self.features.combine(x, coefficients[None])[0]
        return self.features.combine(x, coefficients)

    def solve(self, y: Tensor) -> Tensor:
        # μ = S ΦᵀPy / σ²
        (cross,) = self.features.sums(self.x, (y / self.noise)[None])
        return self.covariance_root @ (cross @ self.covariance_root)

    def _basis(self, x: Tensor) -> Tensor:
        return self.features(x)


def moments_of(features: Features, x: Tensor, y: Tensor, precision: Tensor) -> Moments:
    """The weighted sums of products of the features and y. They are the blocks of [Φ y]ᵀP[Φ y]."""

    def of_chunk(rows: Tensor, values: Tensor, precisions: Tensor) -> Tensor:
        table = torch.cat([features(rows), values[:, None]], 1).mul_(precisions.sqrt()[:, None])
        return gram(table)

    products = over_rows(of_chunk, x, y, precision, width=features.width, task="fitting")
    return Moments.of(products, len(x))


def leave_one_out(
    features: Features,
    x: Tensor,
    y: Tensor,
    noise: Tensor,
    mean: Tensor,
    covariance_root: Tensor,
    clusters: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """Each row's prediction from the others, and the posterior variance of that prediction.

    With the variance of the fitted value, w_i = φ_iᵀSφ_i, and the leverage h_i = w_i / noise_i,

        f̂₋ᵢ = y_i − (y_i − f̂_i) / (1 − h_i),    v_i = w_i / (1 − h_i).

    With ``clusters``, the prediction leaves out the row's whole cluster.
    """
    mean = features.unwhitened(mean)
    covariance_root = features.unwhitened(covariance_root)

    def of_chunk(rows: Tensor, values: Tensor, noises: Tensor) -> Tensor:
        design = features(rows, whitened=False)
        whitened = times_upper(design, covariance_root)
        variance = torch.linalg.vector_norm(whitened, dim=1).square()
        gap = (1 - variance / noises).clamp_min(LEVERAGE_GAP)
        return torch.stack([values - (values - design @ mean) / gap, variance / gap])

    held_out, variance = by_rows(of_chunk, x, y, noise, width=features.width, task="fitting")
    if clusters is None:
        return held_out, variance

    def hat_root(rows: Tensor) -> Tensor:
        design = features(x[rows], whitened=False)
        return times_upper(design, covariance_root) / noise[rows, None].sqrt()

    errors = (y - held_out) * noise.sqrt() / (noise + variance)  # (y − f̂) / √noise
    return y - leave_clusters_out(errors, hat_root, clusters) * noise.sqrt(), variance
