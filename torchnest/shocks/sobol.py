"""Scrambled Sobol points, as standard normals.

Torch's own engine scrambles every digit of every point that it could ever give, and draws on the
CPU. Here only the few direction numbers that a block needs are scrambled, and the points are made
from them on any device.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

_BITS = SobolEngine.MAXBIT
_FLOAT32_BITS = 23


def sobol_scores(n: int, dimensions: int, seed: int, block: int, like: Tensor) -> Tensor:
    """One block of n points of a scrambled sequence, in random order, ``(n, dimensions)``.

    Point i is a random shift, combined by exclusive or with one direction number for each bit of i.
    The digits of those numbers are first multiplied by a random lower triangular matrix (Matoušek,
    1998). So each point is uniform, and yet together they are spread evenly.

    Args:
        n: A power of 2.
        dimensions: The coordinates of a point.
        seed: It decides the scramble, which all blocks of one sequence share.
        block: The number of the block in the sequence, from 0.
        like: It has the dtype and the device of the result.
    """
    device, rng = like.device, np.random.default_rng(seed)
    point = rng.integers(2**_BITS, size=dimensions)
    powers = 2 ** np.arange(_BITS)
    columns = powers + rng.integers(powers, size=(dimensions, _BITS))  # of each matrix, as integers
    inside = n.bit_length() - 1
    plain = SobolEngine(dimensions).sobolstate.numpy().T[: inside + block.bit_length()]
    directions = np.bitwise_xor.reduce(columns * (plain[..., None] & powers > 0), -1)
    for bit, direction in enumerate(directions[inside:]):
        point ^= direction * (block >> bit & 1)

    points = torch.as_tensor(point[None], dtype=torch.int32, device=device)
    for direction in torch.as_tensor(directions[:inside], dtype=torch.int32, device=device):
        points = torch.cat([points, points ^ direction])
    # Neighbours in the sequence depend strongly on each other, and points taken at random hardly
    # do. So little harm is done if a rare branch gives one scenario parts of two points.
    order = np.random.default_rng([seed, block, 1]).permutation(n)
    points = points.index_select(0, torch.as_tensor(order, device=device))
    # Φ⁻¹(u) = √2 erf⁻¹(2u − 1). Here u is the middle of a point's cell, with no more digits than
    # the dtype holds exactly, and so it is never 0 or 1.
    digits = _BITS if like.dtype == torch.float64 else _FLOAT32_BITS
    cells = points.bitwise_right_shift_(_BITS - digits).to(like.dtype)
    return cells.mul_(2 / 2**digits).add_(1 / 2**digits - 1).erfinv_().mul_(2**0.5)
