"""The metric G, which stretches the directions in which f changes.

Step 5 guesses it and then stretches it. With ∇ the gradient of the fitted Matérn part, a round of
stretching sets

    G = diag(√E[∇_j²])       for a scale on each input, or
    G = U diag(e^power)      for any direction, where E[∇∇ᵀ] = U diag(e) Uᵀ.

The rows that score a metric also chose it, so each of its parameters is charged some deviance.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchnest.auto import constants
from torchnest.auto.sweep import Candidate, Sweep, lowest
from torchnest.models.linalg import TINY


def guess_metric(sweep: Sweep, relevance: Tensor, residual: Tensor) -> Tensor:
    """A scale for each input, from its ``relevance`` to the additive part and its interactions.

    Inputs j and k plainly interact if t = Σ_i r_i u_ij u_ik is larger than chance would make it.
    """
    scores = sweep.u * residual[:, None]
    t = scores.T @ sweep.u
    variance = scores.square().T @ sweep.u.square()
    chance = constants.INTERACTION_THRESHOLD * (1 + math.log(len(t)))
    interaction = (t.square() - chance * variance).relu().sum(1)
    importance = relevance / relevance.sum() + interaction / interaction.sum().clamp_min(TINY)
    return sweep.normalized(importance.sqrt())


def stretch(sweep: Sweep, candidate: Candidate) -> Candidate:
    """The candidate with a scale for each input, and then for any direction, where each pays."""
    if candidate.metric.ndim == 1:
        scaled = _iterate(sweep, candidate, _scales)
        if candidate.deviance - scaled.deviance > penalty(scaled.metric):
            candidate = scaled
    rotated = _iterate(sweep, candidate, _directions)
    return rotated if candidate.deviance - rotated.deviance > penalty(rotated.metric) else candidate


def penalty(metric: Tensor) -> float:
    """The deviance that is charged for the numbers in a learnt metric."""
    d = len(metric)
    if metric.ndim == 1:
        return d
    # d numbers for each direction that counts, of which there are (Σ sizes)² / Σ sizes².
    sizes = metric.square().sum(0)
    return (constants.ROTATION_PENALTY * d * sizes.sum().square() / sizes.square().sum()).item()


def _scales(slopes: Tensor) -> Tensor:
    return slopes.square().mean(0).sqrt()


def _directions(slopes: Tensor) -> Tensor:
    values, vectors = torch.linalg.eigh(slopes.T @ slopes)
    return vectors * values.clamp_min(0).pow(constants.STRETCH_POWER)


def _iterate(sweep: Sweep, current: Candidate, metric_of: Callable[[Tensor], Tensor]) -> Candidate:
    """Rounds of fitting and stretching, while the deviance falls."""
    for _ in range(constants.STRETCHES):
        metric = sweep.normalized(metric_of(sweep.slopes(current)))
        proposal = sweep(metric, current.nu, current.lengthscale)
        gain = current.deviance - proposal.deviance
        current = lowest([current, proposal])
        if gain < constants.LEAST_GAIN * len(sweep.u):
            break
    return current
