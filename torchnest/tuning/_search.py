"""Bayesian optimisation of one or more scores over a box, by BoTorch.

Each trial follows from the seed and from the trials before it. So a list of trials is the whole
state of a search, and to resume one is to go on with its list.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import nullcontext, suppress
from functools import cache
from typing import Any

import gpytorch
import torch
from torch import Tensor

from torchnest._checks import integer
from torchnest._runtime import seeding
from torchnest._runtime.progress import progress
from torchnest.models import settings
from torchnest.result import Trial
from torchnest.tuning._candidates import Candidates
from torchnest.tuning._space import SearchSpace, checked_point, from_unit, to_unit

Objective = Callable[..., float | Mapping[str, float]]
Acquisition = Callable[[Any, Tensor], Any]

# Chosen. So few trials cannot fix a surrogate's own hyperparameters, and fitting them is slow.
_SURROGATE_NU = 2.5
_SURROGATE_LENGTHSCALE = 0.25  # of the unit cube's diagonal
_SURROGATE_NOISE = 1e-3  # of the standardised score's variance
_DESIGN_POINTS = 2  # for each coefficient of a plane over the cube
_GOOD_SHARE = 0.25  # scores worse than this share of the trials are compressed

# Cost: the settings of BoTorch's optimiser, which only a knowledge gradient needs.
_RESTARTS = 4  # the points that it starts from
_RAW_SAMPLES = 64  # the random points among which it chooses those
_ITERATIONS = 30  # the most steps from each

_FLAT = 1e-9  # scores that differ by a smaller share than this differ by rounding


def search(
    objective: Objective,
    space: SearchSpace,
    *,
    trials: int = 20,
    acquisition: Acquisition | None = None,
    start: Iterable[Trial | Mapping[str, float]] = (),
    callback: Callable[[Trial], object] | None = None,
    seed: int | None = None,
) -> list[Trial]:
    """Minimise a score by Bayesian optimisation.

    If the search is interrupted, or anything in it raises an exception, the finished trials are in
    that exception's attribute ``trials``. Pass them as ``start``, with the other arguments as they
    were, and the search ends as it would have without the interruption.

    Args:
        objective: The function to minimise, which takes the hyperparameters as keywords. It returns
            a number, which is recorded under the name ``"score"``. It may instead return several
            scores by name, and these then take turns to choose the next trial. Return NaN for a
            trial that fails, which is recorded as infinity.
        space: The range of each hyperparameter.
        trials: The total number of trials, including those of ``start``.
        acquisition: A function ``acquisition(model, best_f)`` that builds the BoTorch acquisition
            function to maximise. That may be analytic, Monte Carlo or a knowledge gradient, and is
            log expected improvement by default. The model describes the negated and standardised
            score, so higher is better, and its inputs are scaled to lie between 0 and 1.
        start: The first trials, which by default are spread evenly by a Sobol sequence. A finished
            ``Trial`` is kept, and is not evaluated again. A mapping of hyperparameters is evaluated
            after the finished trials, unless one of them already has its values.
        callback: A function that is called with each new ``Trial``, as soon as it is finished.
        seed: The seed of the search. With None, a new one is drawn.

    Returns:
        Every trial, in order.

    Examples:
        >>> def score(a):
        ...     return math.log(a / 3) ** 2
        >>> space = SearchSpace(a=(0.1, 10))
        >>> trials = search(score, space, trials=12, seed=0)
        >>> round(min(trials, key=lambda trial: trial.scores["score"]).parameters["a"])
        3
        >>> search(score, space, trials=12, start=trials[:2], seed=0) == trials
        True
    """
    if not isinstance(space, SearchSpace):
        raise TypeError(f"space must be a SearchSpace, got {space!r}; use SearchSpace(**ranges)")
    functions = {"objective": objective, "acquisition": acquisition, "callback": callback}
    for name, function in functions.items():
        if not callable(function) and (function is not None or name == "objective"):
            raise TypeError(f"{name} must be a function, got {function!r}")
    seed = seeding.resolve(seed)
    trials = integer("trials", trials) if space.bounds else 1
    history, points = _split(space, start)
    try:
        extend(history, objective, space, trials, seed, points, acquisition, callback)
    except BaseException as error:
        with suppress(AttributeError):  # a user's exception may be frozen
            error.trials = history  # type: ignore[attr-defined]
            again = "[*error.trials, *start]" if points else "error.trials"
            error.add_note(
                f"the finished trials ({len(history)} of {trials}) are in this exception's "
                f"attribute trials; to resume, search again with start={again} and seed={seed}"
            )
        raise
    return history


def _split(space: SearchSpace, start: Iterable[Any]) -> tuple[list[Trial], list[dict[str, float]]]:
    """The finished trials of ``start``, and the points of it that remain to be evaluated."""
    history: list[Trial] = []
    points = []
    for each in start if isinstance(start, Iterable) else [None]:
        if isinstance(each, Trial):
            history.append(_trial(each.parameters, each.scores, history))
        elif isinstance(each, Mapping):
            points.append(checked_point(space, each))
        else:
            raise TypeError(
                f"start must be a list of Trials or of mappings, got {start!r}; "
                "put even a single one in a list"
            )
    finished = [checked_point(space, trial.parameters) for trial in history]
    return history, [point for point in points if point not in finished]


def extend(
    history: list[Trial],
    objective: Objective,
    space: SearchSpace,
    trials: int,
    seed: int,
    points: Sequence[dict[str, float]] = (),
    acquisition: Acquisition | None = None,
    callback: Callable[[Trial], object] | None = None,
) -> None:
    """Add to the ``history`` until it has so many ``trials``: the ``points``, and then BoTorch's.

    This is ``search`` without its checks and its note, for a search that a user cannot resume.
    """
    finished = [checked_point(space, trial.parameters) for trial in history]
    planned = [*finished, *points]
    if not points and len(finished) < _design_size(space, trials):
        design = _design(space, trials, seed)
        # Trials that are not the design's were a user's own first points, which take its place.
        planned = design if design[: len(finished)] == finished else finished
    for step in progress(range(len(history), trials), "tuning"):
        if step < len(planned):
            parameters = planned[step]
        else:
            names = list(history[0].scores)
            scores = [trial.scores[names[step % len(names)]] for trial in history]
            tried = [to_unit(space, trial.parameters) for trial in history]
            step_seed = seeding.derive(seed, "proposal", step)
            parameters = from_unit(space, _propose(tried, scores, space, acquisition, step_seed))
        history.append(_trial(parameters, objective(**parameters), history))
        if callback is not None:
            callback(history[-1])


def _trial(parameters: dict[str, float], value: Any, history: list[Trial]) -> Trial:
    """A trial with checked scores. A failed one is infinitely bad, so ``min`` never picks it."""
    try:
        named = value if isinstance(value, Mapping) and value else {"score": value}
        scores = {name: math.inf if math.isnan(v) else float(v) for name, v in named.items()}
    except (TypeError, ValueError):
        raise TypeError(
            f"the objective must return a number, or a mapping of names to numbers; got {value!r} "
            f"at {parameters}. Return math.nan for a trial that fails"
        ) from None
    if history and scores.keys() != history[0].scores.keys():
        raise ValueError(
            f"the trial at {parameters} has the scores {list(scores)}, but the first has "
            f"{list(history[0].scores)}; give every trial the same names"
        )
    return Trial(parameters, scores)


def _design_size(space: SearchSpace, trials: int) -> int:
    """The first design takes no more than half the ``trials``."""
    return min(_DESIGN_POINTS * (len(space.bounds) + 1), math.ceil(trials / 2))


def _design(space: SearchSpace, trials: int, seed: int) -> list[dict[str, float]]:
    """The first points, without those that round to the same whole numbers as an earlier one."""
    dim = len(space.bounds)
    seed = seeding.derive(seed, "design")
    with torch.device("cpu"):
        sobol = torch.quasirandom.SobolEngine(dim or 1, scramble=True, seed=seed)
        cube = sobol.draw(_design_size(space, trials), dtype=torch.float64)[:, :dim].tolist()
    points = [from_unit(space, point) for point in cube]
    return [point for k, point in enumerate(points) if point not in points[:k]]


@cache
def _botorch() -> Any:
    """BoTorch, without its import's changes to settings and warnings."""
    with settings.importing_botorch():
        import botorch
    return botorch


def _propose(
    points: list[list[float]],
    scores: list[float],
    space: SearchSpace,
    acquisition: Acquisition | None,
    seed: int,
) -> list[float]:
    """The next point of the unit cube: the untried one with the highest acquisition value."""
    # The surrogate has a few dozen points, so it stays on the CPU whatever the data's device.
    with torch.device("cpu"), torch.inference_mode(False), torch.no_grad(), settings.exact_solves():
        botorch = _botorch()
        generator = seeding.generator(seed, torch.device("cpu"))
        x = torch.tensor(points, dtype=torch.float64)
        y = _utility(torch.tensor(scores, dtype=torch.float64))[:, None]
        model = _surrogate(x, y)
        with torch.random.fork_rng(devices=[]) if acquisition else nullcontext():
            if acquisition:  # a Monte Carlo one draws from the global generator
                torch.set_rng_state(generator.get_state())
            build = acquisition or botorch.acquisition.LogExpectedImprovement
            try:
                function = build(model, y.max())
                if not callable(function):
                    raise TypeError(f"acquisition returned {function!r}, and not a function")
            except Exception as error:
                error.add_note(
                    "acquisition is called as acquisition(model, best_f), and must return a "
                    "BoTorch acquisition function; pass a class that takes those arguments, or a "
                    "function such as lambda model, best_f: qKnowledgeGradient(model)"
                )
                raise
            candidates = Candidates(space, x, generator)
            if isinstance(function, botorch.acquisition.OneShotAcquisitionFunction):
                return candidates.nearest(_one_shot_maximum(function, x)).tolist()
            return candidates.maximize(function, x[y.argmax()]).tolist()


def _surrogate(x: Tensor, y: Tensor) -> Any:
    """A Gaussian process of the utilities y at the points x."""
    botorch = _botorch()
    kernel = gpytorch.kernels.MaternKernel(_SURROGATE_NU).double()
    kernel.lengthscale = x.new_tensor(_SURROGATE_LENGTHSCALE * x.shape[1] ** 0.5)
    noise = torch.full_like(y, _SURROGATE_NOISE)
    # A trial of ``start`` may lie outside the cube, and equal scores cannot be standardised.
    with botorch.settings.validate_input_scaling(False):
        model = botorch.models.SingleTaskGP(
            x, y, noise, covar_module=kernel, outcome_transform=None
        )
    return model.eval()


@torch.enable_grad()
def _one_shot_maximum(function: Any, x: Tensor) -> Tensor:
    """The maximum of a knowledge gradient, whose value at a point is itself a maximum.

    BoTorch finds both at once. A point short of convergence is still a good trial.
    """
    point, _ = _botorch().optim.optimize_acqf(
        function,
        bounds=torch.stack([torch.zeros_like(x[0]), torch.ones_like(x[0])]),
        q=1,
        num_restarts=_RESTARTS,
        raw_samples=_RAW_SAMPLES,
        options={"maxiter": _ITERATIONS},
        retry_on_optimization_warning=False,
    )
    return point[0].detach()


def _utility(scores: Tensor) -> Tensor:
    """The scores, negated and standardised. Bad ones are compressed, lest they hide the rest."""
    good = [score for score in scores.tolist() if math.isfinite(score)]
    low, high = min(good, default=0), max(good, default=0)
    if high - low <= _FLAT * max(-low, high):
        return torch.zeros_like(scores)
    gap = scores.nan_to_num(high).clamp(low, high) - low
    utility = -(gap / gap[gap > 0].quantile(_GOOD_SHARE)).log1p()
    return (utility - utility.mean()) / utility.std()
