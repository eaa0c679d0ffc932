"""Step 5. Search for the Matérn part: its metric G, its smoothness ν and its length scale ℓ.

    k(x, x′) = ρσ² Matérn_ν(‖(u − u′)G‖ / ℓ)

BoTorch minimises the leave-one-out deviance over ν and ℓ, with ν rounded to 1/2, 3/2, 5/2 or ∞.
``sweep`` finds ρ within each trial, and ``metric`` learns G before the search and after it.
"""

from __future__ import annotations

import math
from dataclasses import replace

from torchnest.auto import constants
from torchnest.auto.additive import AdditiveFit
from torchnest.auto.metric import guess_metric, stretch
from torchnest.auto.sweep import Candidate, Sweep, lowest
from torchnest.tuning import SearchSpace, search


def search_matern(additive: AdditiveFit, trials: int, seed: int) -> list[Candidate]:
    """The additive part alone, which any other must beat by more than chance, and each trial."""
    sweep = Sweep(additive)
    d = sweep.u.shape[1]
    alone = sweep.without_matern()
    # Taking the search's penalty off this candidate is the same as adding it to every trial.
    penalty = constants.SEARCH_PENALTY + d / constants.INPUTS_PER_PENALTY
    alone = replace(alone, deviance=alone.deviance - penalty)
    if d == 0:
        return [alone]

    def refined(candidate: Candidate) -> Candidate:
        matters = d > 1 and candidate.deviance < alone.deviance
        return stretch(sweep, candidate) if matters else candidate

    first = sweep(alone.metric, alone.nu, alone.lengthscale)
    if d > 1:
        metric = guess_metric(sweep, additive.variances.relevance[:-1], alone.residual)
        first = refined(lowest([first, sweep(metric, alone.nu, alone.lengthscale)]))

    candidates = [alone, *_trials(sweep, first, trials, seed)]
    best = lowest(candidates)
    last = best if best in (alone, first) else refined(best)
    return candidates if last is best else [*candidates, last]


def _trials(sweep: Sweep, first: Candidate, trials: int, seed: int) -> list[Candidate]:
    """The fixed trials and then BoTorch's, with the metric of the ``first``, which is done."""
    done: list[Candidate] = []

    def deviance(nu: float, lengthscale: float) -> float:
        done.append(sweep(first.metric, *_rounded(nu, lengthscale)) if done else first)
        return done[-1].deviance

    space = SearchSpace(nu=constants.NU_RANGE, lengthscale=constants.LENGTHSCALE_RANGE)
    start = [{"nu": nu, "lengthscale": scale} for nu, scale in constants.FIRST_TRIALS]
    search(deviance, space, trials=trials, start=start, seed=seed)
    return done


def _rounded(nu: float, lengthscale: float) -> tuple[float, float]:
    """The nearest kernel that has a closed form."""
    if nu > constants.GAUSSIAN_NU:
        return math.inf, min(lengthscale, constants.WIDEST_GAUSSIAN)
    return min(constants.CLOSED_FORM_NU, key=lambda near: abs(math.log(nu / near))), lengthscale
