"""The structured kernel's features, followed by trends that were fitted beforehand."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torchnest.models.kernel import Features


@dataclass(frozen=True, eq=False)
class Trends:
    """Functions g = h + a · b, where each of h, a and b is a sum of the same features ψ."""

    basis: Features  # ψ
    coefficients: Tensor  # (trends, 3, basis.width)

    def __call__(self, x: Tensor) -> Tensor:
        """Each g at the scenarios, ``(trends, len(x))``."""
        sums = self.basis.combine(x, self.coefficients.flatten(0, 1))
        h, a, b = sums.unflatten(0, (-1, 3)).unbind(1)
        return h + a * b


@dataclass(frozen=True, eq=False)
class WithTrends(Features):
    """The features [φ(x), g(x)]. A fitted model has one trend, which is its last feature."""

    trends: Trends

    @property
    def own(self) -> Features:
        """φ alone."""
        return Features(self.splines, self.nystrom)

    @property
    def width(self) -> int:
        return self.own.width + len(self.trends.coefficients)

    def __call__(self, x: Tensor, whitened: bool = True) -> Tensor:
        return torch.cat([self.own(x, whitened), self.trends(x).T], 1)

    def unwhitened(self, coefficients: Tensor) -> Tensor:
        own, of_trends = coefficients.tensor_split([self.own.width])
        return torch.cat([self.own.unwhitened(own), of_trends])

    def sums(self, x: Tensor, weights: Tensor) -> Tensor:
        return torch.cat([self.own.sums(x, weights), weights @ self.trends(x).T], 1)

    def combine(self, x: Tensor, coefficients: Tensor) -> Tensor:
        own, of_trends = coefficients.tensor_split([self.own.width], 1)
        return self.own.combine(x, own).addmm(of_trends, self.trends(x))
