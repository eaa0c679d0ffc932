"""Step 1. A shuffle of the rows that depends neither on the order they came in nor on their units.

The rows are sorted by the key u_iᵀa, for a random direction a, and then permuted by the seed.
Later steps take the first k rows whenever they need a random subsample.
"""

import torch
from torch import Tensor

from torchnest._runtime.seeding import Stream
from torchnest.auto import constants
from torchnest.models.linalg import by_rows, standardizer
from torchnest.samples import Samples, is_repeat


def shuffle(samples: Samples, seed: int) -> tuple[Tensor, Tensor | None]:
    """The rows to fit and, where some are copies, how many rows each stands for.

    A copy says nothing new about f. It would also spoil the leave-one-out residuals, since the row
    that is left out would still be in the fit.
    """
    key = _key(samples.x, seed)
    y = samples.mean
    order = key.argsort()
    order = order[~is_repeat(samples)[order]]
    if not key[order].diff().all():  # ties go by ȳ
        order = order[y[order].argsort(stable=True)]
        order = order[key[order].argsort(stable=True)]

    differs = (key[order].diff() != 0) | (y[order].diff() != 0)
    is_first = torch.cat([differs.new_ones(1), differs])
    stream = Stream(seed, "shuffle", y.device)
    if not _has_copies(key[order], y[order], distinct=int(is_first.sum())):
        return order[stream.permutation(len(order))], None
    copies = is_first.cumsum(0).bincount()[1:]
    permutation = stream.permutation(len(copies))
    return order[is_first][permutation], copies[permutation]


def shuffled_rows(samples: Samples, seed: int) -> Tensor:
    """A plain shuffle for the interim fits of a run, whose rows are never copies."""
    order = Stream(seed, "first look", samples.x.device).permutation(len(samples.x))
    return order[~is_repeat(samples)[order]]


def _key(x: Tensor, seed: int) -> Tensor:
    centre, scale = standardizer(x)
    normals = Stream(seed, "order", x.device).normal(x.shape[1])
    # A constant column uses up no normal, so adding one changes nothing.
    varying_before = ((scale > 0).cumsum(0) - 1).clamp_min(0)
    direction = normals[varying_before] * scale
    return by_rows(lambda rows: ((rows - centre) * direction).sum(1), x)


def _has_copies(key: Tensor, y: Tensor, distinct: int) -> bool:
    """Whether equal rows are copies. With a discrete Y or few scenarios, they agree by chance."""
    return (
        constants.GROUP_ROWS <= distinct < len(y)
        and y.unique().numel() > constants.COPIES_DISTINCT_Y * distinct
        and key.unique().numel() > constants.COPIES_DISTINCT_X * distinct
    )
