"""For step 8: the share s of the residuals' variance that belongs to f, and not to inner noise.

The model says s₀ = mean(p_i v_i) / mean(p_i r_i²). Replicates measure the noise, and so say

    ŝ = 1 − mean(p_i var_i / m_i) / mean(p_i r_i²),

with var_i the variance of row i's inner samples. s is drawn from the posterior in which ŝ is normal
about s, and log s is Cauchy about log s₀: tails heavy enough for clear replicates to overrule the
model. Without replicates a rough f cannot be told from noise, and log s is normal about log s₀.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchnest._random import Stream
from torchnest.auto import constants
from torchnest.auto.additive import LEAST_SCALE
from torchnest.models.linalg import TINY
from torchnest.samples import Averages

_LEAST_MODEL_SHARE = 1e-9
_LEAST_SHARE = 1e-12
_LEAST_STDERR = 1e-9


def model_share(residual: Tensor, precision: Tensor, loo_variance: Tensor) -> float:
    """s₀. Here and below, ``residual`` is the posterior's r̃, which stands for √p r."""
    share = (precision * loo_variance).mean() / residual.square().mean().clamp_min(TINY)
    return share.clamp(_LEAST_MODEL_SHARE, 1).item()


def draw_shares(
    residual: Tensor, precision: Tensor, model_share: float, rows: Averages, stream: Stream
) -> Tensor:
    """Evenly spaced quantiles of the posterior of s, in random order, ``(draws,)``."""
    levels = (stream.permutation(constants.DRAWS).double() + 0.5) / constants.DRAWS
    if rows.variance is None or not residual.abs().max() > LEAST_SCALE:
        factor = (constants.SHARE_PRIOR_SCALE * torch.special.ndtri(levels)).exp()
        return (model_share * factor).clamp_max(1)

    # 1 − ŝ is a ratio of two means, whose standard error is by the delta method.
    total = residual.square().mean()
    squares = residual.square() / total
    noise = precision * rows.variance / rows.counts / total
    noise_share = noise.mean()
    stderr = ((noise - noise_share * squares).square().mean() / len(noise)).sqrt()
    # Few replicates leave the noise itself uncertain, however well the rows agree.
    stderr = stderr.maximum(noise_share / (rows.counts - 1).sum().sqrt()).clamp_min(_LEAST_STDERR)

    # The posterior, on a grid that is fine about s₀ and about ŝ.
    line = torch.linspace(
        -1, 1, constants.SHARE_GRID_POINTS, dtype=total.dtype, device=total.device
    )
    near_model = model_share * (constants.SHARE_GRID_LOGS * line).exp()
    near_replicates = 1 - noise_share + constants.SHARE_GRID_STDERRS * stderr * line
    edges = torch.cat([near_model, near_replicates]).clamp(_LEAST_SHARE, 1).sort().values
    s = (edges[1:] + edges[:-1]) / 2
    log_prior = -(s / model_share).log().div(constants.SHARE_PRIOR_SCALE).square().log1p()
    log_likelihood = -((s - 1 + noise_share) / stderr).square() / 2
    mass = (log_prior + log_likelihood + edges.log().diff().log()).softmax(0)
    return s[torch.searchsorted(mass.cumsum(0), levels).clamp_max(len(s) - 1)]
