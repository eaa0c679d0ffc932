"""How a head responds when some probability moves from one loss to another.

    T(F + w δ_b − w δ_a) ≈ T(F) + w (ψ(b) − ψ(a)),    ψ′ = I, the head's influence.

For a CVaR, ψ is the excess over the VaR, divided by the tail's probability.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchnest._data.weights import probabilities, weighted
from torchnest._head import Head
from torchnest.models.linalg import TINY

_PROBITS = (-3.5, 3.6, 0.125)  # Cost: the start, end and step of a grid of levels, as Φ⁻¹(level).
_LEAST_STEP = 1e-6  # A share of the range of Z, so that rounding does not swamp a difference.


def level_probits(like: Tensor) -> Tensor:
    """A grid of levels that reaches far into both tails, as Φ⁻¹(level)."""
    return torch.arange(*_PROBITS, dtype=like.dtype, device=like.device)


def influence(head: Head, z: Tensor, weights: Tensor | None = None) -> Tensor:
    """The influence I of each scenario, for any head. It is 0 outside the head's domain."""
    outside = head.outside_domain(z)
    # Most heads are defined everywhere, and to select by a mask would wait for a GPU.
    inside = ~outside.expand_as(z) if outside.ndim else slice(None)
    weights = None if weights is None else weights[inside]
    try:
        slopes = head.influence(z[inside], weights)
    except Exception:  # the forward has no gradient, or takes only a batch
        slopes = torch.zeros_like(z[inside])
    if not slopes.any():
        slopes = _by_differences(head, z[inside], weights)
    whole = torch.zeros_like(z)
    whole[inside] = slopes.to(z.dtype)
    return whole


def _by_differences(head: Head, z: Tensor, weights: Tensor | None) -> Tensor:
    """The influence of a head without a gradient. Each slice of Z moves up by its own width."""
    ordered = z.sort().values
    edges = ordered[(torch.special.ndtr(level_probits(z)) * len(z)).long()]
    slices = torch.bucketize(z, edges)
    widths = edges.diff(prepend=ordered[:1], append=ordered[-1:])
    widths = widths.clamp_min(_LEAST_STEP * (ordered[-1] - ordered[0]))
    shares = probabilities(z, weights)
    value = weighted(head, z[None], weights)[0]
    slopes = torch.zeros_like(widths)
    for k in slices.unique().tolist():
        step = widths[k] * (slices == k)
        change = weighted(head, (z + step)[None], weights)[0] - value
        slopes[k] = change / (step @ shares).clamp_min(TINY)
    return slopes[slices]


@dataclass(frozen=True, eq=False)
class InfluenceCurve:
    """The influence I of one head, and its integral ψ, as functions of the loss.

    Attributes:
        z: One draw of the losses, in rising order.
        shares: Their probabilities.
        slopes: I at each of them.
        values: ψ at each of them.
        eta: The η of a head E[η(Z)], which is its exact ψ; or None for any other head.
    """

    z: Tensor
    shares: Tensor
    slopes: Tensor
    values: Tensor
    eta: Callable[[Tensor], Tensor] | None

    @classmethod
    def of(cls, head: Head, z: Tensor, weights: Tensor | None) -> InfluenceCurve:
        """The curve of a head at sorted losses. It is flat if the influence cannot be found."""
        try:
            slopes = influence(head, z, weights).nan_to_num(0.0, 0.0, 0.0)
        except Exception:  # a head need only have a forward, which may well leave torch
            slopes = torch.zeros_like(z)
        values = torch.cat([z.new_zeros(1), torch.cumulative_trapezoid(slopes, z)])
        eta = head.score_transform if head.is_average else None
        return cls(z, probabilities(z, weights), slopes, values, eta)

    def deviation(self) -> float:
        """The standard deviation of ψ. Over √n, it is the error of n independent scenarios."""
        terms = self.values - self.shares @ self.values
        scale = terms.abs().max().clamp_min(TINY)  # so that the squares cannot overflow
        return (scale * (self.shares @ (terms / scale).square()).sqrt()).item()

    def slope(self, at: Tensor) -> Tensor:
        """I at any losses."""
        return self.slopes[self._below(at)]

    def __call__(self, at: Tensor) -> Tensor:
        """ψ at any losses. Beyond the ends of z it goes on as a straight line."""
        below = self._below(at)
        return self.values[below] + self.slopes[below] * (at - self.z[below])

    def change(self, start: Tensor, end: Tensor) -> Tensor:
        """ψ(end) − ψ(start). An η gives it even where no z has reached the head's threshold."""
        change = self(end) - self(start)
        exact = change if self.eta is None else self.eta(end) - self.eta(start)
        return exact.where(exact.isfinite(), change)

    def _below(self, at: Tensor) -> Tensor:
        return (torch.searchsorted(self.z, at.contiguous(), right=True) - 1).clamp_min(0)
