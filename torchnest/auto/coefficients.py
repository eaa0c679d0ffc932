"""For step 8: draws of how far the true coefficients β may lie from the fitted ones, μ."""

from __future__ import annotations

from torch import Tensor

from torchnest._random import Stream
from torchnest.auto import constants
from torchnest.auto.model.gp import LowRankGP
from torchnest.auto.model.splines import Part
from torchnest.models.linalg import row_chunks


def draw_errors(model: LowRankGP, stream: Stream) -> tuple[Tensor, Tensor]:
    """Refits to the residuals with random signs (a wild bootstrap), and to a draw of the prior.

        δβ = S (Φᵀe + V^(−½) ξ),    e_i = ± r_i / (σ_i √(σ_i² + v_i)),    ξ ~ N(0, I)

    Here σ_i² = σ² / p_i. If the model is right, r_i has the variance σ_i² + v_i, and δβ the
    covariance S. If the noise is uneven or heavy-tailed, δβ follows the residuals instead. A large
    fit uses its first k rows, scaled by √(n / k).

    Returns:
        δβ, ``(draws, features)``, and the residuals that each refit leaves, ``(draws, k)``.
    """
    features = model.features
    n = len(model.y)
    k = min(n, max(constants.BOOTSTRAP_ROWS, constants.BOOTSTRAP_ROWS_PER_FEATURE * features.width))
    x = model.x[:k]
    noise = model.noise[:k]

    signs = stream.integers(2, constants.DRAWS, k) * 2 - 1
    residuals = signs * ((model.y - model.loo())[:k] * (n / k) ** 0.5)
    e = residuals / (noise.sqrt() * (noise + model.loo_variance[:k]).sqrt())
    score = stream.normal(features.width, constants.DRAWS).T / model.prior.sqrt()
    chunks = zip(row_chunks(x, features.width), row_chunks(e.T, features.width), strict=True)
    for scenarios, terms in chunks:
        score.addmm_(terms.T, features(scenarios))

    errors = score @ model.covariance_root @ model.covariance_root.T
    errors = errors * residuals.any()  # a constant y has none
    return errors, residuals - n / k * features.combine(x, errors)


def draw_prior_effects(model: LowRankGP, stream: Stream) -> Tensor:
    """How μ moves as each part's variance τ moves by its standard error, ``(draws, features)``.

        ∂μ / ∂log τ = S (μ / V on the part's features),    stderr(log τ) = √(2 / (1 + Σ_k γ_k²))

    γ_k = 1 − S_kk / V_k is how far the data determine coefficient k of that part. The Matérn
    part takes the larger ``SMOOTHING_BIAS_ALLOWANCE`` for its standard error.
    """
    root = model.covariance_root
    part = model.features.splines.layout(model.features.rank).part
    tuned = [each for each in Part if each != Part.LEVEL]
    member = (part[:, None] == part.new_tensor(tuned)).double()  # (features, parts)

    gamma = 1 - root.square().sum(1) / model.prior
    stderr = (2 / (gamma.square() @ member + 1)).sqrt()
    stderr[tuned.index(Part.MATERN)].clamp_min_(constants.SMOOTHING_BIAS_ALLOWANCE)
    slopes = root @ (root.T @ (member * (model.coefficients / model.prior)[:, None]))
    return stream.normal(constants.DRAWS, len(tuned)) @ (slopes * stderr).T
