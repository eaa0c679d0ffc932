"""The structured kernel, k(x, x′) = Σ_k V_k φ_k(x) φ_k(x′): additive features, then Matérn ones."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import gpytorch
import torch
from torch import Tensor

from torchnest.models.linalg import (
    CACHE_FACTOR,
    batched,
    by_rows,
    inverse_root,
    over_rows,
    times_upper,
)
from torchnest.models.matern import matern
from torchnest.models.splines import Splines

_SOFTENING = 1e-8  # on squared distances, so that rounding cannot reach a rough kernel's cusp
_JITTER = 1e-10

_Map = Callable[[Tensor, Tensor], Tensor]


@dataclass(frozen=True, eq=False)
class Nystrom:
    """Features whose inner products are a Matérn kernel, exactly so at the centres.

        φ(u) = K(u, centres) W,    WWᵀ = K(centres, centres)⁻¹

    The whitener W is triangular, so the first features are those of the first centres alone.
    """

    nu: float
    metric: Tensor  # (d,) for a scale on each input, or (d, k) for k directions
    centres: Tensor  # (rank, k), already mapped by the metric
    whitener: Tensor  # (rank, rank)

    @classmethod
    def of(cls, centres: Tensor, metric: Tensor, nu: float) -> Nystrom:
        mapped = project(centres, metric)
        return cls(nu, metric, mapped, inverse_root(correlation(mapped, mapped, nu), _JITTER))

    def in_float32(self) -> Nystrom:
        return Nystrom(self.nu, self.metric.float(), self.centres.float(), self.whitener.float())

    def to_centres(self, u: Tensor) -> Tensor:
        """K(u, centres)."""
        return correlation(project(u, self.metric), self.centres, self.nu)

    def __call__(self, u: Tensor) -> Tensor:
        return times_upper(self.to_centres(u), self.whitener)


def project(u: Tensor, metric: Tensor) -> Tensor:
    """The rows u in the coordinates of a ``metric``, in which the length scale is 1."""
    return u * metric if metric.ndim == 1 else u @ metric


def correlation(a: Tensor, b: Tensor, nu: float) -> Tensor:
    """The Matérn correlations between the projected rows a and b."""
    # ‖a − b‖² = ‖b‖² − 2aᵀb + ‖a‖²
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
        """φ(x), ``(len(x), width)``. Unless ``whitened``, the Matérn ones lack the factor W."""
        u = self.splines.standardize(x)
        matern_part = self.nystrom(u) if whitened else self.nystrom.to_centres(u)
        return torch.cat([self.splines(u), matern_part], 1)

    def unwhitened(self, coefficients: Tensor) -> Tensor:
        """The coefficients with W folded in, which saves applying W to each row's features."""
        additive, matern_part = coefficients.tensor_split([self.splines.width])
        return torch.cat([additive, self.nystrom.whitener @ matern_part])

    def sums(self, x: Tensor, weights: Tensor) -> Tensor:
        """``weights @ φ(x)`` for rows ``(k, len(x))``, with W applied once."""
        if _needs_only(weights, x):
            return _LinearMap.apply(weights, self.width, self.sums, self.combine, x)

        def of_chunk(rows: Tensor, their_weights: Tensor) -> Tensor:
            u = self.splines.standardize(rows)
            parts = self.splines(u), self.nystrom.to_centres(u)
            return torch.cat([their_weights.T @ part for part in parts], 1)

        sums = over_rows(of_chunk, x, weights.T, width=CACHE_FACTOR * self.width, task="fitting")
        additive, matern_part = sums.tensor_split([self.splines.width], 1)
        return torch.cat([additive, matern_part @ self.nystrom.whitener], 1)

    def combine(self, x: Tensor, coefficients: Tensor) -> Tensor:
        """``coefficients @ φ(x)ᵀ`` for rows ``(k, width)``, with φ's linear maps applied once."""
        if _needs_only(coefficients, x):
            return _LinearMap.apply(coefficients, len(x), self.combine, self.sums, x)
        additive, matern_part = coefficients.tensor_split([self.splines.width], 1)
        curves = self.splines.combination(additive)
        matern_part = matern_part @ self.nystrom.whitener.T
        width = CACHE_FACTOR * max(self.splines.transform[:, 0].numel(), self.rank)

        def of_chunk(rows: Tensor) -> Tensor:
            u = self.splines.standardize(rows)
            value = curves(u)
            return value.addmm_(matern_part, self.nystrom.to_centres(u).T) if self.rank else value

        return by_rows(of_chunk, x, width=width, task="predicting")


def _needs_only(rows: Tensor, x: Tensor) -> bool:
    """Whether a gradient is to reach the ``rows``, but not x."""
    return torch.is_grad_enabled() and rows.requires_grad and not x.requires_grad


class _LinearMap(torch.autograd.Function):
    """``function(x, rows)``, which is linear in the rows and has so many ``columns``.

    Its gradient is its transpose. Autograd would instead keep the features of all of x in memory.
    """

    @staticmethod
    def forward(
        ctx: Any, rows: Tensor, columns: int, function: _Map, transpose: _Map, x: Tensor
    ) -> Tensor:
        ctx.transpose = partial(transpose, x)
        # The rows are often zeros that only carry a gradient.
        return function(x, rows) if rows.any() else rows.new_zeros(len(rows), columns)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        return ctx.transpose(gradient), None, None, None, None


class StructuredKernel(gpytorch.kernels.Kernel):
    """The kernel of some ``features`` φ and their ``prior`` variances V, as GPyTorch needs it."""

    def __init__(self, features: Features, prior: Tensor) -> None:
        with torch.device(prior.device):  # GPyTorch makes its constraints on the default one
            super().__init__()
        self.features = features
        self.prior = prior

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        left = batched(self.features, x1) * self.prior
        right = batched(self.features, x2)
        return (left * right).sum(-1) if diag else left @ right.mT
