"""The Euler rule: part k contributes Σ_j g_j Z_kj over the scenarios j, and Σ_j g_j Z_j = θ.

    mean      E[Z_k]
    VaR       E[Z_k | Z = VaR]
    CVaR      E[Z_k | Z ≥ VaR]
    excess    P(Z > t) · (E[Z_k | Z > t] − E[Z_k | Z = t])

The first three are Tasche's (2008). The excess is (1 − level)(CVaR − VaR) at the level of t, and is
shared out as those are.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torchnest._head import Head
from torchnest.heads import CVaR, ExpectedExcess, Mean, VaR
from torchnest.models.linalg import TINY

# Chosen: the probability on each side of a quantile, as a share of its tail and at the most.
_WINDOW_OF_TAIL = 0.5
_WIDEST_WINDOW = 0.05
_ROUNDING = 1e-12


def has_contributions(head: Head) -> bool:
    """Whether the Euler rule is known for a head. A subclass must measure what its base does."""
    return any(
        isinstance(head, kind)
        and type(head).forward is kind.forward
        and getattr(type(head), "eta", None) is getattr(kind, "eta", None)
        for kind in (Mean, VaR, CVaR, ExpectedExcess)
    )


@dataclass(frozen=True, eq=False)
class Ranked:
    """Draws of Z, each in rising order. All attributes are ``(draws, scenarios)``.

    Attributes:
        z: The sorted values.
        order: The number of the scenario in each place.
        shares: Its probability.
        reached: P(Z ≤ z).
    """

    z: Tensor
    order: Tensor
    shares: Tensor
    reached: Tensor

    @classmethod
    def of(cls, z: Tensor, weights: Tensor) -> Ranked:
        """Sort the draws ``z``. Either they or the ``weights`` may have one row for all draws."""
        z, order = z.sort(-1)
        z, order, weights = torch.broadcast_tensors(z, order, weights)
        shares = weights.gather(-1, order) / weights.sum(-1, keepdim=True)
        return cls(z, order, shares, shares.cumsum(-1))

    def masses(self, head: Head) -> Tensor:
        """The mass g of each scenario in each draw, in the order in which they were given."""
        if isinstance(head, CVaR):
            g = self._between(head.level, 1.0) / (1 - head.level)
        elif isinstance(head, VaR):
            level = self.z.new_full((len(self.z), 1), head.level)
            place = torch.searchsorted(self.reached, level - _ROUNDING)
            var = self.z.gather(-1, place.clamp_max(self.z.shape[1] - 1))
            g = self._at(level, var)
        elif isinstance(head, ExpectedExcess):
            beyond = self.shares * (self.z > head.threshold)
            tail = beyond.sum(-1, keepdim=True)
            g = beyond - tail * self._at(1 - tail, head.threshold)
        else:
            g = self.shares
        return torch.empty_like(g).scatter_(-1, self.order, self._among_ties(g))

    def _among_ties(self, g: Tensor) -> Tensor:
        """Scenarios with the same Z share their mass, whatever order they were sorted in."""
        is_new = self.z.diff(prepend=self.z[:, :1] - 1) != 0
        if is_new.all():
            return g
        group = (is_new.cumsum(-1) - 1).clamp_min(0)
        mass, share = (torch.zeros_like(g).scatter_add_(-1, group, t) for t in (g, self.shares))
        return self.shares * (mass / share.clamp_min(TINY)).gather(-1, group)

    def _between(self, low: Tensor | float, high: Tensor | float) -> Tensor:
        """How much of each scenario's probability lies between two levels."""
        above = (self.reached - self.shares).clamp_min(low)
        return (self.reached.clamp_max(high) - above).clamp_min_(0)

    def _at(self, level: Tensor, point: Tensor | float) -> Tensor:
        """The weights of a straight line through the scenarios near a level, read at Z = point."""
        tail = level.minimum(1 - level)
        # Beyond all scenarios, the nearest ones must serve.
        reach = (_WINDOW_OF_TAIL * tail).where(tail > _ROUNDING, _WIDEST_WINDOW)
        reach = reach.clamp_max(_WIDEST_WINDOW)
        near = self._between(level - reach, level + reach)
        near /= near.sum(-1, keepdim=True)
        centre = (near * self.z).sum(-1, keepdim=True)
        offsets = self.z - centre
        variance = (near * offsets.square()).sum(-1, keepdim=True)
        slope = (point - centre) / variance.clamp_min(TINY)
        return near * (1 + offsets * slope.where(variance.sqrt() > _ROUNDING * centre.abs(), 0.0))
