"""Draws of how far the true coefficients β may lie from the fitted ones, μ.

They are refits to the residuals with random signs (a wild bootstrap), and to a draw of the prior:

    δβ = S (Φᵀe + V^(−½) ξ),    e_i = ± r_i / (σ_i √(σ_i² + v_i)),    ξ ~ N(0, I)

Here σ_i² = σ² / p_i. If the model is right, r_i has the variance σ_i² + v_i, and δβ the
covariance S. If the noise is uneven or heavy-tailed, δβ follows the residuals instead. A large
fit uses its first k rows, scaled by √(n / k). The rows of a cluster share their sign, and a
clustered fit uses all of its rows.

The term in ξ is the smoothing bias: what the fit shrank away of a β from the prior. The variance
τ of each part of that prior is itself only estimated, with

    stderr(log τ) = √(2 / (1 + Σ_k γ_k²)),    γ_k = 1 − S_kk / V_k,

summed over the part's features. The perturbed draws scale ξ by a draw of √τ.
"""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from torchnest._runtime.seeding import Stream
from torchnest.auto import constants
from torchnest.models.gp import LowRankGP
from torchnest.models.linalg import row_chunks
from torchnest.models.splines import Part


@dataclass(frozen=True, eq=False)
class Errors:
    tuned: Tensor  # (draws, features) of δβ at the tuned prior variances
    perturbed: Tensor  # (draws, features) of δβ at drawn ones


def refitted_rows(model: LowRankGP, clusters: Tensor | None) -> int:
    """The number k of rows that the bootstrap uses."""
    if clusters is not None:
        return len(model.y)
    wanted = constants.BOOTSTRAP_ROWS_PER_FEATURE * model.features.width
    return min(len(model.y), max(constants.BOOTSTRAP_ROWS, wanted))


def draw_errors(
    model: LowRankGP, residual: Tensor, clusters: Tensor | None, stream: Stream
) -> tuple[Errors, Tensor]:
    """Draws of δβ from the first k residuals, and the residuals ``(draws, k)`` of each refit."""
    features = model.features
    n = len(model.y)
    k = len(residual)
    x = model.x[:k]
    noise = model.noise[:k]

    if clusters is None:
        signs = (stream.integers(2, constants.DRAWS, k) * 2 - 1) * residual.sign()
    else:
        signs = (stream.integers(2, constants.DRAWS, int(clusters.max()) + 1) * 2 - 1)[:, clusters]
    residuals = signs * (residual * (n / k) ** 0.5)
    e = residuals / (noise.sqrt() * (noise + model.loo_variance[:k]).sqrt())
    score = e.new_zeros(constants.DRAWS, features.width)
    chunks = zip(row_chunks(x, features.width), row_chunks(e.T, features.width), strict=True)
    for scenarios, terms in chunks:
        score.addmm_(terms.T, features(scenarios))

    prior = stream.normal(features.width, constants.DRAWS).T / model.prior.sqrt()
    root = model.covariance_root * residual.any()  # a constant y has no error
    tuned = (score + prior) @ root @ root.T
    perturbed = (score + prior * _prior_scales(model, stream)) @ root @ root.T
    return Errors(tuned, perturbed), residuals - n / k * features.combine(x, perturbed)


def _prior_scales(model: LowRankGP, stream: Stream) -> Tensor:
    """Draws of √τ over its tuned value, for the part of each feature, ``(draws, features)``."""
    part = model.features.splines.layout(model.features.rank).part
    member = (part[:, None] == part.new_tensor(list(Part))).double()  # (features, parts)
    gamma = 1 - model.covariance_root.square().sum(1) / model.prior
    stderr = (2 / (1 + gamma.square() @ member)).sqrt()
    return (stream.normal(constants.DRAWS, len(Part)) * stderr / 2).exp()[:, part]
