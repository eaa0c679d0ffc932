"""The structured kernel: a level, a linear part, an additive part and a full Matérn part."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import gpytorch
import torch
from torch import Tensor

from torchnest.models.linalg import inverse_root, standardizer, times_upper
from torchnest.models.matern import matern

LEVEL, LINEAR, QUADRATIC, ADDITIVE, COMMON, JOINT = PARTS = range(6)

_SOFTENING = 1e-8  # added to r², so that rounding cannot reach the cusp of a rough kernel
_JITTER = 1e-10
_KNOT_ROWS = 2**14


@dataclass(frozen=True, eq=False)
class Splines:
    """1, the standardised inputs z, and for each input natural cubic splines of unit variance.

    The splines are orthogonal to 1 and z, and independent unit coefficients on them give the
    smoothing spline's prior. Two last features sum the slopes and the curvatures of all inputs,
    since inputs of a kind, such as assets, tend to share them. Constant inputs are left out.
    """

    columns: Tensor  # (d,)
    centre: Tensor  # (d,)
    scale: Tensor  # (d,)
    knots: Tensor  # (d, k)
    transform: Tensor  # (d, k − 2, k + 2), from [|z − knots|³, 1, z]

    @classmethod
    def of(cls, x: Tensor, total: int) -> Splines:
        """About ``total`` splines in all, with knots that follow the shuffled rows of ``x``."""
        centre, scale = standardizer(x)
        columns = scale.nonzero()[:, 0]
        centre, scale = centre[columns], scale[columns]
        size = min(max(total // max(len(columns), 1), 1), 16)
        z = (x[:_KNOT_ROWS, columns] - centre) * scale
        low, high = (
            (edge[columns, None] - centre[:, None]) * scale[:, None] for edge in x.aminmax(dim=0)
        )
        # Mostly quantiles; the even share keeps the knots of a discrete input apart.
        ordered = z.T.sort().values
        levels = torch.linspace(0, 1, size + 2, dtype=x.dtype, device=x.device)
        even = low.lerp(high, levels)
        knots = ordered[:, (levels * (len(z) - 1)).round().long()].lerp(even, 0.15)
        line = torch.stack([torch.ones_like(knots), knots], -1)
        natural = torch.linalg.qr(line, mode="complete").Q[..., 2:]
        roughness = natural.mT @ (knots[..., None] - knots[:, None]).abs().pow(3) @ natural
        cubic = torch.linalg.solve_triangular(
            torch.linalg.cholesky(roughness), natural.mT, upper=False
        )
        values, affine = cubic @ _cubes(z, knots), torch.stack([torch.ones_like(z.T), z.T], 1)
        trend = values @ affine.mT / len(z)
        curves = values - trend @ affine
        # Rotate so that the first spline is the one nearest z², and can have a weight of its own.
        covariance = curves @ curves.mT
        covariance.diagonal(0, 1, 2).add_(1e-10 * values.square().sum((1, 2))[:, None] + 1e-100)
        nearest = torch.linalg.solve(covariance, curves @ z.T.square()[..., None])
        rotation = torch.linalg.qr(nearest, mode="complete").Q.mT
        rotation = rotation * torch.where(rotation[:, :1] @ nearest < 0, -1.0, 1.0)
        variance = (rotation @ curves).square().mean(-1)
        variance[:, 1:] = variance[:, 1:].sum(1, keepdim=True)
        curved = variance > 1e-14 * values.square().mean(-1).sum(1, keepdim=True)
        norm = torch.where(curved, variance.rsqrt(), 0.0)  # an input of few values has few curves
        transform = rotation @ torch.cat([cubic, -trend], -1) * norm[..., None]
        return cls(columns, centre, scale, knots, transform)

    def standardize(self, x: Tensor) -> Tensor:
        kept = x if len(self.columns) == x.shape[1] else x[:, self.columns]
        return (kept - self.centre).mul_(self.scale)

    def __call__(self, z: Tensor) -> Tensor:
        cubic, level, slope = self.transform.split([self.knots.shape[1], 1, 1], -1)
        curves = torch.addcmul(level, slope, z.T[:, None]).baddbmm_(cubic, _cubes(z, self.knots))
        common = torch.stack([z.sum(1), curves[:, 0].sum(0)], 1) * self.pooling
        return torch.cat([z.new_ones(len(z), 1), z, curves.flatten(0, 1).T, common], 1)

    @property
    def pooling(self) -> float:
        d = len(self.columns)
        return d**-0.5 if d > 2 else 0.0

    def layout(self, rank: int = 0) -> tuple[Tensor, Tensor]:
        """The part and the input (d for none) of each feature, with ``rank`` Matérn ones last."""
        d, size = self.transform.shape[:2]
        inputs = torch.arange(d, device=self.knots.device)
        part = [
            LEVEL,
            *[LINEAR] * d,
            *[QUADRATIC, *[ADDITIVE] * (size - 1)] * d,
            COMMON,
            COMMON,
            *[JOINT] * rank,
        ]
        none = inputs.new_full((rank + 3,), d)
        owner = torch.cat([none[:1], inputs, inputs.repeat_interleave(size), none[1:]])
        return inputs.new_tensor(part), owner


def _cubes(z: Tensor, knots: Tensor) -> Tensor:
    return (z.T.contiguous()[:, None] - knots[..., None]).abs_().pow_(3)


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
        d, size = self.splines.transform.shape[:2]
        return 3 + d * (1 + size) + self.rank

    def __call__(self, x: Tensor, whitened: bool = True) -> Tensor:
        z = self.splines.standardize(x)
        joint = self.nystrom(z) if whitened else self.nystrom.to_centres(z)
        return torch.cat([self.splines(z), joint], 1)

    def combine(self, x: Tensor, coefficients: Tensor) -> Tensor:
        """``coefficients @ φ(x)ᵀ`` for rows ``(k, width)``, with φ's linear maps applied once."""
        splines, nystrom = self.splines, self.nystrom
        d, size, terms = splines.transform.shape
        level, linear, additive, common, joint = coefficients.split(
            [1, d, d * size, 2, self.rank], 1
        )
        slope, curve = (common * splines.pooling).split(1, 1)
        raw = torch.einsum("kds,dst->kdt", additive.unflatten(1, (d, size)), splines.transform)
        raw, linear = raw + curve[..., None] * splines.transform[:, 0], linear + slope
        level, linear = level + raw[..., -2].sum(1, keepdim=True), linear + raw[..., -1]
        cubic, joint = raw[..., :-2].flatten(1), joint @ nystrom.whitener.T
        chunks = []
        for rows in x.split(max(64, 2**17 // max(d * terms, self.rank, 1))):
            z = splines.standardize(rows)
            value = torch.addmm(level, linear, z.T).addmm_(
                cubic, _cubes(z, splines.knots).flatten(0, 1)
            )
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
