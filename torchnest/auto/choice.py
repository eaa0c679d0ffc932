"""Step 6. Each head's choice among the candidates, by a T-dependent score.

    score = mean e_i p_i r_i²,    e_i ∝ |I(f̂₋ᵢ)|, mixed with a constant

I is the head's influence, so the score counts the rows that move the head. BoTorch goes on with the
search, for the mean of the heads' scores. A tail has few rows, and its score is noisy, so a head
leaves the best candidate by the plain score only for one that is clearly better by its own.
"""

import math

import torch
from torch import Tensor

from torchnest._head import Heads
from torchnest.auto import constants
from torchnest.auto.additive import AdditiveFit
from torchnest.auto.influence import Influences
from torchnest.auto.search import search_further
from torchnest.auto.sweep import Candidate, hyperparameters, lowest
from torchnest.result import Trial
from torchnest.tuning._scores import PLAIN

_EVEN = 1e-6  # an emphasis that varies by less is that of the mean, whose score is the plain one


def choose(
    heads: Heads, candidates: list[Candidate], additive: AdditiveFit, trials: int, seed: int
) -> tuple[dict[str, Candidate], list[Trial]]:
    """The candidate of each head that has a score of its own, and all scores as a trace."""
    data = additive.data
    n = data.tuning_rows
    best = lowest(candidates)
    emphases = emphasis(heads, data.rows.y[:n] - best.residual * data.scale)

    def squares(candidate: Candidate) -> Tensor:
        return (candidate.residual * additive.design.root_precision * data.scale).square()

    if emphases:
        joint = torch.stack(list(emphases.values())).mean(0)
        further = search_further(
            additive, candidates, lambda each: (joint @ squares(each)).item() / n, trials, seed
        )
        candidates = [*candidates, *further]

    errors = {name: torch.stack([*map(squares, candidates)]) * e for name, e in emphases.items()}
    trace = []
    variance = data.scale.item() ** 2
    for k, candidate in enumerate(candidates):
        scores = {PLAIN: math.exp(candidate.deviance / n) * variance}
        scores |= {f"head {name}": each[k].mean().item() for name, each in errors.items()}
        trace.append(Trial(hyperparameters(candidate, candidate.signal_to_noise, n), scores))
    return {name: clear_winner(candidates, best, each) for name, each in errors.items()}, trace


def emphasis(heads: Heads, prediction: Tensor) -> dict[str, Tensor]:
    """The weights e, with a mean of 1, for each head that does not count all rows equally."""
    influences = Influences(prediction)
    emphases = {}
    for name, head in heads.items():
        size = influences(head, prediction[None]).sqrt() @ influences.member
        if size.std() > _EVEN * size.mean():
            emphases[name] = (
                constants.PLAIN_SHARE + (1 - constants.PLAIN_SHARE) * size / size.mean()
            )
    return emphases


def clear_winner(candidates: list[Candidate], best: Candidate, errors: Tensor) -> Candidate:
    """The ``best``, unless another has clearly smaller ``errors``, ``(candidates, rows)``.

    The first candidate has no Matérn part. Any other must also beat it by the plain score.
    """
    gains = errors[candidates.index(best)] - errors
    gains /= gains.abs().max()  # so that their squares cannot overflow
    mean_gain = gains.mean(1).tolist()
    stderr = (gains.std(1) / gains.shape[1] ** 0.5).tolist()
    better = [
        k
        for k, candidate in enumerate(candidates)
        if candidate.deviance <= candidates[0].deviance
        and mean_gain[k] > constants.CLEAR_STDERRS * stderr[k]
    ]
    return candidates[max(better, key=lambda k: mean_gain[k])] if better else best
