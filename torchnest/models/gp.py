"""The solved Gaussian process, and the passes over all rows that it takes, a chunk at a time."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import TypeVar

import torch
from torch import Tensor

from torchnest._runtime.progress import bar
from torchnest._runtime.threads import in_parallel
from torchnest.models.base import FixedNoiseGP
from torchnest.models.clusters import LEVERAGE_GAP, leave_clusters_out
from torchnest.models.evidence import Moments
from torchnest.models.kernel import Features, StructuredKernel
from torchnest.models.linalg import gram, joined, row_chunks, summed, times_upper

_T = TypeVar("_T")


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
        def of_chunk(rows: Tensor, values: Tensor) -> Tensor:
            return values @ self.features(rows)

        cross = summed(_by_chunks(of_chunk, self.features.width, self.x, y / self.noise))
        return self.covariance_root @ (cross @ self.covariance_root)

    def _basis(self, x: Tensor) -> Tensor:
        return self.features(x)


def moments_of(features: Features, x: Tensor, y: Tensor, precision: Tensor) -> Moments:
    def of_chunk(rows: Tensor, values: Tensor, precisions: Tensor) -> tuple[Tensor, Tensor]:
        root = precisions.sqrt()
        design = features(rows).mul_(root[:, None])
        return gram(design), (values * root) @ design

    product = x.new_zeros(features.width, features.width)
    cross = x.new_zeros(features.width)
    for its_product, its_cross in _by_chunks(of_chunk, features.width, x, y, precision):
        product += its_product
        cross += its_cross
    return Moments(product, cross, precision @ y.square(), len(x))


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

    held_out, variance = joined(_by_chunks(of_chunk, features.width, x, y, noise), len(x))
    if clusters is None:
        return held_out, variance

    def hat_root(rows: Tensor) -> Tensor:
        design = features(x[rows], whitened=False)
        return times_upper(design, covariance_root) / noise[rows, None].sqrt()

    errors = (y - held_out) * noise.sqrt() / (noise + variance)  # (y − f̂) / √noise
    return y - leave_clusters_out(errors, hat_root, clusters) * noise.sqrt(), variance


def _by_chunks(function: Callable[..., _T], width: int, *columns: Tensor) -> Iterator[_T]:
    """The ``function`` of each chunk of the ``columns``, in order."""
    chunks = list(zip(*(row_chunks(column, width) for column in columns), strict=True))
    with bar("fitting", len(chunks)) as shown:
        for result in in_parallel(lambda chunk: function(*chunk), chunks, columns[0].device):
            yield result
            shown.advance(1)
