"""Order statistics along the last axis, with exact ranks and without a full sort."""

import math
from fractions import Fraction
from statistics import NormalDist

import torch
from torch import Tensor

from torchnest._data.weights import effective_number, probabilities

_EPSILON = math.ulp(1.0)
# Cited: Hall and Sheather's (1988) bandwidth has the factor 1.5 z², with z for 95% intervals.
_HALL_SHEATHER = 1.5 * NormalDist().inv_cdf(0.975) ** 2


def upper_tail(z: Tensor, level: float, weights: Tensor | None) -> tuple[Tensor, Tensor]:
    """The quantile q = min{v: P(Z ≤ v) ≥ level}, and the mean excess E[max(Z − q, 0)].

    With equal weights, q is the ⌈level · n⌉-th smallest of the n values.
    """
    if weights is not None:
        return _weighted_tail(z, level, probabilities(z, weights))
    n = z.shape[-1]
    # 0.55 * 100 is 55.00000000000001, so forgive the rounding of the level itself.
    rank = max(math.ceil(Fraction(level) * n * (1 - 2 * Fraction(_EPSILON))), 1)
    top = z.topk(n - rank + 1, sorted=False).values
    quantile = top.amin(-1)
    return quantile, (top - quantile[..., None]).sum(-1) / n


def _weighted_tail(z: Tensor, level: float, shares: Tensor) -> tuple[Tensor, Tensor]:
    """Walk in from the nearer end, until the scenarios passed have the tail's probability."""
    n = len(shares)
    from_top = level >= 0.5
    rounding = (n + 2) * _EPSILON  # of the level, and of a sum of n shares
    tail = 1 - level + rounding if from_top else max(level - rounding, 0)
    # The walk is longest if it meets the lightest scenarios first.
    longest = int((shares.sort().values.cumsum(0) <= tail).sum())
    end, scenarios = z.topk(longest + 1, largest=from_top)
    passed = (shares[scenarios].cumsum(-1) <= tail).sum(-1, keepdim=True)
    quantile = end.gather(-1, passed)

    is_passed = torch.arange(longest + 1, device=z.device) < passed
    beyond = ((end - quantile) * is_passed * shares[scenarios]).sum(-1)
    quantile = quantile[..., 0]
    # From the bottom, E[max(Z − q, 0)] = E[Z] − q − E[min(Z − q, 0)].
    excess = beyond if from_top else z.double() @ shares - quantile - beyond
    return quantile, excess.to(z.dtype)


def window(z: Tensor, level: float, weights: Tensor | None) -> tuple[Tensor, Tensor]:
    """The quantiles at level ± h, between which the density of Z at ``level`` can be measured.

    The bandwidth is h = (1.5 z² φ(u)² / ((2u² + 1) n))^(1/3) with u = Φ⁻¹(level), and with n the
    effective number of scenarios.
    """
    n = z.shape[-1] if weights is None else effective_number(probabilities(z, weights))
    u = NormalDist().inv_cdf(level)
    bandwidth = math.cbrt(_HALL_SHEATHER * NormalDist().pdf(u) ** 2 / ((2 * u**2 + 1) * n))
    low, _ = upper_tail(z, max(level - bandwidth, 0), weights)
    high, _ = upper_tail(z, min(level + bandwidth, 1), weights)
    return low, high


def between(z: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """1 where low ≤ z ≤ high, and else 0."""
    return torch.logical_and(low <= z, z <= high).to(z.dtype)
