"""Step 5. Search for the Matérn part: its metric G, its smoothness ν and its length scale ℓ.

    k(x, x′) = ρσ² Matérn_ν(‖(u − u′)G‖ / ℓ)

BoTorch minimises the leave-one-out deviance over ν and ℓ, with ν rounded to 1/2, 3/2, 5/2 or ∞.
``sweep`` finds ρ within each trial, and ``metric`` learns G before the search and after it.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

from torchnest.auto import constants
from torchnest.auto.additive import AdditiveFit
from torchnest.auto.metric import guess_metric, stretch
from torchnest.auto.sweep import Candidate, Sweep, lowest
from torchnest.result import Trial
from torchnest.tuning import SearchSpace
from torchnest.tuning._search import extend

_SPACE = SearchSpace(nu=constants.NU_RANGE, lengthscale=constants.LENGTHSCALE_RANGE)


def search_matern(
    additive: AdditiveFit, trials: int, seed: int, earlier: Candidate | None = None
) -> list[Candidate]:
    """The candidates: first the additive part alone, and then one for each trial.

    The first trial is the better of a guessed metric and an even one. The winner of an ``earlier``
    search, on some of the same rows, takes the place of the even one.
    """
    sweep = Sweep(additive)
    d = sweep.u.shape[1]
    alone = sweep.without_matern()
    # A trial must beat the additive part by more than chance would. Taking that penalty off this
    # candidate is the same as adding it to every trial.
    penalty = constants.SEARCH_PENALTY + d / constants.INPUTS_PER_PENALTY
    alone = replace(alone, deviance=alone.deviance - penalty * additive.design_effect)
    if d == 0:
        return [alone]

    def refined(candidate: Candidate) -> Candidate:
        matters = d > 1 and candidate.deviance < alone.deviance
        return stretch(sweep, candidate) if matters else candidate

    firsts = [sweep(alone.metric, alone.nu, alone.lengthscale)]
    if earlier and earlier.signal_to_noise and len(earlier.metric) == d:
        firsts = [sweep(sweep.normalized(earlier.metric), earlier.nu, earlier.lengthscale)]
    if d > 1:
        metric = guess_metric(sweep, additive.variances.relevance[:-1], alone.residual)
        firsts.append(sweep(metric, alone.nu, alone.lengthscale))
    first = refined(lowest(firsts))
    fixed = constants.FIRST_TRIALS[1:]
    tried = _resume(sweep, [first], lambda each: each.deviance, trials - 1, seed, fixed)
    candidates = [alone, first, *tried]
    best = lowest(candidates)
    last = best if best in (alone, first) else refined(best)
    return candidates if last is best else [*candidates, last]


def search_further(
    additive: AdditiveFit,
    candidates: list[Candidate],
    score: Callable[[Candidate], float],
    trials: int,
    seed: int,
) -> list[Candidate]:
    """The candidates of so many more ``trials``, for another ``score``."""
    done = candidates[1:]
    return _resume(Sweep(additive), done, score, trials, seed) if done and trials else []


def _resume(
    sweep: Sweep,
    done: list[Candidate],
    score: Callable[[Candidate], float],
    trials: int,
    seed: int,
    fixed: Sequence[tuple[float, float]] = (),
) -> list[Candidate]:
    """More ``trials`` with the best metric so far: each ``fixed`` (ν, ℓ), and then BoTorch's."""
    metric = lowest(done).metric
    tried: list[Candidate] = []

    def objective(nu: float, lengthscale: float) -> float:
        tried.append(sweep(metric, *_rounded(nu, lengthscale)))
        return score(tried[-1])

    history = [Trial(_point(each.nu, each.lengthscale), {"score": score(each)}) for each in done]
    points = [_point(*each) for each in fixed]
    extend(history, objective, _SPACE, len(done) + trials, seed, points)
    return tried


def _point(nu: float, lengthscale: float) -> dict[str, float]:
    return {"nu": min(nu, constants.NU_RANGE[1]), "lengthscale": lengthscale}


def _rounded(nu: float, lengthscale: float) -> tuple[float, float]:
    """The nearest kernel that has a closed form. The upper half of ν's range stands for ∞."""
    if nu > constants.NU_RANGE[1] / 2:
        return math.inf, min(lengthscale, constants.WIDEST_GAUSSIAN)
    return min(constants.CLOSED_FORM_NU, key=lambda near: abs(math.log(nu / near))), lengthscale
