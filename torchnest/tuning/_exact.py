"""Exact cross-validation of kernel ridge regression."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torchnest._checks import integer, positive
from torchnest._head import as_head
from torchnest._runtime import seeding
from torchnest.models import ridge
from torchnest.models.matern import matern, squared_distances
from torchnest.samples import as_samples
from torchnest.tuning._scores import Folds, score
from torchnest.tuning._space import SearchSpace

# Calibrated (portfolio): a rougher kernel can interpolate the noise at almost no cost to
# the score, which spoils about one run in ten.
_NU_RANGE = (2.0, 200.0)
_SHORTEST = 50  # Chosen: the least ℓ is the median distance between scenarios, divided by this.
_LONGEST = 100  # Chosen: the greatest ℓ is that median times this.
REGULARIZATION_RANGE = (1e-11, 1.0)  # Chosen: from near where float64 fails, to a flat fit.

# Cost: the median is taken over a table of distances of at most this size.
_DISTANCE_ROWS = 200
_DISTANCE_COLUMNS = 5000
_MATRICES = 4  # Cost: the n × n matrices that the exact score holds at once.


class CrossValidation:
    """The cross-validation error of kernel ridge regression, as a function to minimise.

    By default, each scenario's average is compared with its prediction from all the other
    scenarios. The head's ``score_transform`` is applied to both, and the score is the mean of their
    squared differences.

    With ``folds``, each fold is predicted from the others. The head itself is applied to the fold's
    predictions and to its averages, and the score is the mean squared difference over the folds.

    Args:
        x: The scenarios, ``(n, d)`` or ``(n,)``.
        y: Their inner samples, ``(n, m)``, or averages, ``(n,)``.
        head: The risk measure to tune for. Without one, the score is the mean squared error.
        folds: The number of folds, or None to leave out one scenario at a time.
        seed: The seed of the random split into folds.

    Attributes:
        space: A ``SearchSpace`` for the three hyperparameters, suited to the scale of ``x``.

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
        self._y = samples.mean
        self._head = head
        ridge.check_exact_size(len(self._y), self._y.device, _MATRICES)
        self._squared = squared_distances(samples.x, samples.x)
        self._folds = split(self._y, folds, seed)
        self.space = SearchSpace(**matern_ranges(samples.x), regularization=REGULARIZATION_RANGE)

    def __call__(self, nu: float, lengthscale: float, regularization: float) -> float:
        """The score of these hyperparameters. It is infinite if their fit cannot be solved.

        Args:
            nu: The smoothness ν of the Matérn kernel.
            lengthscale: The kernel's length scale ℓ, in the units of ``x``.
            regularization: The regularisation λ. The larger it is, the smoother the fit.
        """
        nu = positive("nu", nu, finite=False)
        scale = positive("lengthscale", lengthscale) ** -2
        regularization = positive("regularization", regularization)
        y, squared = self._y, self._squared

        def factor(table: Tensor) -> Tensor:
            noise = y.new_full((len(table),), len(table) * regularization)
            return ridge.factor_in_place(lambda i, j: matern(table[i, j] * scale, nu), noise)

        def predict(fold: Tensor, rest: Tensor) -> Tensor:
            alpha = ridge.solve_factored(factor(squared[rest[:, None], rest]), y[rest])
            return matern(squared[fold[:, None], rest] * scale, nu) @ alpha

        def loo() -> Tensor:
            return ridge.leave_one_out(factor(squared), y)

        head = None if self._head is None else as_head(self._head)
        return score(held_out(y, self._folds, loo, predict), y, head, self._folds).item()


def split(y: Tensor, folds: int | None, seed: int) -> Folds:
    """The rows of each fold. Leave-one-out has no folds."""
    if folds is None:
        return ()
    folds = integer("folds", folds, 2)
    if folds > len(y):
        raise ValueError(f"folds must be at most the {len(y)} rows, got {folds}")
    return seeding.Stream(seed, "folds", y.device).permutation(len(y)).tensor_split(folds)


def matern_ranges(x: Tensor) -> dict[str, tuple[float, float]]:
    """The ranges of ν and ℓ, which follow the scale of x."""
    rows, columns = (x[:: 1 + len(x) // most] for most in (_DISTANCE_ROWS, _DISTANCE_COLUMNS))
    apart = squared_distances(rows, columns)
    apart = apart[apart > 0]
    distance = apart.median().sqrt().item() if len(apart) else 1.0
    return {"nu": _NU_RANGE, "lengthscale": (distance / _SHORTEST, distance * _LONGEST)}


def held_out(
    y: Tensor, folds: Folds, loo: Callable[[], Tensor], predict: Callable[[Tensor, Tensor], Tensor]
) -> Tensor:
    """Each row's prediction from outside its fold, ``(n,)``; NaN where a fit is singular.

    Without folds that is ``loo()``. ``predict(fold, rest)`` predicts some rows from the others.
    """
    try:
        if not folds:
            return loo()
        predictions = torch.empty_like(y)
        for k, fold in enumerate(folds):
            rest = torch.cat(folds[:k] + folds[k + 1 :])
            predictions[fold] = predict(fold, rest)
        return predictions
    except ridge.SingularError:
        return torch.full_like(y, math.nan)
