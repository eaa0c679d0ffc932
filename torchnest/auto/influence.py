"""How much a head depends on the scenarios about each prediction.

A head's influence I(z) says how it responds to the loss in each scenario. Its mean square is taken
over some draws of Z, and over the scenarios whose predictions are near each of a row of knots.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchnest._data.clusters import group_sums
from torchnest._head import Head
from torchnest.auto import constants
from torchnest.auto.posterior.bins import membership
from torchnest.inference.influence import influence, level_probits
from torchnest.models.linalg import TINY

_FINEST = 1e-6  # the least gap between knots, as a share of their range


class Influences:
    """Called with a head and draws ``(draws, scenarios)``, it gives E[I²] at the knots.

    Args:
        prediction: The prediction of each scenario.
        resolution: The least gap between knots. Where Z has an atom, many would coincide, and
            what is read from them would jump at the slightest change of a prediction.

    Attributes:
        knots: Quantiles of the ``prediction``, which reach far into both tails.
        member: The share of each scenario in each knot, ``(knots, scenarios)``.
    """

    def __init__(self, prediction: Tensor, resolution: float = 0.0) -> None:
        probits = level_probits(prediction)
        quantiles = prediction.quantile(torch.special.ndtr(probits))
        low = quantiles[0]
        step = max(resolution, _FINEST * (quantiles[-1] - low).item(), TINY)
        steps = ((quantiles - low) / step).round()
        steps[-1].clamp_min_(1)  # so that there are two knots
        steps, merged, counts = steps.unique(return_inverse=True, return_counts=True)
        probits = group_sums(probits, merged, len(steps)) / counts
        self.knots = low + step * steps
        self.member = membership(self.knots, prediction)
        # A knot's mean is over its neighbours too, since a fit pools their samples.
        blur = (-((probits[:, None] - probits) / constants.INFLUENCE_BLUR).square() / 2).exp()
        self._blur = blur / (blur @ self.member.sum(1)).clamp_min(TINY)[:, None]

    def __call__(self, head: Head, draws: Tensor) -> Tensor:
        return self._blur @ (self.member @ _mean_square(head, draws))


def _mean_square(head: Head, draws: Tensor) -> Tensor:
    """E[I²] of each scenario, up to a factor. It is constant if the head's influence is unknown."""
    try:
        values = torch.stack([influence(head, z) for z in draws])
    except Exception:  # whatever is wrong with the head is raised once the samples are safe
        return torch.ones_like(draws[0])
    squares = (values / values.abs().max()).square().mean(0)
    return squares if squares.isfinite().all() else torch.ones_like(squares)
