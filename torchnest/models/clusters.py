"""Residuals and variances of a fit whose rows come in dependent clusters.

Rows of one cluster give away each other's noise, so leave-one-out leaves out the whole cluster.
With the hat matrix H = QQᵀ and the errors e = y − f̂, the residuals of a cluster C are

    r_C = (I − Q_C Q_Cᵀ)⁻¹ e_C = e_C + Q_C (I − Q_CᵀQ_C)⁻¹ Q_Cᵀ e_C        (Woodbury).
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from torchnest._data.clusters import group_sums
from torchnest.models.linalg import TINY

LEVERAGE_GAP = 1e-8  # the least 1 − h that a residual is divided by
_ROWS_AT_ONCE = 2**12  # Cost: clusters of equal size are solved together, up to this many rows.


def leave_clusters_out(
    errors: Tensor, hat_root: Callable[[Tensor], Tensor], clusters: Tensor
) -> Tensor:
    """The residuals r of all rows, from their errors e. ``hat_root(rows)`` gives rows of Q."""
    sizes = clusters.bincount()[clusters]
    order = clusters.argsort(stable=True)
    residuals = torch.empty_like(errors)
    for size in sizes.unique().tolist():
        alike = order[sizes[order] == size].view(-1, size)
        for rows in alike.split(max(_ROWS_AT_ONCE // size, 1)):
            q = hat_root(rows.flatten()).unflatten(0, rows.shape)
            e = errors[rows][..., None]
            if size <= q.shape[-1]:
                residuals[rows] = _solve(q @ q.mT, e)[..., 0]
            else:
                residuals[rows] = (e + q @ _solve(q.mT @ q, q.mT @ e))[..., 0]
    return residuals


def _solve(hat: Tensor, right: Tensor) -> Tensor:
    """(I − hat)⁻¹ right."""
    gap = -hat
    gap.diagonal(0, 1, 2).add_(1 + LEVERAGE_GAP)
    return torch.linalg.solve_ex(gap, right).result


def design_effect(residual: Tensor, hat_root: Tensor, clusters: Tensor) -> float:
    """How many rows count as one independent row (Kish, 1965).

    It is the variance of the fitted values if clusters are independent, over that if rows are:

        Σ_C ‖Q_Cᵀ r_C‖² / Σ_i ‖Q_i r_i‖².
    """
    scores = hat_root * residual[:, None]
    ratio = group_sums(scores, clusters).square().sum() / scores.square().sum().clamp_min(TINY)
    return max(ratio.item(), 1.0)


def companions(clusters: Tensor) -> float:
    """How many other rows share the cluster of a row, on average."""
    return clusters.bincount()[clusters].double().mean().item() - 1
