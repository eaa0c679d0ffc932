"""The explicit features of the structured kernel: a level, slopes and curves."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchnest.models.linalg import standardizer

LEVEL, LINEAR, QUADRATIC, ADDITIVE, COMMON, JOINT = PARTS = range(6)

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
    def width(self) -> int:
        d, size = self.transform.shape[:2]
        return 3 + d * (1 + size)

    def combination(self, coefficients: Tensor) -> Callable[[Tensor], Tensor]:
        """z ↦ ``coefficients @ self(z)ᵀ``, with the transform applied once and not to each row."""
        d, size = self.transform.shape[:2]
        level, linear, additive, common = coefficients.split([1, d, d * size, 2], 1)
        slope, curve = (common * self.pooling).split(1, 1)
        raw = torch.einsum("kds,dst->kdt", additive.unflatten(1, (d, size)), self.transform)
        raw = raw + curve[..., None] * self.transform[:, 0]
        level, linear = level + raw[..., -2].sum(1, keepdim=True), linear + slope + raw[..., -1]
        cubic = raw[..., :-2].flatten(1)

        def combine(z: Tensor) -> Tensor:
            return torch.addmm(level, linear, z.T).addmm_(
                cubic, _cubes(z, self.knots).flatten(0, 1)
            )

        return combine

    @property
    def pooling(self) -> float:
        d = len(self.columns)
        return d**-0.5 if d > 2 else 0.0

    def layout(self, rank: int = 0) -> tuple[Tensor, Tensor]:
        """The part and the input (d for none) of each feature, with ``rank`` Matérn ones last."""
        d, size = self.transform.shape[:2]
        inputs = torch.arange(d, device=self.knots.device)
        curves = [QUADRATIC, *[ADDITIVE] * (size - 1)]
        part = [LEVEL, *[LINEAR] * d, *curves * d, COMMON, COMMON, *[JOINT] * rank]
        none = inputs.new_full((rank + 3,), d)
        owner = torch.cat([none[:1], inputs, inputs.repeat_interleave(size), none[1:]])
        return inputs.new_tensor(part), owner


def _cubes(z: Tensor, knots: Tensor) -> Tensor:
    return (z.T.contiguous()[:, None] - knots[..., None]).abs_().pow_(3)
