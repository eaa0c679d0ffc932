"""A shuffle of the rows that depends neither on the order in which they came nor on their units."""

import torch
from torch import Tensor

from torchnest._random import Stream
from torchnest.models.linalg import standardizer
from torchnest.samples import Samples


def shuffled(samples: Samples, seed: int) -> tuple[Tensor, Tensor | None]:
    """The rows to fit and, where some are copies, how many rows each stands for.

    A copy says nothing new of f, and would let leave-one-out see the row that it leaves out.
    """
    x, y = samples.x, samples.mean
    centre, scale = standardizer(x)
    direction = Stream(seed, "order", x.device).normal(x.shape[1])
    direction = direction[((scale > 0).cumsum(0) - 1).clamp_min(0)] * scale
    key = torch.cat([((rows - centre) * direction).sum(1) for rows in x.split(2**12)])
    order = y.argsort(stable=True)
    values = (y[order].diff() != 0).sum() + 1
    order = order[key[order].argsort(stable=True)]
    new = torch.cat([order[:1] >= 0, (key[order].diff() != 0) | (y[order].diff() != 0)])
    # Equal rows of a discrete Y, or of a few scenarios, are replicates rather than copies.
    distinct = new.sum()
    copied = bool(
        20 <= distinct < len(x)
        and values > 0.9 * distinct
        and key.unique().numel() > 0.5 * distinct
    )
    order = order[new] if copied else order
    shuffle = Stream(seed, "shuffle", x.device).permutation(len(order))
    return order[shuffle], new.cumsum(0).bincount()[1:][shuffle] if copied else None
