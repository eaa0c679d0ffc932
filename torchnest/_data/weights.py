"""Scenario weights: their checks, their effective number, and any head's value under them."""

import inspect
from typing import Any

import torch
from torch import Tensor, nn

from torchnest._runtime.seeding import running_sums

FEW_EFFECTIVE = 30  # Chosen: the usual least size of a sample whose mean is about normal.

# Cost: a head that takes no weights is given equally likely scenarios instead. There are at least
# this many of them, and at least this many for each weighted one.
_EQUAL_SCENARIOS = 2**14
_EQUAL_PER_SCENARIO = 8
_WHOLE = 1e-9  # A ratio of weights that is this near a whole number counts as one.


def probabilities(z: Tensor, weights: Tensor | None) -> Tensor:
    """Return each scenario's share of the ``weights``, ``(n,)`` in float64."""
    n = z.shape[-1]
    if weights is None:
        return z.new_full((n,), 1 / n, dtype=torch.float64)
    weights = checked_weights(weights, n, z.device)
    relative = weights / weights.max()  # so that the sum cannot overflow
    return relative / relative.sum()


def checked_weights(weights: Any, n: int, device: torch.device) -> Tensor:
    """Return ``(n,)`` weights that are finite, not negative and not all zero."""
    weights = torch.as_tensor(weights, dtype=torch.float64, device=device)
    if weights.shape != (n,):
        raise ValueError(
            f"weights must have shape ({n},), one for each scenario; got {tuple(weights.shape)}"
        )
    is_bad = ~weights.isfinite() | (weights < 0)
    has_bad, has_any = torch.stack([is_bad.any(), weights.any()]).tolist()
    if has_bad:
        index = int(is_bad.nonzero()[0])
        raise ValueError(
            f"weights must be finite and not negative, but weight {index} (counting from 0) is "
            f"{weights[index]:g}; repair it, or make it 0"
        )
    if not has_any:
        raise ValueError("the weights are all zero; give at least one scenario some weight")
    return weights


def effective_number(weights: Tensor) -> float:
    """Kish's (Σw)² / Σw²: how many equal scenarios would give a mean as precisely."""
    return 1 / probabilities(weights, weights).square().sum().item()


def takes_weights(head: nn.Module) -> bool:
    return "weights" in inspect.signature(head.forward).parameters


def weighted(head: nn.Module, z: Tensor, weights: Tensor | None) -> Tensor:
    """Apply a head to ``z`` under positive ``weights``, whether or not the head takes weights."""
    if weights is None:
        return head(z)
    if takes_weights(head):
        return head(z, weights=weights)
    return head(equally_weighted(z, weights.detach()))


def equally_weighted(z: Tensor, weights: Tensor, least: int = _EQUAL_SCENARIOS) -> Tensor:
    """Return equally likely values that have the distribution of ``z`` under ``weights``.

    Whole-number weights repeat the values, which is exact. Others give evenly spaced quantiles.
    """
    size = max(least, _EQUAL_PER_SCENARIO * len(weights))
    for counts in (weights / weights.min(), weights):
        if counts.sum() <= size and (counts / counts.round() - 1).abs().max() < _WHOLE:
            return z.repeat_interleave(counts.round().long(), -1)
    values, order = z.sort()
    cdf = running_sums(probabilities(z, weights)[order])
    levels = (torch.arange(size, dtype=cdf.dtype, device=z.device) + 0.5) / size
    index = torch.searchsorted(cdf, levels.expand(*z.shape[:-1], size).contiguous())
    return values.gather(-1, index.clamp_max(len(weights) - 1))
