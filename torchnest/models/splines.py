"""The additive features: a level, and for each input a slope and natural cubic splines.

A natural cubic spline with the knots t is Σ_k a_k |u − t_k|³ plus a line, where a is orthogonal to
1 and t. Its roughness ∫ f″² is proportional to aᵀEa, with E_kl = |t_k − t_l|³. In a basis that
makes E the identity, independent coefficients of equal variance are the smoothing spline's prior.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum, auto
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchnest.models import constants
from torchnest.models.linalg import CACHE_FACTOR, by_rows, standardizer
from torchnest.models.warp import Warp

_RIDGE = 1e-10  # these two keep a solve regular for an input of few values
_RIDGE_FLOOR = 1e-100
_STRAIGHT = 1e-14  # a spline with a smaller share of the variance is only rounding
_COMMON_FEATURES = 2


class Part(IntEnum):
    """The groups of features that share a prior variance."""

    LEVEL = 0
    LINEAR = auto()
    QUADRATIC = auto()  # each input's first spline, the one nearest u²
    SPLINE = auto()  # the other splines
    COMMON = auto()  # the sums of the slopes and of the curvatures, which like inputs tend to share
    MATERN = auto()


class Layout(NamedTuple):
    """Each feature's part and input, which set its prior. Input d stands for no one input."""

    part: Tensor
    input: Tensor


@dataclass(frozen=True, eq=False)
class Splines:
    """The features [1, u, each input's splines, the two common ones] of the inputs that vary.

    The splines are orthogonal to 1 and u. An input's first spline has unit variance, and its other
    splines have unit variance together.
    """

    columns: Tensor  # (d,) of x
    centre: Tensor  # (d,)
    inverse_scale: Tensor  # (d,) u = (x − centre) · inverse_scale
    knots: Tensor  # (d, k)
    transform: Tensor  # (d, k − 2, k + 2), from [|u − knots|³, 1, u] to the splines
    warp: Warp | None  # applied to x before anything else

    @classmethod
    def of(cls, x: Tensor, total: int, warp: Warp | None = None) -> Splines:
        """About ``total`` splines in all, with knots that follow the shuffled rows of ``x``."""
        x = by_rows(lambda rows: warp(rows).T, x).T if warp else x
        centre, scale = standardizer(x)
        columns = scale.nonzero()[:, 0]
        centre = centre[columns]
        scale = scale[columns]
        size = min(max(total // max(len(columns), 1), 1), constants.MOST_SPLINES_PER_INPUT)
        u = (x[: constants.SHAPE_ROWS, columns] - centre) * scale
        low, high = ((end[columns] - centre) * scale for end in x.aminmax(dim=0))
        knots = _knots(u, low, high, size + 2)
        return cls(columns, centre, scale, knots, _transform(u, knots), warp)

    @property
    def width(self) -> int:
        d, size = self.transform.shape[:2]
        return 1 + d * (1 + size) + _COMMON_FEATURES

    def standardize(self, x: Tensor) -> Tensor:
        """u, the standardised inputs that vary."""
        return standardize(x, self.warp, self.columns, self.centre, self.inverse_scale)

    def __call__(self, u: Tensor) -> Tensor:
        """The features of standardised inputs, ``(len(u), width)``."""
        cubic, level, slope = self.transform.split([self.knots.shape[1], 1, 1], -1)
        curves = torch.addcmul(level, slope, u.T[:, None]).baddbmm_(cubic, _cubes(u, self.knots))
        common = torch.stack([u.sum(1), curves[:, 0].sum(0)], 1) * self._pooling
        return torch.cat([u.new_ones(len(u), 1), u, curves.flatten(0, 1).T, common], 1)

    def combination(self, coefficients: Tensor) -> Callable[[Tensor], Tensor]:
        """u ↦ ``coefficients @ self(u)ᵀ``, with the transform applied once and not to each row."""
        return partial(spline_sum, self.knots, *self.folded(coefficients))

    def folded(self, coefficients: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The same functions' coefficients of 1, of u and of |u − knots|³, a row for each."""
        d, size = self.transform.shape[:2]
        level, linear, curves, common = coefficients.split([1, d, d * size, _COMMON_FEATURES], 1)
        common_slope, common_curve = (common * self._pooling).split(1, 1)
        # The coefficients of [|u − knots|³, 1, u], for each input.
        raw = torch.einsum("kds,dst->kdt", curves.unflatten(1, (d, size)), self.transform)
        raw = raw + common_curve[..., None] * self.transform[:, 0]
        cubic = raw[..., :-2].flatten(1)
        level = level + raw[..., -2].sum(1, keepdim=True)
        linear = linear + common_slope + raw[..., -1]
        return level, linear, cubic

    def evaluate(self, x: Tensor, coefficients: Tensor) -> Tensor:
        """The function of these ``coefficients`` at raw scenarios, a chunk at a time."""
        combine = self.combination(coefficients[None])
        width = CACHE_FACTOR * self.width
        return by_rows(lambda rows: combine(self.standardize(rows))[0], x, width=width)

    def layout(self, rank: int = 0) -> Layout:
        """The layout of these features, followed by ``rank`` Matérn ones."""
        d, size = self.transform.shape[:2]
        curves = [Part.QUADRATIC] + [Part.SPLINE] * (size - 1)
        last = [Part.COMMON] * _COMMON_FEATURES + [Part.MATERN] * rank
        part = [Part.LEVEL] + [Part.LINEAR] * d + curves * d + last
        inputs = [d, *range(d), *(j for j in range(d) for _ in curves), *[d] * len(last)]
        return Layout(self.columns.new_tensor(part), self.columns.new_tensor(inputs))

    @property
    def _pooling(self) -> float:
        """The factor that gives a sum over the inputs unit variance."""
        d = len(self.columns)
        return d**-0.5 if d >= constants.LEAST_INPUTS_TO_POOL else 0.0


def standardize(
    x: Tensor, warp: Warp | None, columns: Tensor, centre: Tensor, inverse_scale: Tensor
) -> Tensor:
    """u for the scenarios x. The other arguments are the fields of ``Splines``."""
    x = warp(x) if warp else x
    kept = x if len(columns) == x.shape[1] else x[:, columns]
    return (kept - centre).mul_(inverse_scale)


def spline_sum(knots: Tensor, level: Tensor, linear: Tensor, cubic: Tensor, u: Tensor) -> Tensor:
    """level + linear · u + cubic · |u − knots|³, ``(functions, len(u))``."""
    line = torch.addmm(level, linear, u.T)
    return torch.addmm(line, cubic, _cubes(u, knots).flatten(0, 1))


def _knots(u: Tensor, low: Tensor, high: Tensor, count: int) -> Tensor:
    """Quantiles of each input, drawn a little towards an even spacing of its range."""
    levels = torch.linspace(0, 1, count, dtype=u.dtype, device=u.device)
    ordered = u[: constants.QUANTILE_ROWS].T.sort().values
    quantiles = ordered[:, (levels * (ordered.shape[1] - 1)).round().long()]
    quantiles[:, 0], quantiles[:, -1] = u.amin(0), u.amax(0)
    return quantiles.lerp(low[:, None].lerp(high[:, None], levels), constants.EVEN_KNOTS)


def _transform(u: Tensor, knots: Tensor) -> Tensor:
    """The linear map from [|u − knots|³, 1, u] to each input's splines."""
    # The a that are orthogonal to 1 and t, in a basis in which aᵀEa is a sum of squares.
    line = torch.stack([torch.ones_like(knots), knots], -1)
    natural = torch.linalg.qr(line, mode="complete").Q[..., 2:]
    roughness = natural.mT @ (knots[..., None] - knots[:, None]).abs().pow(3) @ natural
    lower, _ = torch.linalg.cholesky_ex(roughness)  # distinct knots make it positive definite
    cubic = torch.linalg.solve_triangular(lower, natural.mT, upper=False)

    # Less their regression on 1 and u.
    values = cubic @ _cubes(u, knots)
    affine = torch.stack([torch.ones_like(u.T), u.T], 1)
    trend = values @ affine.mT / len(u)
    curves = values - trend @ affine

    # Rotated so that the first is the one nearest u², and can have a variance of its own.
    covariance = curves @ curves.mT
    ridge = _RIDGE * values.square().sum((1, 2))[:, None] + _RIDGE_FLOOR
    covariance.diagonal(0, 1, 2).add_(ridge)
    nearest = torch.linalg.solve_ex(covariance, curves @ u.T.square()[..., None]).result
    rotation = torch.linalg.qr(nearest, mode="complete").Q.mT
    rotation = rotation * torch.where(rotation[:, :1] @ nearest < 0, -1.0, 1.0)

    # Scaled to unit variance. An input of few values has few curves, and the rest become 0.
    variance = (rotation @ curves).square().mean(-1)
    variance[:, 1:] = variance[:, 1:].sum(1, keepdim=True)
    is_curved = variance > _STRAIGHT * values.square().mean(-1).sum(1, keepdim=True)
    scale = torch.where(is_curved, variance.rsqrt(), 0.0)
    return rotation @ torch.cat([cubic, -trend], -1) * scale[..., None]


def _cubes(u: Tensor, knots: Tensor) -> Tensor:
    """|u − t|³, ``(d, k, rows)``."""
    return (u.T.contiguous()[:, None] - knots[..., None]).abs_().pow_(3)
