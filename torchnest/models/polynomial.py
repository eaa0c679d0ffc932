"""Least squares on polynomials of each input."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchnest._data.inputs import as_matrix
from torchnest._runtime.memory import fits_memory
from torchnest.models.base import Smoother
from torchnest.models.linalg import standardizer

_COLLINEAR = 1e-11  # a singular value below this share of the largest is only rounding
_LEVERAGE_GAP = 1e-9  # a leverage this near 1 is 1
_MATRICES = 4  # of the design's size, that its decomposition holds at once


def hermite(z: Tensor, degree: int) -> list[Tensor]:
    """The Hermite polynomials H_0 to H_degree, which are orthonormal for a standard normal z."""
    # √(k + 1) H_(k+1) = z H_k − √k H_(k−1)
    values = [torch.ones_like(z), z]
    for k in range(1, degree):
        values.append((z * values[k] - k**0.5 * values[k - 1]) / (k + 1) ** 0.5)
    return values


def design(inputs: Tensor, centre: Tensor, scale: Tensor, d: int, order: int) -> Tensor:
    """1, the polynomials of the first d standardised ``inputs``, and the others as they are."""
    standardized = (inputs - centre) * scale
    ones, *terms = hermite(standardized[:, :d], order)
    return torch.cat([ones[:, :1], *terms, standardized[:, d:]], 1)


class Polynomial(Smoother):
    """Least squares on 1 and the Hermite polynomials of each standardised input up to ``order``.

    A user's ``features`` of the scenarios enter linearly.
    """

    def __init__(
        self, x: Tensor, y: Tensor, order: int, features: Callable[[Tensor], Any] | None
    ) -> None:
        super().__init__()
        self.x = x
        self.y = y
        self.order = order
        self.features = features
        self.centre, self.scale = standardizer(self._inputs(x))
        width = order * x.shape[1] + len(self.scale)
        remedy = 'lower order, or use method="auto"'
        numbers = _MATRICES * len(x) * width
        fits_memory(f"a {len(x):,} × {width:,} regression", numbers, x.device, remedy)
        # Singular values, since features and discrete inputs can be collinear.
        u, s, vt = torch.linalg.svd(self._basis(x), full_matrices=False)
        keep = s > _COLLINEAR * s[0]
        self._left = u[:, keep]
        self._right = vt[keep].T / s[keep]
        self.coefficients = self.solve(y)

    def loo(self) -> Tensor:
        # f̂₋ᵢ = y_i − (y_i − f̂_i) / (1 − h_i), for the leverage h_i
        residual = self.y - self._left @ (self._left.T @ self.y)
        leverage = self._left.square().sum(1)
        # A row that alone fixes a coefficient can be predicted only by the others' mean.
        others = (self.y.sum() - self.y) / max(len(self.y) - 1, 1)
        return torch.where(1 - leverage > _LEVERAGE_GAP, self.y - residual / (1 - leverage), others)

    def _inputs(self, x: Tensor) -> Tensor:
        if self.features is None:
            return x
        extra = as_matrix("features(x)", self.features(x), x.device)
        if len(extra) != len(x):
            raise ValueError(f"features(x) must have shape ({len(x)}, k), got {tuple(extra.shape)}")
        return torch.cat([x, extra], 1)

    def _basis(self, x: Tensor) -> Tensor:
        return design(self._inputs(x), self.centre, self.scale, x.shape[1], self.order)

    def solve(self, y: Tensor) -> Tensor:
        return self._right @ (self._left.T @ y)
