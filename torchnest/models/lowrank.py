"""The structured kernel solved in feature space, a chunk of rows at a time.

With every row as a centre this is the exact solve; with fewer it is Nyström's.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchnest._progress import progress
from torchnest.models.base import FixedNoiseGP
from torchnest.models.linalg import gram, inverse_root, row_chunks, times_upper
from torchnest.models.structured import Features, StructuredKernel


@dataclass(frozen=True, eq=False)
class Moments:
    """All that a weighted fit needs of its n rows: ΦᵀWΦ, ΦᵀWy and yᵀWy."""

    gram: Tensor
    cross: Tensor
    total: Tensor
    n: int

    @classmethod
    def of(cls, features: Features, x: Tensor, y: Tensor, weight: Tensor) -> Moments:
        product, cross = x.new_zeros(features.width, features.width), x.new_zeros(features.width)
        for rows, values, root in _chunks(features.width, x, y, weight.sqrt()):
            design = features(rows).mul_(root[:, None])
            product += gram(design)
            cross += (values * root) @ design
        return cls(product, cross, weight @ y.square(), len(x))

    def leading(self, width: int) -> Moments:
        return Moments(self.gram[:width, :width], self.cross[:width], self.total, self.n)

    def solve(self, prior: Tensor, noise: Tensor | float) -> tuple[Tensor, Tensor]:
        """The posterior mean of the coefficients, and the upper root U of their covariance UUᵀ."""
        precision = self.gram / noise
        precision.diagonal().add_(1 / prior)
        root = inverse_root(precision)
        return root @ (self.cross @ root) / noise, root


def _chunks(width: int, *columns: Tensor) -> Iterator[tuple[Tensor, ...]]:
    chunks = list(zip(*(row_chunks(column, width) for column in columns), strict=True))
    yield from progress(chunks, "fitting")


def leave_one_out(
    features: Features, x: Tensor, y: Tensor, noise: Tensor, mean: Tensor, root: Tensor
) -> tuple[Tensor, Tensor]:
    """Each row's prediction from the others, and the posterior variance of that prediction."""
    # Whitening the two factors once saves whitening every row.
    explicit, whitener = features.splines.width, features.nystrom.whitener
    mean, root = (torch.cat([a[:explicit], whitener @ a[explicit:]]) for a in (mean, root))
    fitted, variance = [], []
    for (rows,) in _chunks(features.width, x):
        design = features(rows, whitened=False)
        fitted.append(design @ mean)
        variance.append(torch.linalg.vector_norm(times_upper(design, root), dim=1).square())
    free = (1 - torch.cat(variance) / noise).clamp_min(1e-8)
    return y - (y - torch.cat(fitted)) / free, torch.cat(variance) / free


class LowRankGP(FixedNoiseGP):
    """A solved GP with the structured kernel. ``root`` is as ``Moments.solve`` returns it.

    The prior mean is the mean of ``y``, and the first coefficient includes it.
    """

    def __init__(
        self,
        x: Tensor,
        y: Tensor,
        noise: Tensor,
        features: Features,
        prior: Tensor,
        root: Tensor,
        coefficients: Tensor,
        held_out: Tensor,
        loo_variance: Tensor,
    ) -> None:
        super().__init__(x, y, noise, StructuredKernel(features, prior))
        self.features, self.prior, self.root = features, prior, root
        self.coefficients, self.held_out, self.loo_variance = coefficients, held_out, loo_variance

    def forward(self, x: Tensor) -> torch.distributions.Distribution:
        return super().forward(x) + self.y.mean().item()

    def loo(self) -> Tensor:
        return self.held_out

    def _basis(self, x: Tensor) -> Tensor:
        return self.features(x)

    def _combine(self, x: Tensor, coefficients: Tensor) -> Tensor:
        if coefficients.ndim == 1:
            return self.features.combine(x, coefficients[None])[0]
        return self.features.combine(x, coefficients)

    def _solve(self, y: Tensor) -> Tensor:
        chunks = _chunks(self.features.width, self.x, y / self.noise)
        cross = torch.stack([values @ self.features(rows) for rows, values in chunks]).sum(0)
        return self.root @ (cross @ self.root)
