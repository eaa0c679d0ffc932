"""Step 6. Each head's choice among the candidates, by a T-dependent score.

    score = mean e_i p_i r_i²,    e_i ∝ w_i (|I(f̂₋ᵢ)|, mixed with a constant)

I is the head's influence, so the score counts the rows that move the head. The rows of a focused
run already crowd into the tails, and their likelihood ratios w undo that; elsewhere w is 1.

BoTorch goes on with the search, for the mean of the heads' scores. A tail has few rows, and its
score is noisy, so a head leaves the best candidate by the plain score only for one that is clearly
better by its own.
"""

import math

import torch
from torch import Tensor

from torchnest._head import Heads
from torchnest._runtime.seeding import running_sums
from torchnest.auto import constants
from torchnest.auto.additive import AdditiveFit
from torchnest.auto.influence import Influences
from torchnest.auto.posterior.bins import interpolate
from torchnest.auto.search import search_further
from torchnest.auto.sweep import Candidate, hyperparameters, lowest
from torchnest.result import Trial
from torchnest.tuning._scores import PLAIN

_EVEN = 1e-6  # an emphasis that varies by less is that of the mean, whose score is the plain one


def head_trials(trials: int) -> int:
    """The trials that the heads steer: half as many as BoTorch has in a plain search."""
    return max(math.ceil((trials - len(constants.FIRST_TRIALS)) / 2), 0)


def choose(
    heads: Heads,
    candidates: list[Candidate],
    additive: AdditiveFit,
    ratios: Tensor | None,
    trials: int,
    seed: int,
) -> tuple[Candidate, dict[str, Candidate], list[Trial]]:
    """The plain best candidate, that of each head, and all scores as a trace.

    The heads steer so many more ``trials``. With the likelihood ``ratios`` of a focused run these
    take the place of plain ones, so they are always made, and one of them may be the plain best.
    Otherwise they are extra, and the plain best does not depend on the heads.
    """
    data = additive.data
    n = data.tuning_rows
    is_focused = ratios is not None
    best = lowest(candidates)
    prediction = data.rows.y[:n] - best.residual * data.scale
    emphases = emphasis(heads, prediction, None if ratios is None else ratios[:n])
    unit = (additive.design.root_precision * data.scale).square()  # p, for the units of y
    joint = unit * sum(emphases.values()) / (len(emphases) * n) if emphases else None

    def score(candidate: Candidate) -> float:
        return candidate.deviance if joint is None else (joint @ candidate.residual.square()).item()

    if is_focused:
        candidates = [*candidates, *search_further(additive, candidates, score, trials, seed)]
        best = lowest(candidates)
    elif emphases and best is not candidates[0]:  # no head may choose a worse Matérn part
        candidates = [*candidates, *search_further(additive, candidates, score, trials, seed)]

    variance = data.scale.item() ** 2
    scores = {PLAIN: [math.exp(each.deviance / n) * variance for each in candidates]}
    chosen = dict.fromkeys(heads, best)
    squares = torch.stack([each.residual for each in candidates]).square() * unit
    for name, weights in emphases.items():
        errors = squares * weights
        scores[f"head {name}"] = errors.mean(1).tolist()
        chosen[name] = clear_winner(candidates, best, errors)
    trace = [
        Trial(hyperparameters(each, each.signal_to_noise, n), {s: scores[s][k] for s in scores})
        for k, each in enumerate(candidates)
    ]
    return best, chosen, trace


def emphasis(heads: Heads, prediction: Tensor, ratios: Tensor | None = None) -> dict[str, Tensor]:
    """The weights e, with a mean of 1, for each head that does not count all losses equally."""
    if ratios is None:
        weights, z = torch.ones_like(prediction), prediction
    else:
        # A head's tail is that of Z, and not that of the rows, so take evenly spaced quantiles.
        weights = ratios / ratios.mean()
        z, order = prediction.sort()
        ranks = torch.arange(len(z), dtype=z.dtype, device=z.device) + 0.5
        z = z[torch.searchsorted(running_sums(weights[order]), ranks)]
    influences = Influences(z)
    at_knots = torch.stack([influences(head, z[None]) for head in heads.values()]).sqrt()
    sizes = interpolate(at_knots, influences.knots, prediction)
    sizes /= (sizes * weights).mean(1, keepdim=True)
    mixed = weights * (constants.PLAIN_SHARE + (1 - constants.PLAIN_SHARE) * sizes)
    varies = (sizes.std(1) > _EVEN).tolist()
    return {name: mixed[k] for k, name in enumerate(heads) if varies[k]}


def clear_winner(candidates: list[Candidate], best: Candidate, errors: Tensor) -> Candidate:
    """The ``best``, unless another has clearly smaller ``errors``, ``(candidates, rows)``.

    The first candidate has no Matérn part. Any other must also beat it by the plain score.
    """
    if best is candidates[0]:
        return best
    gains = errors[candidates.index(best)] - errors
    gains /= gains.abs().max()  # so that their squares cannot overflow
    mean_gain, stderr = torch.stack([gains.mean(1), gains.std(1) / gains.shape[1] ** 0.5]).tolist()
    better = [
        k
        for k, candidate in enumerate(candidates)
        if candidate.deviance <= candidates[0].deviance
        and mean_gain[k] > constants.CLEAR_STDERRS * stderr[k]
    ]
    return candidates[max(better, key=lambda k: mean_gain[k])] if better else best
