"""Tests for structure that the parts' proxies have missed, from their residuals r.

Two parts can interact in opposite ways, which the total never shows. That is harmless over the
fitted law, but not under weights or in other scenarios. Each test here is a sum Σ_i a_i r_i over
its standard error. That error is the larger of the rows' own and the pooled one, since rows that
have had none of a rare loss would seem to have no noise.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchnest._data.clusters import group_sums
from torchnest.models.linalg import TINY

_SCREENED_INPUTS = 64  # Cost: the most inputs whose products are tested.
_MOST_PRODUCTS = 48  # Cost: the most products that are kept.
_CHANCE = 0.05  # Chosen: at most this often, noise alone adds a product.
_CLEAR_STDERRS = 3  # Chosen: an error of fewer standard errors than this could be noise.


def interactions(u: Tensor, residuals: Tensor) -> Tensor:
    """The pairs of standardised inputs ``u`` whose product some part needs, ``(2, pairs)``."""
    r = residuals - residuals.mean(0)
    r = r / r.square().mean(0).sqrt().clamp_min(TINY)
    # An input that interacts makes the residuals larger where it is large.
    suspicion = ((r.square() - 1).T @ u.square()).amax(0) / u.pow(4).sum(0).sqrt().clamp_min(TINY)
    inputs = suspicion.argsort(descending=True)[:_SCREENED_INPUTS]
    u = u[:, inputs]
    squares = u.square()
    pooled = squares.T @ squares
    scores = torch.zeros_like(pooled)
    for each in r.T:
        variance = pooled.maximum(squares.T * each.square() @ squares).clamp_min(TINY)
        scores = scores.maximum((u.T * each @ u).square() / variance)
    scores = scores.triu(1).flatten()
    # A normal t² passes 2 log(1 / p) with a chance below p.
    least = 2 * math.log(max(len(scores), 1) * r.shape[1] / _CHANCE)
    best = scores.argsort(descending=True)[:_MOST_PRODUCTS]
    best = best[scores[best] > least]
    return inputs[torch.stack([best // len(inputs), best % len(inputs)])]


def local_error(residuals: Tensor, rows: Tensor, masses: Tensor) -> tuple[Tensor, Tensor]:
    """Each part's error Σ_j g_j r_j and its variance, or zeros where noise could explain it.

    Scenario j has the mass g_j, and r_j is the residual of ``rows[j]``, the fitted row nearest it.
    """
    a = group_sums(masses, rows)  # the mass of each row, up to the last that has any
    squares = residuals.square()
    variance = (a.square() @ squares[: len(a)]).maximum(a.square().sum() * squares.mean(0))
    error = a @ residuals[: len(a)]
    is_clear = error.square() > _CLEAR_STDERRS**2 * variance
    return error * is_clear, variance * is_clear
