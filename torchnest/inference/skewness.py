"""The shape of a head's error: its skewness, and the degrees of freedom of its standard error.

The interval leans towards a long tail. The errors of the fit and of the scenarios are independent,
so their third moments add:

    γ = γ_fit (fit error / stderr)³ + γ_outer (outer error / stderr)³
"""

from __future__ import annotations

import math

from torch import Tensor

from torchnest._data.clusters import cluster_sums
from torchnest._head import Head
from torchnest.inference.draws import Draws
from torchnest.inference.estimates import Measurement
from torchnest.inference.fit import Fit
from torchnest.inference.influence import InfluenceCurve
from torchnest.inference.surface import Surface

_SKEW_STDERRS = 3  # Chosen: a smaller skewness of the residuals could be that of normal ones.
_LEAST_DOF = 5  # Chosen: rare losses would give fewer, but the lean allows for those.


def fit_skewness(head: Head, found: Measurement, paired: Draws, residual: Tensor | None) -> float:
    """The fit's term. Its error is like a mean of k standard residuals, so that

        γ_fit = direction · mean(residual³) / √k.

    k counts the rows in the head's tail. The direction is 1 for a head that rises with Z, and −1
    for one that falls. All rows give the third moment, since a tail that misleads is one that lacks
    its large residuals.
    """
    if residual is None or not found.fit_error:
        return 0.0
    n = len(residual)
    third = residual.pow(3).mean().item()
    if abs(third) < _SKEW_STDERRS * (6 / n) ** 0.5:
        return 0.0
    rows = n * (head.deciding_tail(paired.loss[0, 0], paired.weights) or 1)
    lower, upper = paired.responses(head)
    direction = (lower + upper) / (abs(lower) + abs(upper) or 1)
    return direction * third / max(rows**0.5, abs(third)) * (found.fit_error / found.stderr) ** 3


def outer_skewness(found: Measurement, curve: InfluenceCurve, clusters: Tensor | None) -> float:
    """The scenarios' term. To first order their error is a sum of independent t_i, so that

        γ_outer = Σ t_i³ / (Σ t_i²)^(3/2),    t_i = p_i (ψ(z_i) − E ψ),    ψ′ = the influence,

    for the probabilities p. For a CVaR, ψ is the excess over the VaR, which few scenarios have.
    The terms of a cluster count as one.
    """
    if not found.outer_error:
        return 0.0
    terms = curve.shares * (curve.values - curve.shares @ curve.values)
    if clusters is not None:
        terms = cluster_sums(terms, clusters)
    terms /= terms.abs().max()  # so that their powers cannot overflow
    skewness = terms.pow(3).sum() / terms.norm() ** 3
    return skewness.nan_to_num(0.0).item() * (found.outer_error / found.stderr) ** 3


def degrees_of_freedom(
    found: Measurement,
    tail: float,
    curve: InfluenceCurve,
    fit: Fit,
    surface: Surface,
    is_fresh: bool,
) -> float:
    """Those of a variance from k terms of the kurtosis K are 2k / (K − 1) (Satterthwaite, 1946).

    k counts the fitted rows in the head's tail, and K is that of the residuals. Fresh scenarios
    are so many that their part of the error is certain. G clusters give at most G − 1.
    """
    most = math.inf if fit.clusters is None else max(len(fit.clusters.unique()) - 1, 1)
    if (residual := surface.standard_residuals()) is None or not found.fit_error:
        return most
    rows = len(residual) * tail
    if fit.given.focused is not None:
        rows = max(rows, int(curve.slope(surface.fitted().loo()).count_nonzero()))
    dof = 2 * rows / max(residual.pow(4).mean().item() - 1, 1)
    growth = min(found.stderr / found.fit_error, len(residual)) ** 4 if is_fresh else 1
    return min(max(dof, _LEAST_DOF) * growth, most)
