"""The weights of the structured kernel, by fixed-point steps on the marginal likelihood."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from torchnest.models.lowrank import Moments
from torchnest.models.splines import COMMON, LEVEL, LINEAR, PARTS, Splines

_LEVEL_VARIANCE = 1e4  # all but flat, as y is standardised
_FLOOR = 1e-12
_PUSH = 0.3  # away from a weight of 0, at which a part would add nothing to the error
_DOF = 4.0  # of the Student-t prior; fewer overfit the relevances


@dataclass(frozen=True, eq=False)
class Weights:
    """A feature's prior variance is the weight of its part times the relevance of its input."""

    parts: Tensor  # (len(PARTS),)
    relevance: Tensor  # (d + 1,), the last being 1, for features of no one input
    noise: Tensor  # the variance of a row of weight 1

    @classmethod
    def initial(cls, splines: Splines) -> Weights:
        like, d = splines.centre, len(splines.centre)
        parts = like.new_tensor(
            [_LEVEL_VARIANCE, 0.3 / max(d, 1), 0.1 / max(d, 1), 0.03 / max(d, 1), 0.03, 0.1]
        )
        return cls(parts, like.new_ones(d + 1), like.new_tensor(0.5))

    def prior(self, layout: tuple[Tensor, Tensor]) -> Tensor:
        part, owner = layout
        return self.parts[part] * self.relevance[owner]


def learn_weights(moments: Moments, layout: tuple[Tensor, Tensor], weights: Weights) -> Weights:
    """MacKay's steps w ← w · Σβ²/prior ÷ Σγ, where γ is how far the data determine a coefficient.

    The relevances have a Student-t prior, so that a few inputs can stand out of many without
    each of hundreds being fitted to its noise.
    """
    part, owner = layout
    steps = min(max(int(1e9 / len(part) ** 3), 3 if len(part) > 1000 else 6), 25)
    for _ in range(steps):
        prior = weights.prior(layout)
        mean, root = moments.solve(prior, weights.noise)
        determined = (1 - root.square().sum(1) / prior).clamp_min(_FLOOR)
        size = mean.square() / prior

        dof = _sums(determined, part, len(PARTS))
        growth = (
            ((_sums(size, part, len(PARTS)) + _PUSH) / dof).where(dof > 0, 1.0).clamp(1e-3, 1e2)
        )
        parts = (weights.parts * growth).clamp(_FLOOR, 1e8)
        parts[LEVEL] = _LEVEL_VARIANCE

        d = len(weights.relevance)
        own = _sums(size / growth[part], owner, d) * weights.relevance
        relevance = (own + _DOF) / (_sums(determined, owner, d) + _DOF)
        relevance[-1] = 1.0
        if d > 1:  # only products matter, so give the relevances their prior's best scale
            shift = relevance[:-1].reciprocal().mean()
            relevance[:-1] *= shift
            parts[LINEAR:COMMON] /= shift

        squares = moments.total - mean @ (2 * moments.cross - moments.gram @ mean)
        noise = (squares / (moments.n - dof.sum()).clamp_min(0.5)).clamp_min(1e-10)
        weights = Weights(parts, relevance, noise)
    return weights


def _sums(values: Tensor, group: Tensor, groups: int) -> Tensor:
    return values.new_zeros(groups).index_put_((group,), values, accumulate=True)
