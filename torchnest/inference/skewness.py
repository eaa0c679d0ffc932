"""The shape of a head's error: its skewness, and the degrees of freedom of its standard error."""

from __future__ import annotations

import math

from torch import Tensor

from torchnest._data.clusters import group_sums
from torchnest.inference.draws import Draws
from torchnest.inference.influence import InfluenceCurve
from torchnest.inference.scenarios import GROUPS

_SKEW_STDERRS = 3  # Chosen: a smaller skewness of the residuals could be that of normal ones.
_LEAST_DOF = 5  # Chosen: rare losses would give fewer, but the skewness allows for those.
_EXTREME_SKEWNESS = 2  # Derived: that of an exponential tail.


def fit_shape(
    draws: Draws, curve: InfluenceCurve, tail: float, fit_share: float
) -> tuple[float, float]:
    """The skewness of the fit's error, and the degrees of freedom of the whole standard error.

    The fit's error is like a mean of the standard residuals r of the k rows in the head's tail:

        γ_fit = direction · E r³ / √k,    dof = 2k / (E r⁴ − 1)    (Satterthwaite, 1946)

    The direction is E I³ / E |I|³ for the influence I. It is 1 for a head that rises with Z, and −1
    for one that falls. The moments come from all rows, because a tail that misleads is one that
    lacks its large residuals. G clusters give at most G − 1 degrees of freedom.

    Args:
        draws: Those of the head.
        curve: The head's influence.
        tail: The probability of the tail that decides it.
        fit_share: The fit error as a share of the standard error.
    """
    clusters = draws.fit.clusters
    most = math.inf if clusters is None else max(len(clusters.unique()) - 1, 1)
    if (r := draws.surface.standard_residuals()) is None or not fit_share:
        return 0.0, most
    k = len(r) * tail

    skewness = 0.0
    if abs(third := r.pow(3).mean().item()) >= _SKEW_STDERRS * (6 / len(r)) ** 0.5:
        cubes = curve.shares * (curve.slopes / curve.slopes.abs().max()).pow_(3)
        direction = (cubes.sum() / cubes.abs().sum()).nan_to_num(0.0).item()
        skewness = direction * third / max(k**0.5, abs(third))

    if draws.fit.given.focused is not None:  # the tail then has more than its share of the rows
        k = max(k, int(curve.slope(draws.surface.fitted().loo()).count_nonzero()))
    dof = max(2 * k / max(r.pow(4).mean().item() - 1, 1), _LEAST_DOF)
    if draws.scenarios.more is not None:  # the outer error of fresh scenarios brings its own
        dof *= min(1 / fit_share, len(r)) ** 4
    return skewness, min(dof, most)


def outer_skewness(curve: InfluenceCurve, clusters: Tensor | None) -> float:
    """The skewness of the scenarios' error, which to first order is a sum of independent t_i:

        γ_outer = Σ t_i³ / (Σ t_i²)^(3/2),    t_i = p_i (ψ(z_i) − E ψ),

    for the probabilities p. For a CVaR, ψ is the excess over the VaR, which few scenarios have.
    The terms of a cluster count as one.
    """
    terms = curve.shares * (curve.values - curve.shares @ curve.values)
    if clusters is not None:
        terms = group_sums(terms, clusters)
    terms /= terms.abs().max()  # so that their powers cannot overflow
    return (terms.pow(3).sum() / terms.norm() ** 3).nan_to_num(0.0).item()


def of_fresh_scenarios(skewness: float, curve: InfluenceCurve, count: int, error: float) -> float:
    """γ_outer of ``count`` fresh scenarios with this ``error``, from that of the ``curve``'s own.

    Independent ones would have the ``skewness`` times √(n / count). Quasi-random ones leave only
    the furthest part of a tail to chance, so γ grows by the factor by which they cut the error. It
    stops where nothing is left to chance but the most extreme scenario of each group.
    """
    gamma = skewness * len(curve.z) ** 0.5 / count * curve.deviation() / error
    return math.copysign(min(abs(gamma), _EXTREME_SKEWNESS / GROUPS**0.5), gamma)
