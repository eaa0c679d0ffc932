"""Closed forms for calls on a geometric Brownian motion. All prices are undiscounted."""

import torch
from torch import Tensor
from torch.special import ndtr

from torchnest.models.linalg import TINY


def call(mean: Tensor, deviation: Tensor, strike: Tensor) -> Tensor:
    """E[max(S − strike, 0)] for log S ~ N(mean, deviation²)."""
    d = (mean - strike.log()) / deviation
    return (mean + deviation.square() / 2).exp() * ndtr(d + deviation) - strike * ndtr(d)


def up_and_out_call(
    log_spot: Tensor, drift: Tensor, deviation: Tensor, strike: Tensor, log_barrier: Tensor
) -> Tensor:
    """The call that dies at the barrier, when log S moves by N(drift, deviation²) in all."""
    log_strike = strike.log().clamp_max(log_barrier)

    def below_barrier(mean: Tensor, log_weight: Tensor | float) -> Tensor:
        low = (log_strike - mean) / deviation
        high = (log_barrier - mean) / deviation
        log_forward = mean + deviation.square() / 2
        asset = _weighted_mass(low - deviation, high - deviation, log_forward + log_weight)
        return asset - strike * _weighted_mass(low, high, log_weight)

    # By reflection, the paths that touch the barrier weigh as those from the mirrored start.
    gap = (log_barrier - log_spot).clamp_min(0)
    mirrored = below_barrier(log_barrier + gap + drift, 2 * drift * gap / deviation.square())
    return below_barrier(log_barrier - gap + drift, 0.0) - mirrored


def _weighted_mass(low: Tensor, high: Tensor, log_weight: Tensor | float) -> Tensor:
    """exp(log_weight) P(low < ξ < high), finite even where the weight alone overflows."""
    mass = (torch.erfc(-high / 2**0.5) - torch.erfc(-low / 2**0.5)) / 2
    return (mass.clamp_min(TINY).log() + log_weight).exp().where(mass > TINY, 0.0)
