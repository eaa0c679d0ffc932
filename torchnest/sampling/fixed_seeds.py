"""Whether a run's blocks repeat part of their noise, which the probe's few calls cannot show.

If one of several sources of noise has a fixed seed, it puts the same noise at the same place in
every block. Take the sign s of the difference between two samples of one scenario. With independent
samples it is a fair coin. Sum over the blocks at each of k places, and then over the places:

    Q = Σ_places (Σ_blocks s)² / Σ_blocks |s|    has    P(Q ≥ k t) ≤ (t e^(1 − t))^(k / 2).

This is Chernoff's bound for χ², which holds for coins too.
"""

import math
from collections import defaultdict

import torch
from torch import Tensor

_LOG_CHANCE = math.log(1e-9)  # Chosen: the chance of a false alarm after each request.
_ROWS = 256  # Cost: the rows of each block that are compared.


def repeat_their_noise(blocks: list[Tensor]) -> bool:
    """Whether the ``blocks``, each a table of losses ``(n, m)``, share noise beyond chance."""
    by_shape = defaultdict(list)
    for y in blocks:
        by_shape[y.shape].append((y[:_ROWS, :-1:2] - y[:_ROWS, 1::2]).nan_to_num().sign())
    total = 0.0
    places = 0
    for signs in map(torch.stack, by_shape.values()):
        tosses = signs.abs().sum(0)
        sums = signs.sum(0)
        # Stratified columns differ in the same way in all rows, so the mean sign is taken out.
        sums -= tosses * sums.sum(0) / tosses.sum(0).clamp_min(1)
        total += (sums.square() / tosses)[tosses > 1].sum().item()
        places += int((tosses > 1).sum())
    t = total / max(places, 1)
    return t > 1 and places / 2 * (1 + math.log(t) - t) < _LOG_CHANCE
