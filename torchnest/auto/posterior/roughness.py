"""For step 8: the variance e² of f about its calibrated prediction, in each band.

The model says e₀², the band's mean of v_i. Replicates measure the noise, and so say

    ê² = mean(r_i² − var_i / m_i),

over the rows that have them, with var_i the variance of row i's inner samples. e² is drawn from the
posterior in which ê² is normal about it, and

    log e² = log e₀² + a + a_k,    a Cauchy and common to the bands,    a_k Student.

These tails are heavy enough for clear replicates to overrule the model, everywhere or in one band.
Without replicates a rough f cannot be told from noise. Then log e² is normal about log e₀², and
wider above it, since what a model leaves out adds to its error.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchnest._runtime.seeding import Stream
from torchnest.auto import constants
from torchnest.auto.posterior.bands import Bands
from torchnest.models.linalg import TINY, by_rows

_LEAST_SHARE = 1e-12  # of the residuals' variance
_LEAST_STDERR = 1e-9


def draw_shares(
    bands: Bands,
    residual: Tensor,
    modelled: Tensor,
    noise: Tensor | None,
    replicates: Tensor,
    precision: Tensor,
    stream: Stream,
) -> tuple[Tensor, Tensor]:
    """The share e² / mean r² of each band: its median ``(bands,)``, and draws ``(draws, bands)``.

    Args:
        bands: The bands.
        residual: r_i, less the link.
        modelled: e₀².
        noise: var_i / m_i, or None without replicates.
        replicates: m_i − 1.
        precision: p_i, by which each row's squared residual and noise have been scaled.
        stream: The source of the draws.
    """
    squares = residual.square()
    total = bands.mean(squares).clamp_min(TINY)
    modelled = (modelled / total).clamp(_LEAST_SHARE, 1)
    if noise is None:
        normal = torch.special.ndtri(stream.levels(constants.DRAWS))[:, None]
        down, up = constants.UNREPLICATED_SCALES
        change = torch.where(normal < 0, down * normal, up * normal)
        return modelled, (modelled * change.exp()).clamp_max(1)

    measured, stderr = _measure(bands, squares, noise, replicates, precision)
    shares, log_likelihood = _grid(modelled, measured, constants.BAND_OVERLAP * stderr)

    # The posterior, ``(values of a, bands, shares)``.
    common, log_prior = _common_grid(shares)
    own = ((shares / modelled[:, None]).log() - common[:, None, None]) / constants.BAND_SCALE
    dof = constants.BAND_DOF
    joint = log_likelihood - (dof + 1) / 2 * (own.square() / dof).log1p()
    common_mass = (log_prior + joint.logsumexp(-1).sum(1)).softmax(0)
    cdf = joint.softmax(-1).cumsum(-1)

    median = _quantile(shares, (common_mass[:, None, None] * cdf).sum(0), 0.5)
    drawn = stream.choices(common_mass, constants.DRAWS)
    levels = torch.stack([stream.levels(constants.DRAWS) for _ in shares], 1)
    return median, _quantile(shares, cdf[drawn], levels[..., None])


def _measure(
    bands: Bands, squares: Tensor, noise: Tensor, replicates: Tensor, precision: Tensor
) -> tuple[Tensor, Tensor]:
    """ê² / mean r² in each band, and its standard error."""
    is_replicated = replicates > 0
    held = bands.mean(is_replicated.double()).clamp_min(TINY)  # their share of the band
    rows = held * bands.rows

    def replicated_mean(values: Tensor) -> Tensor:
        return bands.sum(lambda w, each, kept: w @ (each * kept), values, is_replicated) / held

    # The noise's share is a ratio of two means, whose standard error is by the delta method.
    total = replicated_mean(squares).clamp_min(TINY)
    noise_share = replicated_mean(noise) / total

    def variance(weights: Tensor, noise: Tensor, squares: Tensor, kept: Tensor) -> Tensor:
        terms = weights * kept / held[:, None] * (noise - noise_share[:, None] * squares)
        return (terms / total[:, None]).square().sum(1)

    # Rare losses seldom meet in one row, so the error is at least that which normal noise has.
    normal_error = noise_share * (2 / (rows * replicated_mean(replicates))).sqrt()
    stderr = bands.sum(variance, noise, squares, is_replicated).sqrt().maximum(normal_error)

    # The other rows are taken to have the same ratio of e² to var, but fewer samples to average.
    # That is in doubt as far as few rows have replicates, unless those show hardly any noise.
    overall = noise.where(is_replicated, 0).sum()
    overall /= squares.where(is_replicated, 0).sum().clamp_min(TINY)
    averaged = by_rows(lambda p, each: p / (each + 1), precision, replicates)
    louder = bands.mean(averaged) / bands.mean(precision).clamp_min(TINY)
    louder *= replicated_mean(precision) / replicated_mean(averaged).clamp_min(TINY)
    growth = 1 + noise_share * (louder - 1)  # of mean r², from the rows with replicates to all
    doubt = overall.clamp_max(1) * (1 - held) / rows.sqrt()
    stderr = (stderr * louder / growth.square()).hypot(doubt)
    return (1 - noise_share) / growth, stderr.clamp_min(_LEAST_STDERR)


def _grid(modelled: Tensor, measured: Tensor, stderr: Tensor) -> tuple[Tensor, Tensor]:
    """Shares, fine about both estimates, and each one's log likelihood times its width in logs."""
    line = _line(-1, 1, modelled)
    near_model = modelled[:, None] * (constants.SHARE_GRID_LOGS * line).exp()
    near_replicates = measured[:, None] + constants.SHARE_GRID_STDERRS * stderr[:, None] * line
    near_all = (constants.SHARE_GRID_LOGS * (line - 1) / 2).exp().expand_as(near_model)
    edges = torch.cat([near_model, near_replicates, near_all], 1)
    edges = edges.maximum(near_model[:, :1]).clamp_max(1).sort().values
    shares = (edges[:, 1:] + edges[:, :-1]) / 2
    misfit = (shares - measured[:, None]) / stderr[:, None]
    return shares, edges.log().diff().log() - misfit.square() / 2


def _common_grid(like: Tensor) -> tuple[Tensor, Tensor]:
    """Values of a = scale · sinh t, for evenly spaced t, whose Cauchy density is 1 / cosh t."""
    t = _line(*constants.COMMON_GRID, like)
    return constants.COMMON_SCALE * t.sinh(), -t.cosh().log()


def _line(low: float, high: float, like: Tensor) -> Tensor:
    points = constants.SHARE_GRID_POINTS
    return torch.linspace(low, high, points, dtype=like.dtype, device=like.device)


def _quantile(shares: Tensor, cdf: Tensor, level: Tensor | float) -> Tensor:
    index = (cdf < level).sum(-1, keepdim=True).clamp_max(shares.shape[-1] - 1)
    return shares.expand_as(cdf).gather(-1, index)[..., 0]
