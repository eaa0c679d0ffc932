"""Bayesian optimisation of one or more scores over a box, by BoTorch."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from functools import cache
from typing import Any

import gpytorch
import torch
from torch import Tensor

from torchnest._checks import integer, positive
from torchnest._runtime import seeding
from torchnest._runtime.progress import progress
from torchnest.models import settings
from torchnest.result import Trial

# Chosen. So few trials cannot fix a surrogate's own hyperparameters, and fitting them is slow.
_SURROGATE_NU = 2.5
_SURROGATE_LENGTHSCALE = 0.25  # of the unit cube's diagonal
_SURROGATE_NOISE = 1e-3  # of the standardised score's variance
_DESIGN_POINTS = 2  # for each coefficient of a plane over the cube
_GOOD_SHARE = 0.25  # scores worse than this share of the trials are compressed
_CANDIDATES = 256  # anywhere in the cube, and as many again near the best trial:
_NEAR = 0.08  # at this deviation from it,
_LEAST_DISTANCE = 1e-3  # but never this close to a trial that has been made
_EDGE = 0.01  # the share of a range that counts as its end

_FLAT = 1e-9  # scores that differ by a smaller share than this differ by rounding


class SearchSpace:
    """A positive ``(low, high)`` range for each hyperparameter, searched on a log scale.

    Args:
        **bounds: The range of each hyperparameter, by name.

    Examples:
        >>> space = SearchSpace(nu=(0.5, 10.0), lengthscale=(0.1, 10.0))
        >>> space.on_bound({"nu": 10, "lengthscale": 1})
        ('nu',)
    """

    def __init__(self, **bounds: tuple[float, float]) -> None:
        for name, (low, high) in bounds.items():
            if positive(name, low) >= positive(name, high):
                raise ValueError(f"{name} needs a range with low < high, got ({low}, {high})")
        self.bounds = bounds

    def __repr__(self) -> str:
        return f"SearchSpace({', '.join(f'{k}={v}' for k, v in self.bounds.items())})"

    def on_bound(self, parameters: Mapping[str, float]) -> tuple[str, ...]:
        """The names of the hyperparameters that lie within 1% of an end of their range.

        Args:
            parameters: A value for each hyperparameter.
        """
        unit = zip(self.bounds, _to_unit(self, parameters), strict=True)
        return tuple(name for name, u in unit if not _EDGE < u < 1 - _EDGE)


def _to_unit(space: SearchSpace, parameters: Mapping[str, float]) -> list[float]:
    """The point of the unit cube, whose axes are the logarithms of the hyperparameters."""
    ranges = space.bounds.items()
    return [math.log(parameters[k] / low) / math.log(high / low) for k, (low, high) in ranges]


def _from_unit(space: SearchSpace, point: Sequence[float]) -> dict[str, float]:
    ranges = zip(space.bounds.items(), point, strict=True)
    return {name: min(low * (high / low) ** u, high) for (name, (low, high)), u in ranges}


def search(
    objective: Callable[..., float | Mapping[str, float]],
    space: SearchSpace,
    *,
    trials: int = 20,
    acquisition: Callable[[Any, Tensor], Any] | None = None,
    start: Sequence[Mapping[str, float]] = (),
    seed: int | None = None,
) -> list[Trial]:
    """Minimise a score by Bayesian optimisation.

    Args:
        objective: Takes the hyperparameters as keywords. It returns a number, recorded as
            ``"score"``, or several by name, which then take turns to steer the search.
        space: The range of each hyperparameter.
        trials: How often to call the objective.
        acquisition: ``acquisition(model, best_f)`` builds a BoTorch acquisition function to
            *maximise*: the model is of the negated, standardised score on the unit cube. The
            default is log expected improvement.
        start: The first trials. By default they are a Sobol design.
        seed: Fixes the search. None draws a new one.

    Returns:
        Every trial, in order.

    Examples:
        >>> space = SearchSpace(a=(0.1, 10))
        >>> trials = search(lambda a: math.log(a / 3) ** 2, space, trials=12, seed=0)
        >>> round(min(trials, key=lambda trial: trial.scores["score"]).parameters["a"])
        3
    """
    seed = seeding.resolve(seed)
    dim = len(space.bounds)
    trials = integer("trials", trials) if dim else 1
    points = [_to_unit(space, parameters) for parameters in start] or _design(dim, trials, seed)
    history: list[Trial] = []
    for step in progress(range(trials), "tuning"):
        if step == len(points):
            names = list(history[0].scores)
            scores = [trial.scores[names[step % len(names)]] for trial in history]
            step_seed = seeding.derive(seed, "proposal", step)
            points.append(_propose(points, scores, acquisition, step_seed))
        parameters = _from_unit(space, points[step])
        value = objective(**parameters)
        named = value if isinstance(value, Mapping) else {"score": value}
        history.append(Trial(parameters, {k: _number(v) for k, v in named.items()}))
    return history


def _design(dim: int, trials: int, seed: int) -> list[list[float]]:
    """The first points in the unit cube. They take no more than half the ``trials``."""
    size = min(_DESIGN_POINTS * (dim + 1), math.ceil(trials / 2))
    seed = seeding.derive(seed, "design")
    with torch.device("cpu"):
        sobol = torch.quasirandom.SobolEngine(dim or 1, scramble=True, seed=seed)
        return sobol.draw(size, dtype=torch.float64)[:, :dim].tolist()


def _number(score: float) -> float:
    """A failed trial is infinitely bad, so that ``min`` never picks it."""
    return math.inf if math.isnan(score) else float(score)


@cache
def _botorch() -> tuple[Any, Any]:
    """BoTorch's model and acquisition, without its import's changes to settings and warnings."""
    with settings.restored(), warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        from botorch.acquisition import LogExpectedImprovement
        from botorch.models import SingleTaskGP
    return SingleTaskGP, LogExpectedImprovement


def _propose(
    points: list[list[float]],
    scores: list[float],
    acquisition: Callable[[Any, Tensor], Any] | None,
    seed: int,
) -> list[float]:
    """The next point of the unit cube: the candidate with the highest acquisition value."""
    # The surrogate has a few dozen points, so it stays on the CPU whatever the data's device.
    with torch.device("cpu"), torch.inference_mode(False), torch.no_grad(), settings.exact_solves():
        surrogate, expected_improvement = _botorch()
        generator = seeding.generator(seed, torch.device("cpu"))
        x = torch.tensor(points, dtype=torch.float64).clamp(0, 1)
        y = _utility(torch.tensor(scores, dtype=torch.float64))[:, None]
        kernel = gpytorch.kernels.MaternKernel(_SURROGATE_NU).double()
        kernel.lengthscale = x.new_tensor(_SURROGATE_LENGTHSCALE * x.shape[1] ** 0.5)
        noise = torch.full_like(y, _SURROGATE_NOISE)
        model = surrogate(x, y, noise, covar_module=kernel, outcome_transform=None).eval()
        candidates = _candidates(x, x[y.argmax()], generator)
        with _as_global(generator) if acquisition else nullcontext():
            value = (acquisition or expected_improvement)(model, y.max())(candidates[:, None])
        return candidates[value.argmax()].tolist()


def _candidates(x: Tensor, best: Tensor, generator: torch.Generator) -> Tensor:
    """Random points anywhere and near the ``best``, but not at the trials x that were made."""
    near = best + x.new_empty(_CANDIDATES, len(best)).normal_(std=_NEAR, generator=generator)
    anywhere = torch.empty_like(near).uniform_(generator=generator)
    candidates = torch.cat([anywhere, near.clamp(0, 1)])
    return candidates[torch.cdist(candidates, x).amin(1) > _LEAST_DISTANCE]


@contextmanager
def _as_global(generator: torch.Generator) -> Iterator[None]:
    """Seed the global generator for a while. BoTorch's Monte Carlo acquisitions draw from it."""
    with torch.random.fork_rng(devices=[]):
        torch.set_rng_state(generator.get_state())
        yield


def _utility(scores: Tensor) -> Tensor:
    """Negated and standardised, with the bad end compressed so that it cannot mask the good."""
    good = scores[scores.isfinite()]
    if len(good) < 2 or good.max() - good.min() <= _FLAT * good.abs().max():
        return torch.zeros_like(scores)
    gap = scores.nan_to_num(posinf=good.max().item()) - good.min()
    utility = -(gap / gap[gap > 0].quantile(_GOOD_SHARE)).log1p()
    return (utility - utility.mean()) / utility.std()
