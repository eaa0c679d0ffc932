"""The variance e² of f about its calibrated prediction, in each bin.

The model expects e₀², the bin's mean of v_i. Replicates measure the noise, and so give

    ê² = mean(r_i² − var_i / m_i),

over the rows that have them, with var_i the variance of row i's inner samples. e² is drawn from the
posterior in which ê² is normal about it, and

    log e² = log e₀² + a + a_k,    a standard Cauchy and common to the bins,    a_k Student.

These tails are heavy enough for clear replicates to overrule the model, everywhere or in one bin.
Without replicates a rough f cannot be told from noise. Then log e² is normal about log e₀², and
wider above it, since what a model leaves out adds to its error.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchnest._runtime.seeding import Stream
from torchnest.auto import constants
from torchnest.auto.posterior.bins import Bins
from torchnest.models.linalg import TINY, by_rows

_LEAST_SHARE = 1e-12  # of the residuals' variance
_LEAST_STDERR = 1e-9


def draw_shares(
    bins: Bins,
    residual: Tensor,
    modelled: Tensor,
    noise: Tensor | None,
    replicates: Tensor,
    precision: Tensor,
    stream: Stream,
) -> tuple[Tensor, Tensor]:
    """The share e² / mean r² of each bin: its median ``(bins,)``, and draws ``(draws, bins)``.

    Args:
        bins: The bins of the rows.
        residual: The residual r_i of each row, less the calibration.
        modelled: The model's own e₀² in each bin.
        noise: The noise variance var_i / m_i of each average, or None without replicates.
        replicates: The degrees of freedom m_i − 1 of each var_i.
        precision: p_i, by which each row's squared residual and noise have been scaled.
        stream: The source of the draws.
    """
    squares = residual.square()
    total = bins.mean(squares).clamp_min(TINY)
    modelled = (modelled / total).clamp(_LEAST_SHARE, 1)
    if noise is None:
        normal = torch.special.ndtri(stream.levels(constants.DRAWS))[:, None]
        down, up = constants.UNREPLICATED_SCALES
        change = torch.where(normal < 0, down * normal, up * normal)
        return modelled, (modelled * change.exp()).clamp_max(1)

    measured, stderr = _measure(bins, squares, noise, replicates, precision)
    shares, log_likelihood = _grid(modelled, measured, constants.BIN_OVERLAP * stderr)

    # The posterior, ``(values of a, bins, shares)``.
    common, log_prior = _common_grid(shares)
    own = ((shares / modelled[:, None]).log() - common[:, None, None]) / constants.BIN_SCALE
    dof = constants.BIN_DOF
    joint = log_likelihood - (dof + 1) / 2 * (own.square() / dof).log1p()
    common_mass = (log_prior + joint.logsumexp(-1).sum(1)).softmax(0)
    cdf = joint.softmax(-1).cumsum(-1)

    median = _quantile(shares, (common_mass[:, None, None] * cdf).sum(0), 0.5)
    drawn = stream.choices(common_mass, constants.DRAWS)
    levels = torch.stack([stream.levels(constants.DRAWS) for _ in shares], 1)
    return median, _quantile(shares, cdf[drawn], levels[..., None])


def _measure(
    bins: Bins, squares: Tensor, noise: Tensor, replicates: Tensor, precision: Tensor
) -> tuple[Tensor, Tensor]:
    """ê² / mean r² in each bin, and its standard error."""
    is_replicated = replicates > 0
    held = bins.mean(is_replicated.double()).clamp_min(TINY)  # their share of the bin
    rows = held * bins.rows

    def replicated_mean(values: Tensor) -> Tensor:
        return bins.sum(lambda w, each, kept: w @ (each * kept), values, is_replicated) / held

    # The noise's share is a ratio of two means, whose standard error is by the delta method.
    total = replicated_mean(squares).clamp_min(TINY)
    noise_share = replicated_mean(noise) / total

    def variance(weights: Tensor, noise: Tensor, squares: Tensor, kept: Tensor) -> Tensor:
        terms = weights * kept / held[:, None] * (noise - noise_share[:, None] * squares)
        return (terms / total[:, None]).square().sum(1)

    # Rare losses seldom meet in one row, so the error is at least that which normal noise has.
    normal_error = noise_share * (2 / (rows * replicated_mean(replicates))).sqrt()
    stderr = bins.sum(variance, noise, squares, is_replicated).sqrt().maximum(normal_error)

    # Rows without replicates are assumed to have the same ratio of e² to var, and fewer samples to
    # average. The fewer rows have replicates, the more error this assumption adds, unless those
    # rows show hardly any noise.
    overall = noise.where(is_replicated, 0).sum()
    overall /= squares.where(is_replicated, 0).sum().clamp_min(TINY)
    averaged = by_rows(lambda p, each: p / (each + 1), precision, replicates)
    noisier = bins.mean(averaged) / bins.mean(precision).clamp_min(TINY)
    noisier *= replicated_mean(precision) / replicated_mean(averaged).clamp_min(TINY)
    growth = 1 + noise_share * (noisier - 1)  # of mean r², from the rows with replicates to all
    extrapolation = overall.clamp_max(1) * (1 - held) / rows.sqrt()
    stderr = (stderr * noisier / growth.square()).hypot(extrapolation)
    return (1 - noise_share) / growth, stderr.clamp_min(_LEAST_STDERR)


def _grid(modelled: Tensor, measured: Tensor, stderr: Tensor) -> tuple[Tensor, Tensor]:
    """Shares, fine about both estimates, and each one's log likelihood times its width in logs."""
    line = _line(-1, 1, modelled)
    near_model = modelled[:, None] * (constants.GRID_REACH * line).exp()
    near_replicates = measured[:, None] + constants.GRID_REACH * stderr[:, None] * line
    near_all = (constants.GRID_REACH * (line - 1) / 2).exp().expand_as(near_model)
    edges = torch.cat([near_model, near_replicates, near_all], 1)
    edges = edges.maximum(near_model[:, :1]).clamp_max(1).sort().values
    shares = (edges[:, 1:] + edges[:, :-1]) / 2
    misfit = (shares - measured[:, None]) / stderr[:, None]
    return shares, edges.log().diff().log() - misfit.square() / 2


def _common_grid(like: Tensor) -> tuple[Tensor, Tensor]:
    """Values of a = sinh t, for evenly spaced t, whose Cauchy density is 1 / cosh t."""
    t = _line(-1, 1.5, like) * math.asinh(constants.GRID_REACH)  # further up than down
    return t.sinh(), -t.cosh().log()


def _line(low: float, high: float, like: Tensor) -> Tensor:
    points = constants.GRID_POINTS
    return torch.linspace(low, high, points, dtype=like.dtype, device=like.device)


def _quantile(shares: Tensor, cdf: Tensor, level: Tensor | float) -> Tensor:
    index = (cdf < level).sum(-1, keepdim=True).clamp_max(shares.shape[-1] - 1)
    return shares.expand_as(cdf).gather(-1, index)[..., 0]
