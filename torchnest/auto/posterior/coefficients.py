"""Draws of how far the true coefficients β may lie from the fitted ones, μ.

They are refits to the residuals with random signs (a wild bootstrap), and to a draw of the prior:

    δβ = S (Φᵀe + V^(−½) ξ),    e_i = ± r_i / (σ_i √(σ_i² + v_i)),    ξ ~ N(0, I)

Here σ_i² = σ² / p_i. If the model is right, r_i has the variance σ_i² + v_i, and δβ the
covariance S. If the noise is uneven or heavy-tailed, δβ follows the residuals instead. A large
fit uses its first k rows, scaled by √(n / k). The rows of a cluster share their sign, and a
clustered fit uses all of its rows.

The term in ξ is the smoothing bias: what the fit shrank away of a β from the prior.
"""

from __future__ import annotations

from torch import Tensor

from torchnest._runtime.seeding import Stream
from torchnest.auto import constants
from torchnest.models.gp import LowRankGP


def refitted_rows(model: LowRankGP, clusters: Tensor | None) -> int:
    """The number k of rows that the bootstrap uses."""
    if clusters is not None:
        return len(model.y)
    wanted = constants.BOOTSTRAP_ROWS_PER_FEATURE * model.features.width
    return min(len(model.y), max(constants.SAMPLE_ROWS, wanted))


def draw_errors(
    model: LowRankGP, residual: Tensor, clusters: Tensor | None, draws: int, stream: Stream
) -> tuple[Tensor, Tensor]:
    """Draws of δβ from the first k residuals, and the residuals ``(draws, k)`` of each refit."""
    features = model.features
    n = len(model.y)
    k = len(residual)
    x = model.x[:k]
    noise = model.noise[:k]

    if clusters is None:
        signs = (stream.integers(2, draws, k) * 2 - 1) * residual.sign()
    else:
        signs = (stream.integers(2, draws, int(clusters.max()) + 1) * 2 - 1)[:, clusters]
    residuals = signs * (residual * (n / k) ** 0.5)
    e = residuals / (noise.sqrt() * (noise + model.loo_variance[:k]).sqrt())
    score = features.sums(x, e)
    prior = stream.normal(features.width, draws).T / model.prior.sqrt()
    root = model.covariance_root * residual.any()  # a constant y has no error
    errors = (score + prior) @ root @ root.T
    return errors, residuals - n / k * features.combine(x, errors)
