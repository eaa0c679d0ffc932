"""Where a round of a run should put its scenarios: where the heads look.

To first order a head's error is the mean of its influence I(x) times the noise in each scenario.
If scenarios are drawn with q(x) times their own density, that has the variance E[I² σ² / q] / n,
which is least for

    q ∝ σ √E[I²].

The mean is over the posterior, so a tail whose place is in doubt is sampled widely. Here q is a
function of the prediction alone. Several heads get the root of the sum of their squared q's.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchnest._head import Heads
from torchnest._random import Stream
from torchnest.auto import constants
from torchnest.auto.bands import membership
from torchnest.auto.influence import Influences
from torchnest.auto.posterior import Posterior
from torchnest.models.linalg import TINY


@dataclass(frozen=True, eq=False)
class Density:
    """q at some predictions, and linear between them. Its mean over outer draws is 1."""

    knots: Tensor
    values: Tensor

    def __call__(self, prediction: Tensor) -> Tensor:
        return self.values @ membership(self.knots, prediction)


def best_density(posterior: Posterior, heads: Heads, pool: Tensor) -> Density | None:
    """From a ``pool`` of outer draws; None if plain ones will do."""
    resolution = posterior.model.loo_variance.median().sqrt().item()
    influences = Influences(predict(posterior, pool), resolution)
    knots = influences.knots
    shares = influences.member.mean(1)
    everywhere = torch.arange(len(pool), device=pool.device)
    draws = posterior.perturbed(pool, everywhere, constants.FOCUS_DRAWS)
    squares = [influences(head, draws) for head in heads.values()]
    needs = (torch.stack(squares) * _noise(posterior, knots)).sqrt()
    needs /= (needs @ shares)[:, None]

    values = needs.norm(dim=0)
    for _ in range(constants.FOCUS_CLAMPS):
        values = (values / (values @ shares)).clamp(*constants.FOCUS_DENSITIES)
    values /= values @ shares

    gains = (needs.square() @ shares) / (needs.square() / values @ shares)
    return Density(knots, values) if gains.log().mean().exp() > constants.FOCUS_GAIN else None


def choose(
    posterior: Posterior, density: Density, candidates: Iterable[Tensor], rows: int, stream: Stream
) -> Tensor:
    """Scenarios from the ``density``, by rejection among blocks of outer draws that never end."""
    chosen = []
    for x in candidates:
        chance = density(predict(posterior, x)) / density.values.max()
        chosen.append(x[stream.levels(len(x)) < chance])
        if sum(map(len, chosen)) >= rows:
            break
    return torch.cat(chosen)[:rows]


def predict(posterior: Posterior, x: Tensor) -> Tensor:
    return posterior.model.evaluate(x, posterior.model.coefficients)


def _noise(posterior: Posterior, knots: Tensor) -> Tensor:
    """σ² at the knots, in proportion. It counts what the fit misses, and is never near 0."""
    squares = (posterior.y - posterior.model.loo()).square()
    bands = posterior.bands
    relative = bands.mean(squares) / squares.mean().clamp_min(TINY)
    return relative @ membership(bands.knots, knots) + constants.FOCUS_LEAST_NOISE
