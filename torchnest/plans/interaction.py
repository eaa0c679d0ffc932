"""Whether the loss of one scenario depends on the others in its call, as with x − x.mean().

Such a simulator is another function in a focused call, which holds mostly scenarios of the tail.
Among rows with the same likelihood ratio, the scenarios have one law whether they are plain or not
(Rosenbaum and Rubin, 1983). So their residuals have one mean, however much of f the fit misses.
"""

from __future__ import annotations

import torch
from scipy import special
from torch import Tensor

from torchnest._data.clusters import group_sums
from torchnest.plans import constants


def rounds_disagree(y: Tensor, fitted: Tensor, ratios: Tensor, is_plain: Tensor) -> bool:
    """Whether the averages y of the plain rows differ from the others', both clearly and by much.

    The rows come in random order, and are put into strata by their ``ratios``. With the residual r
    and the indicator t of a plain row each centred in its stratum, the gap is Σ t r / Σ t². A
    stratum without both kinds of row adds nothing to it.
    """
    size = constants.STRATUM_ROWS
    strata = ratios.argsort(stable=True)[: len(y) // size * size].view(-1, size)
    both = torch.stack([is_plain.to(y.dtype), y - fitted])[:, strata]
    t, r = both - both.mean(2, keepdim=True)
    # Σ t r has the first variance if r is shuffled within strata, and the second if the two kinds
    # of row differ in their noise.
    variance = (t.square().sum(1) @ r.var(1)).maximum((t * r).square().sum())
    total = (t * r).sum().abs()
    is_large = total > constants.DISAGREEMENT * y[is_plain].std() * t.square().sum()
    return bool(is_large & (total > constants.DISAGREEMENT_STDERRS * variance.sqrt()))


def follows_calls(y: Tensor, fitted: Tensor, calls: Tensor) -> bool:
    """Whether a call's mean residual goes with its mean fitted loss, as shared noise would not.

    Each of the G calls counts once. For the correlation ρ, 1 − ρ² is then Beta((G − 2) / 2, 1 / 2).
    """
    _, calls, sizes = calls.unique(return_inverse=True, return_counts=True)
    means = group_sums(torch.stack([fitted, y - fitted], 1), calls) / sizes[:, None]
    unexplained = 1 - means.T.corrcoef()[0, 1].item() ** 2
    return special.betainc(len(sizes) / 2 - 1, 0.5, unexplained) < constants.SHARED_CHANCE
