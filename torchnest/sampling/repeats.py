"""Whether a run's blocks repeat part of their noise, which the few calls of a probe cannot show.

A fixed seed for one source among several puts the same noise at the same place of each block. The
sign s of the difference between two samples of one scenario is otherwise a fair coin. So with S the
sum of s over the blocks, at each of k places,

    Q = Σ S² / Σ |s|    has    P(Q ≥ k t) ≤ (t e^(1 − t))^(k / 2),

which is Chernoff's bound for χ², and holds for coins too.
"""

import math
from collections import defaultdict

import torch
from torch import Tensor

_LOG_CHANCE = math.log(1e-9)  # Chosen: of a false alarm, after each request.
_ROWS = 256  # Cost: of a block, that are looked at.


def repeat_their_noise(blocks: list[Tensor]) -> bool:
    """For the samples ``(n, m)`` of each block."""
    by_shape = defaultdict(list)
    for y in blocks:
        by_shape[y.shape].append((y[:_ROWS, :-1:2] - y[:_ROWS, 1::2]).nan_to_num().sign())
    total = 0.0
    places = 0
    for signs in map(torch.stack, by_shape.values()):
        tosses = signs.abs().sum(0)
        sums = signs.sum(0)
        # Columns may differ in all rows alike, as strata do.
        sums -= tosses * sums.sum(0) / tosses.sum(0).clamp_min(1)
        total += (sums.square() / tosses)[tosses > 1].sum().item()
        places += int((tosses > 1).sum())
    t = total / max(places, 1)
    return t > 1 and places / 2 * (1 + math.log(t) - t) < _LOG_CHANCE
