"""Exact cross-validation of kernel ridge regression, and its search."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torchnest import _random
from torchnest._checks import integer, positive
from torchnest.heads import Mean, _eta
from torchnest.models.matern import matern, squared_distances
from torchnest.models.ridge import SingularError, check_exact_size, factor, leave_one_out
from torchnest.result import Trial
from torchnest.samples import as_samples
from torchnest.tuning._search import SearchSpace, search

PLAIN = "plain"

# One eigendecomposition costs ten Cholesky trials, so it pays only while both are cheap.
_SWEEP_ROWS = 1000
_WARM_ROWS = 500
_GRID = 89


class CrossValidation:
    """The score of kernel ridge regression on ``(x, y)``, as a plain function to minimise.

    By default it is the leave-one-out score mean((η(loo_i) − η(ȳ_i))²), with the η of ``head``,
    or the identity without one. With ``folds=K`` it is the mean over K random folds of
    (T(held-out predictions) − T(held-out ȳ))². ``space`` has ranges that follow the scale of x.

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
        self._y, self._head, n = samples.mean, head, len(samples.x)
        check_exact_size(n, self._y.device)
        self._squared = squared_distances(samples.x, samples.x)
        self._folds: tuple[Tensor, ...] = ()
        if folds is not None:
            if integer("folds", folds, 2) > n:
                raise ValueError(f"folds must be at most the {n} rows, got {folds}")
            order = _random.Stream(seed, "folds", self._y.device).permutation(n)
            self._folds = order.tensor_split(folds)
        apart = self._squared[:: 1 + n // 200]
        apart = apart[apart > 0]
        distance = apart.median().sqrt().item() if len(apart) else 1.0
        self.space = SearchSpace(
            # A rougher kernel can interpolate the noise at almost no cost to the score.
            nu=(2.0, 200.0),
            lengthscale=(distance / 50, distance * 100),
            regularization=(1e-11, 1.0),
        )

    def __call__(self, nu: float, lengthscale: float, regularization: float) -> float:
        held_out = self._held_out(nu, lengthscale, positive("regularization", regularization))
        return self._score(held_out, self._head).item()

    def _kernel(self, nu: float, lengthscale: float) -> Tensor:
        """The lower triangle only, which is all that a factorisation reads."""
        nu, scale = positive("nu", nu, finite=False), positive("lengthscale", lengthscale) ** -2
        kernel, n = torch.zeros_like(self._squared), len(self._y)
        for start in range(0, n, 64):
            block = slice(start, start + 64), slice(start + 64)
            kernel[block] = matern(self._squared[block] * scale, nu)
        return kernel

    def _held_out(self, nu: float, lengthscale: float, regularization: float) -> Tensor:
        y, kernel = self._y, self._kernel(nu, lengthscale)
        try:
            if not self._folds:
                return leave_one_out(factor(kernel, len(y) * regularization), y)
            held_out, kernel = torch.empty_like(y), kernel.tril() + kernel.tril(-1).T
            for k, fold in enumerate(self._folds):
                rest = torch.cat(self._folds[:k] + self._folds[k + 1 :])
                lower = factor(kernel[rest[:, None], rest], len(rest) * regularization)
                alpha = torch.cholesky_solve(y[rest, None], lower)[:, 0]
                held_out[fold] = kernel[fold[:, None], rest] @ alpha
            return held_out
        except SingularError:
            return torch.full_like(y, math.nan)

    def _sweep(self, nu: float, lengthscale: float, grid: Tensor) -> Tensor:
        """Leave-one-out predictions ``(len(grid), n)`` from one eigendecomposition."""
        values, vectors = torch.linalg.eigh(self._kernel(nu, lengthscale))
        inverse = 1 / (values.clamp_min(0) + len(values) * grid[:, None])
        alpha = (inverse * (self._y @ vectors)) @ vectors.T
        return self._y - alpha / (inverse @ vectors.square().T)

    def _score(self, held_out: Tensor, head: nn.Module | None) -> Tensor:
        if head is not None and self._folds:
            try:
                gaps = [head(held_out[..., fold]) - head(self._y[fold]) for fold in self._folds]
            except ValueError:  # a singular fit, or predictions outside the domain of η
                return held_out.new_full(held_out.shape[:-1], math.inf)
            error = torch.stack(gaps, -1)
        elif eta := head and _eta(head):
            error = eta(held_out) - eta(self._y)
        else:
            error = held_out - self._y
        return error.square().mean(-1).nan_to_num(math.inf, math.inf)


def score_names(heads: Mapping[str, nn.Module], folds: int | None = None) -> dict[str, str]:
    """The name of each head's score. Heads with the same score share a name, and so a search."""
    first: dict[object, str] = {}
    names = {}
    for name, head in heads.items():
        plain = not folds and _eta(head) is None
        same = repr(head) if type(head).__module__ == Mean.__module__ else id(head)
        key = (same, id(head.eta) if "eta" in vars(head) | head._modules else None)
        names[name] = PLAIN if plain else first.setdefault(key, f"head {name}")
    return names


def tune_exact(
    x: Tensor,
    y: Tensor,
    heads: Mapping[str, nn.Module | None],
    fixed: Mapping[str, float],
    *,
    folds: int | None,
    trials: int | None,
    seed: int,
) -> tuple[list[Trial], SearchSpace]:
    """Search the hyperparameters that are not ``fixed``, scoring each trial for all ``heads``."""
    validation = CrossValidation(x, y, folds=folds, seed=seed)
    free = {k: v for k, v in validation.space.bounds.items() if k not in fixed}
    sweep = "regularization" in free and not folds and len(x) <= _SWEEP_ROWS
    history: list[Trial] = []

    def objective(**moved: float) -> dict[str, float]:
        point = {**moved, **fixed}
        nu, lengthscale = point["nu"], point["lengthscale"]
        if sweep:
            low, high = map(math.log10, free["regularization"])
            grid = torch.logspace(low, high, _GRID, dtype=y.dtype, device=y.device)
            held_out = validation._sweep(nu, lengthscale, grid)
        else:
            grid = y.new_tensor([point["regularization"]])
            held_out = validation._held_out(nu, lengthscale, point["regularization"])[None]
        table = torch.stack([validation._score(held_out, head) for head in heads.values()], 1)
        for row in table.argmin(0).unique().tolist():
            parameters = {"nu": nu, "lengthscale": lengthscale, "regularization": grid[row].item()}
            history.append(Trial(parameters, dict(zip(heads, table[row].tolist(), strict=True))))
        return dict(zip(heads, table.amin(0).tolist(), strict=True))

    start = []
    if not sweep and "regularization" in free and not folds:
        # Sweeps on a subsample only suggest where to begin; every score that counts is exact.
        rows = _random.Stream(seed, "warm start", x.device).permutation(len(x))[:_WARM_ROWS]
        warm, _ = tune_exact(x[rows], y[rows], heads, fixed, folds=None, trials=10, seed=seed)
        for name in heads:
            point = dict(best(warm, name).parameters)
            point["regularization"] *= _WARM_ROWS / len(x)
            point = {k: min(max(point[k], low), high) for k, (low, high) in free.items()}
            start += [point] * (point not in start)
    moved = {k: v for k, v in free.items() if not (sweep and k == "regularization")}
    trials = trials or max(3 * len(heads), 36 if folds else 10 if start else 16)
    search(objective, SearchSpace(**moved), trials=trials, start=start, seed=seed)
    return history, SearchSpace(**free)


def best(trials: list[Trial], score: str) -> Trial:
    """The lowest ``score``, with ties, as an indicator's has many, going to the plain score."""
    return min(trials, key=lambda trial: (trial.scores[score], trial.scores[PLAIN]))
