"""The skewness of a head's error, by which its interval leans towards a long tail.

The errors of the fit and of the scenarios are independent, so their third moments add:

    γ = γ_fit (fit error / stderr)³ + γ_outer (outer error / stderr)³

Each function here gives one of the two terms.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchnest._head import Head
from torchnest._weights import probabilities
from torchnest.inference.draws import Draws
from torchnest.inference.estimates import Measurement

_SKEW_STDERRS = 3  # Chosen: a smaller skewness of the residuals could be that of normal ones.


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


def outer_skewness(head: Head, found: Measurement, paired: Draws) -> float:
    """The scenarios' term. To first order their error is a sum of independent t_i, so that

        γ_outer = Σ t_i³ / (Σ t_i²)^(3/2),    t_i = p_i (ψ(z_i) − E ψ),    ψ′ = the influence,

    for the probabilities p. For a CVaR, ψ is the excess over the VaR, which few scenarios have.
    A head with no finite influence is given no skewness.
    """
    if not found.outer_error:
        return 0.0
    draw = paired.sorted_draw
    inside = ~head.outside_domain(draw.loss).expand_as(draw.loss)
    z = draw.loss[inside]
    weights = None if draw.weights is None else draw.weights[inside]
    try:
        influence = head.influence(z, weights)
    except Exception:  # a head need only have a forward, which may well leave torch
        return 0.0
    psi = torch.cat([z.new_zeros(1), torch.cumulative_trapezoid(influence.to(z.dtype), z)])
    shares = probabilities(z, weights)
    terms = shares * (psi - shares @ psi)
    terms /= terms.abs().max()  # so that their powers cannot overflow
    skewness = terms.pow(3).sum() / terms.norm() ** 3
    return skewness.nan_to_num(0.0).item() * (found.outer_error / found.stderr) ** 3
