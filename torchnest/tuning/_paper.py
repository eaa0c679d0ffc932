"""The published method's search for ν, ℓ and λ, which scores each trial for all heads.

A *sweep* scores a whole grid of λ at one kernel, by one eigendecomposition. That takes as long as
ten trials of a single λ, which each need one Cholesky factorisation. So on few rows every trial is
a sweep, and BoTorch moves only ν and ℓ. On many rows BoTorch moves all three, starting from the
best points of a subsample, and a single sweep follows.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import partial

import torch
from torch import Tensor

from torchnest._head import Head
from torchnest._runtime.seeding import Stream
from torchnest.result import Trial
from torchnest.tuning import CrossValidation, SearchSpace, search
from torchnest.tuning._scores import PLAIN, best

_SWEEP_ROWS = 1000  # Cost: the most rows on which every trial is a sweep.
_SWEEP_POINTS = 89  # Derived: eight to each of λ's eleven decades.
_WARM_ROWS = 500  # Cost: the size of the subsample.

# Chosen: the length of a search.
_TRIALS = 16
_WARM_TRIALS = 10  # on the subsample, and again after it
_FOLD_TRIALS = 36  # with folds, for which there is no sweep
_TRIALS_PER_SCORE = 3


def search_exact(
    x: Tensor,
    y: Tensor,
    scores: Mapping[str, Head | None],
    fixed: Mapping[str, float],
    *,
    folds: int | None = None,
    trials: int | None,
    seed: int,
) -> tuple[list[Trial], SearchSpace]:
    """The trials, and the ranges that were searched.

    Args:
        x: The scenarios.
        y: Their inner averages.
        scores: The head that defines each score, or None for the plain squared error.
        fixed: The hyperparameters that are given, and so not searched.
        folds: The number of folds, or None for leave-one-out.
        trials: The length of the search, or None for the default.
        seed: Fixes the folds and the search.
    """
    validation = CrossValidation(x, y, folds=folds, seed=seed)
    ranges = {name: ends for name, ends in validation.space.bounds.items() if name not in fixed}
    history: list[Trial] = []

    def objective(sweeps: bool, **moved: float) -> dict[str, float]:
        point = {**moved, **fixed}
        kernel = {name: point[name] for name in ("nu", "lengthscale")}
        if sweeps:
            low, high = map(math.log10, ranges["regularization"])
            grid = torch.logspace(low, high, _SWEEP_POINTS, dtype=y.dtype, device=y.device)
            held_out = validation.sweep(**kernel, grid=grid)
        else:
            grid = y.new_tensor([point["regularization"]])
            held_out = validation.held_out(**point)[None]
        # A row for each λ and a column for each score. The history keeps each score's best row.
        table = torch.stack([validation.score(held_out, head) for head in scores.values()], 1)
        for row in table.argmin(0).unique().tolist():
            parameters = kernel | {"regularization": grid[row].item()}
            history.append(Trial(parameters, dict(zip(scores, table[row].tolist(), strict=True))))
        return dict(zip(scores, table.amin(0).tolist(), strict=True))

    can_sweep = "regularization" in ranges and not folds
    sweeps = can_sweep and len(x) <= _SWEEP_ROWS
    start: list[dict[str, float]] = []
    if can_sweep and not sweeps:
        rows = Stream(seed, "warm start", x.device).permutation(len(x))[:_WARM_ROWS]
        warm, _ = search_exact(x[rows], y[rows], scores, fixed, trials=_WARM_TRIALS, seed=seed)
        points = [_on_all_rows(best(warm, name), len(x), ranges) for name in scores]
        start = [point for k, point in enumerate(points) if point not in points[:k]]

    usual = _FOLD_TRIALS if folds else _WARM_TRIALS if start else _TRIALS
    trials = trials or max(usual, _TRIALS_PER_SCORE * len(scores))
    moved = {k: ends for k, ends in ranges.items() if not (sweeps and k == "regularization")}
    search(partial(objective, sweeps), SearchSpace(**moved), trials=trials, start=start, seed=seed)
    if start:
        # With many inputs a fit that interpolates the noise scores only a few per cent worse than
        # the best, so a short search can stop at one. A sweep at the best kernel gets past it.
        objective(sweeps=True, **best(history, PLAIN).parameters)
    return history, SearchSpace(**ranges)


def _on_all_rows(
    trial: Trial, n: int, ranges: Mapping[str, tuple[float, float]]
) -> dict[str, float]:
    """A trial of the subsample as a point for all n rows, with the same ridge nλ."""
    point = dict(trial.parameters)
    point["regularization"] *= _WARM_ROWS / n
    return {name: min(max(point[name], low), high) for name, (low, high) in ranges.items()}
