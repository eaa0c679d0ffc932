"""A T-dependent leave-one-out score that the inner noise does not bias."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchnest.tuning._joint import Candidate, lowest

_NODES = 16
_TIED = 4.0  # in deviance: what the plain score cannot tell apart
_CLEAR = 3.0  # standard errors


def dependent_errors(
    eta: Callable[[Tensor], Tensor], y: Tensor, residual: Tensor, deviation: Tensor
) -> Tensor:
    """(η(ȳ_i) − E η(loo_i + s_i ξ))² for standard normal ξ, with s the predictive deviation.

    The published score compares η(ȳ_i) with η(loo_i), and so rewards a fit for being as noisy as ȳ.
    """
    levels = (torch.arange(_NODES, dtype=y.dtype, device=y.device) + 0.5) / _NODES
    nodes = torch.special.ndtri(levels)
    nodes = nodes / nodes.square().mean().sqrt()
    expected = torch.stack([eta(y - residual + node * deviation) for node in nodes]).mean(0)
    return (eta(y) - expected).square()


def choose(candidates: list[Candidate], errors: Tensor) -> Candidate:
    """The best by the plain score, unless one that ties with it is clearly better by ``errors``."""
    best = lowest(candidates)
    gaps = errors[candidates.index(best)] - errors
    clear = (gaps.mean(1) > _CLEAR * gaps.std(1) / gaps.shape[1] ** 0.5).tolist()
    better = [k for k, c in enumerate(candidates) if clear[k] and c.loss < best.loss + _TIED]
    return candidates[max(better, key=lambda k: gaps[k].mean().item())] if better else best
