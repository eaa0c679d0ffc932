"""The structured kernel: a level, a linear part, an additive part and a full Matérn part."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import gpytorch
import torch
from torch import Tensor

from torchnest.models.linalg import inverse_root, times_upper
from torchnest.models.matern import matern
from torchnest.models.splines import Splines

_SOFTENING = 1e-8  # added to r², so that rounding cannot reach the cusp of a rough kernel
_JITTER = 1e-10


@dataclass(frozen=True, eq=False)
class Nystrom:
    """Features whose inner products are a Matérn kernel of ``z @ metric``, exact at the centres.

    The whitener is triangular, so the first features are those of the first centres alone.
    """

    nu: float
    metric: Tensor  # (d,) for a scale on each input, or (d, k)
    centres: Tensor  # (rank, k), already mapped
    whitener: Tensor  # (rank, rank)

    @classmethod
    def of(cls, centres: Tensor, metric: Tensor, nu: float) -> Nystrom:
        mapped = project(centres, metric)
        return cls(nu, metric, mapped, whiten(correlation(mapped, mapped, nu)))

    def to_centres(self, z: Tensor) -> Tensor:
        return correlation(project(z, self.metric), self.centres, self.nu)

    def __call__(self, z: Tensor) -> Tensor:
        return times_upper(self.to_centres(z), self.whitener)


def whiten(kernel: Tensor) -> Tensor:
    return inverse_root(kernel, _JITTER)


def project(z: Tensor, metric: Tensor) -> Tensor:
    return z * metric if metric.ndim == 1 else z @ metric


def correlation(a: Tensor, b: Tensor, nu: float) -> Tensor:
    squared = torch.addmm(b.square().sum(1) + _SOFTENING, a, b.T, alpha=-2)
    return matern(squared.add_(a.square().sum(1, keepdim=True)), nu)


@dataclass(frozen=True, eq=False)
class Features:
    """All features φ of the structured kernel."""

    splines: Splines
    nystrom: Nystrom

    @property
    def rank(self) -> int:
        return len(self.nystrom.centres)

    @property
    def width(self) -> int:
        return self.splines.width + self.rank

    def __call__(self, x: Tensor, whitened: bool = True) -> Tensor:
        z = self.splines.standardize(x)
        joint = self.nystrom(z) if whitened else self.nystrom.to_centres(z)
        return torch.cat([self.splines(z), joint], 1)

    def combine(self, x: Tensor, coefficients: Tensor) -> Tensor:
        """``coefficients @ φ(x)ᵀ`` for rows ``(k, width)``, with φ's linear maps applied once."""
        splines, nystrom = self.splines, self.nystrom
        explicit, joint = coefficients.tensor_split([splines.width], 1)
        curves, joint = splines.combination(explicit), joint @ nystrom.whitener.T
        chunks = []
        for rows in x.split(max(64, 2**17 // max(splines.transform[:, 0].numel(), self.rank, 1))):
            z = splines.standardize(rows)
            value = curves(z)
            chunks.append(value.addmm_(joint, nystrom.to_centres(z).T) if self.rank else value)
        return torch.cat(chunks, 1)


class StructuredKernel(gpytorch.kernels.Kernel):
    """k(x, x′) = Σ_f prior_f φ_f(x) φ_f(x′)."""

    def __init__(self, features: Features, prior: Tensor) -> None:
        with torch.device(prior.device):  # GPyTorch makes its constraints on the default one
            super().__init__()
        self.features, self.prior = features, prior

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        left, right = self.features(x1) * self.prior, self.features(x2)
        return (left * right).sum(-1) if diag else left @ right.T
