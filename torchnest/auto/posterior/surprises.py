"""For step 8: rows whose averages the fit cannot explain, and whether they are f or noise.

A few large residuals may come from a region of large losses that the fit missed, or from noise with
a long tail. A *surprise* is a row whose residual is far larger than those of its band. It is

    confirmed   if a run simulated it again, and the new samples alone lie plainly off the fit; or
                else if its own samples agree far better than those of loud rows do;
    doubtful    if nothing settles it, but the surprises lie together, as those of a region would.

A confirmed surprise is left out of the rest of step 8. It stands for a share of the scenarios,
which take its residual in full.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from statistics import NormalDist

import torch
from torch import Tensor

from torchnest._runtime.seeding import Stream
from torchnest.auto import constants
from torchnest.inference.surface import Surprises
from torchnest.models.evidence import group_sums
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
        """From the new rows, of which several may have one scenario."""
        if not len(rows.x):
            return None
        x, scenario = rows.x.unique(dim=0, return_inverse=True)
        counts = group_sums(rows.counts, scenario, len(x))
        mean = group_sums(rows.counts * rows.y, scenario, len(x)) / counts
        squares = rows.counts * (rows.y - mean[scenario]).square()
        if rows.variance is not None:
            squares += (rows.counts - 1) * rows.variance
        variance = group_sums(squares, scenario, len(x)) / (counts - 1)
        kept = counts > 1  # the others may have failed
        return cls(x[kept], mean[kept], (variance / counts)[kept].sqrt()) if kept.any() else None


def find_surprises(
    x: Tensor,
    y: Tensor,
    fitted: Tensor,
    expected: Tensor,
    scale: Tensor,
    noise: Tensor,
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
        shares: The probability that each row stands for.
        repeats: The scenarios that were simulated again.
        stream: The source of the rows that the surprises are compared with.
    """
    scale = scale + _ROUNDING * (y.max() - y.min()) + TINY
    sizes, rows = ((y - expected).abs() / scale).topk(min(constants.MOST_SURPRISES, len(y)))
    rows, sizes = (
        rows[sizes > constants.SURPRISE_STDERRS],
        sizes[sizes > constants.SURPRISE_STDERRS],
    )
    if not len(rows):
        return None
    found, stderr = y[rows], noise[rows]
    residual = found - expected[rows]

    # The largest of n normal residuals passes this only by a rare chance.
    plain = NormalDist().inv_cdf(1 - constants.SURPRISE_CHANCE / len(y))
    stands_out = (sizes > plain) & (residual.abs() > plain * stderr)
    # Loud samples also agree by chance, so there must be few rows whose own noise is that large.
    least = sizes[:, None] / 2
    loud = ((noise / scale).nan_to_num().topk(min(len(y), 4 * len(rows))).values > least).sum(1)
    agreeing = (stands_out & (sizes > least)).sum(1)
    is_confirmed = stands_out & (loud < constants.LOUD_PER_SURPRISE * agreeing)
    is_open = ~(residual.abs() < constants.OWN_NOISE_STDERRS * stderr)

    is_repeated = torch.zeros_like(is_open)
    if repeats is not None:
        is_repeated, k = (x[rows, None] == repeats.x).all(-1).max(1)
        gap = (repeats.mean[k] - expected[rows]) * residual.sign()
        holds = gap > constants.SURPRISE_STDERRS * repeats.stderr[k]
        holds &= gap > constants.REPEATED_SHARE * residual.abs()
        is_confirmed, is_open = (holds.where(is_repeated, each) for each in (is_confirmed, is_open))
        found = repeats.mean[k].where(is_repeated, found)
        stderr = repeats.stderr[k].where(is_repeated, stderr)

    is_doubtful = torch.zeros_like(is_open)
    for side in (is_open & (residual > 0), is_open & (residual < 0)):
        weights = sizes[side].log() - math.log(constants.SURPRISE_STDERRS)
        if (side & ~is_confirmed).any() and _lie_together(x, fitted, rows[side], weights, stream):
            is_doubtful |= side & ~is_confirmed
    return Surprises(
        rows, expected[rows], found, stderr, shares[rows], is_confirmed, is_doubtful, is_repeated
    )


def _lie_together(x: Tensor, fitted: Tensor, rows: Tensor, weights: Tensor, stream: Stream) -> bool:
    """Whether the ``rows`` lie further to one side than others with like ``fitted`` values would.

    This is a permutation test. Its statistic is the distance between the mean input of the rows and
    that of their stand-ins, which are drawn from their neighbours in the fitted value. The
    ``weights`` of that mean favour the largest residuals, which are the least likely to be noise.
    """
    order = fitted.argsort()
    places = inverse(order)[rows]
    most = max(int(constants.WEIGHT_REACH * len(x)), constants.NEIGHBOURS)
    reach = places.minimum(len(x) - 1 - places).clamp_max(most)  # as far on both sides
    levels = stream.levels(constants.PERMUTATIONS * len(rows)).view(-1, len(rows))
    stand_ins = order[places - reach + (levels * (2 * reach + 1)).long()]
    means = torch.stack([weights @ x[each] for each in [rows, *stand_ins]])
    centre, scale = standardizer(means)
    distances = ((means - centre) * scale).norm(dim=1)
    return bool(distances[0] > distances[1:].max())


def stand_ins(
    surprises: Surprises, expected: Tensor, shares: Tensor, offset: float
) -> tuple[Tensor, Tensor]:
    """The new scenarios that stand for confirmed surprises, and the surprise of each.

    Args:
        surprises: Those of the fit.
        expected: The calibrated prediction of each new scenario.
        shares: The share of the new scenarios that each surprise stands for.
        offset: In [0, 1), of the systematic sample that turns those into whole numbers.
    """
    k = len(expected)
    rising = surprises.expected.argsort()
    reached = ((shares * surprises.is_confirmed)[rising].cumsum(0) * k + offset).clamp_max(k).long()
    surprise = rising.repeat_interleave(reached.diff(prepend=reached.new_zeros(1)))
    # Each takes the scenarios whose predictions are nearest its own, and none is taken twice.
    ordered, order = expected.sort()
    turn = torch.arange(len(surprise), device=expected.device)
    wanted = torch.searchsorted(ordered, surprises.expected[surprise]) - turn
    lowest, highest = wanted.cummax(0).values, wanted.flip(0).cummin(0).values.flip(0)
    places = ((lowest + highest) // 2).clamp(0, k - len(turn)) + turn
    return order[places], surprise
