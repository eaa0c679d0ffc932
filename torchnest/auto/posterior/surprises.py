"""Rows whose averages the fit cannot explain, and whether they are signal or noise.

A few large residuals may come from a region of large losses that the fit missed, or from noise with
a long tail. A *surprise* is a row whose residual is far larger than the others in its bin.

A surprise is *confirmed* as signal if a run simulated it again and the new samples also lie clearly
off the fit. Without new samples, it is confirmed if its own samples agree with each other far
better than those of noisy rows do. ``confirmed.py`` puts such rows into the draws.

A surprise is *doubtful* if nothing settles it, but the surprises lie close together, as those of a
missed region would. They also do so where the noise is large, so there must be more of them than
the rows' own samples account for. A doubtful one stays out of the draws, and widens the interval.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from statistics import NormalDist

import torch
from torch import Tensor

from torchnest._data.clusters import group_sums
from torchnest._runtime.seeding import Stream
from torchnest.auto import constants
from torchnest.inference.surface import Surprises
from torchnest.models.linalg import TINY, standardizer
from torchnest.samples import Averages, inverse

_ROUNDING = 1e-6  # of the averages' range: a smaller residual is no surprise


@dataclass(frozen=True, eq=False)
class Repeats:
    """The scenarios that a run simulated again, and what their new samples alone say of f."""

    x: Tensor
    mean: Tensor
    stderr: Tensor

    @classmethod
    def of(cls, rows: Averages) -> Repeats | None:
        """Pool the new ``rows`` by scenario. Several of them may repeat the same one."""
        if not len(rows.x):
            return None
        x, scenario = rows.x.unique(dim=0, return_inverse=True)
        counts = group_sums(rows.counts, scenario, len(x))
        mean = group_sums(rows.counts * rows.y, scenario, len(x)) / counts
        squares = rows.counts * (rows.y - mean[scenario]).square()
        if rows.variance is not None:
            squares += (rows.counts - 1) * rows.variance
        variance = group_sums(squares, scenario, len(x)) / (counts - 1)
        kept = counts > 1  # failed samples can leave too few for a variance
        return cls(x[kept], mean[kept], (variance / counts)[kept].sqrt()) if kept.any() else None


def find_surprises(
    x: Tensor,
    y: Tensor,
    fitted: Tensor,
    expected: Tensor,
    scale: Tensor,
    noise: Tensor,
    replicates: Tensor,
    shares: Tensor,
    repeats: Repeats | None,
    stream: Stream,
) -> Surprises | None:
    """The surprises among some rows, if there are any.

    Args:
        x: The scenarios.
        y: Their averages.
        fitted: The fit's value at each.
        expected: The calibrated prediction of each, from the other rows.
        scale: The typical size of a residual among like rows, as a standard deviation.
        noise: The standard error of each average by its own samples, or NaN where it has none.
        replicates: The degrees of freedom of each such standard error.
        shares: The probability that each row stands for.
        repeats: The scenarios that were simulated again.
        stream: The source of the random choices in the tests.
    """
    scale = scale + _ROUNDING * (y.max() - y.min()) + TINY
    sizes, rows = ((y - expected).abs() / scale).topk(min(constants.MOST_SURPRISES, len(y)))
    count = int((sizes > constants.SURPRISE_STDERRS).sum())
    rows, sizes = rows[:count], sizes[:count]
    if not count:
        return None
    observed, stderr = y[rows], noise[rows]
    residual = observed - expected[rows]

    # The largest of n normal residuals seldom passes this threshold.
    threshold = NormalDist().inv_cdf(1 - constants.SURPRISE_CHANCE / len(y))
    stands_out = (sizes > threshold) & (residual.abs() > threshold * stderr)
    # Very noisy samples can agree by chance. So agreement confirms a row only if few rows have
    # noise as large as its residual.
    least = sizes[:, None] / 2
    noise_sizes = (noise / scale).nan_to_num()
    noisy = (noise_sizes.topk(min(len(y), 4 * len(rows))).values > least).sum(1)
    agreeing = (stands_out & (sizes > least)).sum(1)
    is_confirmed = stands_out & (noisy < constants.NOISY_PER_SURPRISE * agreeing)
    is_open = ~(residual.abs() < constants.CLEAR_STDERRS * stderr)

    is_repeated = torch.zeros_like(is_open)
    if repeats is not None:
        is_repeated, k = (x[rows, None] == repeats.x).all(-1).max(1)
        gap = (repeats.mean[k] - expected[rows]) * residual.sign()
        holds = gap > constants.SURPRISE_STDERRS * repeats.stderr[k]
        holds &= gap > constants.REPEATED_SHARE * residual.abs()
        is_confirmed, is_open = (holds.where(is_repeated, each) for each in (is_confirmed, is_open))
        observed = repeats.mean[k].where(is_repeated, observed)
        stderr = repeats.stderr[k].where(is_repeated, stderr)

    is_doubtful = torch.zeros_like(is_open)
    is_open &= _exceed_the_noise(sizes, noise_sizes, replicates, stream)
    for side in (is_open & (residual > 0), is_open & (residual < 0)):
        if (side & ~is_confirmed).any():
            weights = _weights(sizes) * side
            is_doubtful |= side & ~is_confirmed & _lie_together(x, fitted, rows, weights, stream)
    return Surprises(
        rows, expected[rows], observed, stderr, shares[rows], is_confirmed, is_doubtful, is_repeated
    )


def _weights(sizes: Tensor) -> Tensor:
    """How surprising each size is. The largest are the least likely to be noise."""
    return (sizes / constants.SURPRISE_STDERRS).clamp_min(1).log()


def _exceed_the_noise(sizes: Tensor, noise: Tensor, replicates: Tensor, stream: Stream) -> Tensor:
    """Whether the surprises' ``sizes`` are clearly beyond what the rows' ``noise`` would give.

    A contrast of a row's samples, such as half the difference of two, holds no signal, and has
    about the law of their average's error. With a standard error s of k degrees of freedom, a
    contrast in a random direction has the size s √(k χ²₁ / (χ²₁ + χ²ₖ₋₁)).

    So if the surprises are only noise, their weights a are like the weights b of as many of the
    largest contrasts. Then Σ a − Σ b has a mean of 0, and a variance of about 2 Σ b².
    """
    squares, k = stream.normal(len(noise)).square_(), replicates.clamp_min(1)
    # χ²ᵥ ≈ ν (1 − c + z √c)³, with c = 2 / 9ν (Wilson and Hilferty, 1931)
    c = 2 / (9 * (k - 1)).clamp_min(TINY)
    others = (k - 1) * stream.normal(len(noise)).mul_(c.sqrt()).add_(1 - c).relu_().pow_(3)
    contrasts = noise * (k * squares / (squares + others)).sqrt_()
    a, b = _weights(sizes), _weights(contrasts.topk(len(sizes)).values)
    return a.sum() - b.sum() > constants.CLEAR_STDERRS * math.sqrt(2) * b.norm()


def _lie_together(
    x: Tensor, fitted: Tensor, rows: Tensor, weights: Tensor, stream: Stream
) -> Tensor:
    """Whether the ``rows`` lie further to one side than others with like ``fitted`` values would.

    This is a permutation test. Its statistic is the distance between the mean input of the rows and
    that of comparison rows, which are drawn from their neighbours in the fitted value. That mean
    has these ``weights``.
    """
    order = fitted.argsort()
    places = inverse(order)[rows]
    most = max(int(constants.WEIGHT_REACH * len(x)), constants.NEIGHBOURS)
    reach = places.minimum(len(x) - 1 - places).clamp_max(most)  # as far on both sides
    permutations = round(1 / constants.SURPRISE_CHANCE) - 1
    levels = stream.levels(permutations * len(rows)).view(-1, len(rows))
    comparisons = order[places - reach + (levels * (2 * reach + 1)).long()]
    sets = torch.cat([rows[None], comparisons]).split(max(constants.SAMPLE_ROWS // len(rows), 1))
    means = torch.cat([weights @ x[each] for each in sets])
    centre, scale = standardizer(means)
    distances = ((means - centre) * scale).norm(dim=1)
    return distances[0] > distances[1:].max()
