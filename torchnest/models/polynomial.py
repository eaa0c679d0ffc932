"""Least squares on polynomials of each input."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchnest._checks import fits_memory
from torchnest.models.base import Smoother
from torchnest.models.linalg import standardizer
from torchnest.samples import as_matrix


class Polynomial(Smoother):
    """Least squares on 1 and the Hermite polynomials of each standardised input up to ``order``.

    A user's ``features`` of the scenarios enter linearly.
    """

    def __init__(
        self, x: Tensor, y: Tensor, order: int, features: Callable[[Tensor], Any] | None
    ) -> None:
        super().__init__()
        self.x, self.y, self.order, self.features = x, y, order, features
        self._centre, self._scale = standardizer(self._inputs(x))
        width = order * x.shape[1] + len(self._scale)
        remedy = 'lower order, or use method="auto"'
        fits_memory(f"a {len(x):,} × {width:,} regression", 4 * len(x) * width, x.device, remedy)
        # Singular values, since features and discrete inputs can be collinear.
        u, s, vt = torch.linalg.svd(self._basis(x), full_matrices=False)
        keep = s > 1e-11 * s[0]
        self._left, self._right = u[:, keep], vt[keep].T / s[keep]
        self.coefficients = self._solve(y)

    def loo(self) -> Tensor:
        residual = self.y - self._left @ (self._left.T @ self.y)
        free = 1 - self._left.square().sum(1)
        # A row that alone fixes a coefficient can be predicted only by the others' mean.
        others = (self.y.sum() - self.y) / max(len(self.y) - 1, 1)
        return torch.where(free > 1e-9, self.y - residual / free, others)

    def _inputs(self, x: Tensor) -> Tensor:
        if self.features is None:
            return x
        extra = as_matrix("features(x)", self.features(x), x.device)
        if len(extra) != len(x):
            raise ValueError(f"features(x) must have shape ({len(x)}, k), got {tuple(extra.shape)}")
        return torch.cat([x, extra], 1)

    def _basis(self, x: Tensor) -> Tensor:
        z, features = ((self._inputs(x) - self._centre) * self._scale).tensor_split([x.shape[1]], 1)
        terms = [torch.ones_like(z), z]
        for k in range(1, self.order):
            terms.append((z * terms[k] - k**0.5 * terms[k - 1]) / (k + 1) ** 0.5)
        return torch.cat([terms[0][:, :1], *terms[1:], features], 1)

    def _solve(self, y: Tensor) -> Tensor:
        return self._right @ (self._left.T @ y)
