"""Which scenarios of a pool to simulate, and the weights with which they stand for all of it.

    E[I · D] ≈ Σ w_i D_i,    w_i ∝ I_i / q_i,

where the rows are drawn with chances q, and D is any function of the scenario.
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchnest._runtime.seeding import Stream, running_sums
from torchnest.models.linalg import TINY

_SURE_ROWS = 4  # Derived: with this many for each head, about two lie where its best fit looks.


def choose(influences: Tensor, z: Tensor, n: int, stream: Stream) -> tuple[Tensor, Tensor]:
    """Rows of a pool, in the order of their predictions, and their weights.

    One row is drawn from each of n equally likely slices of the pool. A scenario of large
    influence may fill several slices, and then gets inner samples for each.

    Args:
        influences: I for each head, under the best fit and then any others,
            ``(heads, fits, pool)``.
        z: The predicted losses, ``(pool,)``.
        n: The number of rows.
        stream: The source of their places within the slices.

    Returns:
        The rows ``(n,)``, and their weights ``(heads, fits, n)``.
    """
    # Each head gets the same share of the rows. If none has any influence, all rows are as likely.
    sizes = influences[:, 0].abs() + influences.square().mean(1).sqrt()
    chances = (sizes / sizes.sum(1, keepdim=True).clamp_min(TINY)).sum(0) + TINY
    order = z.argsort(stable=True)
    ends = running_sums(chances[order])
    levels = (torch.arange(n, device=z.device) + torch.special.ndtr(stream.normal(n))) / n
    rows = order[torch.searchsorted(ends, levels * ends[-1]).clamp_max(len(z) - 1)]
    weights = influences[..., rows] / chances[rows]
    if n < _SURE_ROWS * len(influences):  # a head may have no row, so its weights cannot be scaled
        return rows, weights * chances.mean() / n
    # The pool gives E|I| exactly, so the weights are scaled to add up to that. A fit whose few
    # scenarios have all been passed over takes those of the best fit.
    weights = weights.where(weights.any(-1, keepdim=True), weights[:, :1])
    total = weights.abs().sum(-1, keepdim=True).clamp_min(TINY)
    return rows, weights / total * influences.abs().mean(-1, keepdim=True)
