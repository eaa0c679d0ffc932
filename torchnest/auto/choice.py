"""Step 6. Each head's choice among the candidates, by a T-dependent score.

    score = mean (η(ȳ_i) − E η(f̂₋ᵢ + sd_i ξ))²,    ξ ~ N(0, 1)

sd_i is the deviation of the residual r_i. The paper's score compares η(ȳ_i) with η(f̂₋ᵢ) itself,
and so rewards a fit for being as noisy as ȳ. A head leaves the best candidate by the plain score
only for one that ties with it there, and is clearly better by the head's own. η is the head's
``score_transform``; one without, such as a VaR, a CVaR or the mean, takes the plain best.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchnest._head import Heads
from torchnest.auto import constants
from torchnest.auto.additive import Standardized
from torchnest.auto.sweep import Candidate, hyperparameters, lowest
from torchnest.result import Trial
from torchnest.tuning._scores import PLAIN, score_names


def choose(
    heads: Heads, candidates: list[Candidate], data: Standardized, precision: Tensor
) -> tuple[dict[str, Candidate], list[Trial]]:
    """Each head's candidate, and every candidate's scores as a trace."""
    n = data.tuning_rows
    residuals = torch.stack([candidate.residual for candidate in candidates]) * data.scale
    shape = precision[:n].rsqrt()
    deviations = shape * (residuals / shape).square().mean(1, keepdim=True).sqrt()

    names = score_names(heads)
    winners = {PLAIN: lowest(candidates)}
    scores = {PLAIN: [math.exp(c.deviance / n) * data.scale.item() ** 2 for c in candidates]}
    for name, head in heads.items():
        if names[name] in winners or head.score_transform is None:
            continue
        errors = dependent_errors(head.score_transform, data.rows.y[:n], residuals, deviations)
        if errors.isfinite().all():  # noise can carry ȳ outside the domain of η
            scores[names[name]] = errors.mean(1).tolist()
            winners[names[name]] = break_tie(candidates, errors)

    trace = [
        Trial(hyperparameters(c, c.signal_to_noise, n), {name: scores[name][k] for name in scores})
        for k, c in enumerate(candidates)
    ]
    return {name: winners.get(names[name], winners[PLAIN]) for name in heads}, trace


def dependent_errors(
    eta: Callable[[Tensor], Tensor], y: Tensor, residual: Tensor, deviation: Tensor
) -> Tensor:
    """The score's term for each candidate and row."""
    # Normal quantiles at the middles of equal bins, rescaled to the exact variance.
    count = constants.QUADRATURE_NODES
    nodes = torch.special.ndtri((torch.arange(count, dtype=y.dtype, device=y.device) + 0.5) / count)
    nodes = nodes / nodes.square().mean().sqrt()
    expected = torch.stack([eta(y - residual + node * deviation) for node in nodes]).mean(0)
    return (eta(y) - expected).square()


def break_tie(candidates: list[Candidate], errors: Tensor) -> Candidate:
    """The best by the plain score, unless one that ties with it is clearly better by ``errors``."""
    best = lowest(candidates)
    gains = errors[candidates.index(best)] - errors
    mean_gain = gains.mean(1).tolist()
    stderr = (gains.std(1) / gains.shape[1] ** 0.5).tolist()
    better = [
        k
        for k, candidate in enumerate(candidates)
        if candidate.deviance < best.deviance + constants.TIED_DEVIANCE
        and mean_gain[k] > constants.CLEAR_STDERRS * stderr[k]
    ]
    return candidates[max(better, key=lambda k: mean_gain[k])] if better else best
