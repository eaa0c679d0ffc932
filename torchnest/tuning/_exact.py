"""Exact cross-validation of kernel ridge regression."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor, nn

from torchnest._checks import integer, positive
from torchnest._head import Head, as_head
from torchnest._runtime import seeding
from torchnest.models import ridge
from torchnest.models.matern import matern, squared_distances
from torchnest.samples import as_samples
from torchnest.tuning._space import SearchSpace

# Calibrated (portfolio): a rougher kernel can interpolate the noise at almost no cost to
# the score, which spoils about one run in ten.
_NU_RANGE = (2.0, 200.0)
_SHORTEST = 50  # Chosen: ℓ runs from the median distance over this,
_LONGEST = 100  # to the median distance times this.
_REGULARIZATION_RANGE = (1e-11, 1.0)  # Chosen: from near where float64 fails, to a flat fit.

_DISTANCE_ROWS = 200  # Cost: the rows whose distances give that median.


class CrossValidation:
    """The score of kernel ridge regression, as a plain function to minimise.

    By default it is the leave-one-out score mean((η(loo_i) − η(ȳ_i))²). With K folds it is the
    mean over them of (T(held-out predictions) − T(held-out ȳ))².

    Args:
        x: The scenarios, ``(n, d)`` or ``(n,)``.
        y: Their inner samples, ``(n, m)``, or averages, ``(n,)``.
        head: Gives T, or η as its ``score_transform``. Without a head, the score is the plain
            squared error.
        folds: K, or None for leave-one-out.
        seed: Fixes the folds.

    Attributes:
        space: Ranges for the three hyperparameters, which follow the scale of ``x``.

    Examples:
        >>> x = torch.linspace(0, 3, 40)
        >>> score = CrossValidation(x, x.sin())
        >>> score(nu=2.5, lengthscale=1.0, regularization=1e-6) < score(2.5, 1.0, 1.0)
        True
    """

    def __init__(
        self,
        x: Any,
        y: Any,
        head: nn.Module | None = None,
        *,
        folds: int | None = None,
        seed: int = 0,
    ) -> None:
        samples = as_samples(x, y)
        n = len(samples.x)
        self._y = samples.mean
        self._head = head
        ridge.check_exact_size(n, self._y.device)
        self._squared = squared_distances(samples.x, samples.x)
        self._folds: tuple[Tensor, ...] = ()
        if folds is not None:
            folds = integer("folds", folds, 2)
            if folds > n:
                raise ValueError(f"folds must be at most the {n} rows, got {folds}")
            order = seeding.Stream(seed, "folds", self._y.device).permutation(n)
            self._folds = order.tensor_split(folds)
        apart = self._squared[:: 1 + n // _DISTANCE_ROWS]
        apart = apart[apart > 0]
        distance = apart.median().sqrt().item() if len(apart) else 1.0
        self.space = SearchSpace(
            nu=_NU_RANGE,
            lengthscale=(distance / _SHORTEST, distance * _LONGEST),
            regularization=_REGULARIZATION_RANGE,
        )

    def __call__(self, nu: float, lengthscale: float, regularization: float) -> float:
        """The score, which is infinite where the fit is singular.

        Args:
            nu: The smoothness ν.
            lengthscale: ℓ, in the units of ``x``.
            regularization: λ.
        """
        held_out = self.held_out(nu, lengthscale, positive("regularization", regularization))
        return self.score(held_out, None if self._head is None else as_head(self._head)).item()

    def held_out(self, nu: float, lengthscale: float, regularization: float) -> Tensor:
        """Each row's prediction from outside its fold, ``(n,)``; NaN where the fit is singular."""
        y = self._y
        kernel = self._kernel(nu, lengthscale)
        try:
            if not self._folds:
                return ridge.leave_one_out(ridge.factor(kernel, len(y) * regularization), y)
            kernel = kernel.tril() + kernel.tril(-1).T
            held_out = torch.empty_like(y)
            for k, fold in enumerate(self._folds):
                rest = torch.cat(self._folds[:k] + self._folds[k + 1 :])
                lower = ridge.factor(kernel[rest[:, None], rest], len(rest) * regularization)
                held_out[fold] = kernel[fold[:, None], rest] @ ridge.solve_factored(lower, y[rest])
            return held_out
        except ridge.SingularError:
            return torch.full_like(y, math.nan)

    def sweep(self, nu: float, lengthscale: float, grid: Tensor) -> Tensor:
        """Leave-one-out predictions ``(len(grid), n)`` for a grid of λ."""
        # With R = U diag(e) Uᵀ, A⁻¹ = U diag(1 / (e + nλ)) Uᵀ and loo_i = ȳ_i − (A⁻¹ȳ)_i / (A⁻¹)_ii
        values, vectors = torch.linalg.eigh(self._kernel(nu, lengthscale))
        inverse = 1 / (values.clamp_min(0) + len(values) * grid[:, None])
        alpha = (inverse * (self._y @ vectors)) @ vectors.T
        return self._y - alpha / (inverse @ vectors.square().T)

    def score(self, held_out: Tensor, head: Head | None) -> Tensor:
        """The head's score for each row of predictions."""
        if head is not None and self._folds:
            try:
                gaps = [head(held_out[..., fold]) - head(self._y[fold]) for fold in self._folds]
            except ValueError:  # a singular fit, or predictions outside the domain of η
                return held_out.new_full(held_out.shape[:-1], math.inf)
            error = torch.stack(gaps, -1)
        elif head is not None and head.score_transform is not None:
            error = head.score_transform(held_out) - head.score_transform(self._y)
        else:
            error = held_out - self._y
        return error.square().mean(-1).nan_to_num(math.inf, math.inf)

    def _kernel(self, nu: float, lengthscale: float) -> Tensor:
        nu = positive("nu", nu, finite=False)
        scale = positive("lengthscale", lengthscale) ** -2
        r2 = self._squared
        return ridge.lower_triangle(r2, lambda rows, end: matern(r2[rows, :end] * scale, nu))
