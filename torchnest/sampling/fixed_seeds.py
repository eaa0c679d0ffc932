"""Whether a run's blocks repeat part of their noise, which the probe's few calls cannot show.

If one of several sources of noise has a fixed seed, it puts the same noise at the same place in
every block. Take the sign s of the difference between two samples of one scenario. With independent
samples it is a fair coin. Sum the k coins of each place over the blocks, and then over the places:

    Q = Σ_places (Σ s)² / k    has    P(Q ≥ q) ≤ e^(−λ q) Π_places E e^(λ (Σ s)² / k)    for λ > 0.

This is Chernoff's bound. The expectations are binomial sums. Those of χ² would serve too, but would
waste half of the evidence where a place has only two or three blocks.
"""

import math
from collections import defaultdict
from collections.abc import Iterable

import numpy as np
import torch
from scipy import special
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torchnest._data.clusters import group_sums

_LOG_CHANCE = math.log(1e-9)  # Chosen: the chance of a false alarm after each request.
_LAMBDAS = np.geomspace(0.005, 0.49, 30)  # Derived: below 1/2, where the bound for χ² ends.
_ROWS = 1024  # Cost: the rows of each block that are compared.


def repeat_their_noise(blocks: list[Tensor]) -> bool:
    """Whether the ``blocks``, each a table of losses ``(n, m)``, share noise beyond chance.

    Noise that is drawn row by row is at the same place in all blocks of one m. Any other order
    repeats only in blocks of one shape, of which a run with large blocks has few.
    """
    by_m, by_shape = defaultdict(list), defaultdict(list)
    for y in blocks:
        signs = (y[:_ROWS, :-1:2] - y[:_ROWS, 1::2]).nan_to_num().sign()
        by_m[y.shape[1]].append(signs)
        by_shape[y.shape].append(signs)
    return _agree(by_m.values()) or _agree(by_shape.values())


def _agree(groups: Iterable[list[Tensor]]) -> bool:
    """Whether the tables of signs in each group agree beyond chance, over all groups together."""
    groups = [group for group in groups if len(group) > 1]
    if not groups:
        return False
    # For each number of coins k, the sum of the terms of Q and the number of places.
    totals = groups[0][0].new_zeros(max(map(len, groups)) + 1, 2)
    for group in groups:
        signs = pad_sequence(group, batch_first=True)
        tosses = signs.abs().sum(0)
        sums = signs.sum(0)
        # Stratified columns differ in the same way in all rows, so the mean sign is taken out.
        sums -= tosses * sums.sum(0) / tosses.sum(0).clamp_min(1)
        terms = torch.stack([sums.square() / tosses.clamp_min(1), torch.ones_like(sums)], -1)
        totals += group_sums(terms.flatten(0, 1), tosses.flatten().long(), len(totals))
    q, counts = totals[2:].T.cpu().numpy()
    log_bounds = -_LAMBDAS * q.sum()
    for coins in counts.nonzero()[0] + 2:
        heads = np.arange(coins + 1)
        exponents = np.outer(_LAMBDAS, (2 * heads - coins) ** 2 / coins)
        log_orders = -special.gammaln(heads + 1) - special.gammaln(coins - heads + 1)
        log_means = np.logaddexp.reduce(exponents + special.log_softmax(log_orders), 1)
        log_bounds += counts[coins - 2] * log_means
    return bool(log_bounds.min() < _LOG_CHANCE)
