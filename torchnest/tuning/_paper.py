"""The published method's search for ν, ℓ and λ, which scores each trial for all heads."""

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

# Cost: one eigendecomposition takes as long as ten Cholesky trials, so λ is swept only on few rows.
_SWEEP_ROWS = 1000
_SWEEP_POINTS = 89  # Derived: eight to each of λ's eleven decades.
_WARM_ROWS = 500  # Cost: the subsample whose sweeps start a search on more rows.

# Chosen: the length of a search.
_TRIALS = 16
_WARM_TRIALS = 10  # on the subsample, and again after it
_FOLD_TRIALS = 36  # with folds, where λ is never swept
_TRIALS_PER_SCORE = 3

Scores = Mapping[str, Head | None]


def search_exact(
    x: Tensor,
    y: Tensor,
    scores: Scores,
    fixed: Mapping[str, float],
    *,
    folds: int | None,
    trials: int | None,
    seed: int,
) -> tuple[list[Trial], SearchSpace]:
    """The trials, and the ranges, of the hyperparameters that are not ``fixed``."""
    validation = CrossValidation(x, y, folds=folds, seed=seed)
    ranges = {name: ends for name, ends in validation.space.bounds.items() if name not in fixed}
    can_sweep = "regularization" in ranges and not folds
    sweeps = can_sweep and len(x) <= _SWEEP_ROWS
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
        # A row for each λ and a column for each score. The trace keeps each score's best row.
        table = torch.stack([validation.score(held_out, head) for head in scores.values()], 1)
        for row in table.argmin(0).unique().tolist():
            parameters = kernel | {"regularization": grid[row].item()}
            history.append(Trial(parameters, dict(zip(scores, table[row].tolist(), strict=True))))
        return dict(zip(scores, table.amin(0).tolist(), strict=True))

    start = _warm_start(x, y, scores, fixed, ranges, seed) if can_sweep and not sweeps else []
    moved = {k: ends for k, ends in ranges.items() if not (sweeps and k == "regularization")}
    if trials is None:
        without_folds = _WARM_TRIALS if start else _TRIALS
        trials = max(_FOLD_TRIALS if folds else without_folds, _TRIALS_PER_SCORE * len(scores))
    search(partial(objective, sweeps), SearchSpace(**moved), trials=trials, start=start, seed=seed)
    if start:
        # With many inputs a fit that interpolates the noise scores only a few per cent worse than
        # the best, so a short search can stop at one. A sweep at the best kernel gets past it.
        objective(sweeps=True, **best(history, PLAIN).parameters)
    return history, SearchSpace(**ranges)


def _warm_start(
    x: Tensor,
    y: Tensor,
    scores: Scores,
    fixed: Mapping[str, float],
    ranges: Mapping[str, tuple[float, float]],
    seed: int,
) -> list[dict[str, float]]:
    """Each score's best point on a subsample. It only suggests where to begin."""
    rows = Stream(seed, "warm start", x.device).permutation(len(x))[:_WARM_ROWS]
    trace, _ = search_exact(
        x[rows], y[rows], scores, fixed, folds=None, trials=_WARM_TRIALS, seed=seed
    )
    start = []
    for name in scores:
        point = dict(best(trace, name).parameters)
        point["regularization"] *= _WARM_ROWS / len(x)  # the same noise nλ
        point = {k: min(max(point[k], low), high) for k, (low, high) in ranges.items()}
        if point not in start:
            start.append(point)
    return start
