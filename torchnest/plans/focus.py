"""Where a round of a run should put its scenarios. They get q(x) times their own density, for

    q = a part by the heads' influence + a part on rare scenarios + a part near the surprises.

To first order a head's error is the mean of its influence I(x) times the noise in each scenario.
That has the variance E[I² σ² / q] / n, which is least for

    q ∝ σ √E[I²].

The mean is over the posterior, so an uncertain tail is sampled widely. This part is a
function of the prediction alone. Several heads get the root of the sum of their squared q's. The
other two parts, from ``exploration.py``, look for the losses that the fit does not know of.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchnest._head import Heads
from torchnest._runtime.seeding import Stream
from torchnest.auto.influence import Influences
from torchnest.auto.posterior.bins import interpolate, membership
from torchnest.auto.posterior.surface import Posterior
from torchnest.models.linalg import TINY, standardizer
from torchnest.plans import constants
from torchnest.plans.exploration import importance, rarity, similarity


@dataclass(frozen=True, eq=False)
class Density:
    """q, whose mean over outer draws is 1. The fields of a part that it lacks are None.

    A checkpoint stores these fields by their names.
    """

    # The part by influence is linear between these predictions, with these values at them.
    knots: Tensor | None = None
    values: Tensor | None = None
    # The rare part has the edges of the inputs' tails, and a value for each rarity.
    edges: Tensor | None = None
    by_rarity: Tensor | None = None
    # The part near the surprises has their scenarios, and the centre and inverse scale of each
    # input. ``near`` holds the similarity above which the part applies, and its value there.
    surprises: Tensor | None = None
    units: Tensor | None = None
    near: Tensor | None = None
    # The sum of the parts is divided by its mean over new outer draws.
    mean: Tensor | float = 1.0

    def __call__(self, x: Tensor, prediction: Tensor | None) -> Tensor:
        q = x.new_zeros(len(x))
        if self.knots is not None and self.values is not None and prediction is not None:
            q += interpolate(self.values, self.knots, prediction)
        if self.edges is not None and self.by_rarity is not None:
            q += self.by_rarity[rarity(x, self.edges)]
        if self.surprises is not None and self.units is not None and self.near is not None:
            least, value = self.near
            q += value * (similarity(x, self.surprises, self.units) > least)
        return q / self.mean

    @property
    def bound(self) -> Tensor:
        parts = self.values, self.by_rarity, None if self.near is None else self.near[1]
        return torch.stack([part.max() for part in parts if part is not None]).sum()


def next_round(
    posterior: Posterior, heads: Heads, pool: Tensor, edges: Tensor
) -> tuple[dict[str, Tensor], Tensor]:
    """The fields of a focused round's density, from a ``pool``; none if plain rows will do.

    With them come the surprises that are worth simulating again, the most important first.
    The ``edges`` are those of the inputs' tails.
    """
    everywhere = torch.arange(len(pool), device=pool.device)
    draws = posterior.perturbed(pool, everywhere)
    parts: dict[str, Tensor] = {}
    near = 0.0
    unsettled = pool[:0]
    if (surprises := posterior.surprises) is not None:
        x = posterior.model.x[surprises.rows]
        matters = importance(surprises, heads, draws)
        is_real = (surprises.is_confirmed | surprises.is_doubtful) & (matters > 0)
        # They get about the share of the round that they have of a head's variance.
        if near := constants.NEAR_SHARE * min(matters[is_real].square().sum().item(), 1):
            parts |= _near_surprises(pool, x[is_real], near)
        matters, order = (matters * ~(surprises.is_confirmed | surprises.is_repeated)).sort()
        unsettled = x[order[matters > constants.REPEAT_IMPORTANCE].flip(0)]
    knots, values, gain = _by_influence(posterior, heads, pool, draws)
    if not (gain > constants.FOCUS_GAIN or (near > constants.RARE_SHARE and gain.isfinite())):
        return {}, unsettled
    parts |= {"knots": knots, "values": values * (1 - constants.RARE_SHARE - near)}
    return parts | on_rare_scenarios(pool, edges, constants.RARE_SHARE), unsettled


def on_rare_scenarios(
    pool: Tensor, edges: Tensor, share: float, most: float = 0.0
) -> dict[str, Tensor]:
    """The part of q that is in proportion to 1 / s, for the least tail share s of any input.

    It has the same bounds as the part by influence, unless ``most`` gives a higher upper bound.
    """
    levels = edges.shape[-1] + 1
    shares = rarity(pool, edges).bincount(minlength=levels).double() / len(pool)
    values = 2 ** torch.arange(levels, dtype=pool.dtype, device=pool.device)
    return {"edges": edges, "by_rarity": share * _bounded(values, shares, most)}


def _near_surprises(pool: Tensor, surprises: Tensor, share: float) -> dict[str, Tensor]:
    """The part of q that is even over the scenarios most like these."""
    units = torch.stack(standardizer(pool))
    scores = similarity(pool, surprises, units)
    least = scores.quantile(1 - 1 / constants.FOCUS_DENSITIES[1])
    # Where the inputs have few values, too few scenarios may lie above the tie at that quantile.
    if (scores > least).double().mean() < 1 / (2 * constants.FOCUS_DENSITIES[1]):
        least = scores.where(scores < least, 0.0).max()
    value = share / (scores > least).double().mean().clamp_min(1 / len(pool))
    return {"surprises": surprises, "units": units, "near": torch.stack([least, value])}


def _by_influence(
    posterior: Posterior, heads: Heads, pool: Tensor, draws: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The knots and values of the first part of q, and by how much it cuts the variances."""
    resolution = posterior.model.loo_variance.median().sqrt().item()
    influences = Influences(posterior.predict(pool), resolution)
    knots = influences.knots
    shares = influences.member.mean(1)
    squares = [influences(head, draws[::2]) for head in heads.values()]
    needs = (torch.stack(squares) * _noise(posterior, knots)).sqrt()
    needs /= (needs @ shares)[:, None]
    values = _bounded(needs.norm(dim=0), shares)

    gains = (needs.square() @ shares) / (needs.square() / values @ shares)
    return knots, values, gains.log().mean().exp()


def choose(
    density: Density,
    posterior: Posterior | None,
    candidates: Iterable[Tensor],
    rows: int,
    stream: Stream,
) -> dict[str, Tensor]:
    """Scenarios ``x`` from the ``density``, by rejection among endless blocks of outer draws.

    With them comes the density's ``mean`` over those draws. The pool that shaped it would give too
    low a mean, since it has no scenario beyond its own extremes.
    """
    chosen, means = [], []
    for x in candidates:
        q = density(x, None if posterior is None else posterior.predict(x))
        chosen.append(x[stream.levels(len(x)) < q / density.bound])
        means.append(q.mean())
        if sum(map(len, chosen)) >= rows:
            break
    # A block may be in order, as a stratified one is, so its first rows would not be a sample.
    accepted = torch.cat(chosen)
    x = accepted[stream.permutation(len(accepted))[:rows]]
    return {"x": x, "mean": torch.stack(means).mean()}


def _bounded(values: Tensor, shares: Tensor, most: float = 0.0) -> Tensor:
    """The ``values`` of a density, within its bounds and with a mean of 1 under the ``shares``."""
    least, usual = constants.FOCUS_DENSITIES
    for _ in range(constants.FOCUS_CLAMPS):
        values = (values / (values @ shares)).clamp(least, max(usual, most))
    return values / (values @ shares)


def _noise(posterior: Posterior, knots: Tensor) -> Tensor:
    """σ² at the knots, up to a factor. It counts what the fit misses, and is never near 0."""
    squares = (posterior.y - posterior.model.loo()).square()
    bins = posterior.bins
    relative = bins.mean(squares) / squares.mean().clamp_min(TINY)
    return relative @ membership(bins.knots, knots) + constants.FOCUS_LEAST_NOISE
